"""Writing a render to a folder: choosing its sinks, and driving them on threads or on a cluster."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from specklesim.base.blocks import NEAR_AHEAD, Box, Progress, no_progress
from specklesim.base.compiler_process import compiling_on_a_second_core
from specklesim.base.input_checks import StrPath, integer
from specklesim.base.resources import require_disk
from specklesim.base.staging import make_folder, warn_if_named_like_a_file
from specklesim.errors import InputError, choose
from specklesim.output.interferogram_sink import InterferogramSink
from specklesim.output.object_list import ObjectListSink
from specklesim.output.preview import PREVIEW, PreviewSink, region_counts
from specklesim.output.recipe import RecipeSink
from specklesim.output.render_folder import RenderFolder
from specklesim.output.resuming import ChunkFolder, SavedNotes, resumable
from specklesim.output.sink import Job, Note, RenderSink, feed, format_sink
from specklesim.output.stac_item import StacSink
from specklesim.output.target_list import TargetListSink
from specklesim.output.workers import Pool, Workers
from specklesim.raster.gdal import CACHE_BYTES, flat_memory
from specklesim.raster.reading.reader import WindowLike
from specklesim.rendering.block import Block
from specklesim.rendering.renderer import Renderer
from specklesim.scene.formats import FORMATS
from specklesim.scene.loading import SceneLike, as_scene, resolved, with_keys
from specklesim.scene.saving import scene_files
from specklesim.scene.schema import Scene

#: The sinks of the files that go beside a render in any format.
SIDE_FILES: list[type[RenderSink]] = [
    TargetListSink,
    ObjectListSink,
    PreviewSink,
    RecipeSink,
    InterferogramSink,
    StacSink,
]

#: A chunk of this side is worth a task's cost, and a worker holds one with ease.
CHUNK_SIZE = 2048
_LEAST_CHUNK = 16
_MAX_CHUNK = 8192
#: Room for the preview, the recipe and the files' headers.
_SMALL_FILES = 2e6

SinkKinds = list[type[RenderSink]]


@dataclass(frozen=True)
class WrittenRender:
    """These are the files of a render, with the count of each region's pixels in it."""

    files: list[Path]
    pixels: Counter[int]


def in_format(scene: Scene, name: str | None, workers: Workers) -> Scene:
    """Return the scene with this format, or else its own. Plain GeoTIFFs become tiles on a cluster."""
    name = choose(name or scene.output.format, FORMATS, "format")
    if workers.on_cluster and name == "geotiff":
        name = "vrt"
    return with_keys(scene, "output", format=name)


def _sink_kinds(renderer: Renderer) -> SinkKinds:
    side_files = [kind for kind in SIDE_FILES if kind.applies(renderer)]
    return [format_sink(renderer.scene.output.format), *side_files]


def _for_window(kinds: SinkKinds, job: Job) -> list[RenderSink]:
    return [kind(job, job.renderer.window) for kind in kinds]


def _names(sinks: list[RenderSink]) -> list[str]:
    return [name for sink in sinks for name in sink.names()]


def _claim_folder(folder: Path, scene: Scene, sinks: list[RenderSink]) -> RenderFolder:
    """Refuse at once if an input or a file that is not ours is in the way."""
    warn_if_named_like_a_file(folder, PREVIEW)
    destination = RenderFolder(folder, scene_files(scene), [*map(format_sink, FORMATS), *SIDE_FILES])
    destination.check(name for sink in sinks for name in sink.first_files())
    return destination


def _require_disk(folder: Path, sinks: list[RenderSink], share_left: float = 1) -> None:
    rasters, *side_files = sinks
    size = share_left * rasters.disk_needed() + sum(sink.disk_needed() for sink in side_files)
    require_disk(size + _SMALL_FILES, folder, "render a window, or choose a larger disk")


def _write_chunk(kinds: SinkKinds, job: Job, chunk: Box, threads: int | None, progress: Progress) -> Note:
    """Render one chunk, and feed its blocks to its own sinks."""
    renderer = job.renderer
    ahead = NEAR_AHEAD
    cache_bytes = CACHE_BYTES
    if renderer.terrain:
        # Its blocks hold all the ground that they can see, so there is less room for what waits.
        ahead //= 2
        cache_bytes //= 2

    def computed(block: Block) -> Block:
        _ = block.region_counts  # for the preview; counted here, and not in the one thread that writes
        return block.compute(renderer.layers)

    def blocks() -> Iterator[Block]:
        done = 0
        for block in renderer.each_block(computed, chunk, threads, ahead=ahead):
            yield block
            done += block.box.area
            progress(done, chunk.area)

    with flat_memory(cache_bytes):
        return feed([kind(job, chunk) for kind in kinds], blocks())


class _Stages:
    """This shows one progress bar over rendering and then each sink's finishing."""

    def __init__(self, kinds: SinkKinds, area: int, progress: Progress) -> None:
        self._area = area
        self._total = round(area * (1 + sum(kind.finishing_work for kind in kinds)))
        self._progress = progress
        self._start = 0.0

    def next(self, work: float) -> Progress:
        """Return the `Progress` of the next stage, which takes `work` times as long as rendering does."""
        start = self._start
        self._start += work

        def advance(done: int, total: int) -> None:
            self._progress(round(self._area * (start + work * done / total)), self._total)

        return advance


def _finish(
    sinks: list[RenderSink], job: Job, notes: Iterable[tuple[Box, Note]], stages: _Stages
) -> Counter[int]:
    """Finish every sink, and return the pixels of each region."""
    counts = region_counts(notes)
    job.renderer.warn_of_unused(counts)
    with flat_memory():
        for sink in sinks:
            sink.finish(notes, stages.next(sink.finishing_work))
    job.renderer.close()  # Windows would refuse to rename a file that is open
    return counts


def write_at_once(renderer: Renderer, folder: Path, threads: int | None, progress: Progress) -> WrittenRender:
    """Write the window as one chunk. Threads render its blocks, and this one writes them."""
    kinds = _sink_kinds(renderer)
    job = Job(renderer, folder, side=None, threads=threads)
    sinks = _for_window(kinds, job)
    destination = _claim_folder(folder, renderer.scene, sinks)
    _require_disk(folder, sinks)
    stages = _Stages(kinds, renderer.window.area, progress)
    with flat_memory(), destination.staged() as stage:
        renderer.regions.check_early(renderer.needed)
        job.folder = stage
        for sink in sinks:
            sink.prepare()
        note = _write_chunk(kinds, job, renderer.window, threads, stages.next(1))
        counts = _finish(sinks, job, [(renderer.window, note)], stages)
    return WrittenRender([folder / name for name in _names(sinks)], counts)


@dataclass(frozen=True)
class _ChunkTask:
    """This is the task that a thread or a Dask worker runs for each chunk."""

    kinds: SinkKinds
    job: Job
    hidden: ChunkFolder

    def __call__(self, chunk: Box) -> int:
        # Its files are closed after each chunk, since a worker keeps this object long after the work is done.
        with self.job.renderer:
            note = _write_chunk(self.kinds, self.job, chunk, threads=1, progress=no_progress)
        self.hidden.save_note(self.job.chunk_name(chunk), note)
        return chunk.area


def _area_done(job: Job, finished: set[str]) -> int:
    if not finished:
        return 0  # without going through what may be millions of chunks
    return sum(chunk.area for chunk in job.chunks() if job.chunk_name(chunk) in finished)


def write_in_chunks(
    renderer: Renderer, folder: Path, run: Pool, chunk_size: int, progress: Progress
) -> WrittenRender:
    """Have the pool `run` render whole chunks and write them. Those of an interrupted run are kept."""
    side = integer(chunk_size, _LEAST_CHUNK, _MAX_CHUNK, "the chunk size")
    area = renderer.window.area
    kinds = _sink_kinds(renderer)
    hidden = ChunkFolder(folder, renderer.scene, side)
    if kinds[0].holds_chunks and not hidden.is_prepared:  # an interrupted render keeps the chunks that it has
        side = renderer.chunk_side(side)
        hidden = ChunkFolder(folder, renderer.scene, side)
    job = Job(renderer, hidden.files, side)
    sinks = _for_window(kinds, job)
    destination = _claim_folder(folder, renderer.scene, sinks)
    _require_disk(folder, sinks, share_left=1 - _area_done(job, hidden.finished()) / area)
    make_folder(folder)
    stages = _Stages(kinds, area, progress)
    with resumable(folder), hidden.claimed():
        job.is_resumed = hidden.is_prepared
        for sink in sinks:
            sink.prepare()
        hidden.mark_prepared()

        finished = hidden.finished()
        missing = (chunk for chunk in job.chunks() if job.chunk_name(chunk) not in finished)
        done = _area_done(job, finished)
        advance = stages.next(1)
        for pixels in run(_ChunkTask(kinds, job, hidden), missing):
            done += pixels
            advance(done, area)

        counts = _finish(sinks, job, SavedNotes(hidden, job), stages)
        hidden.keep_only(_names(sinks))
        with destination.staged(ready=hidden.files):
            pass
    return WrittenRender([folder / name for name in _names(sinks)], counts)


def write_files(
    renderer: Renderer, folder: Path, workers: Workers, chunk_size: int, progress: Progress
) -> WrittenRender:
    """Write a render in its scene's format."""
    name = renderer.scene.output.format
    if format_sink(name).in_chunks:
        with workers.pool() as run:
            return write_in_chunks(renderer, folder, run, chunk_size, progress)
    if workers.on_cluster:
        raise InputError(f'workers cannot share one {name} file; use the format "vrt" or "zarr"')
    return write_at_once(renderer, folder, workers.threads, progress)


def write_render(
    scene: SceneLike,
    folder: StrPath,
    window: WindowLike | None = None,
    seed: int | None = None,
    speckle_seed: int | None = None,
    threads: int | None = None,
    *,
    format: str | None = None,
    chunk_size: int = CHUNK_SIZE,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[Path]:
    """Stream a render into `folder` in flat memory, as `specklesim render` does.

    Parameters
    ----------
    scene
        A scene, or the path of a scene file.
    folder
        It is made if need be. An earlier render there is replaced only once the new one is whole.
    window, seed, speckle_seed, threads
        As for `render`.
    format
        "geotiff", "cog", "polsarpro", "safe", "vrt" or "zarr", in place of the scene's. The last two are written in
        chunks, and resume after an interruption.
    chunk_size
        The side of a VRT's tile or of a Zarr chunk. A Zarr chunk of many dates is made smaller, to fit in memory.
    workers, scheduler
        Use a local Dask cluster of so many processes, or the one whose scheduler has this address. There
        "geotiff" becomes "vrt". These and "zarr" need the extra ``specklesim[dask]``.

    Returns
    -------
    list of pathlib.Path
        The files and folders that were written.

    Examples
    --------
    >>> import specklesim
    >>> scene = specklesim.Scene(grid={"width": 64, "height": 64}, regions={"sea": {"mean_db": -15}})
    >>> [path.name for path in specklesim.write_render(scene, "sea", format="cog")]
    ['observed.tif', 'sigma.tif', 'labels.tif', 'preview.png', 'recipe.toml']
    """
    who = Workers(threads, workers, scheduler)
    chosen = in_format(resolved(as_scene(scene), window, seed, speckle_seed), format, who)
    with compiling_on_a_second_core(threads), Renderer(chosen) as renderer:
        return write_files(renderer, Path(folder), who, chunk_size, no_progress).files
