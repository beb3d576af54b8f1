"""The raster formats that specklesim writes: GeoTIFF, COG, VRT and PolSARpro's folders."""
