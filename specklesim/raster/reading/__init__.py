"""Reading users' rasters in any format. `reader.Raster` is the one way in."""
