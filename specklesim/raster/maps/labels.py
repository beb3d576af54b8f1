"""Label images, in whatever form they were saved, as integers with one nodata value."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.errors import InputError, warn
from specklesim.raster.formats.geotiff import carries_our_mark
from specklesim.raster.reading.array_files import is_one_hot
from specklesim.raster.reading.reader import SCAN_BLOCK, Raster, spread_boxes
from specklesim.raster.reading.sources import Band

#: A grey is labelled by its level, so that a grey mask saved as RGB keeps its labels. Any other
#: colour is 0xRRGGBB plus this, which keeps the blues apart from the greys.
COLOUR = 1 << 24
#: Past this, the floats in which GDAL and JSON hold numbers skip some.
MAX_LABEL = 2**53
#: Labels are held in 32 bits where they fit. The lowest such value is never a label: GIS programs use it for nodata.
_MAX_NARROW = 2**31 - 1
_VOID = -(2**31)
#: Undeclared nodata is also the highest value of an unsigned type, or any value from this size up.
_VOID_SIZE = 9e18


def colour_label(red: Array | int, green: Array | int, blue: Array | int) -> Array:
    return np.where((red == green) & (green == blue), red, COLOUR | red << 16 | green << 8 | blue)


def spare_label(highest: int) -> int:
    """Return a nodata value for labels that have none, and that go up to this. It keeps their type as small as it can."""
    return next((each for each in (2**8 - 1, 2**16 - 1) if each > highest), _VOID)


def label_text(label: int, coloured: bool) -> str:
    """Return a label as a scene writes it."""
    if not coloured or not (0 <= label < 256 or COLOUR <= label < 2 * COLOUR):
        return str(label)
    if label >= COLOUR:
        return f'"#{label - COLOUR:06x}"'
    return f'"#{label:02x}{label:02x}{label:02x}"'


def plain_label(label: int | str) -> int:
    """Return the label of a number, or of "#rrggbb" where there is no palette."""
    if isinstance(label, str):
        return int(colour_label(*bytes.fromhex(label[1:])))
    return label


class LabelFile:
    """This reads a label image. Every kind of missing pixel is read as the one value `nodata`.

    Labels get 64 bits if any of those `named`, or any in a sample of the file, needs them; with `scan`
    the whole file is looked at. `band` and `advice` are as for `Raster`.
    """

    def __init__(
        self,
        path: Path,
        nodata: int | str | None = None,
        *,
        band: Band | None = None,
        named: Iterable[int | str] = (),
        scan: bool = False,
        advice: str | None = None,
    ) -> None:
        self.raster = Raster(path, band, advice)
        #: If set, the colours to which all others go, with the label that each gives.
        self._nearest: tuple[Array, Array] | None = None
        try:
            self._find_form()
            self._find_type_and_nodata(nodata, [*named, nodata or 0], scan)
        except InputError:
            self.close()
            raise

    def _find_form(self) -> None:
        """Decide whether the bands are one label, a colour, either with alpha, or a mask for each class."""
        raster = self.raster
        self._one_hot = self._alpha = self.coloured = False
        if raster.dtype.kind == "c":
            raise InputError(
                f"{raster.path}: holds complex numbers, and labels are integers; is it the image?"
            )
        if raster.bands == 1:
            return
        sample = np.hstack(
            [raster.read(box)[0].reshape(raster.bands, -1) for box in spread_boxes(raster.box)]
        )
        masks = is_one_hot(sample)
        # Three masks are three colours already, and released scenes name them so.
        self._one_hot = masks and raster.bands != 3
        if self._one_hot:
            return
        # An array cannot mark its last channel as alpha.
        self._alpha = raster.bands in (2, 4) and raster.driver == "NPY"
        channels = raster.bands - 1 if self._alpha else raster.bands
        self.coloured = channels == 3
        are_integers = raster.dtype.kind != "f" or np.isin(sample[np.isfinite(sample)], np.arange(256)).all()
        if channels not in (1, 3) or (self.coloured and not are_integers):
            raise InputError(
                f"{raster.several_bands()}. A label image is one band of integers, or colours, or a mask of 0 and 1 "
                "for each class; from scores for each class, take the argmax"
            )
        if self.coloured and not masks and not raster.says_rgb:
            if raster.has_named_bands:
                raise InputError(raster.several_bands())
            if raster.dtype.kind == "f":
                warn(f"{raster.several_bands()}. They are integers up to 255, so they are read as colours")

    def _find_type_and_nodata(self, nodata: int | str | None, named: list[int | str], scan: bool) -> None:
        raster = self.raster
        self._narrow = raster.dtype.kind in "iu" and raster.dtype.itemsize <= 2 and not self.coloured
        self.dtype: np.dtype[Any]
        if self._one_hot:
            self.dtype = np.dtype(np.uint16)
        elif self._narrow:
            if raster.dtype == np.int8:
                self.dtype = np.dtype(np.int16)
            else:
                self.dtype = raster.dtype
        elif self._needs_64_bits(named, scan):
            self.dtype = np.dtype(np.int64)
        else:
            self.dtype = np.dtype(np.int32)

        self._missing = [index for index, colour in raster.palette.items() if colour[3] == 0]
        markers = [header.nodata for header in raster.headers if not self._one_hot]
        declared = [int(v) for v in markers if v is not None and abs(v) <= 2**31 and v == int(v)]
        if self.coloured and len(declared) == 3:
            self._missing.insert(0, int(self._pack(np.array(declared))))
        elif declared and not self.coloured:
            self._missing.insert(0, declared[0])
        if nodata is not None:
            self._missing += self.matching(nodata)
        limits = np.iinfo(self.dtype)
        self._missing = [value for value in dict.fromkeys(self._missing) if limits.min <= value <= limits.max]

        self.nodata = self._missing[0] if self._missing else None
        may_have_gaps = raster.masked or self._alpha or self._one_hot or raster.dtype.kind == "f"
        if self.nodata is None and (may_have_gaps or not (self._narrow or self.coloured)):
            if self.dtype == np.uint8 or self._one_hot:
                self.dtype = np.dtype(np.uint16)
                self.nodata = 65535
            else:
                self.dtype = np.promote_types(self.dtype, np.int32)
                self.nodata = _VOID

    def _needs_64_bits(self, named: list[int | str], scan: bool) -> bool:
        raster = self.raster
        if self.coloured or raster.dtype == np.int32:
            return False
        if raster.dtype == np.int64 and carries_our_mark(raster.tags):
            return True
        if any(isinstance(label, int) and abs(label) > _MAX_NARROW for label in named):
            return True
        boxes = spread_boxes(raster.box)
        if scan:
            boxes = raster.box.blocks(*SCAN_BLOCK)
        for box in boxes:
            stored, missing = raster.read(box, 0)
            values = stored[0][~self._void(stored[0], missing)]
            if (np.abs(values.astype(float)) > _MAX_NARROW).any():
                return True
        return False

    def _void(self, values: Array, missing: Array | None) -> Array:
        """Return the mask of the pixels at which a band of 32 bits or more holds no label."""
        void = values == _VOID
        if values.dtype.kind == "u":
            void |= values == np.iinfo(values.dtype).max
        elif values.dtype != np.int32:
            void |= ~(np.abs(values.astype(float)) < _VOID_SIZE)
        declared = self.raster.headers[0].nodata
        if declared is not None:
            void |= values == declared
        if missing is None:
            return void
        return void | missing

    def matching(self, label: int | str) -> list[int]:
        """Return the stored labels that a number or "#rrggbb" stands for."""
        if isinstance(label, str) and self.raster.palette:
            return [
                index for index, rgba in self.raster.palette.items() if bytes(rgba[:3]).hex() == label[1:]
            ]
        return [plain_label(label)]

    def colours(self, labels: Iterable[int]) -> Array:
        """Return rows of red, green and blue. A label with no colour is a grey of its own level."""

        def colour(label: int) -> Iterable[int]:
            if label in self.raster.palette:
                return self.raster.palette[label][:3]
            if self.coloured and COLOUR <= label < 2 * COLOUR:
                return (label - COLOUR).to_bytes(3)
            return (label,) * 3

        return np.array([list(colour(label)) for label in labels], float).reshape(-1, 3)

    def keep_only(self, labels: Iterable[int]) -> None:
        """From now on, read every other label as the one of these, or of the nodata, that is nearest in colour."""
        kept = sorted({*labels, *self._missing})
        # A transparent colour was never painted, so nothing is blended with it.
        kept = [label for label in kept if self.raster.palette.get(label, (0, 0, 0, 255))[3]]
        results = [self.nodata if label in self._missing else label for label in kept]
        if kept:
            self._nearest = (self.colours(kept), np.array(results, self.dtype))
        else:
            self._nearest = None

    @property
    def takes_nearest_colour(self) -> bool:
        return self._nearest is not None

    def _to_nearest(self, labels: Array, colours: Array, results: Array) -> Array:
        from scipy.spatial import KDTree

        found, indices = np.unique(labels, return_inverse=True)
        nearest = results[KDTree(colours).query(self.colours(found.tolist()))[1]]
        stays = np.isin(found, results) | (found == self.nodata)
        return np.where(stays, found, nearest)[indices].reshape(labels.shape)

    def _pack(self, channels: Array) -> Array:
        if self.raster.dtype == np.uint16:
            channels = channels >> 8
        elif self.raster.dtype != np.uint8 and not np.isin(channels, np.arange(256)).all():
            raise InputError(f"{self.raster.several_bands()}. They are not colours from 0 to 255")
        return colour_label(*channels.astype(np.int32))

    def _check_integers(self, values: Array, box: Box) -> None:
        sizes = np.abs(values.astype(float))
        wrong = sizes > (MAX_LABEL if self.dtype == np.int64 else _MAX_NARROW)
        if values.dtype.kind == "f":
            wrong |= values != np.rint(values)
        if not wrong.any():
            return
        row, col = np.argwhere(wrong)[0]
        value = values[row, col].item()
        where = f"{self.raster.path}: holds {value:.17g} at column {box.col + col}, row {box.row + row}"
        if value == int(value) and abs(value) <= MAX_LABEL:
            raise InputError(
                f"{where}, which needs 64 bits; name it as a region's label, or as nodata in [grid]"
            )
        raise InputError(
            f"{where}; labels are integers within ±{MAX_LABEL:,}. If it was resampled, "
            "use nearest neighbour; if that value marks missing data, declare it in the file"
        )

    def read(self, box: Box) -> Array:
        stored, missing = self.raster.read(box)
        if self._alpha:
            missing = stored[-1] == 0
            stored = stored[:-1]
        if self._one_hot:
            values = stored.argmax(axis=0)
            unlabelled = stored.max(axis=0) == 0
            missing = unlabelled if missing is None else missing | unlabelled
        elif self.coloured:
            values = self._pack(stored)
        elif self._narrow:
            values = stored[0]
        else:
            missing = self._void(stored[0], missing)
            values = np.where(missing, 0, stored[0])
            if not np.can_cast(values.dtype, np.int32):
                self._check_integers(values, box)
        labels = values.astype(self.dtype, copy=False)
        if missing is not None and self.nodata is not None:
            labels[missing] = self.nodata
        for value in self._missing[1:]:
            labels[labels == value] = self.nodata
        if self._nearest is None:
            return labels
        return self._to_nearest(labels, *self._nearest)

    def close(self) -> None:
        self.raster.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
