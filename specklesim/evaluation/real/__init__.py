"""The benchmark on real images, where an independent look stands in for the truth."""
