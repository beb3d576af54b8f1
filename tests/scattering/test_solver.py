import csv
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, spatial, special

from specklesim import (
    InputError,
    SpecklesimWarning,
    dipole_impedance,
    dipole_sweep,
    probe,
    rough_surface,
    sinusoidal_surface,
)
from specklesim.scattering.mesh import Mesh
from specklesim.scattering.sheet import ETA, SEVEN, Sheet, quadrature, static_means
from tests.support import run

F = 299.792458e6  # a wavelength of one metre
needs_nec = pytest.mark.skipif(not shutil.which("nec2c"), reason="needs nec2c (apt package nec2c)")


def nec(length, radius, frequency, segments=41, height=None):
    z = height or 0
    cards = [
        "CE",
        f"GW 1 {segments} 0 {-length / 2} {z} 0 {length / 2} {z} {radius}",
        f"GE {int(bool(height))}",
        "EK",
    ]
    cards += ["GN 1"] * bool(height) + [
        f"EX 0 1 {segments // 2 + 1} 0 1 0",
        f"FR 0 1 0 0 {frequency / 1e6} 0",
        "XQ",
        "EN",
    ]
    Path("in.nec").write_text("\n".join(cards) + "\n")
    subprocess.run(["nec2c", "-i", "in.nec", "-o", "out.txt"], check=True)
    line = Path("out.txt").read_text().split("ANTENNA INPUT PARAMETERS")[1].splitlines()[3]
    return complex(*map(float, re.findall(r"-?\d\.\d+E[-+]\d+", line)[4:6]))


@needs_nec
@pytest.mark.parametrize("length", [0.3, 0.47, 0.5])
def test_a_thin_dipole_against_nec(length):
    theirs = nec(length, 0.001, F)
    assert abs(dipole_impedance(length, 0.001, F, gap=length / 41) - theirs) < 0.05 * abs(theirs)
    assert abs(dipole_impedance(1.06 * length, 0.001, F, gap=length / 41) - theirs) > 0.05 * abs(theirs)


@needs_nec
@pytest.mark.slow
def test_a_thin_dipole_over_a_large_plate_against_nec():
    s = probe(np.zeros((31, 31)), 0.1, F, 0.25, [0], length=0.47, radius=0.001, reference=50).s[0, 0, 0]
    theirs = nec(0.47, 0.001, F, height=0.25)
    assert (
        abs(50 * (1 + s) / (1 - s) - theirs)
        < 0.05 * abs(theirs)
        < abs(dipole_impedance(0.47, 0.001, F) - theirs)
    )


def test_a_short_dipole_has_its_radiation_resistance():
    assert dipole_impedance(0.02, 1e-8, F, gap=0.0002).real == pytest.approx(
        20 * np.pi**2 * 0.02**2, rel=0.05
    )


@pytest.mark.parametrize("point", [(0.3, 0.2, 0.4), (2, -1, 0), (1.7, 0, 0), (-0.2, 0.5, -0.1)])
def test_the_closed_form_of_one_over_r(point):
    corners = np.array([[0, 0, 0], [1, 0, 0], [0.2, 0.9, 0.0]])

    def mean(part):
        def integrand(v, u):
            source = u * corners[1] + v * corners[2]
            return 2 * np.append(1, source)[part] / np.linalg.norm(source - point)

        return integrate.dblquad(integrand, 0, 1, 0, lambda u: 1 - u, epsabs=1e-8)[0]

    np.testing.assert_allclose(
        static_means(np.array(point, float), corners), [mean(part) for part in range(4)], atol=1e-7
    )


def mie(ka):
    """The backscatter of a conducting sphere, over its cross-section."""
    n = np.arange(1, 25)
    hankel, slope = (
        special.spherical_jn(n, ka, d) - 1j * special.spherical_yn(n, ka, d) for d in (False, True)
    )
    return abs(((-1.0) ** n * (2 * n + 1) / (ka * hankel * (hankel + ka * slope))).sum()) ** 2 / ka**2


@pytest.mark.parametrize("ka", [0.5, 1, 1.7, 2.4])
def test_a_sphere_against_the_mie_series(ka):
    i = np.arange(0.5, 400)
    z, turn = 1 - i / 200, np.pi * (1 + 5**0.5) * i
    points = np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    mesh = Mesh.of(points, spatial.ConvexHull(points).simplices)
    samples, voltages = quadrature(mesh.corners, SEVEN), np.zeros(mesh.size, complex)
    wave = np.exp(-1j * ka * samples[..., 2]) * samples[..., 3]  # polarised along x
    tested = (
        np.einsum("tp,tpc->tc", wave, samples[..., 0, None] - mesh.corners[:, None, :, 0]) * mesh.signs / 2
    )
    np.add.at(voltages, mesh.unknowns, tested)
    ours = (ka * ETA) ** 2 / (4 * np.pi) * abs(voltages @ Sheet(mesh, ka).currents(voltages)) ** 2 / np.pi
    assert abs(10 * np.log10(ours / mie(ka))) < 0.5


def sheet(angle=0):
    return sinusoidal_surface((31, 31), 0.008, 0.017, spacing=0.002, angle=angle)


def test_the_papers_trends_on_a_small_sinusoid():
    result = probe(sheet(), 0.002, angles=range(0, 91, 15))
    db = 10 * np.log10(result.power + 1e-30)
    assert result.s.shape == (7, 2, 2)
    assert abs(db[0, 0, 0] - db[0, 1, 1]) > 1
    np.testing.assert_allclose(db[0].diagonal(), db[-1].diagonal()[::-1], atol=1e-6)
    assert db[:, 0, 1].argmax() == 3
    assert db[3, 0, 1] > db[0, 0, 1] + 30
    assert abs(result.orientation) < 0.1


@pytest.mark.slow
def test_a_finer_mesh_changes_little():
    coarse, fine = (
        probe(sheet()[5:-5, 5:-5], 0.002, angles=[0, 90], mesh_size=size) for size in (None, 0.0013)
    )
    assert fine.unknowns > 3 * coarse.unknowns
    assert np.abs(10 * np.log10(fine.power / coarse.power)[:, 0, 0]).max() < 0.5


def test_orientation_is_recovered_and_follows_the_angle():
    turned = probe(sheet(25), 0.002, angles=[0, 30, 60])
    assert turned.orientation == pytest.approx(25, abs=3)
    assert np.abs(turned.s[0] - probe(sheet(), 0.002, angles=[25]).s[0]).max() < 0.3 * turned.anisotropy


def test_an_ensemble_is_reciprocal_and_passive_and_flat_ground_has_no_grain():
    surfaces = [
        rough_surface((21, 21), 0.003, (0.01, 0.02), "spectral", seed, spacing=0.003) for seed in range(3)
    ]
    result = probe(surfaces, 0.003, 5e9, angles=[0, 20, 77])
    np.testing.assert_allclose(result.s[..., 0, 1], result.s[..., 1, 0], atol=1e-10)
    assert np.linalg.svd(result.s, compute_uv=False).max() < 1
    np.testing.assert_allclose(result.power, np.mean(np.abs(result.s) ** 2, axis=0))
    assert probe(np.zeros((21, 21)), 0.003, 5e9, angles=[0, 20]).anisotropy < 1e-3 < result.anisotropy


def test_a_coarse_mesh_is_a_warning():
    with pytest.warns(SpecklesimWarning, match="too coarse"):
        probe(np.zeros((5, 5)), 0.02, angles=[0])


@pytest.mark.parametrize(
    ("heights", "options", "words"),
    [
        (sheet(), {"height": 0.008}, "touches the surface"),
        (np.zeros((2000, 2000)), {}, "unknowns needs .* of memory"),
        (np.full((9, 9), np.nan), {}, "no nodata"),
        (sheet(), {"frequency": 4343}, "frequencies in hertz"),
        (sheet(), {"radius": 0.01}, "radius must be"),
    ],
)
def test_refusals(heights, options, words):
    with pytest.raises(InputError, match=words):
        probe(heights, 0.002, **options)


def test_the_command():
    for seed in (0, 1):
        run(
            "surface",
            "-o",
            f"{seed}.tif",
            "--size",
            15,
            15,
            "--spacing",
            0.004,
            "--length",
            0.01,
            "--length-y",
            0.03,
            "--rms-height",
            0.003,
            "--seed",
            seed,
        )
    text = run("probe", "0.tif", "1.tif", "--angles", "0:90:45", "--sweep", 4e9, 6e9, 5).stdout
    assert "Orientation" in text
    assert "resonates at" in text
    with open("probe/s-parameters.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["surface"] for row in rows[::3]] == ["0.tif", "1.tif", "mean"]
    assert float(rows[0]["S11_db"]) == pytest.approx(
        20 * np.log10(np.hypot(float(rows[0]["S11_re"]), float(rows[0]["S11_im"])))
    )
    sweep = dipole_sweep(np.linspace(4e9, 6e9, 5))
    lines = Path("probe/dipole.s1p").read_text().splitlines()
    assert lines[1].startswith("# HZ S RI R ")
    assert np.loadtxt(lines[2:])[:, 1:] @ [1, 1j] == pytest.approx(sweep.s11)
    assert abs(dipole_sweep([sweep.resonance]).s11[0]) < 1e-6
    np.save("s.npy", np.zeros((4, 4)))
    assert "--spacing" in run("probe", "s.npy", status=2).stderr
