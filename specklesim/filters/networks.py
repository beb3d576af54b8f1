"""An ONNX network from intensity to intensity, as a filter.

An ONNX file says little about the input that it needs. So the network is tried on speckle, to find the sizes that it
takes and its receptive field, which gives the halo of its tiles.
"""

import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from specklesim.base.blocks import Array, Box
from specklesim.base.resources import extra
from specklesim.base.text import one_line
from specklesim.errors import InputError, warn
from specklesim.filters.windows import inner, window_statistics

#: A network that halves its image several times takes only sides that are multiples of one of these.
_STEPS = (1, 2, 4, 8, 16, 32, 64, 128)
#: Tiles start on multiples of this, so that a network which takes any size still pools the same pixels together.
_LEAST_ALIGNMENT = 32
#: The side of the trial image. A pixel's reach is seen up to half of it.
_TRIAL_SIDE = 512
#: In the trial one pixel is made so many times brighter, and it reaches where the output moves by this share.
_BRIGHTENING = 100
_MOVED = 1e-5
#: A network of one fixed size slides over the image, and this share of its side is dropped at each edge.
_FIXED_MARGIN = 1 / 4
#: A gap is filled with the mean of so many pixels along a side, about the nearest valid one.
_FILL_WINDOW = 7
#: ONNX Runtime's level at which it prints nothing but fatal errors; the others reach us as exceptions.
_QUIET = 4
_FLOATS = {"tensor(float)": np.float32, "tensor(double)": np.float64, "tensor(float16)": np.float16}
#: A tensor names such a file under the key "location". These bytes and the name's length come before the name; ONNX
#: Runtime does not tell it, and the package that parses whole networks is not needed for anything else.
_LOCATION_ENTRY = re.compile(rb"\n\x08location\x12([\x80-\xff]?[\x00-\x7f])")
_EXPORT_AGAIN = "export it with one input of float intensity, shaped (1, 1, rows, cols), and one such output"


def _session(path: Path) -> Any:
    runtime = extra("onnxruntime", "onnx")
    if not path.is_file():
        raise InputError(f"{path}: no such file; check the path")
    runtime.disable_telemetry_events()
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1  # tiles run side by side, as every filter's do
    options.log_severity_level = _QUIET
    try:
        return runtime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise InputError(
            f"{path}: not a network that can be loaded ({one_line(str(error))}); export it again"
        ) from None


def weight_files(network: Path) -> list[Path]:
    """List the files in which a network keeps its weights apart from itself, as PyTorch exports it by default."""
    content = network.read_bytes()
    names = set()
    for entry in _LOCATION_ENTRY.finditer(content):
        length = sum((byte & 0x7F) << 7 * position for position, byte in enumerate(entry[1]))
        names.add(os.fsdecode(content[entry.end() : entry.end() + length]))
    return [network.parent / name for name in sorted(names) if os.path.isfile(network.parent / name)]


def _filled(image: Array) -> Array:
    """Fill an image's gaps with nearby means, because one NaN would spread over the network's whole receptive field."""
    gaps = np.isnan(image)
    if not gaps.any():
        return image
    means, _ = window_statistics(np.pad(image, _FILL_WINDOW // 2, constant_values=np.nan), _FILL_WINDOW)
    nearest = tuple(ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True))
    return np.where(gaps, means[nearest], image)


def _grown_to(image: Array, rows: int, cols: int) -> Array:
    return np.pad(image, ((0, rows - image.shape[0]), (0, cols - image.shape[1])), mode="symmetric")


def _rounded_up(value: int, step: int) -> int:
    return step * math.ceil(value / step)


class Network:
    """A network that is called like a filter's function. A second input named "looks" gets the image's looks."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._session = _session(path)
        inputs = {each.name: each for each in self._session.get_inputs()}
        self._looks = inputs.pop("looks", None)
        if len(inputs) != 1:
            raise InputError(f'{path}: it has {len(inputs)} inputs beside any "looks"; {_EXPORT_AGAIN}')
        (self._input,) = inputs.values()
        sides = self._input.shape
        self._axes = self._image_axes(sides)
        #: The rows and the columns that it takes, with None for any.
        self._fixed = [sides[axis] if isinstance(sides[axis], int) else None for axis in self._axes]
        self._step = 1
        if None in self._fixed:
            self._step = self._find_step()
        self._alignment = max(self._step, _LEAST_ALIGNMENT)
        self.halo = _rounded_up(self._find_reach(), self._alignment)

    @property
    def takes_looks(self) -> bool:
        return self._looks is not None

    def _image_axes(self, sides: list[Any]) -> tuple[int, int]:
        """Return the axes of the rows and the columns. PyTorch puts the channel before them, and Keras after."""
        rank = len(sides)
        if rank > 2 and sides[-1] == 1:
            axes = (rank - 3, rank - 2)
        else:
            axes = (rank - 2, rank - 1)
        others = [side for axis, side in enumerate(sides) if axis not in axes]
        has_channels = any(isinstance(side, int) and side > 1 for side in others)
        if rank < 2 or has_channels or self._input.type not in _FLOATS:
            raise InputError(
                f"{self._path}: its input is a {self._input.type} of shape {sides}; {_EXPORT_AGAIN}"
            )
        return axes

    def _run(self, image: Array, looks: float) -> Array:
        """Run the network on an image of a size that it takes."""
        shape = [1] * len(self._input.shape)
        for axis, side in zip(self._axes, image.shape, strict=True):
            shape[axis] = side
        feed = {self._input.name: image.reshape(shape).astype(_FLOATS[self._input.type])}
        if self._looks:
            feed["looks"] = np.full([1] * len(self._looks.shape), looks, _FLOATS.get(self._looks.type))
        try:
            result = np.asarray(self._session.run(None, feed)[0], float)
        except Exception as error:
            raise InputError(
                f"{self._path}: it failed to run ({one_line(str(error))}); {_EXPORT_AGAIN}"
            ) from None
        if result.squeeze().shape != image.squeeze().shape:
            raise InputError(
                f"{self._path}: it turns the shape {shape} into {list(result.shape)}; {_EXPORT_AGAIN}"
            )
        return result.reshape(image.shape)

    def _find_step(self) -> int:
        """Find the number that the input's sides must be multiples of."""
        for step in _STEPS:
            odd_multiple = _rounded_up(_STEPS[-1], 2 * step) + step
            try:
                self._run(np.ones([side or odd_multiple for side in self._fixed]), 1)
            except InputError:
                if step == _STEPS[-1]:
                    raise
            else:
                break
        return step

    def _find_reach(self) -> int:
        shape = [side or _TRIAL_SIDE for side in self._fixed]
        speckle = np.random.default_rng(0).exponential(size=shape)
        before = self._run(speckle, 1)
        middle = np.array(shape) // 2
        speckle[tuple(middle)] += _BRIGHTENING
        moved = np.abs(self._run(speckle, 1) - before) > _MOVED * np.abs(before)
        reach = int(np.abs(np.argwhere(moved) - middle).max(initial=0))
        if None not in self._fixed:
            dropped = int(_FIXED_MARGIN * min(shape))
            if reach > dropped:
                warn(
                    f"{self._path} takes one size and reaches {reach} pixels, so a larger image may show seams"
                )
            return dropped
        if reach >= _TRIAL_SIDE // 2 - 1:
            warn(f"{self._path} looks at the whole of its input, so an image of several tiles may show seams")
            return _STEPS[-1]
        # Another position among the pooled pixels may reach further.
        return reach + self._step

    def _whole(self, image: Array, looks: float) -> Array:
        """Filter an image of any size, by mirroring it out to a size that the network takes, or by cutting it into such."""
        whole = Box.of_shape(image.shape)
        rows, cols = (
            fixed or _rounded_up(side, self._step)
            for fixed, side in zip(self._fixed, image.shape, strict=True)
        )
        if rows >= whole.height and cols >= whole.width:
            return self._run(_grown_to(image, rows, cols), looks)[: whole.height, : whole.width]
        result = np.empty(image.shape)
        margin_x = int(_FIXED_MARGIN * cols)
        margin_y = int(_FIXED_MARGIN * rows)
        for part in whole.blocks(cols - 2 * margin_x, rows - 2 * margin_y):
            outer = part.grow(margin_x, margin_y)
            # At the far edges the window moves back, so that the network meets the image's edge at its own.
            col = max(min(outer.col, whole.width - cols), 0)
            row = max(min(outer.row, whole.height - rows), 0)
            window = Box(col, row, cols, rows).clip(whole)
            result[part.within(whole)] = self._whole(image[window.within(whole)], looks)[part.within(window)]
        return result

    def __call__(self, tile: Array, looks: float) -> Array:
        # The network meets the image's edge as it would with no tiles: what lies outside is cut off.
        whole = Box.of_shape(tile.shape)
        data = Box.around(~np.isnan(tile))
        cols = data.col % self._alignment
        rows = data.row % self._alignment
        data = Box(data.col - cols, data.row - rows, data.width + cols, data.height + rows)
        result = np.full(tile.shape, math.nan)
        result[data.within(whole)] = self._whole(_filled(tile[data.within(whole)]), looks)
        result = inner(result, self.halo)
        bad = np.count_nonzero(~np.isfinite(result) & ~np.isnan(inner(tile, self.halo)))
        if bad:
            raise InputError(
                f"{self._path}: it returned NaN or infinity in {bad:,} pixels; check that it takes linear "
                "intensity at this image's scale, zeros included"
            )
        return result
