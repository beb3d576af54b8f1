"""BM3D on bias-corrected logs, as a plug-in. Its licence is for non-commercial use.

pip install bm3d
specklesim benchmark --filter examples/with_bm3d.py:on_logs
"""

import bm3d
import numpy as np
from scipy import special


def on_logs(image, looks):
    # Zeros and gaps have no log, so they take the image's median.
    positive = image > 0
    logs = np.log(np.where(positive, image, np.median(image[positive])))
    bias = special.digamma(looks) - np.log(looks)
    deviation = np.sqrt(special.polygamma(1, looks))
    # BM3D's thresholds are made for pictures from 0 to 1.
    low = logs.min()
    span = logs.max() - low
    smooth = low + span * bm3d.bm3d((logs - low) / span, deviation / span)
    return np.exp(smooth - bias)
