"""Writing a training set to a folder, so that it can stop at any moment and resume.

The folder's dataset.json says what it holds, so that no other dataset is mixed into it.
"""

import json
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from specklesim.base.blocks import Progress
from specklesim.base.resources import require_disk
from specklesim.base.staging import MARK, Destination, make_folder, warn_if_named_like_a_file
from specklesim.base.text import csv_writer, to_json
from specklesim.base.unfinished_work import LockStatus, locked
from specklesim.datasets.detection_formats import CocoSamples, YoloSamples, checked_stretch
from specklesim.datasets.patches import check_count
from specklesim.datasets.sample_sinks import (
    GeoTiffSamples,
    SampleSink,
    Stretch,
    ZarrSamples,
    draw_contact_sheet,
)
from specklesim.datasets.sampler import Sampler
from specklesim.datasets.splits import CYCLE, split_of
from specklesim.errors import InputError, SpecklesimError, choose, warn
from specklesim.ground.targets import further_fields, has_targets
from specklesim.output.object_list import OBJECT_LIST, Json, feature_writer, object_features
from specklesim.output.resuming import clear_partial_files, resumable
from specklesim.output.sink import feed
from specklesim.output.target_list import COLUMNS, TARGET_LIST, target_rows
from specklesim.output.workers import Pool
from specklesim.scene.loading import variants
from specklesim.scene.saving import release_0_1_fingerprint, scene_files, scene_fingerprint, scene_keys
from specklesim.scene.schema import ranges_of, source_name
from specklesim.version import __version__

DATASET_FORMATS: dict[str, type[SampleSink]] = {
    "geotiff": GeoTiffSamples,
    "zarr": ZarrSamples,
    "coco": CocoSamples,
    "yolo": YoloSamples,
}

INDEX = "dataset.json"
#: So many samples of an earlier release's dataset are made again, to see that this release agrees.
_RECHECKED = 20
#: The promise is 1e-4 of intensity. In dB, or in a complex part, that is no share of the value, so allow more.
_SAME = 1e-3


def _settings(sampler: Sampler, kind: str, stretch: Stretch | None) -> dict[str, Any]:
    settings = {
        "size": sampler.size,
        "seed": sampler.seed,
        "format": kind,
        "second_draw": sampler.second_draw,
    }
    return {**settings, "stretch_db": stretch} if stretch else settings


def _agrees_with_stored(sampler: Sampler, sink: SampleSink, count: int) -> bool:
    for index in range(min(count, _RECHECKED)):
        if not sink.path(index, "observed").exists():
            continue
        stored = sink.read(index, "observed").ravel()
        fresh = sampler.render(index).arrays["observed"].ravel()
        if stored.shape != fresh.shape:
            return False
        if np.isfinite(fresh).any():
            typical = np.nanmedian(np.abs(fresh))
        else:
            typical = 0
        if not np.allclose(stored, fresh, rtol=_SAME, atol=_SAME * typical, equal_nan=True):
            return False
    return True


def require_same_dataset(folder: Path, sampler: Sampler, kind: str, count: int, sink: SampleSink) -> None:
    """Refuse a folder whose index is that of other samples, or of more than `count`."""
    another = InputError(
        f"{folder} holds a dataset of another scene, size, seed, format or stretch; choose another folder, or remove it"
    )
    try:
        earlier = json.loads((folder / INDEX).read_bytes())
        is_first_release = earlier["software"] == f"{MARK} 0.1.0"
        earlier_fingerprint = earlier["fingerprint"]
        earlier_count = int(earlier["count"])
    except (ValueError, KeyError, TypeError):
        raise another from None
    if is_first_release:
        fingerprint = release_0_1_fingerprint
    else:
        fingerprint = scene_fingerprint
    if earlier_fingerprint != fingerprint(sampler.scene, _settings(sampler, kind, sink.stretch)):
        raise another
    if is_first_release and not _agrees_with_stored(sampler, sink, min(count, earlier_count)):
        raise InputError(
            f"{folder} was written by release 0.1.0, and its samples differ from this release's: that one misread "
            "an input, or a file beside one has changed. They are not mixed; choose another folder"
        )
    if earlier_count > count:
        raise InputError(
            f"{folder} holds {earlier_count:,} samples already; a dataset can grow, but for fewer choose another folder"
        )


def write_index(folder: Path, sampler: Sampler, kind: str, count: int, stretch: Stretch | None) -> None:
    ranges: dict[str, dict[str, Any]] = {}
    for each in ranges_of(sampler.scene):
        ranges[each.name] = {each.kind: each.values}
        if each.unit:
            ranges[each.name]["unit"] = each.unit
        if each.link:
            ranges[each.name][each.link.operation] = each.link.key
    settings = _settings(sampler, kind, stretch)
    index = {
        "software": f"{MARK} {__version__}",
        "version": 1,
        "fingerprint": scene_fingerprint(sampler.scene, settings),
        "count": count,
        **settings,
        "ranges": ranges,
        "scene": scene_keys(sampler.scene, lambda path: path.name),
    }
    (folder / INDEX).write_text(to_json(index), encoding="utf-8")


_MANIFEST = "manifest.csv"
_SHEET = "contact-sheet.png"
#: A task of so many pixels is worth its cost. One of more samples than this would leave workers idle at the end.
_BATCH_PIXELS = 2**21
_MAX_BATCH = 64
#: The least room that a file takes on a disk.
_DISK_BLOCK = 4096
#: Apart from the folder's own lock, which `staged` takes while this one is held.
_LOCK = ".specklesim-dataset-lock"


@dataclass(frozen=True)
class _BatchTask:
    """This task, which a thread or a Dask worker runs, writes those samples of a batch that are not there yet."""

    sampler: Sampler
    kind: type[SampleSink]
    folder: Path
    ranks: dict[str, int]
    stretch: Stretch | None

    def sink(self) -> SampleSink:
        return self.kind(self.folder, self.ranks, self.stretch)

    def __call__(self, batch: range) -> int:
        sink = self.sink()
        missing = [index for index in batch if not sink.has(index)]
        with closing(self.sampler):
            feed([sink], map(self.sampler.render, missing))
        return len(batch)


def _batches(count: int, size: int) -> Iterator[range]:
    step = int(np.clip(_BATCH_PIXELS // size**2, 1, _MAX_BATCH))
    for start in range(0, count, step):
        yield range(start, min(start + step, count))


def _manifest_rows(sampler: Sampler, count: int) -> Iterator[list[object]]:
    for index in range(count):
        plan = sampler.plan(index)
        scene = plan.scene
        row = [
            index,
            split_of(index),
            scene.seed,
            scene.speckle.seed,
            scene.output.window.col,
            scene.output.window.row,
        ]
        for value in plan.params.values():
            row.append(json.dumps(value, default=str) if isinstance(value, dict | list) else value)
        yield row


class _Listed(NamedTuple):
    """This is what one sample adds to the lists of targets and of objects, and to its format's own summaries."""

    targets: list[dict[str, object]]
    features: list[Json]
    labels: list[Json]


def _listed(sampler: Sampler, kind: type[SampleSink], batch: range) -> tuple[range, list[_Listed]]:
    samples = []
    with closing(sampler):
        for index in batch:
            renderer, targets, objects = sampler.listed(index)
            sample = {"index": index, "split": split_of(index)}
            columns = [*COLUMNS, *further_fields(renderer.scene)]
            rows = [sample | dict(zip(columns, row, strict=True)) for row in target_rows(renderer, targets)]
            features = [
                each | {"properties": sample | each["properties"]}
                for each in object_features(renderer, objects.table())
            ]
            samples.append(_Listed(rows, features, kind.labels_of(index, objects)))
    return batch, samples


def _listed_in_order(sampler: Sampler, kind: type[SampleSink], count: int, run: Pool) -> Iterator[_Listed]:
    written = 0
    early = {}  # a cluster's batches come in any order
    for batch, samples in run(partial(_listed, sampler, kind), _batches(count, sampler.size)):
        early[batch.start] = batch.stop, samples
        while written in early:
            written, samples = early.pop(written)
            yield from samples


def _list_names(sampler: Sampler, kind: type[SampleSink]) -> list[str]:
    """Name the files that list the samples' targets and objects."""
    of_targets = [TARGET_LIST] * any(map(has_targets, variants(sampler.scene)))
    return of_targets + [OBJECT_LIST, *kind.summaries] * bool(sampler.kinds)


def _write_lists(stage: Path, sampler: Sampler, sink: SampleSink, count: int, run: Pool) -> None:
    """List every sample's point targets and objects. A sample leaves empty any column that only other samples have."""
    names = _list_names(sampler, type(sink))
    if not names:
        return
    further = dict.fromkeys(name for scene in variants(sampler.scene) for name in further_fields(scene))
    header = ["index", "split", *COLUMNS, *further]
    with ExitStack() as stack:
        write_targets = TARGET_LIST in names and stack.enter_context(csv_writer(stage / TARGET_LIST, header))
        write_features = OBJECT_LIST in names and stack.enter_context(feature_writer(stage / OBJECT_LIST))
        write_labels = stack.enter_context(sink.summary_writer(stage, sampler, count))
        for index, sample in enumerate(_listed_in_order(sampler, type(sink), count, run)):
            if write_targets:
                write_targets([row.get(name, "") for name in header] for row in sample.targets)
            if write_features:
                write_features(sample.features)
            write_labels(index, sample.labels)


def _write_summaries(folder: Path, sampler: Sampler, count: int) -> None:
    header = ["index", "split", "seed", "speckle_seed", "col", "row"]
    header += dict.fromkeys(each.name for each in ranges_of(sampler.scene))
    draw_contact_sheet(folder / _SHEET, sampler, count)
    with csv_writer(folder / _MANIFEST, header) as write:
        write(_manifest_rows(sampler, count))


def write_dataset(
    sampler: Sampler,
    count: int,
    folder: Path,
    kind: str,
    run: Pool,
    progress: Progress,
    stretch: Stretch | None = None,
) -> None:
    """Write the first `count` samples in the format `kind`. The manifest is last, so a folder that has one is whole."""
    kind = choose(kind, DATASET_FORMATS, "format")
    if not check_count(count):
        raise InputError("count must be at least 1")
    sink_kind = DATASET_FORMATS[kind]
    if sink_kind.has_pictures:
        stretch = checked_stretch(stretch)
    elif stretch:
        raise InputError(
            f"--stretch is for the pictures of coco and yolo, and {kind} holds the values themselves; leave it out"
        )
    sink_kind.check(sampler)
    if sampler.scene.output.interferograms:
        warn(
            f"{source_name(sampler.scene)}: output.interferograms: a dataset's files hold each sample's complex images and true "
            "phase, but no multilooked pairs; for those, use specklesim.Patches"
        )
    for index in range(min(count, CYCLE)):  # a split that can have no sample is refused before any is written
        sampler.plan(index)
    first = sampler.render(0)
    ranks = {name: values.ndim for name, values in first.arrays.items()}
    task = _BatchTask(sampler, sink_kind, folder.absolute(), ranks, stretch)
    if not (folder / INDEX).exists():
        size = sum(max(each, _DISK_BLOCK) for each in sink_kind.sample_bytes(first))
        require_disk(count * size, folder, "write fewer samples, or use Patches")
    warn_if_named_like_a_file(folder, _MANIFEST)
    make_folder(folder)

    with resumable(folder), closing(sampler), locked(folder, wait=False, name=_LOCK) as claim:
        if claim is LockStatus.BUSY:
            raise SpecklesimError(f"{folder}: another job is writing a dataset here; wait for it to end")
        summaries = [INDEX, _MANIFEST, _SHEET]
        lists = _list_names(sampler, sink_kind)
        unrecorded: list[Path] = []
        destination = Destination(
            folder, "dataset", scene_files(sampler.scene), lambda: unrecorded, replaces_all=True
        )
        if (folder / INDEX).exists():
            require_same_dataset(folder, sampler, kind, count, task.sink())
            unrecorded += [folder / name for name in summaries]
            destination.check(summaries + lists)
        else:  # with no index, nothing there is ours
            destination.check([*summaries, *lists, *sink_kind.folders])
        with destination.staged() as stage:  # which takes away the manifest until all samples are there
            write_index(stage, sampler, kind, count, stretch)
        task.sink().prepare(sampler, count)
        done = 0
        for written in run(task, _batches(count, sampler.size)):
            done += written
            progress(done, count)
        for name in sink_kind.folders:
            clear_partial_files(folder / name)
        with destination.staged() as stage:
            write_index(stage, sampler, kind, count, stretch)
            _write_lists(stage, sampler, task.sink(), count, run)
            _write_summaries(stage, sampler, count)
