"""Sources, their histories and their lines of sight; the stratified atmosphere; and rasters of coherence."""

import datetime
import itertools
import os
import pickle
import time
import warnings

import numpy as np
import pytest

from specklesim import InputError, Scene, SpecklesimWarning, render
from specklesim.ground.deformation import okada_moves
from specklesim.scene.interferometry_tables import DeformationSettings
from tests.interferometry.scenes import HILLS, INCIDENCE, RADIANS_PER_METRE, by_band, products, profile, stack
from tests.support import FADING, agrees, fading_matrix, placed, same, save

MOGI = {"source": "mogi", "position": [80.5, 100.5], "depth": 900, "volume": 1e5}
FAULT = {
    "source": "okada",
    "position": [96, 96],
    "depth": 600,
    "length": 900,
    "width": 700,
    "strike": 30,
    "dip": 60,
    "slip": 0.1,
}
LIFT = {"source": "image", "up": 0.01}


def to_radar(incidence, bearing):
    incidence, bearing = np.radians([incidence, bearing])
    return np.array(
        [-np.sin(incidence) * np.sin(bearing), -np.sin(incidence) * np.cos(bearing), np.cos(incidence)]
    )


OKADAS_TABLE = [
    ({"rake": 0, "slip": 1}, [-8.689e-3, -4.298e-3, -2.747e-3]),
    ({"rake": 90, "slip": 1}, [-4.682e-3, -3.527e-2, -3.564e-2]),
    ({"opening": 1}, [-2.660e-4, 1.056e-2, 3.214e-3]),
]


@pytest.mark.parametrize(("slip", "wanted"), OKADAS_TABLE)
def test_a_render_has_okadas_table_to_four_digits(slip, wanted):
    """His x is east here, and his unit is a km. Three lines of sight give the three components at his point (2, 3)."""
    sin, cos = np.sin(np.radians(70)), np.cos(np.radians(70))
    position = [4.5 + (1.5 - 2) * 100, 4.5 - (cos - 3) * 100]
    fault = {
        "source": "okada",
        "position": position,
        "depth": 4000 - 1000 * sin,
        "length": 3000,
        "width": 2000,
    }
    fault |= {"strike": 90, "dip": 70, **slip}
    headings = (0, 180, 90)
    seen = []
    for heading in headings:
        scene = stack({"heading": heading}, side=9, deformation=[fault]).replace(
            grid={"crs": None, "origin": None}
        )
        seen.append(render(scene).displacement[1, 4, 4])
    moves = np.linalg.solve([to_radar(INCIDENCE, heading + 90) for heading in headings], seen)
    assert [float(f"{each:.3e}") for each in moves] == wanted


def random_fault(random, **keys):
    dip = random.choice([0, 90, 89.9999, 89, *random.uniform(0, 90, 4)])
    width = random.uniform(1, 5)
    depth = width / 2 * np.sin(np.radians(dip)) + random.uniform(0.05, 3)
    drawn = {
        "depth": depth,
        "length": random.uniform(1, 8),
        "width": width,
        "dip": dip,
        "slip": 1,
        "opening": random.normal(),
    }
    angles = {"strike": random.uniform(0, 360), "rake": random.uniform(-180, 180)}
    return DeformationSettings.model_validate(
        {"source": "okada", "position": [0, 0], **drawn, **angles, **keys}
    )


def fault_axes(fault):
    """The unit vectors along the strike and up the dip."""
    strike, dip = np.radians([fault.strike, fault.dip])
    along = np.array([np.sin(strike), np.cos(strike), 0])
    return along, np.array([-np.cos(strike) * np.cos(dip), np.sin(strike) * np.cos(dip), np.sin(dip)])


@pytest.mark.parametrize("seed", range(40))
def test_any_fault_agrees_with_two_of_cutdes_triangles(seed):
    halfspace = pytest.importorskip("cutde.halfspace")
    random = np.random.default_rng(seed)
    fault = random_fault(random)
    along, up_dip = fault_axes(fault)
    corners = np.array(
        [
            [0, 0, -fault.depth] + a * fault.length / 2 * along + b * fault.width / 2 * up_dip
            for a, b in [(-1, -1), (1, -1), (1, 1), (-1, 1)]
        ]
    )
    if fault.dip > 89.999:  # triangles that are all but vertical lose their digits
        corners[:, :2] = np.outer([-1, 1, 1, -1], fault.length / 2 * along[:2])
    triangles = np.ascontiguousarray(corners[[[0, 1, 2], [0, 2, 3]]])
    rake = np.radians(fault.rake)
    burgers = np.cos(rake) * along + np.sin(rake) * up_dip + fault.opening * np.cross(along, up_dip)
    slips = pytest.importorskip("cutde.geometry").compute_efcs_to_tdcs_rotations(triangles) @ burgers
    points = np.column_stack([random.uniform(-8, 8, (50, 2)), np.zeros(50)])
    wanted = halfspace.disp_free(points, triangles, slips, 0.25)
    np.testing.assert_allclose(okada_moves(points[:, 0], points[:, 1], fault).T, wanted, atol=2e-5)


def test_a_fault_keeps_its_digits_as_it_nears_the_vertical():
    fault = random_fault(np.random.default_rng(4))
    points = np.random.default_rng(0).uniform(-8, 8, (2, 200))
    upright, leaning = (okada_moves(*points, fault.model_copy(update={"dip": dip})) for dip in (90, 89.9))
    for share in (0.1, 0.01, 0.006, 0.005, 1e-4):
        moves = okada_moves(*points, fault.model_copy(update={"dip": 90 - 0.1 * share}))
        np.testing.assert_allclose(moves, upright + share * (leaning - upright), atol=1e-5)


@pytest.mark.parametrize(("dip", "strike"), list(itertools.product([90, 70, 30, 1], [0, 90, 37])))
def test_a_fault_that_breaks_the_surface_is_finite_on_its_trace_and_jumps_by_its_slip(dip, strike):
    depth = np.sin(np.radians(dip)) * (1 - 1e-4)  # a little too shallow, as a rounded number may be
    fault = random_fault(
        np.random.default_rng(0), dip=dip, strike=strike, depth=depth, width=2, length=4, rake=30, opening=0.3
    )
    along, up_dip = fault_axes(fault)
    trace = np.outer(along[:2], np.arange(-4, 4.1, 0.5)) + up_dip[:2, None]
    assert np.abs(okada_moves(*trace, fault)).max() < 10
    right = np.array([[along[1]], [-along[0]]]) * 1e-2
    jump = okada_moves(*(trace + right), fault) - okada_moves(*(trace - right), fault)
    wanted = np.cos(np.radians(30)) * along + 0.5 * up_dip + 0.3 * np.cross(along, up_dip)
    np.testing.assert_allclose(jump[:, 8], wanted, atol=0.03)


def test_pixels_on_a_trace_and_on_its_ends_are_finite_and_the_jump_gets_no_warning():
    fault = {
        **FAULT,
        "position": [96.5, 96.5],
        "depth": 350,
        "dip": 90,
        "strike": 0,
        "length": 800,
        "rake": 45,
    }
    image = render(stack(deformation=[fault]))
    assert np.isfinite(image.observed).all()
    assert 0.01 < np.abs(image.displacement).max() < 1


@pytest.mark.parametrize(
    ("terrain", "incidence", "bearing"),
    [
        (None, 35, 90),
        ({"heading": 349}, 38, 79),
        ({"heading": 190}, 38, 280),
        ({"heading": 10, "look": "left"}, 38, 280),
    ],
)
def test_mogis_source_is_seen_along_the_line_of_sight(terrain, incidence, bearing):
    image = render(
        stack(terrain, pixel=[10, 14], deformation=[MOGI], speckle={"response": {"x": {"bandwidth": 0.6}}})
    )
    rows, cols = np.mgrid[:192, :192]
    offsets = np.array([(cols - 80) * 10, (100 - rows) * 14, np.full(rows.shape, 900)])
    moves = 0.75 * 1e5 / np.pi * offsets / np.linalg.norm(offsets, axis=0) ** 3
    wanted = np.tensordot(to_radar(incidence, bearing), moves, 1)
    # UTM's metres are 0.04% short here, and its north is 0.006° off.
    np.testing.assert_allclose(image.displacement[1], wanted, atol=2e-5)
    np.testing.assert_allclose(image.phase[1], RADIANS_PER_METRE * image.displacement[1], rtol=1e-6)
    assert np.abs(np.angle(products(image, 0, 1))).max() < 1e-3


@pytest.mark.parametrize(("heading", "bearing"), [("ascending", 80), ("descending", 280)])
def test_from_an_orbit_each_pixel_has_its_own_line_of_sight(heading, bearing):
    def seen(key):
        source = {"source": "image", key: 0.01}
        return render(stack({"orbit": "sentinel1", "heading": heading}, pixel=500, deformation=[source]))

    images = [seen(key) for key in ("east", "north", "up")]
    sight = np.array([each.displacement[1] for each in images]) / 0.01
    np.testing.assert_allclose(np.linalg.norm(sight, axis=0), 1, atol=1e-5)
    np.testing.assert_allclose(np.degrees(np.arccos(sight[2])), images[0].incidence, atol=0.01)
    assert np.ptp(images[0].incidence) > 5
    np.testing.assert_allclose(sight[:, 96, 96], to_radar(INCIDENCE, bearing), atol=0.01)


def test_in_slant_range_a_raster_moves_with_its_ground():
    """The ground rises by a ten-thousandth of its height, so each pixel's move must agree with its height."""
    dem = profile(lambda east: 200 + 60 * np.sin(east / 170))
    up = profile(lambda east: 1e-4 * (200 + 60 * np.sin(east / 170)), name="up.tif")
    image = render(stack({"dem": dem, "geometry": "slant"}, deformation=[{"source": "image", "up": up}]))
    assert same(np.isnan(image.displacement[1]), np.isnan(image.sigma))
    wanted = 1e-4 * image.height * np.cos(np.radians(INCIDENCE))
    # The raster ends at the grid's edge, up to a pixel before the ground of a bin there does.
    np.testing.assert_allclose(image.displacement[1], wanted, atol=4e-4)
    assert np.nanmedian(np.abs(image.displacement[1] - wanted)) < 1e-7


DAYS = np.array([0, 12, 24, 36, 48])


@pytest.mark.parametrize(
    ("keys", "shares"),
    [
        ({}, DAYS / 48),
        ({"since": 3}, [0, 0, 1, 1, 1]),
        ({"since": datetime.date(2024, 1, 14)}, [0, 0, 1, 1, 1]),
        ({"since": 2, "until": 2}, [0, 1, 1, 1, 1]),
        ({"since": 2, "until": 4}, [0, 0, 0.5, 1, 1]),
        ({"until": 3}, [0, 0.5, 1, 1, 1]),
        ({"since": "2023-12-20", "until": "2024-04-18"}, DAYS / 120),
        ({"since": 2, "decay_days": 10}, 1 - np.exp(-np.maximum(DAYS - 12, 0) / 10)),
        ({"since": "2023-12-22", "decay_days": 10}, np.exp(-1) - np.exp(-(DAYS + 10) / 10)),
        ({"period_days": 48}, [0, 1, 0, -1, 0]),
        ({"period_days": 48, "until": 2}, [0, 1, 1, 1, 1]),
    ],
)
def test_histories(keys, shares):
    image = render(stack(dates=5, side=4, deformation=[LIFT | keys]))
    np.testing.assert_allclose(
        image.displacement[:, 0, 0] / (0.01 * np.cos(np.radians(35))), shares, atol=1e-6
    )


def test_sources_and_velocities_add():
    sources = [
        MOGI | {"since": 2},
        FAULT | {"decay_days": 20},
        {"source": "image", "east": np.eye(3) / 100, "north": "-2 cm"},
    ]
    apart = sum(render(stack(dates=3, deformation=[each])).displacement for each in sources)
    together = render(stack(dates=3, deformation=sources, region={"velocity": 0.36525}))
    np.testing.assert_allclose(
        together.displacement, apart + np.reshape([0, 0.012, 0.024], (3, 1, 1)), atol=1e-8
    )


def test_the_stratified_delay_follows_height_with_a_new_slope_on_each_date():
    image = render(stack({"heights": HILLS}, dates=300, side=24, atmosphere={"stratified": "10 mm"}))
    slopes = image.phase[:, 0, 0] / image.height[0, 0]
    np.testing.assert_allclose(image.phase, slopes[:, None, None] * image.height, rtol=1e-5)
    steps = np.diff(slopes)[::2] * 1000 / RADIANS_PER_METRE / np.sqrt(2)
    assert agrees(steps**2, 0.01**2)
    assert not agrees(steps**2, 0.015**2)
    assert not image.displacement.any()
    assert np.abs(np.angle(products(image, 0, 7))).max() < 1e-3

    turbulent = {"rms": 0.003, "correlation": {"model": "gaussian", "length": 5}}
    both, alone = (
        render(stack({"heights": HILLS}, side=24, atmosphere=turbulent | more))
        for more in ({"stratified": 0.01}, {})
    )
    np.testing.assert_allclose(both.phase[1], alone.phase[1] + image.phase[1], atol=1e-5)


def test_the_first_date_has_a_stratified_delay_too():
    """So each pair has twice the variance of one date, and all that share the first date have one of them in common."""
    scene = stack({"heights": HILLS}, dates=3, side=4, atmosphere={"stratified": 0.01})
    images = [render(scene, seed=seed) for seed in range(400)]
    slopes = (
        np.array([each.phase[1:, 0, 0] / each.height[0, 0] for each in images]) * 1000 / RADIANS_PER_METRE
    )
    covariances = slopes[:, :, None] * slopes[:, None] / 0.01**2
    assert agrees(covariances, [[2, 1], [1, 2]])
    assert not agrees(covariances, np.eye(2))


@pytest.mark.parametrize("terrain", [None, {"baselines": [0, 0, 0]}])
def test_coherence_may_be_a_raster_which_a_decay_multiplies(terrain):
    values = np.repeat([[0.9, 0.4, -1]], 3, axis=0).astype("f4")
    path = str(save("coherence.tif", values, nodata=-1, **placed(size=640)))
    for coherence, over_time in (
        (path, np.ones((3, 3))),
        ({"image": path, **FADING}, fading_matrix([0, 12, 24])),
    ):
        image = render(stack(terrain, dates=3, coherence=coherence))
        for third, factor in enumerate([0.9, 0.4, 0]):
            part = np.s_[:, 64 * third : 64 * third + 64]
            np.testing.assert_allclose(image.coherence[2][part], factor * over_time[0, 2], atol=1e-6)
            assert agrees(by_band(np.abs(image.observed[2][part]) ** 2), [1, 0])
            for pair in ((0, 2), (1, 2)):
                assert agrees(by_band(products(image, *pair)[part]), [factor * over_time[pair], 0])


def test_thermal_noise_lowers_each_channels_true_coherence():
    speckle = {"polarizations": ["VV", "VH"], "noise_floor_db": -20}
    image = render(
        stack(speckle=speckle, region={"mean": {"VV": 0.09, "VH": 0.01}}, coherence=0.8, deformation=[MOGI])
    )
    np.testing.assert_allclose(image.coherence[:, :, 0, 0], [[1, 1], [0.72, 0.4]], rtol=1e-5)
    product = image.observed[1] * image.observed[0].conj() * np.exp(-1j * image.phase[1]) / image.expected
    assert agrees(by_band(product[0]), [0.72, 0])
    assert agrees(by_band(product[1]), [0.4, 0])


def test_a_scene_with_none_of_these_keys_gives_their_truth_on_demand():
    dem = profile(lambda east: east / 10, 16)
    image = render(stack({"dem": dem}, side=16, coherence=0.7, region={"velocity": 0.36525}))
    assert not image.other_layers.keys() & {"displacement", "coherence", "height"}
    again = pickle.loads(pickle.dumps(image))
    np.testing.assert_allclose(again.displacement[1], 0.012, rtol=1e-6)
    np.testing.assert_allclose(again.coherence[1], 0.7)
    np.testing.assert_allclose(again.height[3], np.arange(16) + 0.5, atol=1e-4)

    os.utime(dem, (time.time(), time.time()))
    with pytest.raises(InputError, match=r"dem\.tif has changed since this was rendered.*render it again"):
        _ = image.height

    plain = render(Scene(grid={"width": 4, "height": 4}, regions={"a": {"mean": 1}}))
    assert [plain.displacement, plain.coherence, plain.height, plain.baselines, plain.interferograms] == [
        None
    ] * 5


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (
            MOGI | {"depth": -1500},
            r"deformation\[1\].depth: at -1500 the source is not under the ground.*such as 1500",
        ),
        (MOGI | {"depth": "0 km"}, "not under the ground"),
        (
            FAULT | {"depth": 200},
            r"depth: the fault's top would stand 103.1 m above the ground.*at least 303.109",
        ),
        (MOGI | {"volume": None}, r"volume: missing; the source \"mogi\" needs position, depth, volume"),
        (MOGI | {"slip": 1}, r"slip: the source \"mogi\" takes only"),
        (FAULT | {"slip": None}, "slip: missing; give the slip"),
        (FAULT | {"dip": 120}, "dip: in degrees it must be from 0 to 90"),
        ({"source": "okda"}, '"okada"'),
        ({"source": "image"}, "at least one of east, north and up"),
        ({"source": "image", "up": "nowhere.tif"}, r"deformation\[1\].up.*nowhere.tif"),
        ({"source": "image", "up": np.full((4, 4), -9999)}, "declare it as nodata"),
        (MOGI | {"since": 3}, "since: the scene has 2 dates"),
        (MOGI | {"since": 2, "until": 1}, "until: it ends before it starts"),
        (MOGI | {"decay_days": 5, "period_days": 5}, "keep one"),
    ],
)
def test_mistakes_in_a_source_name_their_fix(source, message):
    with pytest.raises(InputError, match=message):
        render(stack(side=16, deformation=[source]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"speckle": {"wavelength": None}}, r"speckle.wavelength: missing; the phase of \[\[deformation\]\]"),
        ({"speckle": {"dates": 1}}, "deformation: it shows only between two dates"),
        ({"grid": {"pixel_size": None, "crs": None, "origin": None}}, "grid.pixel_size: missing"),
        (
            {"regions": {"a": {"coherence": np.full((4, 4), 255)}}},
            "holds 255, and a coherence lies from 0 to 1",
        ),
        ({"atmosphere": {"stratified": 0.01, "rms": 0.01}}, "atmosphere.correlation: missing"),
    ],
)
def test_mistakes_around_a_source_name_their_fix(keys, message):
    with pytest.raises(InputError, match=message):
        render(stack(side=16, deformation=[MOGI]).replace(**keys))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"deformation": [MOGI | {"since": 1}]}, r"deformation\[1\] moves nothing"),
        ({"deformation": [MOGI | {"since": "2030-01-01"}]}, "moves nothing"),
        (
            {"deformation": [LIFT, MOGI | {"depth": 100, "volume": 2e4}]},
            r"deformation\[2\]: its fringes are too dense",
        ),
        ({"atmosphere": {"stratified": 0.01}}, "stratified does nothing without a dem"),
    ],
)
def test_doubtful_sources_get_a_warning(keys, message):
    with pytest.warns(SpecklesimWarning, match=message):
        render(stack(side=1000, **keys), (0, 0, 1000, 300))


def test_sources_may_be_one_table_and_far_outside_the_grid():
    with warnings.catch_warnings(action="error"):
        image = render(stack({"orbit": "sentinel1"}, side=16, deformation=MOGI | {"position": [-1e5, 40]}))
    assert 0 < np.abs(image.displacement).max() < 1e-6
