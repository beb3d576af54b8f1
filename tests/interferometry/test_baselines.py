"""The phase and the coherence of baselines, against closed forms and exact ranges."""

import itertools
import warnings

import numpy as np
import pytest
from pyproj import Transformer

from specklesim import InputError, SpecklesimWarning, render
from specklesim.base.jit import cos_sin32, kernel
from specklesim.rendering.renderer import Renderer
from specklesim.scene.loading import first_date_only, resolved
from specklesim.speckle.baseline_coherence import (
    FADING as FADING_PART,
)
from specklesim.speckle.baseline_coherence import (
    LASTING,
    Gains,
    ShiftClasses,
    SortedScatterers,
    draw_stretches,
)
from specklesim.speckle.coherent import Phasors
from specklesim.speckle.decorrelation import Decay
from specklesim.speckle.response import AxisResponse
from tests.interferometry.scenes import (
    HILLS,
    INCIDENCE,
    MOUNTAINS,
    RADIANS_PER_METRE,
    RANGE,
    band_in_hertz,
    by_band,
    overlap,
    products,
    profile,
    spectral_shift,
    stack,
)
from tests.support import FADING, agrees, fading_matrix, placed, same, save

SINE = np.sin(np.radians(INCIDENCE))
#: In radians, for a metre of baseline and one of height.
PER_HEIGHT = RADIANS_PER_METRE / (RANGE * SINE)
VIEWS = list(itertools.product([None, "sentinel1"], ["map", "slant", "ground"]))


def range_on_a_sphere(incidence):
    """A plane wave takes this for its range, which at 38° is 1% under that of the orbit over Italy."""
    return np.sqrt(7073e3**2 - (6378137 * np.sin(incidence)) ** 2) - 6378137 * np.cos(incidence)


@pytest.mark.parametrize(("orbit", "geometry"), VIEWS)
def test_a_hundred_metres_give_a_fringe_for_every_148_of_height(orbit, geometry):
    terrain = {"heights": HILLS, "orbit": orbit, "geometry": geometry, "flatten": "ellipsoid"}
    image = render(stack({**terrain, "baselines": [30, 130, -20]}))
    seen = (image.mask == 0) & ~np.isnan(image.sigma)
    assert np.ptp(image.height[seen]) > 200
    for date, baseline in ((1, 100), (2, -50)):
        wanted = 2 * np.pi / 148 * baseline / 100 * image.height
        np.testing.assert_allclose(image.phase[date][seen], wanted[seen], rtol=0.015, atol=1e-3)
    # The pixels have that phase, and not its opposite.
    assert agrees(by_band(products(image, 0, 1), seen, 8), [image.coherence[1][seen].mean(), 0], 0.01)
    assert abs(np.mean(products(image, 0, 1, -image.phase[1])[seen])) < 0.5
    assert image.baselines.tolist() == [0, 100, -50]


@pytest.mark.parametrize("flatten", ["none", "ellipsoid"])
@pytest.mark.parametrize("heading", ["ascending", "descending"])
def test_an_orbits_phase_is_that_of_the_exact_ranges_from_two_tracks(flatten, heading):
    """The grid is 38 km wide, so that range and incidence vary; and the ranges owe nothing to the fits."""
    hills = {"rms": 600, "correlation": {"model": "gaussian", "length": "9 km"}}
    terrain = {"heights": hills, "orbit": "sentinel1", "heading": heading, "geoid": 40, "flatten": flatten}
    scene = stack({**terrain, "baselines": [0, 25], "critical_baseline": 7100}, pixel=200)
    with warnings.catch_warnings(action="ignore"), Renderer(resolved(scene)) as renderer:
        image = render(scene)
        orbit = renderer.geometry.orbit
    to_earth = Transformer.from_crs("EPSG:32633", "EPSG:4978", always_xy=True)
    rows, cols = (each.ravel() for each in np.mgrid[0:192:10, 0:192:10])
    east, north = image.transform * (cols + 0.5, rows + 0.5)
    points = np.array(to_earth.transform(east, north, image.height[rows, cols] + 40.0))
    centre = orbit.sighting(np.array(to_earth.transform(*image.transform * (96, 96), 40))[:, None])

    def nearer(points):
        """How much nearer the second track is. It lies upwards of the centre's line of sight."""
        times, ranges, _, _ = orbit.sighting(points)
        first = orbit.position(times)
        forward = orbit.velocity(times) / np.linalg.norm(orbit.velocity(times), axis=0)
        right = np.cross(forward, first, axis=0)
        right /= np.linalg.norm(right, axis=0)
        up = np.cross(right, forward, axis=0)
        second = first + 25 * (right * np.cos(centre.look_angles) + up * np.sin(centre.look_angles))
        return ranges - np.linalg.norm(points - second, axis=0), times, ranges

    wanted, times, ranges = nearer(points)
    if flatten == "ellipsoid":
        wanted -= nearer(orbit.locate(times, ranges, 0.0))[0]
    errors = image.phase[1, rows, cols] - RADIANS_PER_METRE * wanted
    assert np.ptp(wanted) * RADIANS_PER_METRE > 15
    # The term in the baseline's square is left out, and is nearly the same everywhere.
    assert np.ptp(errors) < 0.01
    assert abs(errors.mean()) < (0.1 if flatten == "none" else 0.003)


@pytest.mark.parametrize(("orbit", "look"), [(None, "right"), (None, "left"), ("sentinel1", "right")])
def test_flat_earth_fringes_in_slant_range_have_the_spectral_shifts_rate(orbit, look):
    image = render(
        stack({"orbit": orbit, "geometry": "slant", "look": look, "baselines": [0, 200], "flatten": "none"})
    )
    row = image.phase[1, 100, 60:140]
    cycles_a_pixel = spectral_shift(200) / band_in_hertz(1)
    np.testing.assert_allclose(np.diff(row), 2 * np.pi * cycles_a_pixel, rtol=0.015)


def test_a_plane_waves_flat_earth_follows_its_incidence_and_adds_to_the_relief():
    terrain = {"heading": 0, "baselines": [0, 20], "critical_baseline": 7100, "flatten": "none"}
    level = render(stack({**terrain, "incidence": [30, 46]}, pixel=40)).phase[1, 0]
    angles = np.radians(np.linspace(30, 46, 193)[1:-1])
    ranges = range_on_a_sphere(angles)
    np.testing.assert_allclose(
        np.diff(level), RADIANS_PER_METRE * 20 * 40 * np.cos(angles) / ranges, rtol=2e-3
    )

    # Straight up from a point, the look angle grows by sin θ / R for each metre.
    flat, hilly = (render(stack({**terrain, "heights": heights})) for heights in (None, HILLS))
    wanted = RADIANS_PER_METRE * 20 * hilly.height * SINE / RANGE
    np.testing.assert_allclose(hilly.phase[1] - flat.phase[1], wanted, rtol=0.015, atol=1e-4)


def test_heights_in_slant_range_have_no_steps_where_the_radars_pixels_are_finer_than_the_grids():
    slope = np.tan(np.radians(15))
    terrain = {
        "dem": profile(lambda east: slope * east, 48, 30),
        "orbit": "sentinel1",
        "heading": 0,
        "geometry": "slant",
    }
    image = render(
        stack({**terrain, "baselines": [0, 50]}, side=48, pixel=30, speckle={"sensor": "sentinel1-iw1-slc"})
    )
    rows, cols = image.height.shape
    steps = np.diff(image.height[rows // 2, cols // 3 : 2 * cols // 3])
    # The bins of IW are 2.33 m of slant range at any incidence.
    wanted = 2.3296 * np.sin(np.radians(15)) / np.sin(np.radians(INCIDENCE - 15))
    np.testing.assert_allclose(steps, wanted, rtol=0.01)


@pytest.mark.parametrize("geometry", ["map", "slant"])
def test_the_dems_phase_is_taken_out_and_its_error_leaves_a_residue(geometry):
    terrain = {"heights": HILLS, "orbit": "sentinel1", "geometry": geometry, "baselines": [0, 120]}
    assert not render(stack(terrain)).phase.any()
    field = {"rms": 10, "correlation": {"model": "gaussian", "length": 3}}
    raster = str(save("error.tif", np.full((50, 50), -7, "f4"), **placed(size=40)))
    for error, rms in ((15, 15), ("-0.015 km", 15), (raster, 7), (np.full((9, 9), 4.0), 4), (field, 10)):
        image = render(stack({**terrain, "dem_error": error}))
        seen = ~np.isnan(image.sigma)
        np.testing.assert_allclose(
            image.phase[1][seen], 120 * PER_HEIGHT * image.dem_error[seen], rtol=0.01, atol=1e-6
        )
        assert np.sqrt(np.mean(image.dem_error[seen] ** 2)) == pytest.approx(
            rms, rel=0.1 if error is field else 1e-5
        )
    assert abs(np.corrcoef(image.dem_error[seen], image.height[seen])[0, 1]) < 0.1


def test_a_random_dem_error_owes_nothing_to_random_heights_of_its_own_kind():
    field = {"rms": 2, "correlation": {"model": "gaussian", "length": 3}}
    image = render(stack({"heights": field, "dem_error": field, "baselines": [0, 120]}))
    covariances = by_band(image.dem_error * image.height)
    assert agrees(covariances, [0, 0])
    assert not agrees(covariances, [2**2, 0])


BANDS = [(1.0, 1.0), (0.878, 1.0), (0.878, 0.75), (0.5, 0.54)]


@pytest.mark.parametrize(("bandwidth", "hamming"), BANDS)
@pytest.mark.parametrize(
    ("geometry", "slope"), [("map", 0), ("map", 20), ("slant", 20), ("slant", -25), ("ground", 10)]
)
def test_coherence_is_the_overlap_of_the_shifted_bands(bandwidth, hamming, geometry, slope):
    """At half the critical baseline, one scatterer a pixel would alias."""
    width = band_in_hertz(bandwidth)
    baselines = np.array([0, 0.5, 0.1, -0.25, 0.7]) * width / spectral_shift(1, slope)
    dem = profile(lambda east: np.tan(np.radians(slope)) * east)
    response = {"x": {"bandwidth": bandwidth, "hamming": hamming}} if bandwidth < 1 else None
    terrain = {"dem": dem, "heading": 0, "geometry": geometry, "baselines": baselines}
    with warnings.catch_warnings(action="ignore"):
        image = render(stack(terrain, speckle={"response": response}))
    seen = ~np.isnan(image.sigma)
    for earlier, later in itertools.combinations(range(5), 2):
        wanted = overlap(spectral_shift(baselines[later] - baselines[earlier], slope) / width, hamming)
        measured = by_band(products(image, earlier, later), seen)
        assert agrees(measured, [wanted, 0], 0.02), (earlier, later)
        assert not agrees(measured, [wanted + 0.15, 0], 0.02)
        if earlier == 0:
            assert np.median(image.coherence[later][seen]) == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize(
    "terrain",
    [
        {"incidence": [30, 46]},
        {"incidence": [30, 46], "geometry": "slant"},
        {"orbit": "sentinel1"},
        {"orbit": "sentinel1", "geometry": "slant"},
    ],
)
def test_across_a_swath_the_shift_falls_with_range_and_incidence(terrain):
    """The grid is 240 km wide. At its centre the baseline is half of the critical one."""
    terrain = terrain | {"heading": 0, "baselines": [0, 1000], "critical_baseline": 2000}
    image = render(stack(terrain, side=240, pixel=1000).replace(grid={"height": 16}))
    seen = ~np.isnan(image.sigma)
    incidence = np.radians(image.incidence[seen])
    centre = np.radians(INCIDENCE)
    ratios = range_on_a_sphere(centre) * np.tan(centre) / (range_on_a_sphere(incidence) * np.tan(incidence))
    assert ratios.max() > 1.6 * ratios.min()
    np.testing.assert_allclose(image.coherence[1][seen], 1 - ratios / 2, atol=0.015)


def test_iw1_loses_all_coherence_at_seven_km():
    terrain = {"orbit": "sentinel1", "geometry": "slant", "baselines": [0, 3550]}
    image = render(stack(terrain, side=96, speckle={"sensor": "sentinel1-iw1-slc"}))
    assert np.nanmedian(image.coherence[1]) == pytest.approx(
        overlap(spectral_shift(3550) / 56.5e6, 0.75), abs=0.005
    )
    with pytest.warns(
        SpecklesimWarning, match=r"7,200 m apart, past the critical baseline of 7,0\d\d m.*shorten"
    ):
        image = render(
            stack({**terrain, "baselines": [0, 7200]}, side=32, speckle={"sensor": "sentinel1-iw1-slc"})
        )
    assert np.nanmedian(image.coherence[1]) == 0


def test_a_critical_baseline_takes_the_place_of_the_pixels_own():
    image = render(stack({"baselines": [0, 500], "critical_baseline": "2 km"}, pixel=90))
    np.testing.assert_allclose(image.coherence[1], 0.75, atol=1e-3)
    assert agrees(by_band(products(image, 0, 1)), [0.75, 0])


def realized_covariance(shifts, kind, decay, days, since=0):
    """The covariance that the kernel gives, from its answer to one unit draw on each date."""
    count = len(days)
    scatterers = SortedScatterers(shifts, np.full(count, kind, np.uint8), np.ones(count, bool), 2)
    gains = Gains(shifts, decay, days, since, (LASTING, FADING_PART))
    gains.fill(scatterers.classes)
    memory = scatterers.new_memory() + 5  # as an earlier region would leave it
    answers = np.eye(count, dtype=np.float32)[since:]
    for date, draws in enumerate(answers, since):
        scatterers.advance(Phasors(draws, np.zeros_like(draws)), memory, gains, date)
    return answers @ answers.T


@pytest.mark.parametrize("seed", range(30))
def test_every_pair_of_any_stack_has_its_coherence_to_three_hundredths(seed):
    random = np.random.default_rng(seed)
    count = int(random.choice([2, 5, 20, 60]))
    baselines = random.normal(size=count).round(random.choice([0, 1, 6])) * 100
    baselines[-1] = 250
    days = tuple(np.cumsum(random.integers(1, 40, count)).tolist())
    hamming = random.choice([1, 0.75, 0.5])
    initial = random.choice([1, 0.9])
    decay = Decay(initial, random.choice([0, 0.4, initial]), 50)
    shifts = ShiftClasses(tuple(baselines), 3000, AxisResponse(bandwidth=0.8, hamming=hamming))
    since = int(random.integers(count - 1))
    for factor in np.exp(random.uniform(-2, 5, 8)).astype(np.float32):
        kind = shifts.of(np.array([factor]), 0).item()
        wanted = overlap(np.subtract.outer(baselines, baselines) * factor / 3000, hamming) * fading_matrix(
            days, *decay
        )
        covariance = realized_covariance(shifts, kind, decay, days, since)
        assert np.abs(covariance - wanted[since:, since:]).max() < 0.03
        np.testing.assert_allclose(covariance.diagonal(), 1, atol=1e-4)
        # The truth is what the kernel gives.
        stated = shifts.overlaps(since, count - 1)[kind] * decay.coherence(days[-1] - days[since])
        assert covariance[0, -1] == pytest.approx(stated, abs=0.011 if stated == 0 else 1e-4)


@pytest.mark.parametrize("looks", [1, 3, 2.5])
def test_detected_dates_correlate_as_the_square_of_it_all(looks):
    terrain = {"baselines": [0, 400, 800], "critical_baseline": 2000}
    image = render(
        stack(terrain, coherence=FADING, speckle={"looks": looks}, output={"quantity": "intensity"})
    )
    speckle = image.observed / image.sigma - 1
    for later, overlap_left in ((1, 0.8), (2, 0.6)):
        squared = (overlap_left * fading_matrix([0, 12, 24])[0, later]) ** 2
        measured = by_band(looks * speckle[0] * speckle[later])
        assert agrees(measured, [squared, 0], 0.005)
        assert not agrees(measured, [squared / overlap_left**2, 0], 0.005)


def test_ground_that_changes_has_new_scatterers_and_the_rest_keeps_its_own():
    regions = {
        "a": {"label": 0, "mean": 1, "coherence": FADING},
        "b": {"label": 1, "mean": 1, "coherence": 0.9},
    }
    changes = [{"since": 2, "until": 3, "type": "rectangle", "corner": [0, 0], "size": [96, 192], "label": 1}]
    terrain = {"baselines": [0, 100, 300, 200], "critical_baseline": 1000}
    image = render(stack(terrain, regions=regions, changes=changes))
    fading = fading_matrix([0, 12, 24, 36])
    for pair, left, right in (
        ((0, 1), 0, 0.9 * fading[0, 1]),
        ((1, 2), 0.72, 0.8 * fading[1, 2]),
        ((0, 3), 0, 0.8 * fading[0, 3]),
    ):
        product = products(image, *pair)
        assert agrees(by_band(product[:, :96]), [left, 0], 0.01)
        assert agrees(by_band(product[:, 96:]), [right, 0], 0.01)
    assert not image.coherence[1:, :, :96].any()


@pytest.mark.parametrize("geometry", ["map", "slant"])
@pytest.mark.parametrize("critical", [None, 3000, 100])
def test_layover_adds_three_returns_each_with_its_own_phase(geometry, critical):
    """A step of 300 m at 60° faces the radar. Each range holds the plain, the face, and the plateau, which is brighter."""
    tan = np.tan(np.radians(INCIDENCE))
    face = np.tan(np.radians(60))
    dem = profile(lambda east: np.clip((east - 900) * face, 0, 300))
    regions = {
        "low": {"label": 0, "mean": 1, "coherence": 1},
        "high": {"label": 1, "mean": 3, "coherence": 1},
    }
    shapes = [{"type": "rectangle", "corner": [107.3, 0], "size": [90, 192], "label": 1}]
    baselines = np.array([0, 12, 40])
    terrain = {"dem": dem, "heading": 0, "geometry": geometry, "baselines": baselines, "flatten": "ellipsoid"}
    scene = stack(terrain | {"critical_baseline": critical}, regions=regions, shapes=shapes)
    image = render(scene)
    pairs = ((0, 1), (1, 2), (0, 2))
    with Renderer(resolved(scene)) as renderer:
        foot, _ = renderer.geometry.radar_coordinates(*np.array([[90], [96], [0]]))
        # These are what `verify` expects of each pair.
        acquisition = renderer.block(renderer.window).acquisition
        means = {pair: acquisition.clutter_cross_product(*pair)[0] for pair in pairs}

    columns = np.flatnonzero(image.mask[96] == 2)
    if geometry == "map":  # the plain's pixels, which are at the ranges of the face's
        columns = columns[columns < 90][3:-3]
        on_face = (900 - (columns + 0.5) * 10) * tan / (1 - tan / face)
    else:
        columns = columns[3:-3]
        bins_from_foot = foot - (columns + 0.5)
        on_face = bins_from_foot * 10 * tan / (1 - tan / face)
    cotangents = 1 / np.abs(np.tan(np.radians(INCIDENCE - np.array([0, 60, 0]))))
    powers = cotangents * [1, 1, 3]
    heights = np.array([0 * on_face, on_face, 0 * on_face + 300])
    per_height = RADIANS_PER_METRE / (range_on_a_sphere(np.radians(INCIDENCE)) * SINE)
    assert len(columns) > 10
    # On the map a pixel takes the nearest bin, which spans 14 m of the face's height.
    slack = 0.05 if geometry == "map" else 0.015
    critical = critical or band_in_hertz(1) / spectral_shift(1)
    for earlier, later in pairs:
        baseline = baselines[later] - baselines[earlier]
        overlaps = overlap(baseline / critical * tan * cotangents)
        wanted = (powers * overlaps) @ np.exp(1j * per_height * baseline * heights) / powers.sum()
        stated = means[earlier, later][96, columns] / image.sigma[96, columns]
        assert np.abs(stated - wanted).max() < slack
        errors = products(image, earlier, later, phase=0)[:, columns] - stated
        assert agrees(by_band(errors * np.exp(-1j * np.angle(stated))), [0, 0])
        if earlier == 0:
            truth = (image.coherence[later] * np.exp(1j * image.phase[later]))[96, columns]
            assert np.abs(truth - wanted).max() < slack
            assert agrees(by_band(products(image, 0, later)[:, columns] - np.abs(truth)), [0, 0])
    assert np.abs(wanted).min() < 0.4


@pytest.mark.parametrize(
    ("orbit", "geometry"), [(None, "map"), (None, "ground"), ("sentinel1", "map"), ("sentinel1", "slant")]
)
@pytest.mark.parametrize("sensor", [None, "sentinel1-iw1-slc"])
def test_on_mountains_the_pixels_have_the_true_coherence_and_windows_keep_their_bits(orbit, geometry, sensor):
    terrain = {
        "heights": MOUNTAINS,
        "orbit": orbit,
        "geometry": geometry,
        "baselines": [0, 60, -250],
        "flatten": "none",
    }
    source = {"source": "mogi", "position": [60, 90], "depth": 900, "volume": 1e5}
    scene = stack(terrain, coherence=FADING, speckle={"sensor": sensor}, deformation=[source], seed=2)
    with warnings.catch_warnings(action="ignore"):
        image = render(scene)
        # The window is about the middle one of the pixels in layover.
        rows, cols = np.nonzero(image.mask[30:-30, 30:-30] == 2)
        row, col = rows[len(rows) // 2], cols[len(rows) // 2]
        window = render(scene, (col, row, 57, 60))
    for name in ("observed", "phase", "coherence", "displacement", "height"):
        assert same(getattr(window, name), getattr(image, name)[..., row : row + 60, col : col + 57]), name
    assert (image.mask == 2).sum() > 150
    for date in (1, 2):
        errors = products(image, 0, date) - image.coherence[date]
        for mask, slack in ((0, 0.005), (2, 0.04)):
            own = errors[(image.mask == mask) & ~np.isnan(image.sigma)]
            assert agrees(by_band(own), [0, 0], slack)


@pytest.mark.parametrize("orbit", [None, "sentinel1"])
def test_windows_keep_their_bits_where_textured_ground_beyond_them_lies_over_them(orbit):
    terrain = {"heights": MOUNTAINS, "orbit": orbit, "heading": 0, "baselines": [0, 60]}
    texture = {"texture": {"law": "gamma", "shape": 2}, "correlation": {"model": "gaussian", "length": 2}}
    scene = stack(terrain, region=texture, seed=2)
    image = render(scene)
    rows, cols = np.nonzero(image.mask == 2)
    for row, col in zip(rows[:: len(rows) // 20], cols[:: len(rows) // 20], strict=True):
        assert same(render(scene, (col, row, 1, 1)).observed[:, 0, 0], image.observed[:, row, col])


def test_shadow_has_no_coherence():
    image = render(
        stack(
            {
                "dem": profile(lambda east: np.clip(2700 - 3 * east, 0, 600)),
                "heading": 0,
                "baselines": [0, 10],
            }
        )
    )
    in_shadow = image.sigma < 2e-4
    assert in_shadow.mean() > 0.1
    assert not image.coherence[1][in_shadow].any()
    assert agrees(by_band(products(image, 0, 1), in_shadow), [0, 0])


def test_a_target_keeps_its_coherence_and_has_its_grounds_phase():
    terrain = {"heights": HILLS, "baselines": [0, 90], "flatten": "ellipsoid"}
    image = render(stack(terrain, coherence=0, targets=[{"position": [80.5, 70.5], "power_db": 70}]))
    wanted = 90 * PER_HEIGHT * image.height[70, 80]
    assert abs(wanted) > 1
    assert np.angle(products(image, 0, 1, wanted)[70, 80]) == pytest.approx(0, abs=0.015 * abs(wanted))


def test_random_baselines_have_their_rms_and_follow_the_seed():
    scene = stack({"baselines": {"rms": 60}}, dates=400, side=4)
    baselines = render(scene).baselines
    assert baselines[0] == 0
    assert agrees(baselines[1:] ** 2, 60**2)
    assert not agrees(baselines[1:] ** 2, 90**2)
    assert same(render(scene, speckle_seed=5).baselines, baselines)
    assert not same(render(scene, seed=5).baselines, baselines)


def test_outside_layover_the_first_date_is_that_of_a_scene_with_no_baselines():
    scene = stack({"heights": HILLS, "baselines": [0, 50, 90], "flatten": "ellipsoid"})
    assert same(render(scene).observed[0], render(first_date_only(scene)).observed)


def test_the_draws_of_stretches_are_independent_normals():
    cols, rows, ranks = (each.ravel().astype(np.uint32) for each in np.mgrid[0:64, 0:256, 0:3])
    draws = np.array([draw_stretches(np.uint64(7), date, 0, cols, rows, ranks) for date in (0, 1)])
    draws = draws.reshape(4, 64, 256, 3).transpose(1, 0, 3, 2).reshape(64, 12, 256)
    assert agrees(draws @ draws.swapaxes(1, 2) / 256, np.eye(12))
    assert agrees((draws**4).mean(axis=(1, 2)), 3)
    assert agrees(draws.mean(axis=2), 0)


def test_the_fast_sine_and_cosine():
    @kernel
    def both(angles):
        out = np.empty((len(angles), 2), np.float32)
        for n in range(len(angles)):
            out[n, 0], out[n, 1] = cos_sin32(angles[n])
        return out

    angles = np.sinh(np.linspace(-15, 15, 10_001, dtype=np.float32))
    np.testing.assert_allclose(both(angles).T, [np.cos(angles), np.sin(angles)], atol=3e-6)


@pytest.mark.parametrize(
    ("terrain", "speckle", "message"),
    [
        (
            {"baselines": [0, 45]},
            {"dates": 3},
            r"terrain.baselines: it has 2 entries, and speckle.dates has 3; give one for each",
        ),
        ({"baselines": 60}, {}, r"terrain.baselines: must be a list.*\{ rms = 60 \}"),
        ({"baselines": [0, 1e6]}, {}, "terrain.baselines: in metres it must be from"),
        (
            {"baselines": [0, 45]},
            {"wavelength": None},
            "speckle.wavelength: missing; the phase of baselines needs it.*0.05546576",
        ),
        ({"flatten": "none"}, {}, "terrain.flatten: it needs baselines"),
        ({"baselines": [0, 45], "flatten": "elipsoid"}, {}, 'terrain.flatten: .*"ellipsoid"'),
        ({"baselines": [0, 45], "dem_error": {"rms": 5}}, {}, "terrain.dem_error.correlation: missing"),
        ({"baselines": [0, 45], "dem_error": np.full((4, 4), -32768)}, {}, "declare it as nodata"),
    ],
)
def test_mistakes_name_their_fix(terrain, speckle, message):
    with pytest.raises(InputError, match=message):
        render(stack(terrain, dates=2, speckle=speckle, side=16))


@pytest.mark.parametrize(
    ("terrain", "keys", "message"),
    [
        (
            {"baselines": [0, 1800], "flatten": "none"},
            {},
            "terrain.baselines: its fringes are too dense for the pixels",
        ),
        ({"baselines": [0, 1800], "flatten": "none", "geometry": "slant"}, {}, "too dense for the pixels"),
        (
            {"baselines": [0, 2000], "flatten": "ellipsoid", "heights": MOUNTAINS},
            {},
            "too dense for the pixels",
        ),
        (
            {"baselines": [0, 500], "flatten": "none"},
            {"output": {"interferograms": True}},
            "for the cells.*fewer looks",
        ),
        ({"baselines": [0, 50], "flatten": "none", "dem_error": 5}, {}, "dem_error does nothing"),
        ({"baselines": [0, 50]}, {"coherence": None}, "no region has any coherence"),
    ],
)
def test_doubtful_stacks_get_a_warning(terrain, keys, message):
    with pytest.warns(SpecklesimWarning, match=message):
        render(stack(terrain, side=96, **keys))


@pytest.mark.parametrize("geometry", ["map", "slant"])
def test_fringes_just_under_half_a_cycle_a_pixel_get_none(geometry):
    image = render(stack({"baselines": [0, 1450], "flatten": "none", "geometry": geometry}, side=96))
    assert 0.9 * np.pi < np.diff(image.phase[1, 50, 40:60]).max() < np.pi


@pytest.mark.parametrize(
    ("slope", "dates", "is_short"), [(37.7, 150, True), (37.7, 30, False), (10, 150, False)]
)
def test_a_deep_stack_is_warned_of_slopes_on_which_its_coherence_falls_short(slope, dates, is_short):
    baselines = np.sort(np.random.default_rng(0).normal(0, 100, dates))
    dem = profile(lambda east: east * np.tan(np.radians(slope)), side=32)
    terrain = {"dem": dem, "heading": 0, "baselines": baselines.tolist(), "critical_baseline": 5000}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with Renderer(resolved(stack(terrain, side=32))) as renderer:
            classes = renderer.ground.baselines.classes
    assert any("too little coherence" in str(each.message) for each in caught) == is_short
    factor = np.tan(np.radians(INCIDENCE)) / np.tan(np.radians(INCIDENCE - slope))
    own = classes.of(np.array([factor], np.float32), 0).item()
    neighbours = [classes.overlaps(date, date + 1)[own] for date in range(dates - 1)]
    wanted = [overlap(step * factor / 5000) for step in np.diff(baselines)]
    assert (np.subtract(wanted, neighbours).max() > 0.03) == is_short
