"""Filters of polarimetric matrices and of stacks."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import specklesim
from specklesim import despeckle
from specklesim.raster.formats.polsarpro import elements, to_elements
from specklesim.raster.gdal import open_dataset
from specklesim.stats.polarimetry import PAULI
from tests.support import (
    DUAL,
    ROOT,
    agrees,
    bands,
    data_file,
    last_two,
    placed,
    plain_scene,
    quad_scene,
    read,
    run,
    same,
    save,
    sea_matrix,
    speckle,
    tree,
)


def coast(width=300, height=140):
    return specklesim.render(ROOT / "scenes" / "coast.toml", (100, 100, width, height)).observed


def test_the_boxcar_is_the_mean_of_each_entry():
    z = coast()
    wanted = ndimage.uniform_filter(z.astype(complex), (1, 1, 5, 5), mode="nearest")
    np.testing.assert_allclose(despeckle(z, "boxcar", size=5), wanted, rtol=1e-4, atol=1e-8)


def test_refined_lee_weighs_every_entry_as_it_does_the_span():
    z = coast()
    z[..., 60:63, 250:260] = np.nan
    filtered = despeckle(z, "refined-lee", 4)
    assert filtered.dtype == np.complex64
    assert same(np.isnan(filtered), np.isnan(z))
    span = np.trace(z.real, dtype=float)
    np.testing.assert_allclose(np.trace(filtered.real), despeckle(span, "refined-lee", 4), rtol=1e-5)
    # So it does not matter in which basis it works.
    pauli = np.einsum("ij,jkrc,lk->ilrc", PAULI, z, PAULI)
    pauli = (pauli + pauli.swapaxes(0, 1).conj()) / 2
    wanted = np.einsum("ij,jkrc,lk->ilrc", PAULI, filtered, PAULI)
    assert np.nanquantile(abs(despeckle(pauli, "refined-lee", 4) - wanted) / span, 0.999) < 1e-5


@pytest.mark.parametrize("name", ["boxcar", "refined-lee"])
@pytest.mark.parametrize("looks", [1, 4])
def test_matrices_stay_semidefinite_and_keep_their_mean(name, looks):
    z = specklesim.render(quad_scene(side=200, looks=looks)).observed
    filtered = despeckle(z, name, looks)
    values = np.linalg.eigvalsh(last_two(filtered))
    assert (values[..., 0] > -1e-6 * values[..., 2]).all()
    np.testing.assert_allclose(filtered.mean(axis=(2, 3)), sea_matrix(), rtol=0.02, atol=1e-4)
    assert filtered[2, 2].real.var() < z[2, 2].real.var() / 5
    assert same(despeckle(1024 * z, name, looks), 1024 * filtered)


def test_only_hermitian_arrays_are_matrices():
    scene = plain_scene(None, 16, 1, {**DUAL, "dates": 2}, output={"quantity": "complex"})
    z = specklesim.render(scene).observed
    assert same(despeckle(z, "boxcar")[1, 0], despeckle(z[1, 0], "boxcar"))
    with pytest.raises(specklesim.InputError, match="use boxcar or refined-lee"):
        despeckle(coast(16, 16), "frost")


def write_folder(folder, kind, matrices):
    """As PolSARpro may leave it, with no headers."""
    Path(folder).mkdir()
    for name, values in to_elements(kind, matrices).items():
        values.astype("<f4").tofile(f"{folder}/{name}.bin")
    rows, cols = matrices.shape[2:]
    Path(folder, "config.txt").write_bytes(
        b"Nrow\r\n%d\r\n---------\r\nNcol\r\n%d\r\n---------\r\nPolarType\r\nfull\r\n" % (rows, cols)
    )


@pytest.mark.parametrize("kind", ["C3", "T3", "C2"])
def test_a_folder_gives_a_folder_or_a_geotiff(kind):
    z = coast()[: int(kind[1]), : int(kind[1])]
    wanted = to_elements(kind, despeckle(z, "refined-lee", 4))
    write_folder("in", kind, z)
    for _ in range(2):  # our own folder is replaced
        assert (
            f"of {kind}, looks 4"
            in run("despeckle", "in", "out", "--filter", "refined-lee", "--looks", 4).output
        )
    run("despeckle", "in", "out.tif", "--filter", "refined-lee", "--looks", 4)
    for band, (name, values) in enumerate(wanted.items(), 1):
        assert same(read(f"out/{name}.bin"), values)
        assert same(read("out.tif", band), values)
    run("despeckle", "out.tif", "twice", "--filter", "boxcar", "--size", 1)
    assert same(read(f"twice/{kind[0]}12_imag.bin"), wanted[f"{kind[0]}12_imag"])


def test_mistakes_with_folders_lose_nothing():
    write_folder("in", "C3", coast(16, 16))
    shutil.copytree("in", "theirs")
    before = tree(".")
    for arguments, message in {
        ("in", "in", "--filter", "boxcar"): "is an input",
        ("in", "theirs", "--filter", "boxcar"): "was not written by specklesim",
        ("in", "out", "--filter", "lee"): "use boxcar or refined-lee",
        ("in", "out", "--filter", "boxcar", "--quantity", "db"): "linear power",
    }.items():
        assert message in run("despeckle", *arguments, status=2).output
    assert tree(".") == before
    Path("in/C11.bin").write_bytes(b"cut short")
    assert "C11.bin" in run("despeckle", "in", "out", "--filter", "boxcar", status=2).output
    shutil.copy("theirs/C11.bin", "in")
    Path("in/C23_imag.bin").unlink()
    assert "lacks C23_imag" in run("despeckle", "in", "out", "--filter", "boxcar", status=2).output


def test_a_render_brings_its_looks_in_either_format():
    scene = quad_scene(side=40, looks=5, speckle={"dates": 2})
    wanted = despeckle(specklesim.render(scene).observed, "refined-lee", 5)
    specklesim.write_render(scene, "bands")
    specklesim.write_render(scene, "folders", format="polsarpro")
    run("despeckle", "bands/observed.tif", "a.tif", "--filter", "refined-lee")
    run("despeckle", "folders/20240113/C3", "b", "--filter", "refined-lee")
    assert same(read("a.tif", None).reshape(wanted.shape), wanted)
    assert same(read("b/C13_real.bin"), wanted[1, 0, 2].real)


def test_snaps_folder_keeps_its_place_its_zeros_and_its_mean():
    folder = data_file("s1_c2_snap")
    run("despeckle", folder, "out", "--filter", "refined-lee", "--looks", 1)
    c11, real, imag, c22 = (read(f"out/{name}.bin").astype(float) for name, *_ in elements("C2"))
    before = np.fromfile(folder / "C11.img", ">f4").reshape(c11.shape)
    assert (c11 * c22 >= (real**2 + imag**2) * (1 - 1e-5)).all()
    assert (c11[before == 0] == 0).mean() > 0.999
    assert c11.sum() == pytest.approx(before.sum(), rel=0.1)
    with open_dataset(Path("out/C11.bin")) as ours, open_dataset(folder / "C11.img") as theirs:
        assert ours.transform.almost_equals(theirs.transform, 1e-9)


def test_quegan_is_its_formula_and_has_its_looks():
    stack = speckle(np.ones((10, 300, 530)) * np.arange(1, 11)[:, None, None], 2).astype(float)
    means = ndimage.uniform_filter(stack, (1, 5, 5), mode="nearest")
    filtered = despeckle(stack, "quegan", size=5)
    np.testing.assert_allclose(filtered, means * (stack / means).mean(axis=0), rtol=1e-9)
    variances = [band.var() for band in bands(filtered[0, 2:-2, 2:-2])]
    assert agrees(variances, (10 + 25 - 1) / (10 * 25 * 2), 0.001)  # the formula is of the first order


@pytest.mark.parametrize("using", ["boxcar", "frost"])
def test_the_ratio_method_is_two_runs_of_its_filter(using):
    stack = speckle(np.ones((4, 40, 530)), 1).astype(float)
    mean = despeckle(stack.mean(axis=0), using, size=5)
    np.testing.assert_allclose(
        despeckle(stack, "ratio", size=5, using=using),
        mean * despeckle(stack / mean, using, size=5),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    "options", [{"filter": "quegan"}, {"filter": "ratio"}, {"filter": "ratio", "using": "lee-sigma"}]
)
def test_stack_filters_keep_means_gaps_scale_and_changes(options):
    truth = np.ones((8, 96, 96))
    truth[4:, :, 48:] = 0.1
    stack = speckle(truth, 4)
    stack[2, 10:20, 10:20] = np.nan
    stack[:, :, :4] = 0
    filtered = despeckle(stack, looks=4, **options)
    assert same(np.isnan(filtered), np.isnan(stack))
    assert not filtered[:, :, :4].any()
    assert np.nanmean(filtered[:, :, 8:40]) == pytest.approx(1, rel=0.02)
    assert filtered[6, :, 56:].mean() == pytest.approx(0.1, rel=0.02)
    assert filtered[0, :, 56:].var() < stack[0, :, 56:].var() / 5
    np.testing.assert_allclose(despeckle(stack * 2.0**-20, looks=4, **options) * 2**20, filtered, rtol=1e-3)
    with np.errstate(divide="ignore"):
        in_db = despeckle(10 * np.log10(stack), looks=4, quantity="db", **options)
    np.testing.assert_allclose(10 ** (in_db / 10), filtered, rtol=1e-3)


def test_the_ratio_method_sees_that_coherent_dates_hold_few_looks():
    stack = specklesim.render(plain_scene({"mean": 1, "coherence": 0.95}, 96, 1, {"dates": 10})).observed
    trusting = despeckle(stack.mean(axis=0), "lee", looks=10)
    assert despeckle(stack, "ratio", 1, using="lee").var() < trusting.var() / 4


def test_each_polarization_is_a_stack_in_bands_or_in_files():
    keys = {"region": {"mean": {"VV": 1, "VH": 0.1}}, "side": 40, "speckle": {**DUAL, "dates": {"count": 3}}}
    stack = specklesim.render(plain_scene(**keys)).observed
    wanted = despeckle(stack, "ratio", 3, using="lee")
    assert same(wanted[:, 1], despeckle(stack[:, 1], "ratio", 3, using="lee"))
    specklesim.write_render(plain_scene(**keys), "bands")
    specklesim.write_render(plain_scene(**keys, output={"split": True}), "files")
    for source, target in (("bands/observed.tif", "a.tif"), ("files", "b.tif"), ("files/observed_*", "c")):
        run("despeckle", source, target, "--filter", "ratio", "--using", "lee")
    for name in ("a.tif", "b.tif"):
        with open_dataset(Path(name)) as dataset:
            assert same(dataset.read(dataset.descriptions.index("2024-01-13 VH") + 1), wanted[1, 1])
            assert dataset.tags()["filter"] == "ratio using=lee size=7"
    assert same(read("c/observed_20240125_VV.tif"), wanted[2, 0])
    assert len(list(Path("c").iterdir())) == 6
    assert "is an input" in run("despeckle", "files", "files", "--filter", "quegan", status=2).output


def test_what_is_no_stack_is_refused():
    save("pair.tif", speckle(shape=(2, 20, 20)), names=["VV", "VH"])
    assert (
        "the only date of its polarization"
        in run("despeckle", "pair.tif", "a.tif", "--filter", "quegan", status=2).output
    )
    Path("dates").mkdir()
    save("dates/a.tif", speckle(), **placed())
    save("dates/b.tif", speckle(), **placed(x=600_000))
    assert "do not overlap" in run("despeckle", "dates", "a.tif", "--filter", "quegan", status=2).output
    with pytest.raises(specklesim.InputError, match="quegan takes a stack"):
        despeckle(speckle(shape=(2, 20, 20)), "ratio", using="quegan")


def test_a_real_stack_keeps_each_dates_mean():
    folder = data_file("s1_rtc_stack")
    run("despeckle", folder, "out", "--filter", "quegan", "--quantity", "intensity")
    for path in folder.iterdir():
        before, after = read(path), read(Path("out") / path.name)
        assert after.mean() == pytest.approx(before.mean(), rel=0.03)
        assert np.diff(np.log(after)).std() < 0.9 * np.diff(np.log(before)).std()
