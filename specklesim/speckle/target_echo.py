"""The echo of point targets: each is the sensor's impulse response, centred on its exact place."""

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.jit import kernel
from specklesim.speckle.response import AnyAxis, Response


@kernel
def _stamp(field: Array, corners: Array, along: Array, down: Array) -> None:
    """Add to the complex `field` the outer product of row k of `down` and of `along`, at corner k (col, row)."""
    for k in range(len(corners)):
        col = corners[k, 0]
        row = corners[k, 1]
        for j in range(max(-row, 0), min(down.shape[1], field.shape[0] - row)):
            for i in range(max(-col, 0), min(along.shape[1], field.shape[1] - col)):
                field[row + j, col + i] += down[k, j] * along[k, i]


def _spread(places: Array, response: AnyAxis | None) -> tuple[Array, Array]:
    """Along one axis: the first pixel that each target lights, and a row of its response from there on."""
    own = np.floor(places).astype(np.int64)
    if response is None:
        return own, np.ones((len(places), 1))
    first = own - response.reach
    centres = first[:, None] + np.arange(2 * response.reach + 1) + 0.5
    return first, response.impulse(centres - places[:, None])


def target_field(response: Response | None, targets: Array, box: Box, weights: Array | float = 1) -> Array:
    """The complex field over `box` of point targets, each times its weight. With no response, each falls on one pixel."""
    cols, along = _spread(targets["x"], response.x if response else None)
    rows, down = _spread(targets["y"], response.y if response else None)
    amplitudes = weights * 10 ** (targets["power_db"] / 20) * np.exp(1j * np.radians(targets["phase"]))
    field = np.zeros(box.shape, np.complex64)
    corners = np.column_stack([cols - box.col, rows - box.row])
    _stamp(field, corners, along, down * amplitudes[:, None])
    return field
