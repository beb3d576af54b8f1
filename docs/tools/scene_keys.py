"""Every key of a scene file. The page of keys and the JSON Schema are both made from this, and tests hold it to the code."""

from key_kinds import FLAG, TEXT, Key, Table, by_name, drawn, either, listed, named, number, ref, whole

from specklesim.fields.correlation_settings import CorrelationSettings
from specklesim.fields.correlations import MODELS
from specklesim.fields.law_settings import METHODS
from specklesim.fields.laws import LAWS
from specklesim.raster.elevation import UNITS
from specklesim.scene import channel_tables, tables, target_tables, terrain_tables, time_tables
from specklesim.scene.dates import EvenDates
from specklesim.scene.formats import FORMATS
from specklesim.scene.mean_image import MeanImage
from specklesim.scene.region_table import RegionSettings
from specklesim.scene.schema import Scene
from specklesim.scene.shapes import ShapeSettings
from specklesim.speckle.quantities import QUANTITIES
from specklesim.speckle.response import SENSORS, Response
from specklesim.speckle.rounding import Rounding
from specklesim.stats.polarimetry import POLARIZATIONS

SEED = whole(0)
DATE = either(TEXT, whole(1))
LABEL = either(whole(), TEXT)
BAND = either(whole(1), TEXT)
ANY_NUMBER = drawn(number())
POINT = drawn(listed(ANY_NUMBER, 2))
DECIBELS = drawn(number(-200, 200))
SHARE = drawn(number(0, 1))
LENGTH = drawn(number(0.001, 1e6), TEXT)
NUMBERS = drawn(listed(drawn(number(), listed(ANY_NUMBER, 2))), TEXT)
LOOKS = drawn(number(0.5, 1e6))


def table(name):
    return drawn(ref(name))


def per_channel(kind):
    return either(kind, by_name(kind, POLARIZATIONS))


SHAPE_KEYS = [
    Key(
        "type",
        drawn(named("rectangle", "ellipse", "polygon", "line")),
        "`rectangle`, `ellipse`, `polygon` or `line`.",
    ),
    Key("label", drawn(LABEL), "The label that it paints."),
    Key("size", POINT, "Of a rectangle or an ellipse: `[width, height]`."),
    Key("center", POINT, "Of a rectangle or an ellipse: its centre."),
    Key("corner", POINT, "In place of `center`: its top left corner, before it is turned."),
    Key("angle", ANY_NUMBER, "Turns a rectangle or an ellipse about its centre, in degrees.", "0"),
    Key("points", drawn(listed(POINT)), "The corners of a polygon, or the course of a line."),
    Key("width", drawn(number(0.001, 1e9)), "Of a line, in pixels.", "1"),
]

TABLES = {
    "scene": Table(
        "The top of the file",
        "These come before the first heading in brackets. Only `regions` is always needed.",
        [
            Key("version", whole(1, 1), "The version of the file format.", "1"),
            Key(
                "seed",
                SEED,
                "Picks the random draw. Another gives another image with the same statistics.",
                "0",
            ),
            Key("grid", ref("grid"), "[The size, the labels and the place](#grid)."),
            Key("regions", by_name(table("region")), "[What each kind of ground returns](#regionsname)."),
            Key("speckle", table("speckle"), "[The sensor, its channels and its dates](#speckle)."),
            Key("output", ref("output"), "[What is written](#output)."),
            Key("shapes", drawn(listed(table("shape"))), "[Labels that are painted on](#shapes)."),
            Key("mosaic", table("mosaic"), "[Random fields without end](#mosaic), as labels."),
            Key("targets", drawn(listed(table("target"))), "[Bright points at given places](#targets)."),
            Key("terrain", table("terrain"), "[Relief](#terrain)."),
            Key("atmosphere", table("atmosphere"), "[A delay that differs on each date](#atmosphere)."),
            Key("changes", drawn(listed(table("change"))), "[Labels that change between dates](#changes)."),
        ],
        Scene,
        required=("regions",),
    ),
    "grid": Table(
        "`[grid]`",
        "The last five keys are for [vector labels](vectors.md).",
        [
            Key(
                "labels",
                TEXT,
                "[A label image](files.md#labels), which gives the size, and the CRS with the transform or control points. Or [a vector file](vectors.md).",
            ),
            Key(
                "width",
                whole(1, 10**8),
                "In pixels. A label image is resampled to it by nearest neighbour, over the same extent; one side alone keeps the aspect. With no labels every pixel has label 0, and both sides are needed unless a mean image, a DEM or a mosaic gives them.",
            ),
            Key("height", whole(1, 10**8), "As `width`."),
            Key(
                "band", BAND, "The [band or variable](files.md#bands) of the labels, where they have several."
            ),
            Key(
                "nodata",
                either(number(), TEXT),
                "A label or class to leave out, beside any that the file declares.",
            ),
            Key(
                "nearest_colour",
                FLAG,
                "Gives a colour that no region has to the nearest that one has. It is for a smoothed or JPEG picture.",
                "false",
            ),
            Key(
                "crs",
                either(TEXT, whole()),
                'Places a grid that has no place, as in `"EPSG:32633"`. For vectors it is by default the file\'s if that is projected, or else its UTM zone.',
            ),
            Key(
                "origin",
                listed(number(), 2),
                "The top left corner, as `[x, y]` in the CRS. For vectors the grid by default holds all the features, with its corner on a multiple of the pixel size.",
            ),
            Key(
                "pixel_size",
                either(number(1e-12, 1e9), TEXT, listed(either(number(), TEXT), 2)),
                'One size or `[x, y]`, in the unit of the CRS or as `"10 m"`. With no `crs` it is in metres. Vectors need it.',
            ),
            Key(
                "labels_offset",
                listed(whole(0), 2),
                "`[col, row]`: the labels cover only the part of the grid that starts there. Recipes of windows use it.",
            ),
            Key(
                "field",
                LABEL,
                "The field that holds the classes, as whole numbers or text. Without it, the message lists them.",
            ),
            Key("layer", LABEL, "Where the file has several, or a zip holds several files."),
            Key(
                "line_width",
                either(number(), TEXT, by_name(TEXT, ["field"])),
                'Of lines: in pixels, as `"10 m"`, or the name of a field that holds it in metres.',
                "1",
            ),
            Key(
                "background", LABEL, "The class of ground that no feature covers. Without it, that is nodata."
            ),
            Key(
                "densify",
                FLAG,
                "Makes [long edges](vectors.md#long-edges) follow their course in the file's own CRS.",
                "false",
            ),
        ],
        tables.GridSettings,
    ),
    "region": Table(
        "`[regions.NAME]`",
        "One for each kind of ground. It needs `mean`, `mean_db` or `covariance`, and takes at most one of `copolar`, `scattering` and `covariance`.",
        [
            Key(
                "label",
                either(LABEL, listed(LABEL)),
                'A number, `"#rrggbb"`, a vector file\'s text, a list of them, or `"rest"` for all that no other region takes. A sole region may omit it.',
            ),
            Key(
                "mean",
                drawn(per_channel(drawn(number(1e-20, 1e20))), TEXT, ref("image")),
                "The mean of σ, linear: a number, one for each channel as in `{ VV = 0.1, VH = 0.02 }`, or [an image](#a-mean-image). A channel's is its power, with no √2. One number or image serves every channel.",
            ),
            Key("mean_db", drawn(per_channel(DECIBELS), TEXT, ref("image")), "The same in dB."),
            Key(
                "texture", table("texture"), "[A law](#texture), scaled to mean 1. Without it σ is constant."
            ),
            Key(
                "correlation",
                table("correlation"),
                "[That of σ itself](#correlation). Without it the texture is white.",
            ),
            Key("targets", table("scatter"), "[Bright points at random places](#a-regions-targets)."),
            Key(
                "response",
                table("response"),
                "[A response](#response) of its own, through which its scatterers and noise are seen.",
            ),
            Key(
                "copolar",
                table("copolar"),
                "[The correlation of HH with VV](#copolar). Other channels are uncorrelated.",
            ),
            Key(
                "scattering",
                table("scattering"),
                "For quad-pol: [entropy, anisotropy and α](#scattering). Its one mean is the span.",
            ),
            Key(
                "covariance",
                drawn(listed(listed(drawn(number(), TEXT, listed(number(), 2))))),
                'The whole C2 or C3 in place of a mean, as in `[[0.1, "0.01+0.02j"], ["0.01-0.02j", 0.03]]`. An entry may also be `[real, imaginary]`. A mean image multiplies it.',
            ),
            Key(
                "coherence",
                drawn(number(0, 1), ref("coherence")),
                "[Between dates](#coherence), or one number for every pair. Without it dates are independent.",
            ),
            Key(
                "offsets_db",
                per_channel(drawn(listed(drawn(number(-100, 100))))),
                "A season: a number for each date, or such a list for each channel. It is part of σ.",
            ),
            Key(
                "velocity",
                drawn(number(-1e5, 1e5), TEXT, by_name(BAND, ["image", "band"])),
                "Metres a year towards the radar: a number, a raster, or `{ image, band }`. A raster is [aligned](files.md#place), and its gaps do not move.",
            ),
            Key(
                "falloff",
                drawn(number(0, 20)),
                "With terrain, the n of σ⁰ ∝ cosⁿ of the local incidence. 1 is a constant γ⁰, as is customary for forest; 2 is for bare ground.",
                "1",
            ),
            Key(
                "water",
                FLAG,
                "With a DEM, [its surface lies level](terrain.md#water) where the DEM shows its floor or has a void. `false` takes the DEM as it is, with no warning.",
            ),
        ],
        RegionSettings,
    ),
    "image": Table(
        "A mean image",
        '`mean = { image = "clean.png", quantity = "amplitude" }`, or just the path. See [how it is read](scenes.md#a-mean-from-an-image).',
        [
            Key(
                "image",
                drawn(TEXT),
                "A raster. A folder or a pattern gives [one picture for each draw](datasets.md#pictures).",
            ),
            Key(
                "quantity",
                drawn(named(*QUANTITIES)),
                "`intensity`, `amplitude` or `db`. By default it is the file's own tag, or else intensity.",
            ),
            Key("band", BAND, "Its [band or variable](files.md#bands)."),
        ],
        MeanImage,
        required=("image",),
    ),
    "texture": Table(
        "`texture`",
        '`texture = { law = "gamma", shape = 2 }`. [The model](model.md#laws) defines each law.',
        [
            Key(
                "law",
                drawn(named(*LAWS), TEXT),
                f"{', '.join(f'`{name}`' for name in LAWS)}; or any continuous SciPy law, with its own parameters.",
            ),
            Key(
                "method",
                drawn(named(*METHODS)),
                "For `gamma` also `reduction` or `moving-average`; see [choosing a method](model.md#choosing-a-method).",
                '"inverse-cdf"',
            ),
            Key(
                "shape",
                drawn(number(0.05, 1000)),
                "Of `gamma`, `inverse-gamma` and `weibull`. A smaller one is rougher.",
            ),
            Key("log_variance", drawn(number(1e-6, 9)), "Of `lognormal`: the variance of the natural log."),
            Key("a", ANY_NUMBER, "Of `beta`."),
            Key("b", ANY_NUMBER, "Of `beta`."),
            Key("c", ANY_NUMBER, "Of `rice`."),
            Key("kappa", ANY_NUMBER, "Of `wave-height`."),
            Key(
                "density",
                NUMBERS,
                "Of `table`: pairs of value and density, or [a file of them](files.md#tables-of-numbers).",
            ),
            Key("sample", NUMBERS, "Of `table`, in place of `density`: values to imitate."),
        ],
        required=("law",),
        is_open=True,
    ),
    "correlation": Table(
        "`correlation`",
        '`correlation = { model = "gaussian", length = 8 }`. [The model](model.md#correlations) defines each.',
        [
            Key(
                "model",
                drawn(named(*MODELS, "table")),
                f"{', '.join(f'`{name}`' for name in MODELS)} or `table`.",
            ),
            Key(
                "length",
                either(LENGTH, by_name(LENGTH, "xy")),
                'In pixels, or on the ground as in `"300 m"` (also `km`, `cm`, `mm`, `ft`); or `{ x = ..., y = ... }`. x runs along a row. A `table` takes it as its unit, by default 1.',
            ),
            Key(
                "angle",
                ANY_NUMBER,
                "Turns the x axis counter-clockwise as displayed, in degrees. With ground units it turns on the ground.",
                "0",
            ),
            Key(
                "of",
                drawn(named("sigma", "gaussian")),
                "`gaussian` gives the correlation to the underlying Gaussian field, uncorrected. A law with no variance needs it.",
                '"sigma"',
            ),
            Key(
                "periodic",
                drawn(FLAG),
                "Makes the field on a torus the size of the grid, in memory.",
                "false",
            ),
            Key("nu", drawn(number(0.1, 30)), "The smoothness of `matern`.", "1.5"),
            Key(
                "values",
                NUMBERS,
                "Of `table`: the correlation at lags 0, 1, 2 and so on, or pairs of lag and correlation.",
            ),
            Key(
                "spectrum",
                NUMBERS,
                "Of `table`, in place of `values`: pairs of wavenumber in radians and power.",
            ),
            Key(
                "separable",
                drawn(FLAG),
                "Makes a `table` the product of one for each axis, and not a function of distance.",
                "false",
            ),
        ],
        CorrelationSettings,
        required=("model",),
    ),
    "scatter": Table(
        "A region's `targets`",
        "`targets = { density = 1e-4, power_db = 10 }`. They belong to the truth, so the speckle's seed leaves them alone.",
        [
            Key("density", drawn(number(1e-12, 0.1)), "The chance of one in each pixel."),
            Key("power_db", DECIBELS, "The mean of their peak intensity in dB, which is normal."),
            Key("spread_db", drawn(number(0, 15)), "Its standard deviation.", "0"),
        ],
        target_tables.ScatterSettings,
        required=("density", "power_db"),
    ),
    "copolar": Table(
        "`copolar`",
        "`copolar = { correlation = 0.94, phase = -8 }`",
        [
            Key("correlation", SHARE, "Its size."),
            Key("phase", ANY_NUMBER, "HH's less VV's, in degrees.", "0"),
        ],
        channel_tables.CopolarSettings,
        required=("correlation",),
    ),
    "scattering": Table(
        "`scattering`",
        "`scattering = { entropy = 0.3, anisotropy = 0.2, alpha = 20 }`. HV is then uncorrelated with HH and VV.",
        [
            Key("entropy", SHARE, "H."),
            Key("anisotropy", SHARE, "A.", "0"),
            Key("alpha", drawn(number(0, 90)), "The mean α in degrees. The entropy limits it further."),
        ],
        channel_tables.ScatteringSettings,
        required=("entropy", "alpha"),
    ),
    "coherence": Table(
        "`coherence`",
        "`coherence = { initial = 1, long_term = 0.3, days = 40 }`. See [its formula](dates.md#the-model).",
        [
            Key("initial", SHARE, "Between dates that are very close.", "1"),
            Key("long_term", SHARE, "Between dates that are far apart.", "0"),
            Key("days", drawn(number(0.001, 1e9)), "The time constant of its fall."),
        ],
        time_tables.CoherenceSettings,
    ),
    "speckle": Table(
        "`[speckle]`",
        "See [Sensors](sensors.md), [Polarizations](polarizations.md) and [Dates and change](dates.md).",
        [
            Key(
                "looks",
                LOOKS,
                "It need not be whole. A response or coherence narrows it to between 1 and 100.",
                "1",
            ),
            Key("default_looks", LOOKS, "The looks, unless a `sensor` or `looks` gives them."),
            Key("seed", SEED, "By default the scene's. Changing it, or the looks, leaves σ alone."),
            Key(
                "sensor",
                drawn(named(*SENSORS)),
                "[A preset](sensors.md#presets) for `looks`, `response` and `wavelength`. The scene's own keys override it, down to one number.",
            ),
            Key(
                "response",
                table("response"),
                "[The impulse response](#response). Without it speckle is white.",
            ),
            Key("noise_floor_db", DECIBELS, "Thermal noise, added to σ before the response."),
            Key(
                "range_trend_db",
                drawn(number(-100, 100)),
                "How much σ changes from the first column to the last, evenly in dB and about the grid's centre. It is part of σ.",
            ),
            Key("rounding", table("rounding"), "Stores the image as [whole numbers](#rounding)."),
            Key(
                "polarizations",
                either(listed(named(*POLARIZATIONS)), named("quad"), TEXT),
                'One or two of `HH`, `HV`, `VH` and `VV`; or `"quad"`, which is HH, HV and VV. A sole one adds no axis.',
            ),
            Key(
                "polarisations", either(listed(named(*POLARIZATIONS)), TEXT), "The same, in British spelling."
            ),
            Key(
                "dates",
                either(whole(1, 1000), TEXT, listed(TEXT), ref("dates")),
                "A count, a list of dates, or [even steps](#dates). A count starts on 2024-01-01 and steps by 12 days.",
                "1",
            ),
            Key(
                "wavelength",
                drawn(number(0.001, 15), TEXT),
                "In metres. Motion and the atmosphere need it, and the Sentinel-1 presets set it.",
            ),
        ],
        tables.SpeckleSettings,
    ),
    "response": Table(
        "`response`",
        "`response = { x = { bandwidth = 0.665, hamming = 0.75 }, y = { ... } }`. An axis that is left out is white.",
        [
            Key("x", table("axis"), "[Along a row](#an-axis-of-a-response), which is range."),
            Key("y", table("axis"), "[Down a column](#an-axis-of-a-response), which is azimuth."),
        ],
        Response,
    ),
    "axis": Table(
        "An axis of a response",
        "See [its formula](sensors.md#the-response).",
        [
            Key("bandwidth", drawn(number(0.05, 1)), "The band, as a share of the sampling rate."),
            Key("hamming", drawn(number(0.5, 1)), "The weighting over that band. 1 is none.", "1"),
            Key(
                "spectrum",
                NUMBERS,
                "In place of both: [a measured spectrum](sensors.md#a-measured-spectrum), as pairs of frequency and power.",
            ),
        ],
    ),
    "rounding": Table(
        "`rounding`",
        '`rounding = { of = "amplitude" }`. See [Whole numbers](sensors.md#whole-numbers).',
        [
            Key(
                "of",
                drawn(named("amplitude", "intensity", "complex")),
                "`amplitude`, as in ground-range products; `intensity`; or `complex`, for each part of one look. It need not be the output's quantity.",
            ),
            Key("step", drawn(number(1e-15, 1e15)), "Values become multiples of it.", "1"),
            Key(
                "toward_zero",
                drawn(FLAG),
                "Drops the fraction, in place of rounding to the nearest.",
                "false",
            ),
        ],
        Rounding,
        required=("of",),
    ),
    "dates": Table(
        "`dates`",
        "`dates = { start = 2024-01-01, step = 12, count = 20 }`",
        [
            Key("start", TEXT, "The first date.", "2024-01-01"),
            Key("step", whole(1, 10_000), "In days.", "12"),
            Key("count", whole(1, 1000), "How many."),
        ],
        EvenDates,
        required=("count",),
    ),
    "output": Table(
        "`[output]`",
        "See [Renders](renders.md).",
        [
            Key(
                "quantity",
                named(*QUANTITIES, "complex", "covariance"),
                "Also `amplitude`, `db`, `complex` or [`covariance`](polarizations.md#what-is-written).",
                '"intensity"',
            ),
            Key(
                "format",
                named(*FORMATS),
                "Also `cog` or `polsarpro`; or in [chunks](cluster.md), `vrt` or `zarr`.",
                '"geotiff"',
            ),
            Key(
                "split",
                FLAG,
                "Writes [a file for each date and polarization](renders.md#dates-and-polarizations).",
                "false",
            ),
            Key("stac", FLAG, "Writes [a STAC item](renders.md#stac).", "false"),
            Key("window", listed(whole(0), 4), "`[col, row, width, height]`, as `--window`."),
        ],
        tables.OutputSettings,
    ),
    "shape": Table(
        "`[[shapes]]`",
        "They paint their labels in order, over any others. Coordinates are `[x, y]` in pixels from the top left corner, never on the map, and a pixel is painted if its centre is inside.",
        SHAPE_KEYS,
        ShapeSettings,
        required=("type", "label"),
    ),
    "mosaic": Table(
        "`[mosaic]`",
        "See [Mosaics](datasets.md#mosaics).",
        [
            Key(
                "field_size",
                drawn(number(2, 1e6)),
                "A field's typical side in pixels. Fields line up within districts five times as wide.",
                "40",
            ),
            Key(
                "weights",
                by_name(drawn(number(0, 1e9))),
                "By regions' names. A region's share of the fields is its weight, 1 by default, over the sum.",
            ),
            Key(
                "roads",
                drawn(TEXT),
                "The region that runs between districts. It gets no fields unless it has a weight.",
            ),
            Key("road_width", drawn(number(0.1, 1e4)), "In pixels.", "3"),
        ],
        tables.MosaicSettings,
    ),
    "target": Table(
        "`[[targets]]`",
        "Each is [a steady point scatterer](sensors.md#targets).",
        [
            Key(
                "position",
                POINT,
                "`[x, y]` in pixels from the grid's top left corner, so a pixel's centre ends in .5.",
            ),
            Key("power_db", DECIBELS, "Its peak intensity."),
            Key("phase", ANY_NUMBER, "In degrees.", "0"),
        ],
        target_tables.TargetSettings,
        required=("position", "power_db"),
    ),
    "terrain": Table(
        "`[terrain]`",
        "See [Terrain](terrain.md). With neither `dem` nor `heights`, the ground is flat.",
        [
            Key(
                "dem",
                drawn(TEXT),
                "Heights in any raster, CRS and spacing. It gives the grid if nothing else does; `pixel_size` and `crs` in `[grid]` then resample it.",
            ),
            Key("band", BAND, "Its [band](files.md#bands)."),
            Key("nodata", number(), "A value that marks voids, beside any that the file declares."),
            Key(
                "unit", named(*UNITS), "`m`, `ft`, `dm` or `cm`. By default it is the file's, or else metres."
            ),
            Key(
                "fill",
                drawn(number(-12_000, 22_000)),
                "The height in metres that voids get, as 0 for a sea. Without it they are nodata.",
            ),
            Key(
                "bridge",
                whole(0, 64),
                "[Voids](terrain.md#voids) of up to so many of the DEM's pixels across are interpolated, before any `fill`.",
            ),
            Key("heights", table("heights"), "[Random heights](#heights), in place of a DEM."),
            Key(
                "incidence",
                drawn(number(5, 85), TEXT, listed(drawn(number(5, 85), TEXT), 2)),
                "In degrees; or `[near, far]` at the grid's nearest and furthest corner. It changes by about 1° in 12 km, and Sentinel-1's IW swath spans 29.1° to 46°.",
                "35",
            ),
            Key(
                "heading",
                drawn(number(-360, 360), named(*terrain_tables.PASSES)),
                "Of the ground track, in degrees clockwise from true north; or [Sentinel-1's](terrain.md#headings), `ascending` or `descending`.",
                '"ascending"',
            ),
            Key(
                "look",
                drawn(named("right", "left")),
                "The side to which the radar looks: also `left`.",
                '"right"',
            ),
            Key(
                "geometry",
                named("map", "slant", "ground"),
                "[Also `slant` or `ground`](terrain.md#geometries).",
                '"map"',
            ),
        ],
        terrain_tables.TerrainSettings,
    ),
    "heights": Table(
        "`heights`",
        '`heights = { rms = 120, correlation = { model = "gaussian", length = "900 m" } }`',
        [
            Key("rms", drawn(number(0, 5000), TEXT), "In metres."),
            Key("correlation", table("correlation"), "[Of the heights](#correlation)."),
            Key("ridged", drawn(FLAG), "Folds the surface into sharp crests.", "false"),
        ],
        terrain_tables.HeightSettings,
        required=("rms", "correlation"),
    ),
    "atmosphere": Table(
        "`[atmosphere]`",
        "A Gaussian one-way delay, drawn afresh for each date from the scene's seed.",
        [
            Key("rms", drawn(number(0, 10), TEXT), "In metres."),
            Key("correlation", table("correlation"), "[Of the delay](#correlation)."),
        ],
        time_tables.AtmosphereSettings,
        required=("rms", "correlation"),
    ),
    "change": Table(
        "`[[changes]]`",
        "Each paints over the labels, in order. It has either `labels`, or all the keys of [a shape](#shapes).",
        [
            Key("since", drawn(DATE), "The first date on which it holds: a date, or its number from 1."),
            Key("until", drawn(DATE), "The last, **which is included**. Without it the change lasts."),
            Key(
                "labels",
                drawn(TEXT),
                "A raster that is aligned with the grid, and paints where it is not nodata.",
            ),
            Key("band", BAND, "Its [band](files.md#bands)."),
            Key("nodata", LABEL, "A value that marks unchanged ground, as 0 in a mask of 0 and 1."),
            Key("shape", table("shape"), "A shape's keys as one table, which is how recipes write them."),
        ],
        time_tables.ChangeSettings,
        required=("since",),
    ),
    "range": Table(
        "Ranges",
        "One of these may stand in place of a number, as in `looks = { uniform = [1, 5] }`. See [how they are drawn](datasets.md#ranges).",
        [
            Key("uniform", listed(either(number(), TEXT), 2), "`[low, high]`, evenly."),
            Key("log_uniform", listed(either(number(), TEXT), 2), "`[low, high]`, evenly in the log."),
            Key("choice", listed({}), "One of a list, which may also hold names or whole tables."),
        ],
    ),
}
