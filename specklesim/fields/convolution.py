"""Gaussian fields with any correlation, by FFT: on a torus, or streamed through a finite kernel.

On a torus, in any dimension, white noise is coloured by the root of the spectrum, as in Bustos, Flesia and Frery
(2001) and Yura and Hanson (2012).

A streamed field is white noise convolved with a kernel of at most 2·`REACH` cells. A correlation that reaches further
is made on a coarser lattice along the model's own axes, and interpolated to the pixels.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.fields.correlations import GridCorrelation
from specklesim.fields.noise import white_noise
from specklesim.fields.quantiles import UNCHANGED, CorrelationMap

#: If less of the spectrum than this is negative, clipping it is as good as the nearest valid one.
_WORTH_PROJECTING = 1e-3


def _grid(shape: tuple[int, ...], scales: list[float]) -> list[Array]:
    """Return open grids in FFT order, x first, where x is the last axis of `shape`."""
    steps = [fft.fftfreq(n) * scale for n, scale in zip(shape, scales, strict=True)]
    return list(np.meshgrid(*steps, indexing="ij", sparse=True))[::-1]


def torus_correlation(target: GridCorrelation, shape: tuple[int, ...]) -> Array:
    """Return the target at every lag of the torus, mirrored about its middle."""
    if not target.model.spectral:
        return target.at(*(np.rint(lag) for lag in _grid(shape, list(shape))))
    power = np.maximum(target.at(*_grid(shape, [2 * np.pi] * len(shape))), 0)
    if not power.any():  # all of it lies beyond the grid's highest frequency
        power = np.ones(shape)
    return fft.ifftn(power / power.mean()).real


def _nearest_spectrum(power: Array) -> Array:
    """Return the non-negative spectrum of mean 1 nearest in least squares (Michelot's projection)."""
    kept = power.ravel()
    while True:
        level = (kept.sum() - power.size) / kept.size
        if kept.min() >= level:
            return np.maximum(power - level, 0)
        kept = kept[kept > level]


@dataclass(frozen=True, eq=False)
class Torus:
    """This generates a periodic field.

    `power` is its spectrum, of mean 1, and `clipped` the share of the wanted one that was negative.
    """

    power: Array
    error: float
    clipped: float
    tile = 0

    def sample(self, key: np.uint64, index: int, box: Box, wanted: Array | None = None) -> Array:
        """Draw the whole torus, which `box` must be, with all axes but the last as rows."""
        shape = self.power.shape
        spectrum = fft.rfftn(white_noise(key, index, box).reshape(shape))
        spectrum *= np.sqrt(self.power[..., : shape[-1] // 2 + 1], dtype=np.float32)
        return np.ascontiguousarray(fft.irfftn(spectrum, shape, overwrite_x=True).reshape(box.shape))

    def correlation(self, x: Array, y: Array) -> Array:
        rows, cols = self.power.shape
        return fft.ifft2(self.power).real[y % rows, x % cols]


def fit_torus(wanted: Array, transform: CorrelationMap) -> Torus:
    """Fit the valid spectrum whose correlation, after the transform, is nearest `wanted`."""
    power = fft.fftn(transform.inverse(wanted)).real
    clipped = float(-power[power < 0].sum() / np.abs(power).sum())
    # Clipping and restoring the variance is the papers' way, and alone serves the uncorrected field.
    candidates = [np.maximum(power, 0)]
    if transform is not UNCHANGED and clipped > _WORTH_PROJECTING:
        candidates.append(_nearest_spectrum(power))
    best = Torus(power, math.inf, clipped)
    for candidate in candidates:
        candidate /= candidate.mean()
        error = float(np.abs(transform.forward(fft.ifftn(candidate).real) - wanted).max())
        if error < best.error:
            best = Torus(candidate, error, clipped)
    return best


REACH = 512
#: Half-widths that a kernel may have. They are listed, so that no FFT library's taste decides a pixel.
_HALF_WIDTHS = np.array([8, 16, 24, 32, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 448, REACH])


#: The side of the largest tile, and of the largest piece of a coarse lattice that is interpolated at once.
_MAX_TILE = 1024
#: The tile for a kernel of up to so many taps. It is a few times that, so that little of an FFT goes on the halo.
_TILES = {64: 256, 256: 512}
#: A turned lattice has about so many cells to a length, but never more than the second count to a pixel.
_CELLS_PER_LENGTH = 64
_MAX_CELLS_PER_PIXEL = 32


def _core_side(taps: int) -> int:
    for most_taps, side in _TILES.items():
        if taps <= most_taps:
            return side
    return _MAX_TILE


@dataclass(frozen=True, eq=False)
class Convolution:
    """This generates a field by convolving white noise with `taps`.

    `lags` is the kernel's autocorrelation in FFT order, and `to_cells` maps pixels to a coarse lattice.
    """

    taps: Array
    lags: Array
    error: float
    to_cells: Array | None = None
    tile = _MAX_TILE

    @cached_property
    def _core(self) -> tuple[int, int]:
        """Return the rows and columns of the tiles that are convolved whole."""
        rows, cols = self.taps.shape
        return _core_side(rows), _core_side(cols)

    @cached_property
    def _size(self) -> list[int]:
        return [
            fft.next_fast_len(core + n - 1, True) for core, n in zip(self._core, self.taps.shape, strict=True)
        ]

    @cached_property
    def _response(self) -> Array:
        return fft.rfft2(self.taps, self._size).astype(np.complex64)

    def _cells(self, key: np.uint64, index: int, box: Box) -> Array:
        out = np.empty(box.shape, np.float32)
        for tile in box.tiles(*self._core[::-1]):
            part = tile.clip(box)
            out[part.within(box)] = _convolved_tile(self, key, index, tile)[part.within(tile)]
        return out

    def sample(self, key: np.uint64, index: int, box: Box, wanted: Array | None = None) -> Array:
        if self.to_cells is None:
            return self._cells(key, index, box)
        out = np.empty(box.shape, np.float32)
        near = np.array([self.lags[0, :4], self.lags[:4, 0]])
        side = int(np.clip(_MAX_TILE / np.abs(self.to_cells).max(), 16, _MAX_TILE))
        for part in box.blocks(side, side):
            corners = [(part.col + x, part.row + y) for x in (0, part.width) for y in (0, part.height)]
            positions = np.array(corners) @ self.to_cells.T
            # The cubic reaches one cell back and two on; one more allows for rounding.
            low = np.floor(positions.min(axis=0)) - 2
            high = np.ceil(positions.max(axis=0)) + 4
            cells = Box(*map(int, low), *map(int, high - low))
            values = np.empty(part.shape, np.float32)
            corner = np.array([part.col, part.row, cells.col, cells.row])
            _interpolate(self._cells(key, index, cells), self.to_cells, near, corner, values)
            out[part.within(box)] = values
        return out

    def correlation(self, x: Array, y: Array) -> Array:
        from scipy.ndimage import map_coordinates

        (p, q), (r, s) = np.eye(2) if self.to_cells is None else self.to_cells
        rows, cols = self.lags.shape
        positions = np.broadcast_arrays(r * x + s * y + rows // 2, p * x + q * y + cols // 2)
        return map_coordinates(fft.fftshift(self.lags), positions, order=1)


@lru_cache(maxsize=16)
def _convolved_tile(field: Convolution, key: np.uint64, index: int, tile: Box) -> Array:
    """Convolve the noise of one tile. Tiles lie on a fixed lattice, so that any window is cut from the same FFTs."""
    rows, cols = field.taps.shape
    halo = Box(tile.col - cols // 2, tile.row - rows // 2, tile.width + cols - 1, tile.height + rows - 1)
    spectrum = fft.rfft2(white_noise(key, index, halo), field._size)
    spectrum *= field._response
    lines = fft.ifft(spectrum, axis=0, overwrite_x=True)[rows - 1 : halo.height]
    return fft.irfft(lines, field._size[1])[:, cols - 1 : halo.width].copy()


@inlined
def _cubic(t: float, near: Array) -> tuple[float, float, float, float]:
    """Return keys' cubic weights, scaled to keep unit variance under the lattice's correlation."""
    a = -0.5 * t * (1 - t) ** 2
    d = -0.5 * t * t * (1 - t)
    b = 1 + t * t * (1.5 * t - 2.5)
    c = 1 - a - b - d
    cross = near[1] * (a * b + b * c + c * d) + near[2] * (a * c + b * d) + near[3] * a * d
    scale = 1 / np.sqrt(a * a + b * b + c * c + d * d + 2 * cross)
    return a * scale, b * scale, c * scale, d * scale


@kernel
def _interpolate(cells: Array, to_cells: Array, near: Array, corner: Array, out: Array) -> None:
    """Fill the pixels `out` from the lattice `cells`, bicubically. The 2 × 2 `to_cells` maps one to the other.

    `near` has a row for each lattice axis: its correlation at lags 0 to 3. `corner` is the column and the row at
    which `out` starts, and then those at which `cells` does.
    """
    along = near[0]
    across = near[1]
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            u = to_cells[0, 0] * (corner[0] + x) + to_cells[0, 1] * (corner[1] + y)
            v = to_cells[1, 0] * (corner[0] + x) + to_cells[1, 1] * (corner[1] + y)
            a, b, c, d = _cubic(u - np.floor(u), along)
            weights = _cubic(v - np.floor(v), across)
            i = int(np.floor(u)) - corner[2]
            j = int(np.floor(v)) - corner[3]
            total = 0.0
            for n in range(4):
                k = j + n - 1
                total += weights[n] * (
                    a * cells[k, i - 1] + b * cells[k, i] + c * cells[k, i + 1] + d * cells[k, i + 2]
                )
            out[y, x] = total


def _fit_on_cells(target: GridCorrelation, transform: CorrelationMap) -> Convolution:
    """Fit a kernel as the transform of the root of the spectrum, on a torus of the kernel's own size."""
    halves = _HALF_WIDTHS[np.searchsorted(_HALF_WIDTHS, np.minimum(target.extent() - 1e-6, REACH))]
    cols, rows = (2 * int(half) for half in halves)
    torus = fit_torus(torus_correlation(target, (rows, cols)), transform)
    taps = fft.fftshift(fft.irfft2(np.sqrt(torus.power[:, : cols // 2 + 1]), (rows, cols)))
    # Off the torus the kernel no longer wraps round, so measure the error anew.
    double = (2 * rows, 2 * cols)
    lags = fft.irfft2(np.abs(fft.rfft2(taps, double)) ** 2, double)
    error = np.abs(transform.forward(lags) - torus_correlation(target, double)).max()
    return Convolution(taps, lags, float(error))


def fit_convolution(target: GridCorrelation, transform: CorrelationMap) -> Convolution:
    """Fit the kernel whose field's correlation, after the transform, is nearest the target."""
    if target.extent().max() <= REACH:
        return _fit_on_cells(target, transform)
    lengths = target.lengths()
    is_rotated = np.count_nonzero(target.frame) > 2
    # Cells to a length: the pixels' own where they line up and fit, and else as many as fit.
    if is_rotated:
        finest = np.clip(_CELLS_PER_LENGTH, lengths, _MAX_CELLS_PER_PIXEL * lengths)
    else:
        finest = lengths
    density = np.minimum(finest, REACH / target.model.reach)
    field = _fit_on_cells(target.on(np.diag(1 / density)), transform)
    # What the correlation does within one cell is lost; half its first step bounds that.
    steps = 1 - transform.forward(np.array([field.lags[0, 1], field.lags[1, 0]]))
    lost = float(steps[is_rotated | (density < lengths)].max(initial=0) / 2)
    return replace(field, to_cells=(density[:, None] * target.frame).round(15), error=max(field.error, lost))
