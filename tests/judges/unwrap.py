"""snaphu on one pair of a folder of interferograms, named with no suffix. It saves the phase as unwrapped.npy."""

import sys

import numpy as np
import snaphu
from osgeo import gdal

gdal.UseExceptions()
interferogram = gdal.Open(f"{sys.argv[1]}.int")
looks = float(interferogram.GetMetadata("ROI_PAC")["NCORRLOOKS"])
coherence = gdal.Open(f"{sys.argv[1]}.cor").ReadAsArray()[1]
unwrapped, _ = snaphu.unwrap(interferogram.ReadAsArray(), coherence, looks, cost="smooth", mask=coherence > 0)
np.save("unwrapped.npy", unwrapped)
