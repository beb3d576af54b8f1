"""A ship's power, shape and motion against closed forms; where scattered ones lie; and how they come and go."""

import math

import numpy as np
import pytest
from scipy import ndimage, spatial, stats

from specklesim import InputError, Scene, render, write_render
from specklesim.errors import SpecklesimWarning
from specklesim.ground.hulls import scatterers
from specklesim.rendering.renderer import Renderer
from specklesim.scene.loading import resolved
from tests.support import DUAL, ROOT, agrees, data_file, placed, same, save

GRD = {"sensor": "sentinel1-iw-grdh"}
NARROW = {"response": {"x": {"bandwidth": 0.8, "hamming": 0.75}, "y": {"bandwidth": 0.6, "hamming": 0.75}}}
LOPSIDED = {
    "response": {"x": {"spectrum": [[-0.1, 1], [0.4, 1]]}, "y": {"spectrum": [[-0.4, 0.5], [0.2, 1]]}}
}
#: Where the sea is this dark, an image holds the ships alone.
BLACK = {"mean_db": -150}


def sea(side=160, pixel=10, speckle=None, region=BLACK, **keys):
    grid = {
        "width": side,
        "height": side,
        "pixel_size": pixel,
        "crs": "EPSG:32633",
        "origin": [500_000, 4_000_000],
    }
    return Scene(grid=grid, speckle=speckle or {}, regions={"sea": region}, **keys)


def ship(side=160, **keys):
    return [{"position": [side / 2 + 0.3, side / 2 - 0.2], "length": 180, "heading": 70} | keys]


def fleet(side=1000, pixel=10, speckle=None, **keys):
    return sea(side, pixel, speckle, BLACK | {"ships": keys})


def ships_of(scene):
    """The table alone, with no pixels rendered."""
    with Renderer(resolved(scene)) as renderer:
        return renderer.objects(renderer.ground_over(renderer.window).ships).table()


def total_db(values):
    return 10 * np.log10(np.nansum(values, axis=(-2, -1), dtype=float))


def centre_of(image):
    return np.array(ndimage.center_of_mass(np.nan_to_num(image)))[::-1] + 0.5


@pytest.mark.parametrize("speckle", [None, NARROW, LOPSIDED])
@pytest.mark.parametrize(("pixel", "side"), [(0.5, 520), (3, 200), ([3.7, 13.9], 200), (40, 200)])
def test_a_ship_has_its_power_at_any_pixel_size(pixel, side, speckle):
    image = render(sea(side, pixel, speckle, ships=ship(side, power_db=40)))
    reach = 0.05 if speckle is LOPSIDED else 1e-3  # its far lobes leave the grid
    assert total_db(image.expected) == pytest.approx(40, abs=reach)
    assert total_db(image.observed) == pytest.approx(40, abs=reach)
    # An unweighted band keeps 77% of a point's energy within half a cell, along each axis.
    assert image.expected[image.instances == 1].sum() > (0.77**2 if speckle is LOPSIDED else 0.85) * 1e4
    assert image.objects["cross_section_db"] == pytest.approx(40 + 10 * np.log10(np.prod(np.ones(2) * pixel)))


@pytest.mark.parametrize("speckle", [NARROW, LOPSIDED])
def test_the_echo_is_the_sum_of_its_scatterers_as_point_targets(speckle):
    scene = sea(200, 6, speckle, ships=ship(200, power_db=30), output={"quantity": "complex"})
    with Renderer(resolved(scene)) as renderer:
        (own,) = renderer.ground_over(renderer.window).ships
        response = renderer.sensor.response
    cells = response.x.bandwidth * response.y.bandwidth / 36
    points = scatterers(own["key"], 0, own["length"], own["on_grid"].copy(), cells)
    targets = [
        {
            "position": [x, y],
            "power_db": 20 * math.log10(abs(a + 1j * b)),
            "phase": np.angle(a + 1j * b, deg=True),
        }
        for x, y, a, b in points
    ]
    ours = render(scene).observed
    theirs = render(scene.replace(ships=None, targets=targets)).observed
    assert np.vdot(ours, theirs).real / np.linalg.norm(ours) / np.linalg.norm(theirs) > 0.999


@pytest.mark.parametrize("geometry", ["map", "slant", "ground", "geocoded", "flattened"])
@pytest.mark.parametrize("orbit", [None, "sentinel1"])
def test_a_ship_has_its_power_and_lies_in_its_mask_in_every_geometry(geometry, orbit):
    dem = save("dem.tif", np.full((200, 200), 300, "f4"), **placed(499_800, 4_000_200))
    terrain = {
        "dem": str(dem),
        "geometry": geometry,
        "orbit": orbit,
        "incidence": 40,
        "heading": "descending",
    }
    image = render(sea(pixel=8, speckle=GRD, terrain=terrain, ships=ship(power_db=40, speed=2, length=250)))
    (row,) = image.objects
    assert total_db(image.expected) == pytest.approx(40, abs=0.1)
    assert np.nansum(image.expected[image.instances == 1]) > 0.93e4
    assert centre_of(image.instances) == pytest.approx([row["col"], row["row"]], abs=1.5)


@pytest.mark.parametrize(("heading", "pixel"), [(0, [1, 1]), (70, [1, 1]), (205, [1, 3]), (300, [2, 1])])
def test_a_hull_has_its_length_and_its_heading_in_metres(heading, pixel):
    image = render(sea(300, pixel, ships=ship(300, heading=heading, length=200)))
    rows, cols = np.nonzero(image.expected > 1e-10)
    east, north = (cols + 0.5 - 150.3) * pixel[0], (149.8 - rows - 0.5) * pixel[1]
    turn = math.radians(heading)
    forward, across = (
        east * math.sin(turn) + north * math.cos(turn),
        east * math.cos(turn) - north * math.sin(turn),
    )
    assert np.ptp(forward) == pytest.approx(200, abs=12)
    assert np.ptp(across[abs(forward) < 30]) == pytest.approx(34, abs=12)
    assert np.ptp(across[forward > np.max(forward) - 8]) < 0.75 * np.ptp(
        across[forward < np.min(forward) + 8]
    )
    assert image.instances[rows, cols].all()


@pytest.mark.parametrize(
    ("terrain", "towards", "incidence"), [(None, -1, 35), ({"heading": 180, "incidence": 25}, 1, 25)]
)
def test_a_ship_leans_towards_the_radar(terrain, towards, incidence):
    image = render(sea(400, 1, terrain=terrain, ships=[{"position": [200, 200], "length": 300}]))
    deck_lean = 0.03 * 300 / math.tan(math.radians(incidence))
    cols = np.nonzero(image.expected[150:250] > 1e-10)[1] + 0.5
    assert cols.mean() - 200 == pytest.approx(towards * deck_lean / 2, abs=1)


@pytest.mark.parametrize(("heading", "share"), [(270, 1), (90, -1), (0, 0), (330, 0.5)])
@pytest.mark.parametrize(
    ("terrain", "flies"), [(None, -1), ({"heading": 180, "look": "left", "incidence": 35}, 1)]
)
def test_a_ship_that_nears_the_radar_appears_further_along_the_track(heading, share, terrain, flies):
    still, moving = (
        render(sea(terrain=terrain, speckle=GRD, ships=ship(heading=heading, speed=speed)))
        for speed in (0, 6)
    )
    # Sentinel-1 sees 35° from 829 km, at 7.59 km/s.
    rows = flies * share * 6 * math.sin(math.radians(35)) * 829 / 7.59 / 10
    assert centre_of(moving.expected) - centre_of(still.expected) == pytest.approx([0, rows], abs=0.15)
    assert moving.objects["row"] - still.objects["row"] == pytest.approx(rows, abs=0.15)
    assert moving.objects["y"] == still.objects["y"]


def test_each_channel_has_its_own_power():
    by_channel = render(sea(speckle=DUAL, ships=ship(power_db={"VV": 30, "VH": 27})))
    assert total_db(by_channel.expected) == pytest.approx([30, 27], abs=1e-3)
    assert by_channel.objects[["power_db_VV", "power_db_VH"]].tolist() == [(30, 27)]
    cross_first = render(sea(speckle={"polarizations": ["VH", "VV"]}, ships=ship(power_db=30)))
    assert total_db(cross_first.expected)[0] == pytest.approx(30, abs=1e-3)
    assert total_db(cross_first.expected)[1] > 33


def test_by_default_a_ship_stands_out_more_in_vh_and_less_in_a_strong_wind():
    def contrasts(speed):
        image = render(sea(speckle=DUAL, region={"wind": {"speed": speed}}, ships=ship()))
        return total_db(image.expected - image.sigma) - 10 * np.log10(image.sigma[:, 0, 0])

    assert contrasts(7)[1] > contrasts(7)[0] + 5
    assert (contrasts(7) > contrasts(15) + 5).all()


def test_the_default_cross_section_follows_the_length_whatever_the_pixels():
    table = ships_of(fleet(2000, 20, DUAL, density=2))
    usual = 39 + 28 * np.log10(table["length"] / 135) + 4 * np.cos(np.radians(table["heading"])) ** 2
    assert stats.kstest(table["cross_section_db"] - usual, stats.norm(0, 5).cdf).pvalue > 0.01
    assert stats.kstest(table["cross_section_db"] - usual, stats.norm(0, 6).cdf).pvalue < 0.01
    assert stats.kstest(table["power_db_VH"] - table["power_db_VV"], stats.norm(-10, 2).cdf).pvalue > 0.01
    fine, coarse = (total_db(render(sea(pixel=pixel, ships=ship(spread_db=0))).expected) for pixel in (4, 40))
    assert fine == pytest.approx(
        39 + 28 * math.log10(180 / 135) + 4 * math.cos(math.radians(70)) ** 2 - 12.04, abs=0.01
    )
    assert fine - coarse == pytest.approx(20, abs=0.01)


@pytest.mark.parametrize(("density", "length"), [(0.3, [50, 300]), (9, [50, 300]), (11, 150), (200, [5, 20])])
def test_scattered_ships_have_their_density_and_keep_clear_of_each_other(density, length):
    side = round(100 * math.sqrt(6000 / density))
    table = ships_of(fleet(side, [10, 10], density=density, length=length, heading=[20, 60], speed=[1, 3]))
    assert abs(np.sum((table["col"] < side) & (table["row"] < side)) - 6000) < 3.3 * math.sqrt(6000)
    assert len(set(table["id"])) == len(table)
    assert stats.kstest(table["heading"], stats.uniform(20, 40).cdf).pvalue > 0.001
    assert stats.kstest(table["speed"], stats.uniform(1, 2).cdf).pvalue > 0.001
    if isinstance(length, list):
        assert stats.kstest(table["length"], stats.loguniform(*length).cdf).pvalue > 0.001
    centres = 10 * np.column_stack([table["col"], table["row"]])
    first, second = spatial.KDTree(centres).query_pairs(400, output_type="ndarray").T
    assert (
        np.hypot(*(centres[first] - centres[second]).T)
        > (table["length"][first] + table["length"][second]) / 2
    ).all()


def test_a_density_that_cannot_fit_says_what_does():
    with pytest.warns(
        SpecklesimWarning, match=r"regions.sea.ships.density: only 1\d.\d such ships fit"
    ) as caught:
        image = render(fleet(density=500))
    stated = float(str(caught[0].message).split("only ")[1].split()[0])
    assert len(image.objects) == pytest.approx(100 * stated, rel=0.1)
    assert image.objects["pixels"].sum() == np.count_nonzero(image.instances)


def coast(speckle=GRD, terrain=None, **ships):
    return Scene(
        grid={"width": 700, "height": 600, "pixel_size": 10},
        speckle=speckle,
        terrain=terrain,
        regions={
            "sea": {"label": 0, "mean_db": -20, "ships": {"density": 8} | ships},
            "land": {"label": 1, "mean_db": -8},
        },
        shapes=[{"type": "blobs", "label": 1, "share": 0.3, "scale": 60}],
        ships=[{"position": [x, 300], "length": 400} for x in range(50, 700, 100)],
    )


@pytest.mark.parametrize("terrain", [None, {"geometry": "geocoded"}])
def test_scattered_ships_are_clear_of_land_and_of_placed_ones_and_windows_keep_their_bits(terrain):
    scene = coast(terrain=terrain, speed=[0, 4])
    image = render(scene)
    scattered = image.objects[image.objects["region"] == 0]
    assert len(scattered) > 50
    assert not image.labels[np.isin(image.instances, scattered["id"])].any()
    rows, cols = (np.floor(scattered[name]).astype(int) for name in "yx")
    on_grid = (rows >= 0) & (rows < 600) & (cols >= 0) & (cols < 700)
    assert not image.labels[rows[on_grid], cols[on_grid]].any()
    assert image.objects["pixels"].sum() == np.count_nonzero(image.instances)
    window = (333, 290, 190, 233)
    write_render(scene, "part", window)
    for part in (render(scene, window, threads=1), render("part/recipe.toml")):
        assert same(part.observed, image.observed[290:523, 333:523])
        assert same(part.instances, image.instances[290:523, 333:523])


@pytest.mark.parametrize("speed", [0, [3, 6]])
def test_the_recipe_of_a_window_holds_the_labels_that_decide_its_ships(speed):
    np.save("cover.npy", render(coast()).labels)
    scene = coast({}, speed=speed, length=[200, 300], density=3).replace(
        grid={"labels": "cover.npy"}, shapes=None, ships=None
    )
    whole = render(scene)
    for col, row in np.random.default_rng(0).integers(100, 400, (6, 2)).tolist():
        write_render(scene, "part", (col, row, 90, 90))
        assert same(render("part/recipe.toml").observed, whole.observed[row : row + 90, col : col + 90])


def test_the_recipe_of_a_window_holds_the_height_of_a_ship_that_is_displaced_into_it():
    labels = save("labels.tif", np.zeros((400, 100), "u1"), **placed())
    dem = save("dem.tif", np.mgrid[:400, :100][0].astype("f4") / 10, **placed())
    scene = Scene(
        grid={"labels": str(labels)},
        terrain={"dem": str(dem), "heading": 0, "geometry": "geocoded"},
        regions={"sea": BLACK},
        ships=[{"position": [50, 50], "length": 60, "heading": 90, "speed": 30}],
    )
    write_render(scene, "part", (30, 220, 40, 40))
    part = render("part/recipe.toml")
    assert len(part.objects) == 1
    assert same(part.expected, render(scene).expected[220:260, 30:70])


def test_ships_belong_to_the_truth_and_not_to_the_speckle():
    scene = coast()
    first, other_speckle, other_ground = render(scene), render(scene, speckle_seed=5), render(scene, seed=5)
    assert same(first.expected, other_speckle.expected)
    assert not same(first.instances, other_ground.instances)


def test_scattered_ships_are_new_on_each_date_unless_they_stay():
    new = render(fleet(300, speckle={"dates": 3}, density=3))
    assert same(new.instances[0] > 0, render(fleet(300, density=3)).instances > 0)
    assert len(set(new.objects["id"])) == len(new.objects)
    assert (new.objects["since"] == new.objects["until"]).all()
    for date in range(3):
        assert set(np.unique(new.instances[date])) - {0} == set(
            new.objects["id"][new.objects["since"] == date + 1]
        )
        assert not (new.expected[date][new.instances[date] == 0] > 1e-10).any()
    assert np.mean(new.instances[1][new.instances[0] > 0] > 0) < 0.2
    staying = render(fleet(300, speckle={"dates": 3}, density=3, stay=True))
    assert same(staying.expected, new.expected[0])
    np.testing.assert_allclose(staying.observed[2], staying.observed[0], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("stay", [False, True])
def test_ships_keep_off_ground_that_falls_dry(stay):
    change = {"since": 2, "type": "rectangle", "label": 1, "corner": [0, 0], "size": [350, 600]}
    image = render(coast({"dates": 2}, stay=stay).replace(changes=[change], ships=None))
    instances = np.broadcast_to(image.instances, image.labels.shape)
    assert not image.labels[instances > 0].any()
    assert instances[0, :, :350].any() != stay


def test_placed_ships_and_targets_come_and_go():
    targets = [
        {"position": [10.5, 10.5], "power_db": 20, "since": "2024-01-13", "until": 3},
        {"position": [20.5, 10.5], "power_db": 10},
    ]
    scene = sea(speckle={"dates": 4, "looks": 3}, ships=ship(power_db=30, until=2), targets=targets)
    image = render(scene)
    for layer in (image.expected, image.observed):
        assert layer[:, 10, 10].round().tolist() == [0, 100, 100, 0]
        assert layer[:, 10, 20].round().tolist() == [10] * 4
        assert layer[:, 40:].sum(axis=(1, 2)).round().tolist() == [1000, 1000, 0, 0]
    assert image.instances.any(axis=(1, 2)).tolist() == [True, True, False, False]
    assert image.targets[["since", "until"]].tolist() == [(2, 3), (1, 4)]


def test_scattered_targets_may_be_new_on_each_date():
    targets = {"density": 0.01, "power_db": 0}
    image = render(sea(speckle={"dates": 30}, region=BLACK | {"targets": targets | {"stay": False}}))
    is_lit = image.expected > 0.5
    assert same(is_lit[0], render(sea(region=BLACK | {"targets": targets})).expected > 0.5)
    assert agrees(is_lit.mean(axis=(1, 2)), 0.01)
    assert agrees((is_lit[1:] & is_lit[:-1]).mean(axis=(1, 2)), 1e-4)
    assert np.bincount(image.targets["since"])[1:].tolist() == is_lit.sum(axis=(1, 2)).tolist()


def test_a_target_under_a_wind_has_the_ratio_of_a_ship():
    image = render(
        sea(speckle=DUAL, region={"wind": {"speed": 7}}, targets=[{"position": [5.5, 5.5], "power_db": 20}])
    )
    assert total_db(image.expected - image.sigma) == pytest.approx([20, 10], abs=0.01)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"ships": ship(position=[500, 20])}, "ships: 1 lie outside the grid"),
        ({"ships": ship(length=900)}, r"ships\[1\].length: in metres it must be from 2 to 500"),
        ({"ships": ship(since=2)}, r"ships\[1\]: it holds on none of the scene's 1 dates"),
        ({"ships": ship(power_db={"VV": 3})}, r"ships\[1\].power_db: the scene has no polarizations"),
        ({"ships": ship(kind="a\nb")}, r"ships\[1\].kind: must be a name"),
        (
            {"ships": ship(), "grid": {"pixel_size": None, "crs": None, "origin": None}},
            "grid.pixel_size: missing; the size of ships",
        ),
        (
            {"ships": ship(), "grid": {"pixel_size": 0.01}},
            "grid.pixel_size: a ship of 180 m would span 18,000 pixels",
        ),
        (
            {"regions": {"sea": {"ships": {"density": 1, "length": [200, 20]}}}},
            "ships.length: give the lower end first",
        ),
        ({"regions": {"sea": {"ships": {"densty": 1}}}}, 'ships.densty: unknown key; did you mean "density"'),
    ],
)
def test_a_wrong_ship_gets_its_message(keys, words):
    with pytest.raises(InputError, match=words):
        render(sea().replace(**keys))


@pytest.mark.slow
def test_the_ships_pass_for_real_ones(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import ship_classifier

    real = ship_classifier.table(np.abs(np.load(data_file("ships/chips.npz"))["chips"]) ** 2)
    hulls, points = (
        ship_classifier.table(ship_classifier.simulated_chips(len(real), 7, each)) for each in (False, True)
    )
    assert ship_classifier.accuracy(real, hulls) <= 0.75
    assert ship_classifier.accuracy(real, points) > 0.95
