"""Planes, steps and ridges, whose images can be worked out by hand."""

import numpy as np
import pytest
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.warp import transform
from scipy import stats
from scipy.spatial.transform import Rotation

from specklesim import Scene, render
from tests.support import agrees, bands, plain_scene, same, save, textured
from tests.terrain.scenes import HILLS, LAYOVER, NORTH, SHADOW, THETA, decibels, dem, hilly, over, profile

H = 300
INNER = np.s_[40:-40, 40:-40]


def cot(angle):
    return 1 / np.tan(angle)


def plane(p, q, bearing, side=100):
    """Its slope is p away from the radar, which looks along this bearing, and q across that."""
    east, south = np.meshgrid(10 * np.arange(side), 10 * np.arange(side))
    angle = np.radians(bearing)
    u = east * np.sin(angle) - south * np.cos(angle)
    v = -east * np.cos(angle) - south * np.sin(angle)
    return dem(2000 + p * u + q * v)


@given(st.floats(-0.6, 0.3), st.floats(-0.4, 0.4), st.floats(0, 360), st.sampled_from(["left", "right"]))
def test_a_plane_gives_the_cotangent_of_its_slope_in_range_from_any_side(p, q, heading, look):
    bearing = heading + (90 if look == "right" else -90)
    image = render(over(plane(p, q, bearing), heading=heading, look=look))
    assert image.sigma[INNER] == pytest.approx(cot(THETA - np.arctan(p)) / cot(THETA), rel=2e-3)
    cosine = (np.cos(THETA) + p * np.sin(THETA)) / np.sqrt(1 + p**2 + q**2)
    assert image.incidence[INNER] == pytest.approx(np.degrees(np.arccos(cosine)), abs=0.02)
    assert not image.mask[INNER].any()


@pytest.mark.parametrize("geometry", ["map", "slant", "ground"])
@pytest.mark.parametrize("falloff", [0, 1, 2])
def test_falloff_is_a_power_of_the_cosine_of_the_local_incidence(geometry, falloff):
    p, q = 0.2, 0.3
    sigma = render(over(plane(p, q, 90), {"mean": 1, "falloff": falloff}, geometry=geometry)).sigma
    cosine = (np.cos(THETA) + p * np.sin(THETA)) / np.sqrt(1 + p**2 + q**2)
    expected = cot(THETA - np.arctan(p)) / cot(THETA) * (cosine / np.cos(THETA)) ** (falloff - 1)
    assert sigma[50, sigma.shape[1] // 2] == pytest.approx(expected, rel=1e-3)


def metres_of(mask, kind):
    return 10 * np.count_nonzero(mask[20] & kind)


def test_a_step_down_casts_its_shadow():
    image = render(over(profile(lambda u: H * (u < 0))))
    assert metres_of(image.mask, SHADOW) == pytest.approx(H * np.tan(THETA), abs=15)
    assert image.mask[20, 200:219].all()
    assert not image.mask[20, :197].any()
    assert image.sigma[20, 203:217] == pytest.approx(1e-4)  # the floor, which keeps dB finite


def test_a_step_up_lays_over_the_ground_before_and_behind_it():
    image = render(over(profile(lambda u: H * (u > 0))))
    # The wall takes a pixel to rise, and each end of the layover is known to half a pixel.
    assert metres_of(image.mask, LAYOVER) == pytest.approx(2 * H * cot(THETA) - 10, abs=10)
    assert not metres_of(image.mask, SHADOW)
    # The foot, the top and the wall share each range. The wall shows H sin θ to the beam, over H cos θ of range.
    assert image.sigma[20, [180, 220]] == pytest.approx(2 + np.tan(THETA) ** 2, rel=0.03)


def ridge(u):
    return np.maximum(H - abs(u), 0)


def test_a_ridge_has_its_layover_and_keeps_the_power():
    image = render(over(profile(ridge)))
    assert metres_of(image.mask, LAYOVER) == pytest.approx(481, abs=15)
    for geometry in ("slant", "ground"):
        row = render(over(profile(ridge), geometry=geometry)).sigma[20]
        assert np.nanmean(row) == pytest.approx(1, abs=2e-3)
        assert np.nanmax(row) > 2


@pytest.mark.parametrize("geometry", ["slant", "ground"])
def test_a_summit_moves_towards_the_radar_with_its_label_and_its_control_points(geometry):
    path = profile(lambda u: H * np.clip((1500 - abs(u)) / 1000, 0, 1))
    scene = Scene(
        terrain=over(path, geometry=geometry).terrain,
        regions={"a": {"label": 0, "mean": 1}, "top": {"label": 1, "mean": 5}},
        shapes=[{"type": "rectangle", "label": 1, "corner": [190, 0], "size": [20, 40]}],
    )
    image = render(scene)
    first = np.flatnonzero(np.isfinite(image.sigma[20]))[0]
    moved = H * cot(THETA) / 10
    columns = np.flatnonzero(image.labels[20] == 1) - first
    assert (columns[0], columns[-1] + 1) == pytest.approx((190 - moved, 210 - moved), abs=1)
    assert image.sigma[20, first + columns[2:-2]] == pytest.approx(5, rel=1e-3)
    for point in image.gcps:
        col = (point.x - 498_000) / 10
        assert point.col - first == pytest.approx(col - point.z * cot(THETA) / 10, abs=1)
        assert point.row == pytest.approx(40 - (NORTH - point.y) / 10, abs=1)  # the south is flown over first


def test_the_share_of_steep_slopes_on_random_hills_is_gaussian():
    """Along the track no slope counts, so the hills are made long that way, and the incidence tells the slope in range."""
    rms, length = 60, 300
    shares = []
    for seed in range(12):
        heights = {
            "rms": rms,
            "correlation": {"model": "gaussian", "length": {"x": f"{length} m", "y": "9000 m"}},
        }
        grid = {"width": 4000, "height": 4}
        image = render(
            hilly(terrain={"heights": heights, "heading": 0, "incidence": 20}, grid=grid, seed=seed)
        )
        shares.append(np.mean(image.incidence > 40))

    def expected(rms):
        return stats.norm.cdf(-length * np.tan(np.radians(20)) / (np.sqrt(2) * rms))

    assert agrees(shares, expected(rms))
    assert not agrees(shares, expected(1.4 * rms))


@pytest.mark.parametrize("length", [140, "1400 m"])
def test_long_hills_have_the_slopes_of_their_length(length):
    """These are drawn on coarser cells. The mean square of a slope is 2·rms² over the length squared."""
    heights = {"rms": 20, "correlation": {"model": "gaussian", "length": length}}
    squares = []
    for seed in range(12):
        scene = hilly(
            terrain={"heights": heights, "heading": 0}, grid={"width": 8000, "height": 2}, seed=seed
        )
        squares.append(np.mean(np.tan(THETA - np.radians(render(scene).incidence)) ** 2))
    assert agrees(squares, 2 * (20 / 1400) ** 2)
    assert not agrees(squares, 2 * (20 / 2000) ** 2)


def test_random_hills_keep_the_mean_power_in_radar_geometry():
    sigma = render(hilly(600, {"geometry": "slant", "heading": 0})).sigma[:, 100:-100]
    sigma = sigma[:, np.isfinite(sigma).all(axis=0)]
    means = [band.mean() for band in bands(sigma, 12)]
    assert agrees(means, 1)
    assert not agrees(means, 1.1)


@pytest.mark.parametrize("heading", [0, 349, 77])
def test_flat_heights_at_one_incidence_leave_sigma_as_it_was(heading):
    region = textured() | {"falloff": 2}
    flat = render(plain_scene(textured(), 40, grid={"pixel_size": 10}))
    for terrain in ({}, {"dem": dem(np.full((40, 40), 1234.5))}):
        image = render(
            plain_scene(region, 40, grid={"pixel_size": 10}, terrain={"heading": heading, **terrain})
        )
        assert same(image.sigma, flat.sigma)
        assert same(image.observed, flat.observed)
        assert image.incidence == pytest.approx(35, abs=1e-4)


@pytest.mark.parametrize(("look", "order"), [("right", 1), ("left", -1)])
def test_incidence_grows_across_the_swath(look, order):
    terrain = {"incidence": [30, 46], "heading": 0, "look": look}
    grid = {"pixel_size": 100, "width": 2500}
    image = render(plain_scene({"mean": 1, "falloff": 2}, 3, grid=grid, terrain=terrain))
    angles = 30 + 16 * (np.arange(2500) + 0.5)[::order] / 2500
    assert image.incidence[1] == pytest.approx(angles, abs=2e-3)  # the step of its table
    cosines = np.cos(np.radians(angles)) / np.cos(np.radians(38))
    assert image.sigma[1] == pytest.approx(cosines**2, rel=1e-3)


def swath_heading(latitude, direction):
    """From Sentinel-1's orbit: inclined by 98.18°, with 175 turns in 12 days, and a swath about 450 km to the right."""
    inclination = np.radians(98.18)
    aside = 450 / 6371
    along = np.radians(np.linspace(-89, 89, 10_000) + 180 * (direction == "descending"))
    orbit = np.column_stack(
        [np.cos(along), np.sin(along) * np.cos(inclination), np.sin(along) * np.sin(inclination)]
    )
    track = Rotation.from_rotvec(np.outer(-along * 12 / 175, [0, 0, 1])).apply(orbit)  # the Earth turns
    forward = np.gradient(track, axis=0)
    forward /= np.linalg.norm(forward, axis=1, keepdims=True)
    swath = track * np.cos(aside) + np.cross(forward, track) * np.sin(aside)
    at = np.abs(swath[:, 2] - np.sin(np.radians(latitude))).argmin()
    east = np.cross([0, 0, 1], swath[at])
    north = np.cross(swath[at], east)
    return np.degrees(np.arctan2(forward[at] @ east, forward[at] @ north)) % 360


@pytest.mark.parametrize("direction", ["ascending", "descending"])
@pytest.mark.parametrize("latitude", range(-70, 81, 15))
def test_named_headings_follow_the_orbit(direction, latitude):
    """The ground rises to the north, so its brightness tells how far the beam points that way."""
    crs = f"+proj=tmerc +lat_0={latitude} +ellps=WGS84"
    heights = np.tile(-3.0 * np.arange(20)[:, None], 20)
    path = save("dem.tif", heights, crs=crs, transform=Affine(10, 0, -100, 0, -10, 100))
    sigma = render(over(path, heading=direction)).sigma[10, 10]
    rise = np.tan(THETA - np.arctan(np.tan(THETA) / sigma))
    northward = np.degrees(np.arcsin(rise / 0.3))
    bearing = np.radians(swath_heading(latitude, direction) + 90)
    assert northward == pytest.approx(np.degrees(np.arcsin(np.cos(bearing))), abs=2.2)


GRID = {"crs": "EPSG:32633", "origin": [499_000, NORTH], "pixel_size": 10, "width": 200, "height": 200}


@pytest.mark.parametrize(
    ("crs", "corner", "size"),
    [
        ("EPSG:32633", (496_003, NORTH + 3007), 30),
        ("EPSG:32633", (496_003, NORTH + 3007), 90),
        ("EPSG:32633", (496_003, NORTH + 3007), 7),
        ("EPSG:4326", (14.96, 36.17), 1 / 3600),
        ("EPSG:4326", (14.96, 36.17), 3 / 3600),
    ],
)
def test_a_plane_has_no_stripes_whatever_the_dems_pixels(crs, corner, size):
    side = round((0.08 if size < 1 else 8000) / size)
    x, y = np.meshgrid(corner[0] + size * (np.arange(side) + 0.5), corner[1] - size * (np.arange(side) + 0.5))
    east, north = np.reshape(transform(crs, "EPSG:32633", x.ravel(), y.ravel()), (2, side, side))
    heights = 1500 + 0.2 * (east - 500_000) + 0.1 * (north - NORTH)
    path = save(
        "dem.tif", heights.astype("f4"), crs=crs, transform=Affine(size, 0, corner[0], 0, -size, corner[1])
    )
    sigma = render(over(path, grid=GRID)).sigma
    assert np.abs(decibels(sigma * cot(THETA) / cot(THETA - np.arctan(0.2)))).max() < 0.02


@pytest.mark.parametrize("geometry", ["map", "slant"])
def test_no_pixel_is_infinite_in_decibels(geometry):
    terrain = {"heights": HILLS | {"rms": 200}, "incidence": 60, "geometry": geometry}
    image = render(hilly(terrain=terrain, region={"mean": 1, "falloff": 20}, output={"quantity": "db"}))
    assert (image.mask == SHADOW).mean() > 0.1
    assert not np.isinf(image.observed).any()
    assert same(np.isnan(image.observed), np.isnan(image.sigma))
    assert np.nanmin(image.sigma) > 0


@pytest.mark.filterwarnings("ignore:.*off at its corners")  # north turns across a grid so near a pole
@pytest.mark.parametrize(("crs", "north"), [("EPSG:3031", 1), ("EPSG:3413", -1)])
def test_a_slope_beside_a_pole_is_seen_as_it_is_far_from_it(crs, north):
    """Both grids lie on the meridian along which the grid's y runs north."""
    rows, cols = np.indices((64, 64))
    angles = []
    for distance in (500, 200_000):
        place = Affine(10, 0, -320, 0, -10, north * distance + 320)
        path = save("dem.tif", 2.0 * cols - 1.5 * rows, crs=crs, transform=place)
        angles.append(render(over(path, heading=30)).incidence)
    assert angles[0] == pytest.approx(angles[1], abs=0.05)
    normal = np.array([-0.2, -0.15, 1]) / np.linalg.norm([0.2, 0.15, 1])
    look = np.radians(120)
    to_radar = [-np.sin(THETA) * np.sin(look), -np.sin(THETA) * np.cos(look), np.cos(THETA)]
    assert angles[0] == pytest.approx(
        np.degrees(np.arccos(normal @ to_radar)), abs=0.3
    )  # the map's scale is 0.97


@pytest.mark.parametrize("crs", ["EPSG:3031", "EPSG:3413"])
@pytest.mark.parametrize("geometry", ["map", "slant"])
def test_a_grid_may_be_centred_on_a_pole(crs, geometry):
    grid = {"crs": crs, "origin": [-3200, 3200], "pixel_size": 100}
    image = render(plain_scene(side=64, grid=grid, terrain={"heading": 10, "geometry": geometry}))
    assert np.nanmedian(image.incidence) == pytest.approx(35)
    assert np.isfinite(image.observed).sum() == pytest.approx(64**2, rel=0.1)


@pytest.mark.parametrize("heading", [0, 12, 45, 90])
def test_radar_pixels_are_as_long_as_the_grids_are_in_their_direction(heading):
    grid = {"crs": "EPSG:32633", "origin": [499_580, 4_000_000], "pixel_size": [4.2, 13.9]}
    image = render(plain_scene(side=200, grid=grid, terrain={"heading": heading, "geometry": "ground"}))
    pixels = [(point.col, point.row, 1) for point in image.gcps]
    steps = np.linalg.lstsq(pixels, [(point.x, point.y) for point in image.gcps])[0][:2]
    turns = np.radians([heading, heading + 90])
    assert np.hypot(*steps.T) == pytest.approx(
        1 / np.hypot(np.cos(turns) / 4.2, np.sin(turns) / 13.9), rel=2e-3
    )
