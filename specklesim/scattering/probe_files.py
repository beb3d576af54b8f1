"""The files of `probe`: the surfaces that it reads, and the tables and plots that it writes."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from specklesim.base.figures import decibels, drawing
from specklesim.base.resources import require_memory
from specklesim.base.text import csv_writer
from specklesim.errors import InputError
from specklesim.raster.reading.reader import Raster
from specklesim.scattering.dipole import Sweep
from specklesim.scattering.probing import Probe, Surface

PROBE_FILES = ("s-parameters.png", "s-parameters.csv")
SWEEP_FILES = ("dipole.png", "dipole.csv", "dipole.s1p")
PORTS = {"S11": (0, 0), "S22": (1, 1), "S12": (0, 1), "S21": (1, 0)}


def read_surfaces(path: Path, spacing: float | None) -> list[Surface]:
    """Read a surface from each band, with the spacing given or else the file's own."""
    with Raster(path, advice="save the one that holds the heights as a file of its own") as raster:
        return _surfaces(raster, spacing)


def _surfaces(raster: Raster, spacing: float | None) -> list[Surface]:
    path = raster.path
    if spacing is None:
        pixel = raster.georef.pixel_metres(raster.width / 2, raster.height / 2)
        if pixel is None or not math.isclose(*pixel, rel_tol=1e-3):
            raise InputError(f"{path}: has no square pixel size of its own; give --spacing in metres")
        spacing = pixel[0]
    require_memory(40 * raster.box.area * raster.bands, f"{path}: a surface of this size", "crop it")
    names = [f"{path}, band {band + 1}" if raster.bands > 1 else str(path) for band in range(raster.bands)]
    return [Surface(name, raster.read_floats(raster.box, band), spacing) for band, name in enumerate(names)]


def _rows(result: Probe, names: list[str]) -> Iterator[list[object]]:
    """Yield a row for each surface and angle. An ensemble adds rows named "mean", of mean power and with no phase."""
    for name, of_surface in zip(names, result.s, strict=True):
        for angle, s, db in zip(result.angles, of_surface, decibels(np.abs(of_surface) ** 2), strict=True):
            row: list[object] = [name, angle]
            for at in PORTS.values():
                row += [db[at], s.real[at], s.imag[at]]
            yield row
    if len(names) == 1:
        return
    for angle, db in zip(result.angles, decibels(result.power), strict=True):
        row = ["mean", angle]
        for at in PORTS.values():
            row += [db[at], "", ""]
        yield row


def _draw_probe(result: Probe, title: str, path: Path) -> None:
    order = np.argsort(result.angles)
    angles = result.angles[order]
    each_db = decibels(np.abs(result.s[:, order]) ** 2)
    mean_db = decibels(result.power[order])
    with drawing(path, (9, 3.6)) as figure:
        figure.suptitle(title)
        reflected, crossed = figure.subplots(1, 2)
        for index, (port, (i, j)) in enumerate(PORTS.items()):
            axes = reflected if i == j else crossed
            colour = f"C{index}"
            if len(result.s) > 1:
                axes.plot(angles, each_db[:, :, i, j].T, color=colour, alpha=0.2, linewidth=1)
            style = "x" if port == "S21" else ".-"  # it lies on S12
            axes.plot(angles, mean_db[:, i, j], style, color=colour, label=port)
            axes.set(xlabel="angle of the surface, degrees", ylabel="dB")
            axes.legend()
        # The nulls have no floor, and would squeeze the rest.
        highest = mean_db[:, 0, 1].max()
        crossed.set_ylim(highest - 45, highest + 3)


def write_probe(result: Probe, names: list[str], title: str, folder: Path) -> None:
    """Write the table and the plot of a probe's result. `names` are those of the surfaces."""
    picture, table = PROBE_FILES
    header = ["surface", "angle", *(f"{port}_{part}" for port in PORTS for part in ("db", "re", "im"))]
    with csv_writer(folder / table, header) as write:
        write(_rows(result, names))
    _draw_probe(result, title, folder / picture)


def write_sweep(sweep: Sweep, folder: Path) -> None:
    picture, table, touchstone = SWEEP_FILES
    db = decibels(np.abs(sweep.s11) ** 2)
    gigahertz = sweep.frequencies / 1e9
    with csv_writer(folder / table, ["frequency", "resistance", "reactance", "S11_db"]) as write:
        write(zip(sweep.frequencies, sweep.impedance.real, sweep.impedance.imag, db, strict=True))
    (folder / touchstone).write_text(sweep.touchstone(), encoding="ascii")
    with drawing(folder / picture, (9, 3.4)) as figure:
        left, right = figure.subplots(1, 2)
        left.plot(gigahertz, sweep.impedance.real, label="resistance")
        left.plot(gigahertz, sweep.impedance.imag, label="reactance")
        left.axhline(0, color="0.7", linewidth=0.8)
        left.set(xlabel="GHz", ylabel="Ω", title="the dipole alone")
        left.legend()
        right.plot(gigahertz, db)
        right.set(xlabel="GHz", ylabel="dB", title=f"S11 against {sweep.reference:.1f} Ω")
