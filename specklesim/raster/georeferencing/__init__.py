"""Where rasters lie on the ground, and how one is read on another's grid."""
