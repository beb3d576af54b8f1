"""Draw a render in VV and VH as a false-colour picture: quicklook.py observed.tif picture.jpg

VH is green, and VV is red and blue. So forest is green, water dark blue, and bare fields and towns are violet.
"""

import sys

import numpy as np
import rasterio
from PIL import Image

#: In dB, from black to full red, green and blue.
RANGES = [(-19, 3), (-27, -4), (-23, 6)]

source, picture = sys.argv[1:]
with rasterio.open(source) as file:
    vv, vh = 10 * np.log10(file.read())
planes = [np.interp(plane, limits, (0, 255)) for plane, limits in zip((vv, vh, vv), RANGES, strict=True)]
Image.fromarray(np.nan_to_num(np.dstack(planes)).astype(np.uint8)).save(picture, quality=85)
