"""Rasters in and out: reading users' files, their georeferencing, maps of labels and heights, and the formats that we write."""
