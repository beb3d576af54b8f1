"""A seeded generator of small scenes over all the keys. It saves their input files in the current folder.

A new key joins the function of its table here; `test_random_scenes.py` fails until it has.
"""

import datetime
import json
import random
from pathlib import Path

import numpy as np
from rasterio.warp import transform
from scipy.ndimage import gaussian_filter

from specklesim.speckle.response import SENSORS
from tests.support import placed, save

WEST = 500_000
NORTH = 4_000_000
UTM = "EPSG:32633"
PIXEL = 10
#: The regions, which have the labels 0, 1 and 2.
NAMES = ("field", "water", "town")
DATES = [datetime.date(2024, 1, 1), datetime.date(2024, 1, 13), datetime.date(2024, 3, 1)]

TEXTURES = [
    {"law": "gamma", "shape": 3},
    {"law": "gamma", "shape": 2, "method": "reduction"},
    {"law": "inverse-gamma", "shape": 6},
    {"law": "lognormal", "log_variance": 0.3},
    {"law": "weibull", "shape": 2},
    {"law": "beta", "a": 2, "b": 3},
    {"law": "rice", "c": 1.5},
    {"law": "wave-height", "kappa": 0.5},
    {"law": "table", "density": [[0.2, 0], [1, 1], [3, 0]]},
    {"law": "table", "sample": np.linspace(0.5, 2, 200).tolist()},
]
CORRELATIONS = [
    {"model": "gaussian", "length": 3},
    {"model": "gaussian", "length": 2, "periodic": True},
    {"model": "gaussian", "length": {"x": 4, "y": 2}, "angle": 30, "of": "gaussian"},
    {"model": "exponential", "length": "25 m"},
    {"model": "separable-exponential", "length": 2},
    {"model": "matern", "length": 2, "nu": 1},
    {"model": "spherical", "length": 5},
    {"model": "table", "values": [1, 0.4], "separable": True},
    {"model": "table", "spectrum": [[0, 1], [0.5, 0.6], [1.5, 0.05], [2, 0]]},
]
AXES = [{"bandwidth": 0.6, "hamming": 0.7}, {"bandwidth": 0.9}, {"spectrum": [[0, 1], [0.3, 0.4], [0.35, 0]]}]
SHAPES = [
    {"type": "rectangle", "corner": [4, 5], "size": [14, 9], "angle": 20},
    {"type": "ellipse", "center": [20, 16], "size": [17, 11]},
    {"type": "polygon", "points": [[2, 20], [25, 24], [9, 31]]},
    {"type": "line", "points": [[0, 3], [30, 28]], "width": 3},
]


class RandomScene:
    """`keys` are those of the scene. They are drawn so that it is accepted."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.width = self.random.randint(33, 52)
        self.height = self.random.randint(33, 52)
        self.dates = self.pick(1, 1, 2, 3)
        self.channels = self.pick([], [], ["VV"], ["VV", "VH"], ["HH", "VV"], ["HH", "HV", "VV"])
        self.quantity = self.pick("intensity", "intensity", "amplitude", "db", "complex", "covariance")
        if self.quantity == "covariance" and len(self.channels) < 2:
            self.channels = ["VV", "VH"]
        self.relief = self.pick(None, None, None, "flat", "heights", "dem", "dem")
        self.keys = {"version": 1, "seed": seed}
        self.keys["grid"] = self.grid()
        self.keys["speckle"] = self.speckle()
        self.keys["regions"] = {name: self.region(label) for label, name in enumerate(NAMES)}
        self.keys["output"] = self.output()
        self.keys |= self.some(shapes=[self.shape(1), self.shape(2)], targets=[self.target()])
        if self.relief:
            self.keys["terrain"] = self.terrain()
        if self.dates > 1:
            atmosphere = {"rms": 0.003, "correlation": CORRELATIONS[0]}
            self.keys |= self.some(0.5, changes=[self.change(), self.change()], atmosphere=atmosphere)
        self.add_processing()
        if self.random.random() < 0.6:
            self.add_land()
        if self.random.random() < 0.6:
            self.add_sea()
        if self.dates > 1 and self.random.random() < 0.8:
            self.add_interferometry()

    def pick(self, *options):
        return self.random.choice(options)

    def some(self, chance=0.3, **keys):
        return {key: value for key, value in keys.items() if self.random.random() < chance}

    def smooth(self, scale=1, margin=0):
        """A field of unit deviation over the grid and a margin, in pixels `scale` times as large."""
        shape = [(side + 2 * margin) // scale + 1 for side in (self.height, self.width)]
        noise = np.random.default_rng(self.random.getrandbits(32)).normal(size=shape)
        field = gaussian_filter(noise, 5 / scale)
        return field / field.std()

    def raster(self, values, scale=1, margin=0, **options):
        place = placed(WEST - margin * PIXEL, NORTH + margin * PIXEL, scale * PIXEL)
        return str(save(f"{self.random.getrandbits(32):08x}.tif", values, **place, **options))

    def grid(self):
        size = {"width": self.width, "height": self.height}
        place = {"crs": UTM, "origin": [WEST, NORTH], "pixel_size": PIXEL}
        source = self.pick("none", "none", "mosaic", "raster", "raster", "picture", "vector")
        classes = np.digitize(self.smooth()[: self.height, : self.width], [-0.3, 0.6])
        if source == "mosaic":
            roads = self.some(0.5, roads="town", road_width=2, weights={"water": 2})
            self.keys["mosaic"] = {"field_size": 9, **roads}
        if source == "raster":
            classes[:4, :6] = 9
            labels = self.raster(classes.astype(self.pick("u1", "i2", "i4", "f4")))
            return {"labels": labels, "nodata": 9, **self.some(band=1)}
        if source == "picture":
            np.save("labels.npy", np.dstack([classes.astype("u1")] * 3))
            return {"labels": "labels.npy", "nearest_colour": True, **place}
        if source == "vector":
            return {**self.vectors(), **size, **place}
        return size | place

    def vectors(self):
        def feature(kind, shape, pixels):
            x, y = np.transpose(pixels) * [[PIXEL], [-PIXEL]] + [[WEST], [NORTH]]
            points = np.transpose(transform(UTM, "EPSG:4326", x, y)).tolist()
            geometry = {"type": shape, "coordinates": [points] if shape == "Polygon" else points}
            return {"type": "Feature", "properties": {"kind": kind, "wide": 25}, "geometry": geometry}

        features = [
            feature(0, "Polygon", [(-300, -3), (60, -2), (55, 60), (3, 50), (-300, -3)]),
            feature(1, "Polygon", [(5, 4), (30, 8), (14, 30), (5, 4)]),
            feature(2, "LineString", [(0, 28), (50, 12)]),
        ]
        Path("cover.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        line_width = self.pick(2, "30 m", "wide")
        more = self.some(0.5, layer="cover", line_width=line_width, background=0, densify=True)
        return {"labels": "cover.geojson", "field": "kind", **more}

    def response(self):
        return {"x": self.pick(*AXES), "y": self.pick(*AXES)}

    def speckle(self):
        looks = self.pick(1, 3, 4.4, {"uniform": [3, 5]}, {"choice": [4, {"log_uniform": [3, 6]}]})
        keys = {"looks": 1 if self.quantity == "complex" else looks, "wavelength": 0.055}
        if self.dates > 1:
            keys["dates"] = self.pick(
                self.dates, DATES[: self.dates], {"start": DATES[0], "step": 6, "count": self.dates}
            )
        if self.channels:
            keys["polarizations"] = self.channels
        keys |= self.pick({}, {}, {"sensor": self.pick(*SENSORS)}, {"response": self.response()})
        keys |= self.some(seed=7, noise_floor_db=-24, range_trend_db=3)
        if self.quantity != "covariance":
            of = "complex" if self.quantity == "complex" else self.pick("amplitude", "intensity")
            keys |= self.some(0.15, rounding={"of": of, "step": 0.002, **self.some(toward_zero=True)})
        return keys

    def mean(self, label):
        level = (-10, -20, -4)[label]
        options = [
            {"mean_db": level},
            {"mean": 10 ** (level / 10)},
            {"mean_db": {"uniform": [level - 1, level + 1]}},
        ]
        if self.random.random() < 0.2:
            image = self.raster((level + self.smooth(2)).astype("f4"), 2)
            return {"mean": {"image": image, "quantity": "db", **self.some(band=1)}}
        if len(self.channels) > 1:
            options.append({"mean_db": {name: level - 6 * (name[0] != name[1]) for name in self.channels}})
        if {"HH", "VV"} <= set(self.channels):
            options.append({"mean_db": level, "copolar": {"correlation": 0.7, "phase": 15}})
        if len(self.channels) == 2:
            options.append({"covariance": [[0.1, "0.01+0.02j"], ["0.01-0.02j", 0.03]]})
        if len(self.channels) == 3:
            options.append({"mean_db": level, "scattering": {"entropy": 0.7, "anisotropy": 0.2, "alpha": 40}})
        return self.pick(*options)

    def region(self, label):
        keys = {"label": label, **self.mean(label)}
        if self.random.random() < 0.5:
            keys["texture"] = self.pick(*TEXTURES)
            keys |= self.some(0.8, correlation=self.pick(*CORRELATIONS))
        keys |= self.some(0.15, targets={"density": 0.004, "power_db": 12, "spread_db": 2})
        if self.keys["speckle"].keys() & {"sensor", "response"}:
            keys |= self.some(0.15, response=self.response())
        if self.dates > 1:
            coherence = self.pick(0.6, {"initial": 0.9, "long_term": 0.2, "days": 30})
            velocity = self.pick(0.04, {"image": self.raster(0.05 * self.smooth().astype("f4")), "band": 1})
            keys |= self.some(coherence=coherence, offsets_db=[0, 2, -1][: self.dates], velocity=velocity)
        if self.relief:
            keys |= self.some(falloff=2)
        if self.relief == "dem" and NAMES[label] == "water":
            keys |= self.some(0.7, water=True)
        return keys

    def shape(self, label):
        return {**self.pick(*SHAPES), "label": label}

    def target(self):
        return {
            "position": [self.random.uniform(1, 30), self.random.uniform(1, 30)],
            "power_db": 15,
            "phase": 40,
        }

    def change(self):
        dates = {"since": 2, **self.some(until=2)}
        if self.random.random() < 0.5:
            return dates | self.shape(self.pick(1, 2))
        painted = np.where(self.smooth() > 0.7, self.pick(1, 2), 100).astype(self.pick("u1", "i2", "i4"))
        return dates | {"labels": self.raster(painted), "nodata": 100, **self.some(band=1)}

    def dem(self):
        scale = self.pick(1, 3)
        heights = (25 * self.smooth(scale, margin=12)).astype("f4")
        heights[:, 9] = -500
        if self.random.random() < 0.5:
            heights[8:19, 12:23] = -500
        keys = {"dem": self.raster(heights, scale, margin=12), "nodata": -500}
        return keys | self.some(0.5, bridge=4, fill=0) | self.some(band=1, unit="ft")

    def terrain(self):
        keys = {"geometry": self.pick("map", "map", "slant", "ground")}
        heading = self.pick("descending", 0, self.random.uniform(-180, 180))
        keys |= self.some(0.6, incidence=self.pick(28, [33, 34]), heading=heading, look="left")
        if self.relief == "heights":
            keys["heights"] = {
                "rms": 20,
                "correlation": {"model": "gaussian", "length": "90 m"},
                **self.some(ridged=True),
            }
        if self.relief == "dem":
            keys |= self.dem()
        return keys

    def add_processing(self):
        """Give some scenes an orbit, geocoding, the sensor's own noise and denoising, as far as their other keys allow."""
        speckle = self.keys["speckle"]
        terrain = self.keys.get("terrain")
        if terrain and self.quantity != "complex":
            terrain |= self.some(0.45, geometry=self.pick("geocoded", "flattened"))
        if terrain and "look" not in terrain and self.random.random() < 0.7:
            terrain |= {"orbit": "sentinel1", **self.some(geoid=45)}
            if (
                terrain["geometry"] in ("slant", "ground") and "sensor" in speckle
            ):  # the image has another size
                self.keys["output"].pop("window", None)
        if speckle.get("sensor", "sentinel1-iw").startswith("sentinel1-iw"):
            speckle |= self.some(0.25, noise_floor_db="sensor")
        if self.quantity not in ("complex", "covariance") and "rounding" not in speckle:
            speckle |= self.some(0.6 * ("noise_floor_db" in speckle), denoise=True)

    def by_channel(self, copolar, cross):
        table = {name: copolar if name[0] == name[1] else cross for name in self.channels}
        return self.pick(copolar, table or copolar)

    def natural_shape(self):
        options = [
            {"type": "blobs", "share": 0.3, "scale": self.pick(9, "140 m")}
            | self.some(0.5, roughness=0.8, stretch=2, angle=25, parcels=True),
            {"type": "river", "width": "30 m", "scale": 20} | self.some(angle=70),
            {"type": "flood", "width": self.pick(2, "30 m")}
            | self.some(scale=8, spreads_from=["water", "town"], parcels=False),
        ]
        return self.pick(*options) | self.pick({"label": 2}, {"region": "water"}) | self.some(over="field")

    def add_land(self):
        """Give some regions the factors of land, and some scenes natural shapes and repeated pixels."""
        for region in self.keys["regions"].values():
            variation = {
                "shared_db": self.by_channel(1.5, 2),
                "own_db": {"uniform": [0.2, 0.4], "plus": "speckle.wavelength"},
            }
            variation |= self.some(0.7, own_db=0.5) | self.some(
                0.5, scales=self.pick([1, 8], ["20 m", "90 m"]), stretch=3, angle=40
            )
            parcels = {"shared_db": 1.5, "own_db": self.by_channel(0.8, 1)} | self.some(
                0.6, size=self.pick(5, "80 m"), season_db=1
            )
            parcels |= self.some(stretch=5, angle=20)
            parcels |= self.pick({}, {"streets_db": -4, **self.some(0.5, street_width=2)})
            region |= self.some(0.5, variation=variation, parcels=parcels, shore=self.pick(2, "45 m"))
            region |= self.some(incidence_slope=self.by_channel(-0.5, -0.1))
            if self.channels:
                powers = {name: 12 - 9 * (name[0] != name[1]) for name in self.channels}
                region |= self.some(
                    0.15, targets={"density": 0.004, "power_db": powers, **self.some(0.5, own_db=2)}
                )
        for target in self.keys.get("targets", ()):
            target["power_db"] = self.by_channel(15, 3)
        if self.random.random() < 0.7:
            self.keys["shapes"] = [self.natural_shape(), *self.keys.get("shapes", ()), self.natural_shape()]
        if self.dates > 1 and self.random.random() < 0.7:
            self.keys["changes"] = [*self.keys.get("changes", ()), {"since": 2, **self.natural_shape()}]
        if self.keys.get("terrain", {}).get("geometry") in ("geocoded", "flattened"):
            self.keys["terrain"] |= self.some(0.7, nearest_from=self.pick(13, "25 m"))

    def wind(self):
        def entry(usual, swing):
            image = self.raster((usual + swing * self.smooth(3)).clip(0, 360).astype("f4"), 3)
            return self.pick(usual, usual + 1, image, {"image": image, "band": 1})

        def by_date(usual, swing):
            return self.pick(entry(usual, swing), [entry(usual, swing) for _ in range(self.dates)])

        keys = {"speed": by_date(8, 1), **self.some(0.7, direction=by_date(200, 30))}
        keys |= self.pick({}, {"gusts": 0.15}, {"gusts": 0.1, "scales": [2, 9]})
        return keys | self.some(speed_spread=0.2, direction_spread=40)

    def ship_keys(self):
        return self.some(0.4, power_db=self.by_channel(20, 12), spread_db=2, kind="tanker")

    def presence(self):
        return self.some(0.5, since=self.dates, until=self.dates) or self.some(0.5, until=1)

    def add_sea(self):
        """Give some regions a wind, swell, slicks and ships, and some scenes placed ships, piers and passing targets."""
        for region in self.keys["regions"].values():
            if self.random.random() < 0.4:
                for key in ("mean", "mean_db", "covariance", "scattering", "incidence_slope"):
                    region.pop(key, None)
                region["wind"] = self.wind()
            swell = {"wavelength": self.pick(60, "0.1 km"), "direction": 30, **self.some(deviation_db=2)}
            slicks = {
                "share": 0.3,
                **self.some(0.5, damping_db=5, scale=self.pick(6, "80 m"), stretch=2, angle=10),
            }
            ships = {"density": 150, "length": self.pick(20, [10, 45]), **self.ship_keys()}
            ships |= self.some(0.4, heading=self.pick(40, [-10, 10]), speed=self.pick(0.5, [0, 1]), stay=True)
            region |= self.some(swell=swell, slicks=slicks) | self.some(0.6, ships=ships)
            if "targets" in region:
                region["targets"] |= self.some(0.5, stay=False)
        ship = {
            "position": [self.random.uniform(1, 30), self.random.uniform(1, 30)],
            "length": self.pick(30, "0.15 km"),
        }
        ship |= (
            self.some(0.7, heading=self.random.uniform(0, 360), speed=1) | self.ship_keys() | self.presence()
        )
        self.keys |= self.some(0.6, ships=[ship])
        for target in self.keys.get("targets", ()):
            target |= self.some(0.6, kind="buoy") | self.presence()
        if self.random.random() < 0.4:
            piers = {
                "type": "piers",
                "region": "town",
                "over": "water",
                "width": 1.5,
                "scale": 8,
                **self.some(share=0.5),
            }
            self.keys["shapes"] = [*self.keys.get("shapes", ()), piers]

    def source(self):
        position = [self.random.uniform(-10, 50), self.random.uniform(-10, 50)]
        fault = {"source": "okada", "position": position, "depth": 150, "length": 300, "width": "0.3 km"}
        fault |= {"strike": self.random.uniform(0, 360), "dip": self.pick(0, 35, 90), "slip": 0.05}
        image = self.raster(0.01 * self.smooth(2).astype("f4"), 2)
        options = [
            {"source": "mogi", "position": position, "depth": "200 m", "volume": {"uniform": [-900, 900]}},
            fault | self.some(0.6, rake=70, opening=0.02),
            {
                "source": "image",
                "up": self.pick(image, {"image": image, "band": 1}),
                **self.some(0.6, east=0.01, north=image),
            },
        ]
        times = [
            {},
            {"since": 2},
            {"since": 1, "until": self.dates},
            {"decay_days": 20},
            {"period_days": 365.25},
        ]
        return self.pick(*options) | self.pick(*times)

    def add_interferometry(self):
        """Give some stacks baselines, sources, rasters of coherence, a stratified atmosphere and interferograms."""
        for region in self.keys["regions"].values():
            image = self.raster((0.6 + 0.2 * self.smooth()).clip(0, 1).astype("f4"))
            fading = {"image": image, "band": 1, "long_term": 0.5, "days": 30}
            region |= self.some(0.7, coherence=self.pick(0.9, {"days": 60}, image, fading))
        self.keys |= self.some(0.6, deformation=[self.source(), self.source()])
        if self.random.random() < 0.4:
            self.keys["atmosphere"] = {**self.keys.get("atmosphere", {}), "stratified": 0.02}
        if terrain := self.keys.get("terrain"):
            terrain["baselines"] = self.pick([20, 150, -900][: self.dates], {"rms": 200})
            terrain |= self.some(0.5, flatten=self.pick("dem", "ellipsoid", "none")) | self.some(
                critical_baseline=2000
            )
            field = {"rms": 8, "correlation": CORRELATIONS[0]}
            terrain |= self.some(
                0.7, dem_error=self.pick(6, field, self.raster(9 * self.smooth().astype("f4")))
            )
        if self.quantity == "complex":
            self.keys["output"]["interferograms"] = {
                "looks": self.pick(1, [1, 1]),
                "neighbours": self.pick(1, 2),
            }

    def output(self):
        window = [self.random.randint(0, 8), self.random.randint(0, 8), 24, 21]
        return {
            "quantity": self.quantity,
            "format": "geotiff",
            **self.some(split=True, stac=True, window=window),
        }
