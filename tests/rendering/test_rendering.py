import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rasterio.windows import Window
from skimage import draw

from specklesim import InputError, Scene, SpecklesimWarning, render
from tests.support import agrees, bands, plain_scene, same, textured

KINDS = {
    "constant": {"mean": 2},
    "white": {"mean": 1, "texture": {"law": "gamma", "shape": 1.3}},
    "short": textured(length=1.2),
    "long": textured(length=333.3),
    "turned": textured(length={"x": 11, "y": 3}, angle=37),
    "reduction": textured(1.5, method="reduction"),
    "exponential": textured(model="exponential", length=9),
    "separable": textured(model="separable-exponential", length=5),
    "coarse": textured(model="spherical", length={"x": 400, "y": 90}, angle=15),
    "average": textured(model="separable-exponential", length=2, method="moving-average"),
    "periodic": textured(periodic=True),
}


def patchwork(kinds=KINDS, **keys):
    labels = {name: label for label, name in enumerate(KINDS)}
    shapes = [
        {"type": "line", "label": label, "points": [[0, 60 * label], [1100, 700 - 60 * label]], "width": 45}
        for name, label in labels.items()
        if name in kinds
    ]
    regions = {name: {"label": labels[name], **region} for name, region in kinds.items()}
    return Scene(grid={"width": 1100, "height": 700}, regions=regions, shapes=shapes, **keys)


@cache
def whole():
    return render(patchwork(output={"quantity": "db"}), threads=1)


@given(st.integers(0, 1099), st.integers(0, 699), st.integers(1, 700), st.integers(1, 400), st.integers(1, 5))
def test_any_window_and_thread_count_give_the_same_bits(col, row, width, height, threads):
    window = Window(col, row, min(width, 1100 - col), min(height, 700 - row))
    part = render(patchwork(output={"quantity": "db"}), window, threads=threads)
    for name in ("observed", "sigma", "labels"):
        assert same(getattr(part, name), getattr(whole(), name)[window.toslices()])


def test_editing_and_reordering_regions_leaves_the_others_alone():
    kinds = dict(reversed({**KINDS, "short": textured(5, "exponential")}.items()))
    edited, others = render(patchwork(kinds, output={"quantity": "db"})), whole().labels != 2
    assert same(edited.observed[others], whole().observed[others])
    assert (edited.sigma[~others] != whole().sigma[~others]).mean() > 0.99


def test_streams_are_independent():
    scene = plain_scene(textured(length=2), 512)
    first = render(scene)
    assert same(render(scene, speckle_seed=9).sigma, first.sigma)
    assert same(render(plain_scene(textured(length=2), 512, looks=7)).sigma, first.sigma)
    renamed = render(Scene(grid=scene.grid, regions={"b": scene.regions["a"]})).sigma
    reseeded = render(scene, seed=1)
    speckle = first.observed / first.sigma
    for a, b in [(first.sigma, each) for each in (renamed, reseeded.sigma, speckle)] + [
        (speckle, reseeded.observed / reseeded.sigma)
    ]:
        assert agrees([band.mean() for band in bands((a - 1) * (b - 1))], 0)


def test_the_return_has_the_moments_of_the_k_law():
    image = render(plain_scene(textured(2, mean=0.1), 2048)).observed
    moments = [(band.mean(), (band**2).mean()) for band in bands(image)]
    assert agrees(moments, [0.1, 0.01 * (1 + 1 / 2) * (1 + 1 / 3)])
    assert not agrees(moments, [0.1, 0.01 * (1 + 1 / 2.4) * (1 + 1 / 3)])


def test_quantities_agree_and_sigma_stays_linear():
    linear, amplitude, db = (
        render(plain_scene(textured(), output={"quantity": q})) for q in ("intensity", "amplitude", "db")
    )
    np.testing.assert_allclose(amplitude.observed**2, linear.observed, rtol=1e-6)
    np.testing.assert_allclose(10 ** (db.observed / 10), linear.observed, rtol=1e-5)
    assert same(db.sigma, linear.sigma)


@pytest.mark.parametrize("mean_db", [-200, 200])
@pytest.mark.parametrize("shape", [0.05, 1000])
def test_extremes_stay_finite_in_db(mean_db, shape):
    region = {"mean_db": mean_db, "texture": {"law": "gamma", "shape": shape}}
    assert np.isfinite(render(plain_scene(region, 1024, 0.5, output={"quantity": "db"})).observed).all()


@pytest.mark.parametrize(
    ("grid", "length", "pixels"),
    [
        ({"crs": "EPSG:32633", "origin": [5e5, 4.65e6], "pixel_size": 10}, "80 m", 8),
        ({"pixel_size": [10, 40]}, "0.08km", {"x": 8, "y": 2}),
        ({"crs": "EPSG:2263", "origin": [1e6, 2e5], "pixel_size": 10}, "24.384 m", 8),
        # At 60° north a degree is 55,800 m long to the east and 111,412 m to the north.
        (
            {"crs": "EPSG:4326", "origin": [0, 60.032], "pixel_size": 0.001},
            "446.4 m",
            {"x": 8, "y": 446.4 / 111.412},
        ),
        ({"crs": "EPSG:3857", "origin": [0, 8400058], "pixel_size": 10}, "40 m", {"x": 7.9799, "y": 7.9934}),
    ],
)
def test_ground_units(grid, length, pixels):
    on_ground = render(plain_scene(textured(length=length), 64, grid=grid)).sigma
    np.testing.assert_allclose(on_ground, render(plain_scene(textured(length=pixels), 64)).sigma, rtol=5e-3)


def test_ground_units_need_a_pixel_size():
    with pytest.raises(InputError, match=r"regions\.a\.correlation: .*grid\.pixel_size"):
        render(plain_scene(textured(length="80 m")))


def painted(**shape):
    return render(plain_scene(side=100, shapes=[{"label": 1, **shape}])).labels == 1


def test_shapes():
    rows, cols = np.nonzero(painted(type="rectangle", corner=[10, 20], size=[30, 5]))
    assert (cols.min(), cols.max(), rows.min(), rows.max(), rows.size) == (10, 39, 20, 24, 150)
    ellipse = painted(type="Ellipse", center=[50, 50], size=[80, 20], angle=45)
    assert ellipse.sum() == pytest.approx(np.pi * 400, rel=0.02)
    assert ellipse[25, 75]
    assert not ellipse[75, 75]
    points = np.array([[5.2, 3.1], [90.3, 20.7], [40.9, 44.4], [70.1, 95.3], [-10.2, 60.6]])
    assert same(
        painted(type="polygon", points=points.tolist()), draw.polygon2mask((100, 100), points[:, ::-1] - 0.5)
    )
    for width in (1, 2, 5):
        assert (painted(type="line", points=[[-9, 50], [109, 50]], width=width).sum(axis=0) == width).all()


def test_a_region_with_no_pixel_is_a_warning_except_in_a_window():
    scene = Scene(
        grid={"width": 9, "height": 9}, regions={"a": {"label": 0, "mean": 1}, "b": {"label": 5, "mean": 1}}
    )
    with pytest.warns(SpecklesimWarning, match=r"regions\.b matches no pixel"):
        render(scene)
    with warnings.catch_warnings(action="error"):
        render(scene, (0, 0, 4, 4))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "of memory .* pass a window"),
        ({"window": (10**7, 0, 5, 5)}, "leaves the grid"),
        ({"window": (0, 0, 0, 5)}, "width must be"),
        ({"window": Window(0.5, 0, 5, 5)}, "column must be an integer"),
        ({"window": (0, 0, 5, 5), "threads": 0}, "threads must be"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(InputError, match=words):
        render(plain_scene(side=10**7), **arguments)
