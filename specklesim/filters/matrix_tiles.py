"""Running a filter over an image of polarimetric matrices, tile by tile."""

from collections.abc import Callable, Iterator

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box, in_threads
from specklesim.errors import InputError
from specklesim.filters.registry import FILTERS
from specklesim.filters.running import FilterSetup, filter_function
from specklesim.raster.polsarpro import from_elements, to_elements
from specklesim.speckle.images import RadarImage
from specklesim.speckle.matrices import diagonal

#: Nine elements in double precision still fit a core's cache.
_TILE = (256, 128)


def matrix_filters() -> list[str]:
    return [name for name, entry in FILTERS.items() if entry.of_matrices]


def wrong_filter(name: str, what: str) -> InputError:
    return InputError(
        f"{what} holds polarimetric matrices, which {name} cannot filter; use {' or '.join(matrix_filters())}"
    )


def matrix_tiles(
    setup: FilterSetup,
    read: Callable[[Box], Array],
    whole: Box,
    name: str,
    looks: float,
    nodata: float | None,
    threads: int | None,
) -> Iterator[tuple[Box, Array]]:
    """`read` gives (p, p, rows, cols). A pixel is a gap if its span is one, or if any element is missing; it stays as it is."""
    assert setup.entry.of_matrices
    function = filter_function(setup.entry.of_matrices)
    halo = setup.entry.halo(setup.options)
    spans = RadarImage(
        lambda box: diagonal(read(box)).sum(axis=0, dtype=float),
        whole,
        "intensity",
        f"the span of {name}",
        nodata,
    )

    def filtered(box: Box) -> tuple[Box, Array]:
        outer = box.grow(halo, halo)
        held = outer.clip(whole)
        matrices = read(held)
        kind = f"C{len(matrices)}"
        elements = to_elements(kind, matrices)
        tile = np.stack(list(elements.values()), axis=-1, dtype=float)
        span, valid = spans.read(held)
        valid &= np.isfinite(tile).all(axis=-1)
        tile[~valid] = np.nan
        padding = held.padding_to(outer)
        tile = np.pad(tile, [*padding, (0, 0)], mode="edge")
        span = np.pad(np.where(valid, span, np.nan), padding, mode="edge")
        with np.errstate(invalid="ignore", divide="ignore"):
            result = function(tile, span, looks, **setup.options)
        result = from_elements(
            kind, dict(zip(elements, np.moveaxis(result, -1, 0), strict=True)), matrices.dtype
        )
        own = box.within(held)
        return box, np.where(valid[own], result, matrices[..., *own])

    return in_threads(filtered, whole.blocks(*_TILE), threads)
