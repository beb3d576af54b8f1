"""The sea's level against xsarsea's values, the wind's other forms, and swell and slicks."""

import numpy as np
import pytest
from scipy import ndimage

from specklesim import InputError, Scene, render
from specklesim.errors import SpecklesimWarning
from specklesim.ground.wind_models import sea_sigma, tabulated_sigma
from specklesim.scene.loading import first_date_only
from tests.support import DUAL, agrees, bands, placed, same, save

AZIMUTHS = (0, 45, 90, 180)
#: From xsarsea 2.1.2, in dB, by incidence and speed: VV at each azimuth, and VH.
XSARSEA = {
    (20, 3): (-5.83, -6.19, -6.55, -5.78, -43.22),
    (20, 7): (-2.84, -3.32, -3.77, -2.59, -34.57),
    (20, 12): (-0.69, -1.60, -2.54, -0.26, -29.01),
    (20, 20): (1.22, -0.04, -1.45, 1.63, -24.40),
    (30, 3): (-15.94, -16.76, -17.76, -16.21, -43.86),
    (30, 7): (-10.98, -12.05, -13.39, -11.26, -35.17),
    (30, 12): (-7.20, -8.82, -11.08, -7.62, -29.63),
    (30, 20): (-4.14, -5.75, -8.08, -4.85, -24.95),
    (45, 3): (-23.57, -24.83, -26.58, -24.27, -44.42),
    (45, 7): (-17.86, -19.62, -22.25, -18.59, -35.94),
    (45, 12): (-12.82, -15.02, -18.59, -13.59, -30.67),
    (45, 20): (-9.29, -10.94, -13.36, -10.03, -26.32),
}
#: Its `gmf_cmod5n_pr_mouche1` at 7 m/s, by incidence.
XSARSEA_HH = {
    20: (-3.17, -3.65, -4.11, -2.98),
    30: (-12.14, -13.15, -14.5, -12.73),
    45: (-22.85, -24.2, -26.78, -25.01),
}


def sea(side=16, speckle=DUAL, terrain=None, **keys):
    grid = {
        "width": side,
        "height": side,
        "pixel_size": 10,
        "crs": "EPSG:32633",
        "origin": [500_000, 4_000_000],
    }
    return Scene(grid=grid, speckle=speckle, terrain=terrain, regions={"sea": keys})


def in_db(scene):
    return 10 * np.log10(render(scene).sigma)


@pytest.mark.parametrize(("incidence", "speed"), XSARSEA)
def test_the_level_is_xsarseas(incidence, speed):
    *vv, vh = XSARSEA[incidence, speed]
    for azimuth, wanted, heading in zip(AZIMUTHS, vv, (0, 190, 77, 348), strict=True):
        wind = {"speed": speed, "direction": (heading + 90 + azimuth) % 360}
        levels = in_db(sea(terrain={"incidence": incidence, "heading": heading}, wind=wind))[:, 8, 8]
        assert levels == pytest.approx([wanted, vh], abs=0.01)


@pytest.mark.parametrize("incidence", XSARSEA_HH)
def test_hh_is_xsarseas_and_hv_is_vh(incidence):
    for azimuth, wanted in zip(AZIMUTHS, XSARSEA_HH[incidence], strict=True):
        terrain = {"incidence": incidence, "heading": 0, "look": "left"}
        scene = sea(
            speckle={"polarizations": "quad"}, terrain=terrain, wind={"speed": 7, "direction": azimuth - 90}
        )
        assert in_db(scene)[:2, 8, 8] == pytest.approx([wanted, XSARSEA[incidence, 7][-1]], abs=0.01)


def test_flat_ground_is_seen_from_the_west_at_35_degrees_in_vv():
    for direction, azimuth in ((90, 0), (270, 180), (0, 90)):
        level = render(sea(speckle={}, wind={"speed": 9, "direction": direction})).sigma
        np.testing.assert_allclose(level, sea_sigma("VV", 9, azimuth, 35), rtol=1e-3)


@pytest.mark.parametrize("falloff", [None, 3])
@pytest.mark.parametrize("geometry", ["map", "ground"])
def test_each_pixel_has_the_level_of_its_own_incidence(falloff, geometry):
    terrain = {"incidence": [20, 45], "heading": 0, "geometry": geometry}
    image = render(sea(400, terrain=terrain, wind={"speed": 12, "direction": 135}, falloff=falloff))
    for channel, name in enumerate(("VV", "VH")):
        wanted = sea_sigma(name, 12, 45, image.incidence[200, 5:-5].astype(float))
        assert np.abs(10 * np.log10(image.sigma[channel, 200, 5:-5] / wanted)).max() < 0.02


@pytest.mark.parametrize("name", ["VV", "HH", "VH"])
def test_the_table_follows_the_formulas_everywhere(name):
    random = np.random.default_rng(0)
    speed, azimuth, incidence = (
        np.exp(random.uniform(-3, 4.5, 9000)),
        random.uniform(0, 360, 9000),
        random.uniform(5, 80, 9000),
    )
    ours = tabulated_sigma(name, speed, np.cos(np.radians(azimuth)), incidence)
    assert np.abs(10 * np.log10(ours / sea_sigma(name, speed, azimuth, incidence))).max() < 0.005


def test_a_raster_gives_each_pixel_its_wind_and_its_gaps_are_nodata():
    speed = np.linspace(4, 20, 64).reshape(8, 8).astype("f4")
    speed[2, 3] = np.nan
    direction = np.linspace(0, 350, 256).reshape(16, 16)
    image = render(
        sea(wind={"speed": str(save("speed.tif", speed, **placed(size=20))), "direction": direction})
    )
    fine = speed.repeat(2, 0).repeat(2, 1)
    np.testing.assert_allclose(image.sigma[0], sea_sigma("VV", fine, direction - 90, 35), rtol=1e-3)
    np.testing.assert_allclose(image.wind, [fine, direction], rtol=1e-6)
    assert same(np.isnan(image.observed[1]), np.isnan(fine))


def test_gusts_have_their_strength_and_the_sea_follows_them():
    image = render(sea(512, DUAL | {"dates": 2}, wind={"speed": 8, "gusts": 0.2, "scales": [2, 4]}))
    speeds = image.wind[:, 0]
    assert agrees([band.mean() for band in bands(speeds[0])], 8)
    variances = [((band - 8) ** 2).mean() for band in bands(speeds[0])]
    assert agrees(variances, 1.6**2)
    assert not agrees(variances, 1.8**2)
    assert agrees([band.mean() for band in bands((speeds[0] - 8) * (speeds[1] - 8))], 0)
    np.testing.assert_allclose(image.sigma[:, 1], sea_sigma("VH", speeds, 0, 35), rtol=1e-3)


def test_each_date_may_have_its_own_wind():
    listed = sea(speckle={"dates": 3}, wind={"speed": [4, 9, 15], "direction": [90, 180, 270]})
    np.testing.assert_allclose(
        render(listed).sigma[:, 0, 0], sea_sigma("VV", [4, 9, 15], [0, 90, 180], 35), rtol=1e-3
    )
    assert same(render(first_date_only(listed)).sigma, render(listed).sigma[0])

    image = render(
        sea(
            2,
            {"dates": 600},
            wind={"speed": 9, "direction": 180, "speed_spread": 0.25, "direction_spread": 30},
        )
    )
    speeds, directions = image.wind[..., 0, 0].T
    assert agrees(speeds, 9)
    assert agrees((speeds - 9) ** 2, 2.25**2)
    assert agrees((directions - 180) ** 2, 30**2)
    assert not agrees((directions - 180) ** 2, 37**2)
    np.testing.assert_allclose(image.sigma[:, 0, 0], sea_sigma("VV", speeds, directions - 90, 35), rtol=1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"speckle": {"wavelength": 0.24}}, "for C band"),
        ({"terrain": {"incidence": 12}}, "from 16° to 66°"),
        ({"terrain": {"incidence": [50, 70]}}, "from 16° to 66°"),
        ({"wind": {"speed": 2}}, "VH is extrapolated"),
        ({"wind": {"speed": 0}, "speckle": {}}, "from 0.2 to 50 m/s"),
        ({"wind": {"speed": np.full((4, 4), 60.0)}}, "from 0.2 to 50 m/s"),
        ({"swell": {"wavelength": 15, "direction": 0}}, "shorter than two pixels"),
    ],
)
def test_a_sea_outside_its_models_says_so(keys, words):
    with pytest.warns(SpecklesimWarning, match=f"regions.sea.*{words}"):
        assert np.isfinite(in_db(sea(**{"wind": {"speed": 7}} | keys))).all()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"wind": {"speed": 7}, "mean_db": -15}, "sea.mean_db: .*keep either wind"),
        ({"wind": {"speed": 7}, "incidence_slope": -0.3}, "sea.incidence_slope: .*keep either wind"),
        ({"wind": {"speed": 70}}, "wind.speed: in m/s it must be from 0 to 50"),
        ({"wind": {"speed": [7, 8]}}, "wind.speed: it has 2 entries, and speckle.dates has 1"),
        ({"wind": {"speed": "none.tif"}}, "wind.speed.*none.tif"),
        ({"wind": {"speed": 7, "scales": [2, 8]}}, "wind.gusts: missing"),
        ({"wind": {"speed": np.full((4, 4), -9999.0)}}, "holds -9999.*declare it as nodata"),
        ({"wind": 7}, "wind: must be a table such as"),
    ],
)
def test_a_wrong_wind_gets_its_message(keys, words):
    with pytest.raises(InputError, match=words):
        render(sea(**keys))


def test_a_wind_and_a_mean_replace_each_other():
    windy = sea(mean_db=-15).replace(regions={"sea": {"wind": {"speed": 7}}})
    assert same(in_db(windy), in_db(sea(wind={"speed": 7})))
    assert in_db(windy.replace(regions={"sea": {"mean_db": -15}})) == pytest.approx(-15)


@pytest.mark.parametrize(("direction", "pixel"), [(30, [10, 10]), (290, [5, 14])])
def test_swell_has_its_wavelength_its_direction_and_its_strength(direction, pixel):
    swell = {"wavelength": 80, "direction": direction, "deviation_db": 1.5}
    sigma = render(sea(1024, {}, mean=1, swell=swell).replace(grid={"pixel_size": pixel})).sigma
    assert agrees([band.mean() for band in bands(sigma, 8)], 1)
    assert agrees([(10 * np.log10(band)).var() for band in bands(sigma, 8)], 1.5**2)
    assert not agrees([(10 * np.log10(band)).var() for band in bands(sigma, 8)], 1.9**2)
    power = ndimage.gaussian_filter(
        np.abs(np.fft.fft2(np.log(sigma) - np.log(sigma).mean())) ** 2, 8, mode="wrap"
    )
    row, col = np.unravel_index(power.argmax(), power.shape)
    east, north = np.fft.fftfreq(1024, pixel[0])[col], -np.fft.fftfreq(1024, pixel[1])[row]
    assert 1 / np.hypot(east, north) == pytest.approx(80, rel=0.06)
    assert np.degrees(np.arctan2(east, north)) % 180 == pytest.approx(direction % 180, abs=4)


@pytest.mark.parametrize("terrain", [None, {"geometry": "slant", "heading": 0}])
def test_slicks_damp_the_sea_under_their_mask_alone(terrain):
    speckle = DUAL | {"dates": 2}
    image = render(
        sea(512, speckle, terrain, wind={"speed": 7}, slicks={"share": 0.2, "damping_db": 6, "scale": 4})
    )
    damping = in_db(sea(512, speckle, terrain, wind={"speed": 7})) - 10 * np.log10(image.sigma)
    misses = np.abs(damping - 6 * image.slicks[:, None])
    assert np.nanmedian(misses) < 0.01
    assert np.nanmax(misses) < (
        3 if terrain else 0.01
    )  # a range bin may hold some of the next pixel's ground
    assert agrees([band.mean() for band in bands(image.slicks[0], 16)], 0.2)
    assert agrees([band.mean() for band in bands(image.slicks[0] & image.slicks[1], 16)], 0.04)


def test_the_seas_factors_keep_to_their_region():
    regions = {
        "land": {"label": 1, "mean": 0.3},
        "sea": {"label": 0, "wind": {"speed": 7, "gusts": 0.1}, "slicks": {"share": 1}},
    }
    shapes = [{"type": "ellipse", "label": 1, "center": [20, 20], "size": [30, 20]}]
    image = render(Scene(grid={"width": 64, "height": 48}, regions=regions, shapes=shapes))
    assert (image.sigma[image.labels == 1] == np.float32(0.3)).all()
    assert same(image.slicks, image.labels == 0)
    assert same(np.isnan(image.wind[0]), image.labels == 1)


def test_piers_run_straight_from_the_shore_into_the_water():
    regions = {name: {"label": label, "mean": 1} for label, name in enumerate(("sea", "land", "pier"))}
    shapes = [
        {"type": "rectangle", "label": 1, "corner": [0, 0], "size": [100, 900]},
        {"type": "piers", "region": "pier", "over": "sea", "scale": 40, "width": 3},
    ]
    scene = Scene(grid={"width": 200, "height": 900}, regions=regions, shapes=shapes)
    labels = render(scene).labels
    assert (labels[:, :100] == 1).all()
    assert (labels[:, 142:] == 0).all()
    groups, count = ndimage.label(labels == 2, np.ones((3, 3)))
    assert count >= 3
    assert set(groups[:, 100]) == set(range(count + 1))
    assert same(render(scene, (110, 300, 40, 333)).labels, labels[300:633, 110:150])
    fewer = render(scene.replace(shapes=[shapes[0], shapes[1] | {"share": 0.4}])).labels == 2
    assert 0 < fewer.sum() < (labels == 2).sum()
