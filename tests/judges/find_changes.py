"""nd's omnibus test at 1%, given the looks and a C2 folder for each date. It saves its alarms and their dates as changes.npz."""

import sys

import numpy as np
from nd import _change
from osgeo import gdal

looks, *folders = sys.argv[1:]
names = ("C11", "C12_real", "C12_imag", "C22")
stack = np.array(
    [[gdal.Open(f"{folder}/{name}.bin").ReadAsArray() for name in names] for folder in folders], float
)
series = np.ascontiguousarray(stack.transpose(2, 3, 0, 1))
alarms = [[_change.single_pixel_omnibus(pixel, int(looks)) > 0.99 for pixel in row] for row in series]
dates = np.asarray(_change.change_detection(series, 0.99, int(looks)))
np.savez("changes.npz", alarms=alarms, dates=np.moveaxis(dates, 2, 0))
