import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage import data, metrics

from specklesim import InputError, SpecklesimWarning, add_speckle, despeckle
from specklesim.evaluation.benchmark.filter_specs import standard_filters
from specklesim.filters.ppb import bandwidth
from specklesim.filters.registry import FILTERS, Filter, FilterSetup, Takes
from specklesim.filters.selective import sigma_range
from tests.filters import plain
from tests.support import read, same, save

#: The textbook filters' means on a flat scene at 1 and 4 looks, as the docs state them.
BIASED = {"median": (0.70, 0.92), "gamma-map": (0.96, 0.985), "idan": (0.66, 0.90)}


def picture(looks, rows=26, cols=31, hole=False):
    clean = np.ones((rows, cols))
    clean[:, cols // 2 :] = 5
    clean[np.tri(rows, cols, -12, bool)] = 0.2
    clean[5:8, 5:8] = 300
    image = add_speckle(clean, looks, seed=1)
    if hole:
        image[15, 9] = image[20:22, 20:22] = np.nan
    return image


@pytest.mark.skipif(
    not shutil.which("otbcli_Despeckle"), reason="needs otbcli_Despeckle (apt package otb-bin)"
)
@pytest.mark.parametrize(("looks", "size"), [(1, 7), (4.4, 3)])
@pytest.mark.parametrize("name", ["lee", "kuan", "frost", "gamma-map"])
def test_against_orfeo_toolbox(name, looks, size):
    image = picture(looks, 300, 540).astype(np.float32)
    image[100, 100] = image[255, 511] = 1e6
    otb, more = name.replace("-", ""), {"damping": 0.1 * looks} if name == "frost" else {}
    options = {"rad": size // 2, **({"deramp": 0.1 * looks} if more else {"nblooks": looks})}
    arguments = [str(each) for key, value in options.items() for each in (f"-filter.{otb}.{key}", value)]
    command = [
        "otbcli_Despeckle",
        "-in",
        save("in.tif", image),
        "-out",
        "out.tif",
        "-filter",
        otb,
        *arguments,
    ]
    subprocess.run(command, check=True, capture_output=True)
    np.testing.assert_allclose(despeckle(image, name, looks, size, **more), read("out.tif"), rtol=1e-5)


@pytest.mark.parametrize(("looks", "hole"), [(1, False), (3.3, True)])
@pytest.mark.parametrize(
    "name", ["boxcar", "median", "kuan", "enhanced-lee", "refined-lee", "lee-sigma", "idan", "srad"]
)
def test_against_the_plain_definition(name, looks, hole):
    image = picture(looks, hole=hole)
    expected = np.where(np.isnan(image), np.nan, getattr(plain, name.replace("-", "_"))(image, looks))
    np.testing.assert_allclose(despeckle(image, name, looks), expected, rtol=1e-8)


@pytest.mark.parametrize(("looks", "size", "quantile"), [(0.5, 7, 0.92), (2, 3, 0.88), (1, 1, 0.92)])
def test_the_bandwidth_of_ppb_is_a_quantile_of_pure_speckle(looks, size, quantile):
    typical, h = bandwidth(looks, size, quantile)
    a, b = np.random.default_rng(0).gamma(looks, size=(2, 2_000_000 // size**2, size**2)) ** 0.5
    distances = np.log((a / b + b / a) / 2).sum(axis=1)
    assert distances.mean() == pytest.approx(size**2 * typical, rel=0.005)
    assert (distances < size**2 * typical + h).mean() == pytest.approx(quantile, abs=0.006)


@pytest.mark.parametrize(
    ("looks", "options", "stages", "quantile"),
    [
        (2, {}, plain.AUTHORS_SCHEDULE, 0.92),
        (0.5, {"iterations": 1}, [(7, 21, 1)], 0.88),
        (4, {"size": 3, "search": 9, "iterations": 2}, [(1, 3, 1), (3, 7, 2), (3, 9, 5)], 0.92),
        (1, {"size": 11, "search": 5, "iterations": 1}, [(11, 5, 1)], 0.88),
    ],
)
def test_ppb_against_its_plain_definition(looks, options, stages, quantile):
    image = picture(looks, hole=True)
    expected = plain.ppb(image, looks, bandwidth, stages, quantile)
    np.testing.assert_allclose(despeckle(image, "ppb", looks, **options), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "looks", "psnr"),
    [("camera", 1, 25.4), ("camera", 4, 27.8), ("brick", 1, 24.3), ("brick", 4, 31.2)],
)
def test_ppb_scores_as_the_authors_schedule_does(name, looks, psnr):
    """The figures are those of an independent version in plain NumPy."""
    amplitude = getattr(data, name)() + 1.0
    filtered = despeckle(add_speckle(amplitude**2, looks), "ppb", looks) ** 0.5
    assert metrics.peak_signal_noise_ratio(amplitude, filtered, data_range=255) > psnr - 0.2


def test_ppb_keeps_a_bright_point_and_leaves_no_dark_ones():
    image = add_speckle(np.ones((200, 200)))
    image[20, 20] = 10**3.6
    result = despeckle(image, "ppb", 1)
    assert result[20, 20] > 10**3.1  # it is averaged with its best match, which halves it
    assert (1 / result).mean() < 1.05


def test_ppb_takes_as_many_passes_as_it_ever_did():
    np.testing.assert_allclose(despeckle(np.ones((1, 2)), "ppb", 1, size=1, search=99, iterations=20), 1)
    assert FilterSetup.of("ppb", {"iterations": 78})


@pytest.mark.parametrize("looks", [1, 4])
def test_tv_reaches_the_minimum_of_its_objective(looks):
    image = picture(looks)
    exact = plain.tv(image, looks)
    np.testing.assert_allclose(despeckle(image, "tv", looks, iterations=400), exact, rtol=0.02)
    assert np.abs(np.log(despeckle(image, "tv", looks) / exact)).mean() < 0.02


def test_sigma_ranges_are_the_published_ones():
    for looks, values in {
        1: (0.084, 3.941, 0.8191),
        2: (0.221, 2.744, 0.5699),
        4: (0.378, 2.094, 0.3991),
    }.items():
        assert sigma_range(looks, 0.9) == pytest.approx(values, rel=0.01)
    assert 0 < sigma_range(0.5, 0.99)[0] < sigma_range(1e6, 0.1)[0] < 1


@given(st.integers(1, 6), st.integers(1, 40), st.sampled_from([3, 7]), st.integers(0, 99))
def test_a_window_leaves_out_its_gaps(rows, cols, size, seed):
    rng = np.random.default_rng(seed)
    image = np.where(rng.random((rows, cols)) < 0.25, np.nan, rng.exponential(size=(rows, cols)))
    image[0, 0] = 1
    padded = np.pad(image, size // 2, mode="edge")
    distances = np.hypot(*(np.indices((size, size)) - size // 2))
    lee, frost = np.full((2, rows, cols), np.nan)
    for y, x in np.argwhere(~np.isnan(image)):
        window = padded[y : y + size, x : x + size]
        values = window[~np.isnan(window)]
        variation = values.var(ddof=1) / values.mean() ** 2 if len(values) > 1 else 0
        lee[y, x] = values.mean() + (1 - 1 / max(4 * variation, 1)) * (image[y, x] - values.mean())
        frost[y, x] = np.average(values, weights=np.exp(-0.5 * variation * distances[~np.isnan(window)]))
    np.testing.assert_allclose(despeckle(image, "lee", 4, size), lee, rtol=1e-6)
    np.testing.assert_allclose(despeckle(image, "frost", 4, size, damping=0.5), frost, rtol=1e-5)


@pytest.mark.parametrize("name", FILTERS)
class TestEveryFilter:
    @pytest.mark.parametrize("scale", [1e-12, 1e12])
    def test_scale(self, name, scale):
        image = picture(1, hole=True).astype(np.float32)
        np.testing.assert_allclose(
            despeckle(image * np.float32(scale), name, 1) / scale, despeckle(image, name, 1), rtol=2e-5
        )

    def test_missing_pixels_stay_and_zeros_are_safe(self, name):
        image = picture(1, 40, 60, hole=True)
        image[25:, :20], image[10, 30], image[:9, 40:] = 0, 0, np.nan
        image[4, 50] = 2
        before, missing = image.copy(), np.isnan(image)
        result = despeckle(image, name, 1)
        assert same(image, before)
        assert same(np.isnan(result), missing)
        assert np.isfinite(result[~missing]).all()
        assert result[~missing].min() >= 0
        assert same(
            despeckle(np.nan_to_num(image, nan=-9999), name, 1, nodata=-9999),
            np.nan_to_num(result, nan=-9999),
        )
        assert (
            despeckle(np.where(missing, np.inf, image), name, 1)[~missing].tolist()
            == result[~missing].tolist()
        )

    @pytest.mark.parametrize("value", [0, 3])
    @pytest.mark.parametrize("shape", [(1, 1), (2, 9)])
    def test_a_constant_stays(self, name, value, shape):
        np.testing.assert_allclose(despeckle(np.full(shape, value, np.uint8), name, 1), value, rtol=1e-5)

    def test_a_flat_scene_keeps_its_mean(self, name):
        for looks, expected in zip((1, 4), BIASED.get(name, (1, 1)), strict=True):
            image = add_speckle(np.ones((300, 300)), looks)
            result = despeckle(image, name, looks)
            assert result.mean() / image.mean() == pytest.approx(
                expected, abs=0.01 if name in BIASED else 0.02
            )
            assert result.var() < image.var() / 5

    def test_tiles_leave_no_seam(self, name):
        image = picture(2, 20, 640, hole=True).astype(np.float32)
        if name == "lee-sigma":  # its bright level is the whole image's, so keep that the same
            image[:2] = 500
        for turn in (np.asarray, np.transpose):
            whole, part = (
                turn(despeckle(turn(each), name, 2, threads=n))
                for each, n in ((image, 3), (image[:, 300:], 1))
            )
            assert same(whole[:, 420:], part[:, 120:])


@given(st.sampled_from(["lee", "frost", "lee-sigma"]), st.integers(0, 99))
def test_quantities_types_and_bands_agree(name, seed):
    rng = np.random.default_rng(seed)
    amplitude = rng.integers(1, 60_000, (2, 9, 12), dtype=np.uint16)
    intensity = amplitude.astype(float) ** 2
    expected = np.array([despeckle(band, name, 1) for band in intensity])
    np.testing.assert_allclose(despeckle(amplitude, name, 1, quantity="amplitude") ** 2, expected, rtol=1e-5)
    np.testing.assert_allclose(
        10 ** (despeckle(10 * np.log10(intensity), name, 1, quantity="dB") / 10), expected, rtol=1e-5
    )
    np.testing.assert_allclose(
        despeckle(amplitude * np.exp(1j * rng.random(amplitude.shape)), name, 1), expected, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("image", "name", "options", "words"),
    [
        ([[-3, 1]], "lee", {}, "Is it in dB"),
        ([[1]], "leee", {}, 'did you mean "lee"'),
        ([[1]], "lee", {"size": 4}, "must be odd"),
        ([[1]], "frost", {"dampning": 4}, 'did you mean "damping"'),
        ([[1]], "srad", {"iterations": 900}, "past the limit"),
        ([1], "lee", {}, "rows, cols"),
    ],
)
def test_bad_input(image, name, options, words):
    with pytest.raises(InputError, match=words):
        despeckle(image, name, **options)


def test_a_size_that_does_nothing_is_a_warning():
    with pytest.warns(SpecklesimWarning, match="size is ignored"):
        despeckle([[1.0]], "tv", 1, size=7)


def test_a_filter_is_never_given_what_it_does_not_take(monkeypatch):
    monkeypatch.setitem(FILTERS, "dated", Filter("local:boxcar", "", {"size": 3}, takes=Takes.STACK))
    with pytest.raises(InputError, match="dated takes a stack of dates"):
        despeckle(np.ones((2, 9, 9)), "dated")
    assert [each.name for each in standard_filters([], Takes.INTENSITY)] == list(FILTERS)[:-1]


def test_infinity_is_a_gap_in_an_image_that_has_no_other():
    assert despeckle([[1.0, 4.0, np.inf]], "boxcar", size=3).tolist() == [[2.0, 2.5, np.inf]]
