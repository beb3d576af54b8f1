"""MERLIN and SAR2SAR from deepdespeckling, as plug-ins. Its licence is MIT, and it comes with its weights.

pip install deepdespeckling
specklesim benchmark --filter examples/with_deepdespeckling.py:merlin --filter examples/with_deepdespeckling.py:sar2sar

Both networks learned from raw products, so each image is brought to such a product's level and back.
"""

import importlib.util
import sys
from contextlib import redirect_stderr
from io import StringIO
from unittest.mock import Mock

import numpy as np
import torch

# deepdespeckling imports GDAL's Python bindings, which pip does not install, only to read files itself.
if not importlib.util.find_spec("osgeo"):
    sys.modules["osgeo"] = Mock()

from deepdespeckling.merlin.merlin_denoiser import MerlinDenoiser
from deepdespeckling.sar2sar.sar2sar_denoiser import Sar2SarDenoiser

#: The networks take squares of this side, which here overlap by half.
PATCH = 256
STRIDE = 128
#: A usual median amplitude of land in Sentinel-1 and TerraSAR-X products.
LEVEL = 100


def prepared(amplitude):
    """The image at the networks' level, with no gaps and no smaller than a patch; and the gain that it got."""
    median = np.nanmedian(np.abs(amplitude))
    padding = [(0, max(PATCH - side, 0)) for side in amplitude.shape]
    return np.pad(np.nan_to_num(amplitude / median, nan=1) * LEVEL, padding, mode="symmetric"), LEVEL / median


def restored(amplitude, gain, shape):
    return (amplitude[: shape[0], : shape[1]] / gain) ** 2


def merlin(image, model="Sentinel-TOPS"):
    """The other models are "spotlight" and "stripmap", from TerraSAR-X."""
    values, gain = prepared(image)
    parts = np.stack([values.real, values.imag], axis=-1)
    with redirect_stderr(StringIO()):  # it draws a progress bar for every image
        result = MerlinDenoiser(model, symetrise=True).denoise_image(parts, PATCH, STRIDE)
    return restored(result["denoised"]["full"], gain, image.shape)


merlin.takes = "complex"


def sar2sar(image):
    """Its weights suit ground-range images."""
    values, gain = prepared(np.sqrt(np.maximum(image, 0)))
    # Its weights were saved beside NumPy numbers, which PyTorch now loads only when it is told of them.
    scalar = np.float64(0).__reduce__()[0]
    numbers = [
        (scalar, "numpy.core.multiarray.scalar"),
        np.dtype,
        np.dtypes.Float32DType,
        np.dtypes.Float64DType,
    ]
    with torch.serialization.safe_globals(numbers), redirect_stderr(StringIO()):
        result = Sar2SarDenoiser().denoise_image(values, PATCH, STRIDE)
    return restored(result["denoised"], gain, image.shape)
