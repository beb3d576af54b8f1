"""Reading a surface to probe, and writing the results as tables and plots."""

import math
from pathlib import Path

import numpy as np

from specklesim.errors import InputError
from specklesim.exports import csv_writer
from specklesim.figures import decibels, drawing
from specklesim.jit import Array
from specklesim.raster.reader import Raster
from specklesim.resources import require_memory
from specklesim.scattering.dipole import Sweep
from specklesim.scattering.probing import Probe

PROBE_FILES = ("s-parameters.png", "s-parameters.csv")
SWEEP_FILES = ("dipole.png", "dipole.csv", "dipole.s1p")
PORTS = {"S11": (0, 0), "S22": (1, 1), "S12": (0, 1), "S21": (1, 0)}


def read_surfaces(path: Path, spacing: float | None) -> list[tuple[str, Array, float]]:
    """A surface for each band, with the spacing given or else the file's own."""
    with Raster(path, advice="save the one that holds the heights as a file of its own") as raster:
        return _surfaces(raster, spacing)


def _surfaces(raster: Raster, spacing: float | None) -> list[tuple[str, Array, float]]:
    path = raster.path
    if spacing is None:
        pixel = raster.georef.pixel_metres(raster.width / 2, raster.height / 2)
        if pixel is None or not math.isclose(*pixel, rel_tol=1e-3):
            raise InputError(f"{path}: has no square pixel size of its own; give --spacing in metres")
        spacing = pixel[0]
    require_memory(40 * raster.box.area * raster.bands, f"{path}: a surface of this size", "crop it")
    names = [f"{path}, band {band + 1}" if raster.bands > 1 else str(path) for band in range(raster.bands)]
    return [(name, raster.read_floats(raster.box, band), spacing) for band, name in enumerate(names)]


def write_probe(result: Probe, names: list[str], title: str, folder: Path) -> None:
    """A row for each surface and angle; an ensemble adds rows named "mean", of mean power and with no phase."""
    header = ["surface", "angle", *(f"{port}_{part}" for port in PORTS for part in ("db", "re", "im"))]
    each_db, mean_db = decibels(np.abs(result.s) ** 2), decibels(result.power)
    with csv_writer(folder / PROBE_FILES[1], header) as write:
        for name, s, db in zip(names, result.s, each_db, strict=True):
            for i, angle in enumerate(result.angles):
                write(
                    [[name, angle, *(part[i][at] for at in PORTS.values() for part in (db, s.real, s.imag))]]
                )
        for angle, db in zip(result.angles, mean_db, strict=True) if len(names) > 1 else ():
            write([["mean", angle, *(part for at in PORTS.values() for part in (db[at], "", ""))]])
    order = np.argsort(result.angles)
    with drawing(folder / PROBE_FILES[0], (9, 3.6)) as figure:
        figure.suptitle(title)
        panels = figure.subplots(1, 2)
        for index, (port, (i, j)) in enumerate(PORTS.items()):
            axes, colour = panels[index // 2], f"C{index}"
            axes.plot(
                result.angles[order],
                each_db[:, order, i, j].T,
                color=colour,
                alpha=0.2 * (len(names) > 1),
                linewidth=1,
            )
            axes.plot(
                result.angles[order],
                mean_db[order, i, j],
                "x" if port == "S21" else ".-",
                color=colour,
                label=port,
            )
            axes.set(xlabel="angle of the surface, degrees", ylabel="dB")
            axes.legend()
        panels[1].set_ylim(mean_db[:, 0, 1].max() - 45, mean_db[:, 0, 1].max() + 3)


def write_sweep(sweep: Sweep, folder: Path) -> None:
    db, gigahertz = decibels(np.abs(sweep.s11) ** 2), sweep.frequencies / 1e9
    with csv_writer(folder / SWEEP_FILES[1], ["frequency", "resistance", "reactance", "S11_db"]) as write:
        write(zip(sweep.frequencies, sweep.impedance.real, sweep.impedance.imag, db, strict=True))
    (folder / SWEEP_FILES[2]).write_text(sweep.touchstone(), encoding="ascii")
    with drawing(folder / SWEEP_FILES[0], (9, 3.4)) as figure:
        left, right = figure.subplots(1, 2)
        left.plot(gigahertz, sweep.impedance.real, label="resistance")
        left.plot(gigahertz, sweep.impedance.imag, label="reactance")
        left.axhline(0, color="0.7", linewidth=0.8)
        left.set(xlabel="GHz", ylabel="Ω", title="the dipole alone")
        left.legend()
        right.plot(gigahertz, db)
        right.set(xlabel="GHz", ylabel="dB", title=f"S11 against {sweep.reference:.1f} Ω")
