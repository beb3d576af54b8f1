"""Writing a training set to disk, so that it can stop at any moment and resume."""

import json
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.blocks import Progress
from specklesim.datasets.patches import Patches
from specklesim.datasets.stores import (
    add_array,
    clear_partial_files,
    label_type_and_fill,
    open_array,
    resumable,
    whole_file,
)
from specklesim.datasets.windows import SPLITS, split_of
from specklesim.datasets.workers import Pool, extra
from specklesim.errors import InputError, SpecklesimError, choose
from specklesim.exports import csv_writer, to_json
from specklesim.figures import decibels, display_range, drawing, show
from specklesim.jit import Array
from specklesim.locks import Claim, locked
from specklesim.raster.geotiff import Layout, write_geotiff
from specklesim.raster.reader import Raster, flat_memory
from specklesim.resources import require_disk
from specklesim.scene.grid import Grid
from specklesim.scene.inputs import first_fingerprint, scene_fingerprint
from specklesim.scene.rendering import Renderer
from specklesim.scene.saving import scene_keys
from specklesim.scene.schema import source_name, variants
from specklesim.scene.writing import layouts
from specklesim.speckle.quantities import to_intensity
from specklesim.staging import MARK, make_folder, refuse_overwriting, staged, warn_if_named_like_a_file
from specklesim.version import __version__

FORMATS = ("geotiff", "zarr")
_STORE, _INDEX, _MANIFEST, _SHEET = "dataset.zarr", "dataset.json", "manifest.csv", "contact-sheet.png"
_BATCH_PIXELS = 2**21
#: Apart from the folder's own lock, which `staged` takes while this one is held.
_LOCK = ".specklesim-dataset-lock"
#: So many samples of an earlier release's dataset are made again, to see that this release agrees.
_RECHECKED = 20


def _layouts(renderer: Renderer, sample: dict[str, Any]) -> dict[str, Layout]:
    own = layouts(renderer)
    own["observed2"] = own["observed"]
    own.setdefault("expected", replace(own["sigma"], descriptions=("the expected intensity",)))
    own["labels"] = replace(own["labels"], dtype=sample["labels"].dtype)
    return {name: own[name] for name in sample if name != "params"}


class SampleWriter:
    """The job that workers run: write those samples of a batch that are not there yet."""

    def __init__(self, patches: Patches, folder: Path, as_zarr: bool, rasters: dict[str, Layout]) -> None:
        self._patches, self._folder, self._as_zarr = patches, folder.absolute(), as_zarr
        self._axes = {name: 2 + (len(layout.descriptions) > 1) for name, layout in rasters.items()}

    def path(self, index: int, name: str) -> Path:
        if self._as_zarr:
            return self._folder.joinpath(_STORE, name, "c", str(index), *"0" * self._axes[name])
        return self._folder / split_of(index) / f"{index:08d}-{name}.tif"

    def stored(self, index: int) -> Array:
        """The observed image of a sample that is there."""
        if self._as_zarr:
            return open_array(self._folder / _STORE, "observed")[index]
        with Raster(self.path(index, "observed")) as raster:
            return raster.read(raster.box)[0]

    def __call__(self, batch: range) -> int:
        try:
            return self._write(batch)
        finally:
            self._patches.close()

    def _write(self, batch: range) -> int:
        missing = [
            index for index in batch if not all(self.path(index, name).exists() for name in self._axes)
        ]
        if self._as_zarr and missing:
            samples = [self._patches[index] for index in missing]
            for name in self._axes:
                open_array(self._folder / _STORE, name).oindex[missing] = np.array(
                    [each[name] for each in samples]
                )
            return len(batch)
        with flat_memory():
            for index in missing:
                sample, renderer = self._patches._render(index)
                for name, layout in _layouts(renderer, sample).items():
                    with whole_file(self.path(index, name)) as path:
                        write_geotiff(path, replace(layout, palette={}), sample[name])
        return len(batch)


def _agrees_with_stored(patches: Patches, job: SampleWriter, count: int) -> bool:
    for index in range(min(count, _RECHECKED, len(patches))):
        if job.path(index, "observed").exists():
            stored, fresh = job.stored(index).ravel(), patches[index]["observed"].ravel()
            # The promise is 1e-4 of intensity. In dB, or in a complex part, that is no share of the value.
            slack = 1e-3 * np.nanmedian(np.abs(fresh)) if np.isfinite(fresh).any() else 0
            if stored.shape != fresh.shape or not np.allclose(
                stored, fresh, rtol=1e-3, atol=slack, equal_nan=True
            ):
                return False
    return True


def _claim(patches: Patches, folder: Path, kind: str, job: SampleWriter) -> None:
    """Record what the folder holds, or refuse to mix this dataset into another."""
    scene = patches._scene
    settings = {
        "size": patches._size,
        "seed": patches._seed,
        "format": kind,
        "second_draw": patches._second_draw,
    }
    identity = scene_fingerprint(scene, settings)
    if (folder / _INDEX).exists():
        try:
            earlier = json.loads((folder / _INDEX).read_bytes())
            first_release = earlier["software"] == f"{MARK} 0.1.0"
            same = earlier["fingerprint"] == (
                first_fingerprint(scene, settings) if first_release else identity
            )
            count = int(earlier["count"])
        except (ValueError, KeyError, TypeError):
            first_release, same, count = False, False, 0
        if same and first_release and not _agrees_with_stored(patches, job, count):
            raise InputError(
                f"{folder} was written by release 0.1.0, and its samples differ from this release's: that one misread "
                "an input, or a file beside one has changed. They are not mixed; choose another folder"
            )
        if not same:
            raise InputError(
                f"{folder} holds a dataset of another scene, size, seed or format; choose another folder, or remove it"
            )
        if count > len(patches):
            raise InputError(
                f"{folder} holds {count:,} samples already; a dataset can grow, but for fewer choose another folder"
            )
    else:
        refuse_overwriting(
            [folder / name for name in (_STORE, _MANIFEST, _SHEET, *SPLITS)], [], lambda _: False
        )
    ranges = {
        each.name: {each.kind: each.values, **({"unit": each.unit} if each.unit else {})}
        for each in (scene._template.ranges if scene._template else ())
    }
    index = {
        "software": f"{MARK} {__version__}",
        "version": 1,
        "fingerprint": identity,
        "count": len(patches),
        **settings,
    }
    with whole_file(folder / _INDEX) as path:
        path.write_text(
            to_json(index | {"ranges": ranges, "scene": scene_keys(scene, lambda path: path.name)}),
            encoding="utf-8",
        )


def _manifest_rows(patches: Patches) -> Iterator[list[Any]]:
    for index in range(len(patches)):
        scene, params, _ = patches._plan(index)
        drawn = [
            json.dumps(each, default=str) if isinstance(each, dict | list) else each
            for each in params.values()
        ]
        yield [index, split_of(index), scene.seed, scene.speckle.seed, *scene.output.window[:2], *drawn]


def _draw_sheet(patches: Patches, path: Path) -> None:
    step, count = patches._size // 384 + 1, min(len(patches), 16)
    rows = -(-count // 4)
    pairs = []
    for index in range(count):
        sample, quantity = patches[index], patches.scene(index).output.quantity
        observed = to_intensity(
            sample["observed"].reshape(-1, *sample["sigma"].shape)[0], quantity, "the sample"
        )
        pairs.append([decibels(each[::step, ::step]) for each in (observed, sample["sigma"])])
    limits = display_range(np.array(pairs)[:, 0])
    with drawing(path, (14, 1.85 * rows), layout=None) as figure:  # a layout engine is slow on 32 panels
        edges = {
            "left": 0.005,
            "right": 0.93,
            "bottom": 0.05 / rows,
            "top": 1 - 0.13 / rows,
            "wspace": 0.04,
            "hspace": 0.16,
        }
        panels = figure.subplots(rows, 8, squeeze=False, gridspec_kw=edges)
        for axes, (index, which) in zip(panels.flat, np.ndindex(4 * rows, 2), strict=True):
            if index < count:
                shown = show(
                    axes, pairs[index][which], "its σ" if which else f"{index}, {split_of(index)}", limits
                )
            else:
                axes.axis("off")
        figure.colorbar(shown, cax=figure.add_axes((0.94, 0.1, 0.01, 0.8)), label="dB")


def _prepare_store(patches: Patches, store: Path, first: dict[str, Any], rasters: dict[str, Layout]) -> None:
    choices = variants(patches._scene)
    for name, layout in rasters.items():
        dtype, fill = layout.dtype, np.nan
        if name == "labels":
            areas = [patches._area_of(each) for each in choices]
            parts = {
                (id(area), repr(each.shapes)): (Grid(each, area.grid.file), area.ground)
                for each, area in zip(choices, areas, strict=True)
            }
            dtype, fill = label_type_and_fill(list(parts.values()))
        sides = dict(zip(("date", "y", "x")[-first[name].ndim :], first[name].shape, strict=True))
        tags = {"quantity": layout.tags["quantity"]}
        add_array(store, name, {"sample": len(patches), **sides}, (1, *sides.values()), dtype, fill, tags)


def _require_one_shape(patches: Patches) -> None:
    choices = variants(patches._scene)
    if len({(each.speckle.dates, each.output.quantity) for each in choices}) > 1:
        raise InputError(
            f"{source_name(patches._scene)}: its choices differ in speckle.dates or output.quantity, so their samples "
            "fit no one array; make them agree, or use --format geotiff"
        )


def _write_index_files(patches: Patches, folder: Path, params: list[str]) -> None:
    with staged(folder) as stage:
        _draw_sheet(patches, stage / _SHEET)
        with csv_writer(
            stage / _MANIFEST, ["index", "split", "seed", "speckle_seed", "col", "row", *params]
        ) as write:
            write(_manifest_rows(patches))


def write_dataset(patches: Patches, folder: Path, kind: str, run: Pool, progress: Progress) -> None:
    """The manifest is written last, so a folder that has one is whole."""
    kind, count = choose(kind, FORMATS, "format"), len(patches)
    if not count:
        raise InputError("count must be at least 1")
    if kind == "zarr":
        extra("zarr")
        _require_one_shape(patches)
    first, renderer = patches._render(0)
    rasters = _layouts(renderer, first)
    job = SampleWriter(patches, folder, kind == "zarr", rasters)
    step = int(np.clip(_BATCH_PIXELS // patches._size**2, 1, 64))
    if not (folder / _INDEX).exists():
        size = count * sum(max(each.size, 4096) for each in rasters.values())
        require_disk(size, folder, "write fewer samples, or use Patches")
    warn_if_named_like_a_file(folder, _MANIFEST)
    make_folder(folder)
    with resumable(folder), closing(patches), locked(folder, wait=False, name=_LOCK) as claim:
        if claim is Claim.BUSY:
            raise SpecklesimError(f"{folder}: another job is writing a dataset here; wait for it to end")
        _claim(patches, folder, kind, job)
        (folder / _MANIFEST).unlink(missing_ok=True)
        if kind == "zarr":
            _prepare_store(patches, folder / _STORE, first, rasters)
        else:
            for split in SPLITS:
                (folder / split).mkdir(exist_ok=True)
        done = 0
        for size in run(job, (range(start, min(start + step, count)) for start in range(0, count, step))):
            progress(done := done + size, count)
        for name in (_STORE, *SPLITS):
            clear_partial_files(folder / name)
        _write_index_files(patches, folder, list(first["params"]))
