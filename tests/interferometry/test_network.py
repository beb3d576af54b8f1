"""Interferograms in memory, in files and in patches; and what `verify` makes of a stack."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from affine import Affine

import specklesim
from specklesim import InputError, Patches, SpecklesimWarning, render, verify, write_render
from specklesim.raster.gdal import open_dataset
from tests.interferometry.scenes import HILLS, INCIDENCE, RADIANS_PER_METRE, stack
from tests.support import FADING, failed, listing, read, run, same, tree

MOGI = {"source": "mogi", "position": [40, 50], "depth": 900, "volume": 1e5}
TERRAIN = {"heights": HILLS, "baselines": [0, 80, -40, 130], "flatten": "ellipsoid"}


def network(terrain=None, side=100, **keys):
    output = {"interferograms": {"looks": [5, 3], "neighbours": 2}}
    return stack(
        TERRAIN | (terrain or {}), side=side, coherence=FADING, deformation=[MOGI], output=output, **keys
    )


def cells(values):
    return values[:99].reshape(33, 3, 20, 5).mean(axis=(1, 3))


def test_the_network_is_the_plain_multilooked_product():
    image = render(network())
    found = image.interferograms
    assert found.pairs.tolist() == [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3]]
    for number, (earlier, later) in enumerate(found.pairs):
        first, second = image.observed[[earlier, later]].astype(complex)
        product = cells(second * first.conj())
        np.testing.assert_allclose(
            found.amplitude[number] ** 2 * np.exp(1j * found.wrapped[number]), product, rtol=1e-5
        )
        coherence = np.abs(product) / np.sqrt(cells(np.abs(first) ** 2) * cells(np.abs(second) ** 2))
        np.testing.assert_allclose(found.sample_coherence[number], coherence, rtol=1e-5)
        np.testing.assert_allclose(
            found.true_phase[number], cells(image.phase[later] - image.phase[earlier]), atol=1e-5
        )
    np.testing.assert_allclose(np.exp(1j * found.unwrapped), np.exp(1j * found.wrapped), atol=1e-5)
    assert np.abs(found.unwrapped - found.true_phase).max() <= np.pi
    assert np.abs(found.unwrapped).max() > 3 * np.pi


def header(path):
    return dict(line.split(maxsplit=1) for line in Path(f"{path}.rsc").read_text().splitlines())


@pytest.mark.parametrize("geometry", ["map", "slant"])
def test_the_files_hold_it_with_the_opposite_sign_in_any_format(geometry, monkeypatch):
    scene = network({"geometry": geometry, "orbit": "sentinel1"})
    found = render(scene).interferograms
    write_render(scene, "out")
    for number, name, baseline in ((0, "20240101-20240113", 80), (4, "20240125-20240206", 170)):
        stem = f"out/interferograms/{name}"
        assert same(read(f"{stem}.unw", 2), np.nan_to_num(-found.unwrapped[number]))
        assert same(read(f"{stem}.cor", 2), np.nan_to_num(found.sample_coherence[number]))
        assert same(read(f"out/interferograms/truth/{name}.unw", 2), np.nan_to_num(-found.true_phase[number]))
        np.testing.assert_allclose(
            np.exp(1j * np.angle(read(f"{stem}.int"))),
            np.exp(-1j * np.nan_to_num(found.wrapped[number])),
            atol=1e-5,
        )
        assert float(header(f"{stem}.unw")["P_BASELINE_TOP_HDR"]) == baseline
    with Path("out/interferograms/baselines.csv").open() as file:
        assert [float(row["baseline"]) for row in csv.DictReader(file)] == TERRAIN["baselines"]
    assert not list(Path("out/interferograms").glob("*.xml"))

    # Other blocks, and chunks that hold no whole number of cells, change nothing.
    monkeypatch.setattr("specklesim.output.interferogram_sink._WIDEST", 32)
    monkeypatch.setattr("specklesim.output.interferogram_sink._MOST_PIXELS", 1000)
    write_render(scene, "chunks", format="vrt", chunk_size=32)
    assert tree("chunks/interferograms") == tree("out/interferograms")


def test_a_windows_cells_lie_where_they_should_and_keep_their_bits():
    write_render(network(), "whole")
    write_render(network(), "part", (10, 21, 52, 40))
    name = "interferograms/20240101-20240125.unw"
    assert same(read(f"part/{name}", 2), read(f"whole/{name}", 2)[7:20, 2:12])
    with open_dataset(Path("part", name)) as file:
        assert file.transform == Affine(50, 0, 500_100, 0, -30, 4_000_000 - 210)
        assert file.crs.to_epsg() == 32633
    np.testing.assert_allclose(
        read("whole/interferograms/height.hgt", 2), cells(render(network()).height), atol=1e-4
    )
    np.testing.assert_allclose(read("whole/interferograms/incidence.unw", 2), 38, atol=1e-3)


@pytest.mark.parametrize("geometry", ["map", "slant"])
def test_the_headers_sphere_gives_the_range_and_the_incidence_that_the_fringes_have(geometry):
    """MintPy turns a DEM's error into phase by these, and so would find a wrong error with wrong ones."""
    terrain = {"heights": None, "orbit": "sentinel1", "geometry": geometry, "flatten": "dem", "dem_error": 10}
    scene = network(terrain).replace(deformation=[])
    write_render(scene, "out")
    path = "out/interferograms/truth/20240101-20240113.unw"
    keys = header(path)
    near, step, radius, height, width = (
        float(keys[key]) for key in ("STARTING_RANGE", "RANGE_PIXEL_SIZE", "EARTH_RADIUS", "HEIGHT", "WIDTH")
    )
    slant_range = near + step * (width - 1) / 2
    cosine = ((radius + height) ** 2 - radius**2 - slant_range**2) / (2 * radius * slant_range)
    assert np.degrees(np.arccos(cosine)) == pytest.approx(INCIDENCE, abs=0.01)
    wanted = -RADIANS_PER_METRE * 80 * 10 / (slant_range * np.sqrt(1 - cosine**2))
    phases = read(path, 2)
    assert phases[len(phases) // 2, int(width) // 2] == pytest.approx(wanted, rel=1e-3)


def test_a_southern_zone_is_not_stated_as_a_northern_one():
    write_render(network().replace(grid={"crs": "EPSG:32733"}), "out")
    keys = header("out/interferograms/height.hgt")
    assert (keys["UTM_ZONE"], keys["EPSG"]) == ("33S", "32733")
    assert "PROJECTION" not in keys


def test_the_lookup_table_leads_from_the_map_to_cells_of_the_same_height():
    scene = network({"geometry": "slant", "orbit": "sentinel1"}, side=200)
    write_render(scene, "out")
    with open_dataset(Path("out/interferograms/geomap.trans")) as file:
        cols, rows = np.rint(file.read()[:, 8:-8, 8:-8]).astype(int)
        step = round(file.transform.a / 10)
    on_map = render(scene.replace(terrain={"geometry": "map"})).height[step // 2 :: step, step // 2 :: step]
    errors = (
        read("out/interferograms/height.hgt", 2)[rows, cols]
        - on_map[8 : 8 + len(rows), 8 : 8 + rows.shape[1]]
    )
    assert np.abs(errors).mean() < 4
    assert on_map.std() > 40


def test_a_later_render_removes_the_network_and_keeps_what_the_user_put_there():
    write_render(network(), "out")
    Path("out/interferograms/mine.txt").write_text("mine")
    write_render(stack(side=8), "out")
    assert listing("out/interferograms") == ["mine.txt"]


def test_asking_for_interferograms_changes_no_pixel_and_needs_no_terrain_or_phase():
    keys = {"grid": {"width": 40, "height": 24}, "regions": {"a": {"mean": 1, "coherence": 0.8}}}
    keys["speckle"] = {"dates": 2, "sensor": "sentinel1-iw-slc", "polarizations": ["VV", "VH"]}
    scene = specklesim.Scene(**keys, output={"interferograms": True})
    assert same(
        render(scene).observed, render(specklesim.Scene(**keys, output={"quantity": "complex"})).observed
    )
    write_render(scene, "out")
    assert read("out/interferograms/20240101-20240113.cor", 2).shape == (6, 10)
    assert "interferograms" not in [
        each.name for each in write_render(scene.replace(output={"interferograms": False}), "no")
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"output": {"quantity": "intensity"}}, 'output.interferograms: .*write quantity = "complex"'),
        ({"speckle": {"dates": 1}}, "they need two dates"),
        ({"speckle": {"looks": 4}}, "complex data has one look"),
        ({"output": {"interferograms": {"looks": [20, 4]}}}, "holds no cell of 20 × 4; take fewer looks"),
        ({"output": {"interferograms": {"looks": 100}}}, "looks: must be an integer from 1 to 64"),
        (
            {"speckle": {"dates": 200}, "output": {"interferograms": {"neighbours": 199}}},
            "past the limit of 3,000; lower it",
        ),
    ],
)
def test_mistakes_in_a_network_name_their_fix_and_write_nothing(keys, message):
    with pytest.raises(InputError, match=message):
        write_render(stack(side=16, output={"interferograms": True}).replace(**keys), "out")
    assert not Path("out").exists()


DRAWN = {
    "source": "mogi",
    "position": [{"uniform": [10, 54]}, {"uniform": [10, 54]}],
    "depth": {"uniform": [500, 900]},
    "volume": {"uniform": [5e4, 1e5]},
}


def test_patches_give_wrapped_and_unwrapped_pairs_with_drawn_sources():
    terrain = {"baselines": [0, {"uniform": [-100, 100]}]}
    scene = stack(
        terrain, side=64, coherence=0.95, deformation=[DRAWN], output={"interferograms": {"looks": 2}}
    )
    patches = Patches(scene, 64, 6)
    peaks = set()
    for index, sample in enumerate(patches):
        assert sample["wrapped"].shape == sample["unwrapped"].shape == (1, 32, 32)
        assert same(sample["unwrapped"], render(patches.scene(index)).interferograms.unwrapped)
        assert sample["baselines"][1] == np.float32(sample["params"]["terrain.baselines.2"])
        assert np.ptp(sample["true_phase"]) > 1
        row, _ = np.unravel_index(sample["displacement"][1].argmax(), (64, 64))
        assert row == pytest.approx(sample["params"]["deformation.1.position.2"], abs=5)
        peaks.add(row)
    assert len(peaks) > 3


def test_a_dataset_holds_the_truth_and_says_that_it_has_no_pairs():
    run("new", "--example", "earthquake", "-o", "quake.toml")
    assert (
        "use specklesim.Patches"
        in run("dataset", "quake.toml", "-o", "set", "--count", 1, "--size", 16).output
    )
    sample = Patches("quake.toml", 16)[0]
    for name in ("observed", "phase", "displacement", "coherence"):
        assert same(read(f"set/train/00000000-{name}.tif", None), sample[name])


def test_patches_warn_of_sources_that_few_of_them_meet():
    with pytest.warns(SpecklesimWarning, match="its sources lie on the grid of 100,000"):
        Patches(stack(side=100_000, deformation=[DRAWN]), 64)


TURBULENT = {"rms": 0.002, "correlation": {"model": "gaussian", "length": 8}, "stratified": 0.01}


def judged(**terrain):
    keys = {"dem_error": 20, "flatten": "dem"} | terrain
    return stack(TERRAIN | keys, side=128, coherence=FADING, deformation=[MOGI], atmosphere=TURBULENT)


@pytest.mark.parametrize(
    "terrain", [{}, {"geometry": "slant", "orbit": "sentinel1", "flatten": "none", "dem_error": None}]
)
def test_verify_passes_a_stack(terrain):
    scene = judged(**terrain)
    assert verify(scene).passed
    write_render(scene, "out", seed=3)
    result = verify(scene, "out")
    assert result.passed
    assert {"true phase", "displacement", "true coherence", "height", "coherence"} <= {
        each.name for each in result.regions[0].checks
    }


@pytest.mark.parametrize(
    ("wrong", "checks"),
    [
        ({"terrain": {"baselines": [0, -80, 40, -130]}}, {"true phase", "coherence"}),
        ({"terrain": {"baselines": [0, 80, -40, 133]}}, {"true phase", "true coherence"}),
        ({"terrain": {"dem_error": -20}}, {"true phase", "dem_error", "coherence"}),
        ({"terrain": {"critical_baseline": 600}}, {"true coherence", "coherence"}),
        ({"deformation": [MOGI | {"volume": -1e5}]}, {"true phase", "displacement", "coherence"}),
        ({"atmosphere": {"stratified": 0.011}}, {"true phase"}),
    ],
)
def test_verify_fails_a_wrong_sign_or_baseline(wrong, checks):
    assert failed(verify(judged(), render(judged().replace(**wrong)))) >= checks


def test_verify_passes_over_a_surface_of_the_users_that_is_named_like_a_layer():
    write_render(stack(side=32), "out")
    run("surface", "-o", "out/height.tif", "--size", 8, 8)
    assert verify(stack(side=32), "out").passed


def test_verify_fails_pixels_that_do_not_have_their_truth():
    scene = judged()
    image = render(scene)
    assert failed(verify(scene, replace(image, observed=image.observed.conj()))) == {"coherence"}
    other = render(judged(baselines=[0, 80, -40, 260]))
    assert failed(verify(scene, replace(image, observed=other.observed))) == {"coherence"}
    for name, check in (
        ("height", "height"),
        ("displacement", "displacement"),
        ("coherence", "true coherence"),
    ):
        image = render(scene)
        getattr(image, name)[..., 60, 70] += 0.1
        assert failed(verify(scene, image)) == {check}
