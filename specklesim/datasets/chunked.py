"""A render in chunks that workers write themselves: GeoTIFF tiles under VRTs, or one Zarr store.

Chunks gather in a hidden folder named after the scene's fingerprint. It outlives an interruption,
so that the same command resumes, and moves into place only when it is whole.
"""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from specklesim.blocks import Box, Progress
from specklesim.datasets.lazy import Remote, attributes, coordinates, sizes
from specklesim.datasets.stores import (
    add_array,
    clear_partial_files,
    label_type_and_fill,
    marked_folder,
    open_array,
    resumable,
    whole_file,
)
from specklesim.datasets.workers import Pool, extra
from specklesim.errors import InputError, SpecklesimError
from specklesim.exports import csv_writer
from specklesim.locks import Claim, locked
from specklesim.raster.geotiff import geotiff_writer
from specklesim.raster.reader import flat_memory
from specklesim.raster.vrt import write_vrt
from specklesim.resources import require_disk
from specklesim.scene.inputs import scene_fingerprint
from specklesim.scene.preview import Preview
from specklesim.scene.recipe import Recipe
from specklesim.scene.rendering import Renderer
from specklesim.scene.schema import Scene
from specklesim.scene.targets import in_order
from specklesim.scene.writing import (
    TARGET_COLUMNS,
    Written,
    claim_folder,
    disk_needed,
    layouts,
    target_rows,
)
from specklesim.settings import whole
from specklesim.staging import MARK, make_folder, move_in
from specklesim.swapping import is_plain_folder
from specklesim.version import __version__

_PREFIX = ".specklesim-chunks-"
_STORE = "render.zarr"


def _name(box: Box) -> str:
    return f"{box.row}_{box.col}"


def _recipe(renderer: Renderer) -> Recipe:
    return Recipe(renderer, layouts(renderer)["labels"], labels_written=False)


class ChunkWriter(Remote):
    """The job that workers run. A box is a chunk to write; None stands for the recipe and its inputs."""

    def __init__(self, scene: Scene, work: Path) -> None:
        super().__init__(scene)
        self.files, self.notes = work / "files", work / "notes"

    def __call__(self, box: Box | None) -> int:
        if box is None:
            with self.renderer as renderer:
                _recipe(renderer).write(self.files)
            return 0
        renderer, as_zarr = self.renderer, self.scene.output.format == "zarr"
        preview, targets, rasters = Preview(renderer), [], layouts(renderer)
        arrays = {
            name: np.empty((len(each.descriptions), *box.shape), each.dtype)
            for name, each in rasters.items()
            if as_zarr
        }
        with flat_memory(), ExitStack() as stack:
            writers = {}
            for name in () if as_zarr else rasters:
                layout = replace(
                    rasters[name], shape=box.shape, georef=renderer.georef.moved(box.col, box.row)
                )
                path = stack.enter_context(whole_file(self.files / f"{name}-tiles" / f"{_name(box)}.tif"))
                writers[name] = stack.enter_context(geotiff_writer(path, layout))
            for block in self.blocks(box):
                part = block.box.relative_to(renderer.window)
                for name, write in writers.items():
                    write(part.relative_to(box), block.layers[name])
                for name, array in arrays.items():
                    array[:, *part.within(box)] = block.layers[name]
                preview.add(block)
                targets.append(block.targets)
        for name, array in arrays.items():
            open_array(self.files / _STORE, name)[..., *box.within(Box(0, 0, 0, 0))] = (
                array if len(array) > 1 else array[0]
            )
        # The note is written last, so it says that the chunk is whole.
        with whole_file(self.notes / f"{_name(box)}.npz") as path, path.open("wb") as file:
            np.savez(file, targets=in_order(targets), **preview.part(box))
        return box.area


def _prepare(renderer: Renderer, job: ChunkWriter, side: int) -> None:
    job.notes.mkdir(parents=True, exist_ok=True)
    if renderer.scene.output.format == "zarr":
        _prepare_store(renderer, job.files / _STORE, side, resuming=(job.notes / "ready").exists())
    else:
        for name in renderer.layers:
            marked_folder(job.files / f"{name}-tiles")
    (job.notes / "ready").touch()


def _prepare_store(renderer: Renderer, store: Path, side: int, resuming: bool) -> None:
    extra("zarr")
    if not resuming:
        frame = extra("xarray").Dataset(
            coords=coordinates(renderer), attrs={"software": f"{MARK} {__version__}"}
        )
        # A coordinate has no gaps, and some releases of xarray cannot open a store that says it may.
        encoding = {axis: {"_FillValue": None} for axis in frame.dims}
        frame.to_zarr(store, mode="w", consolidated=False, encoding=encoding)
    for name, layout in layouts(renderer).items():
        dtype, fill = layout.dtype, np.nan
        if name == "labels":
            dtype, fill = label_type_and_fill([(renderer.grid, renderer.window)])
        chunks = [*list(sizes(layout).values())[:-2], *(min(side, each) for each in layout.shape)]
        add_array(
            store,
            name,
            sizes(layout),
            chunks,
            dtype,
            fill,
            attributes(layout) | {"coordinates": "spatial_ref"},
        )


def _can_resume(work: Path) -> bool:
    """A folder that was found may be anyone's, and a link in it would lead our writes elsewhere."""
    return is_plain_folder(work / "files") and not any(path.is_symlink() for path in work.rglob("*"))


def _empty(work: Path) -> None:
    for path in (work / "notes", work / "files"):  # the notes go first, as they vouch for the files
        if is_plain_folder(path):
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


@contextmanager
def _claimed(work: Path) -> Iterator[None]:
    """Hold the hidden folder for this job, and clear those of other scenes whose jobs are dead."""
    with ExitStack() as stack:
        with locked(work.parent, wait=True):
            for other in filter(is_plain_folder, set(work.parent.glob(f"{_PREFIX}*")) - {work}):
                with suppress(OSError):
                    with locked(other, wait=False) as claim:
                        dead = claim is Claim.HELD
                    if dead:
                        shutil.rmtree(other)
            if not is_plain_folder(work):
                work.unlink(missing_ok=True)
                work.mkdir()
            if stack.enter_context(locked(work, wait=False)) is Claim.BUSY:
                raise SpecklesimError(
                    f"{work.parent}: another job is rendering this scene here; wait for it to end"
                )
        if not _can_resume(work):
            _empty(work)
        yield
        _empty(work)
    with suppress(OSError):
        work.rmdir()


def _finish(renderer: Renderer, job: ChunkWriter, side: int) -> Preview:
    """Write what speaks of all the chunks: the preview, the list of targets and the VRTs."""
    everything, preview = renderer.window.relative_to(renderer.window), Preview(renderer)
    with ExitStack() as stack:
        listed = renderer.sensor.has_targets
        write_rows = (
            stack.enter_context(csv_writer(job.files / "targets.csv", TARGET_COLUMNS)) if listed else list
        )
        for box in everything.blocks(side, side):
            with np.load(job.notes / f"{_name(box)}.npz") as note:
                preview.add_part(box, note)
                write_rows(target_rows(renderer, note["targets"]))
    preview.save(job.files / "preview.png")
    for name, layout in layouts(renderer).items() if renderer.scene.output.format == "vrt" else ():
        tiles = ((box, f"{name}-tiles/{_name(box)}.tif") for box in everything.blocks(side, side))
        write_vrt(job.files / f"{name}.vrt", layout, tiles)
    clear_partial_files(job.files)
    renderer.warn_of_unused(preview.counts)
    return preview


def _finished(job: ChunkWriter) -> set[str]:
    return {path.stem for path in job.notes.glob("*.npz")}


def _keep_only(files: Path, names: list[str]) -> None:
    """Anything else would replace a file in the output folder that we never claimed."""
    for path in files.iterdir():
        if path.name in names:
            continue
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def write_chunks(renderer: Renderer, folder: Path, run: Pool, chunk_size: int, progress: Progress) -> Written:
    scene, rasters, side = renderer.scene, layouts(renderer), whole(chunk_size, 16, 8192, "the chunk size")
    if scene.output.format not in ("vrt", "zarr"):
        raise InputError(
            f'workers cannot share one {scene.output.format} file; use the format "vrt" or "zarr"'
        )
    names = (
        [_STORE]
        if scene.output.format == "zarr"
        else [f"{name}{end}" for name in rasters for end in (".vrt", "-tiles")]
    )
    recipe = _recipe(renderer)
    names += [*["targets.csv"] * renderer.sensor.has_targets, "preview.png", *recipe.names]
    obsolete = claim_folder(renderer, folder, names)
    work = folder.absolute() / f"{_PREFIX}{scene_fingerprint(scene, side)}"
    job, everything = ChunkWriter(scene, work), renderer.window.relative_to(renderer.window)

    def area_done() -> int:
        finished = _finished(job)
        return (
            sum(box.area for box in everything.blocks(side, side) if _name(box) in finished)
            if finished
            else 0
        )

    share_left = 1 - area_done() / everything.area
    require_disk(
        disk_needed(rasters) * share_left + recipe.size, folder, "render a window, or choose a larger disk"
    )
    make_folder(folder)
    with resumable(folder), _claimed(work):
        finished, done = _finished(job), area_done()
        _prepare(renderer, job, side)
        for area in run(job, (box for box in everything.blocks(side, side) if _name(box) not in finished)):
            progress(done := done + area, everything.area)
        list(run(job, [None]))
        preview = _finish(renderer, job, side)
        _keep_only(job.files, names)
        move_in(job.files, folder, obsolete)
    return Written([folder / name for name in names], preview.counts)
