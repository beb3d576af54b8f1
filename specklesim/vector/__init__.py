"""Users' vector files: their features' classes and outlines, and filling those on a grid."""
