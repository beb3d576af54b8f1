"""From σ to the observed image: speckle, the sensor's response, noise and targets."""

import numpy as np

from specklesim.blocks import Box
from specklesim.fields.noise import stream_key
from specklesim.jit import HUGE, Array
from specklesim.scene.schema import Scene
from specklesim.speckle.coherent import Scatterers, steady_field
from specklesim.speckle.multilook import add_steady, speckle_key, speckled
from specklesim.speckle.quantities import from_intensity


class Sensor:
    """How a scene is observed. `reach` is the halo of σ, along x and y, that a block needs."""

    def __init__(self, scene: Scene) -> None:
        settings = self._settings = scene.speckle
        self._quantity, self._key = scene.output.quantity, speckle_key(settings.seed or 0)
        self.coherent = settings.response is not None or self._quantity == "complex"
        self._coherent_key = stream_key(settings.seed or 0, "scatterers")
        #: The response through which each region is seen; the last is for nodata, which only noise lights.
        self.responses = [
            *(region.response or settings.response for region in scene.regions.values()),
            settings.response,
        ]
        self._distinct = list(dict.fromkeys([settings.response, *self.responses]))
        reaches = [(each.x.reach, each.y.reach) for each in self._distinct if each] or [(0, 0)]
        self.reach: tuple[int, int] = tuple(np.max(reaches, axis=0).tolist())
        self.noise = np.float32(
            0 if settings.noise_floor_db is None else 10 ** (settings.noise_floor_db / 10)
        )
        self.has_targets = bool(scene.targets) or any(region.targets for region in scene.regions.values())
        #: Whether the image's expected intensity is something other than σ.
        self.shifts_mean = bool(settings.response or self.noise or self.has_targets)

    def _scatterers(self, clutter: Array, index: Array, held: Box, box: Box) -> Scatterers:
        """Nodata scatters nothing. Past the grid's edge the ground goes on as it ends."""
        outer, parts = box.grow(*self.reach), [np.where(np.isnan(clutter), self.noise, clutter)]
        if len(self._distinct) > 1:
            groups = np.array([self._distinct.index(each) for each in self.responses], np.uint16)[index]
            parts = [parts[0] * (groups == group) for group in range(len(self._distinct))]
        lit = [(response, part) for response, part in zip(self._distinct, parts, strict=True) if part.any()]
        padding = held.padding_to(outer)
        return Scatterers(
            [
                (response, np.pad(part, padding, mode="edge"))
                for response, part in lit or [(self._distinct[0], parts[0])]
            ],
            outer,
            box,
        )

    def means(
        self, sigma: Array, index: Array, held: Box, box: Box, targets: Array
    ) -> tuple[Array, Array | None]:
        """From σ over `held`: the mean intensity over `box` of the clutter with its noise, and of any targets."""
        clutter = sigma + self.noise if self.noise else sigma
        if self.coherent:
            clutter = self._scatterers(clutter, index, held, box).expected()
            clutter[np.isnan(sigma[box.within(held)])] = np.nan
        if not len(targets):
            return clutter, None
        steady = steady_field(self._settings.response, targets, box)
        return clutter, np.minimum(steady.real**2 + steady.imag**2, HUGE)

    def neighbour_correlation(self, sigma: Array, index: Array, held: Box, box: Box) -> Array:
        """The correlation of each pixel's speckle intensity with the next pixel's along x, and along y."""
        return self._scatterers(sigma + self.noise, index, held, box).neighbour_correlation()

    def observe(self, sigma: Array, index: Array, held: Box, box: Box, targets: Array) -> dict[str, Array]:
        """From σ over `held`: "observed" and "expected" over `box`, and the targets' own power as "steady"."""
        settings = self._settings
        clutter = sigma + self.noise if self.noise else sigma
        steady = steady_field(settings.response, targets, box) if len(targets) else None
        layers = {} if steady is None else {"steady": np.minimum(steady.real**2 + steady.imag**2, HUGE)}
        if self.coherent:
            void, scatterers = np.isnan(sigma[box.within(held)]), self._scatterers(clutter, index, held, box)
            as_complex = self._quantity == "complex"
            dates = [
                scatterers.image(steady, settings.looks, self._coherent_key, date, as_complex)
                for date in range(settings.dates)
            ]
            clutter = scatterers.expected()
            for each in (clutter, *dates):
                each[void] = np.nan
        else:
            dates = [
                speckled(clutter, settings.looks, self._key, box, date) for date in range(settings.dates)
            ]
            for date, each in enumerate(dates if layers else ()):
                add_steady(each, layers["steady"], settings.looks, self._key, box, date)
        layers["expected"] = clutter + layers["steady"] if layers else clutter
        return layers | {
            "observed": from_intensity(np.array(dates) if len(dates) > 1 else dates[0], self._quantity)
        }
