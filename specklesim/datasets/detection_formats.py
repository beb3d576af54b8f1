"""Datasets for object detectors, in the layouts of COCO and of YOLO: a picture of 8 bits for each sample, and its boxes.

Every picture has the same stretch, which is linear in dB. So a sample's picture depends on no other, and a dataset can grow.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count as counting
from pathlib import Path

import numpy as np
from PIL import Image

from specklesim.base.blocks import Array
from specklesim.base.figures import decibels
from specklesim.base.input_checks import number
from specklesim.base.staging import MARK
from specklesim.datasets.sample_sinks import SampleSink, Stretch
from specklesim.datasets.sampler import RenderedSample, Sampler
from specklesim.datasets.splits import SPLITS, split_of
from specklesim.errors import InputError
from specklesim.output.object_list import Json, json_list_writer
from specklesim.output.resuming import atomic_file
from specklesim.rendering.objects import TURNED_BOX, UPRIGHT_BOX, Objects
from specklesim.scene.loading import variants
from specklesim.scene.schema import source_name
from specklesim.speckle.matrices import diagonal
from specklesim.speckle.quantities import as_intensity
from specklesim.stats.polarimetry import lexicographic_scale
from specklesim.version import __version__

#: In dB, from a calm sea in VH to most of a ship.
USUAL_STRETCH = (-35.0, 10.0)
_WHITE = 255
_MAX_DB = 300


def checked_stretch(stretch: Stretch | None) -> Stretch:
    black, white = (number(each, -_MAX_DB, _MAX_DB, "--stretch") for each in stretch or USUAL_STRETCH)
    if black >= white:
        raise InputError("--stretch takes the dB of black and then that of white, as in --stretch -35 10")
    return black, white


def _description(stretch: Stretch) -> str:
    black, white = stretch
    return f"{MARK} {__version__}. Its images are simulated, and 0 to {_WHITE} is linear in dB from {black:g} to {white:g}"


def picture(sample: RenderedSample, stretch: Stretch) -> Image.Image:
    """Return a sample's observed image in grey, or its channels as red, green and blue. With two, blue is their mean in dB."""
    sensor = sample.renderer.sensor
    observed = sample.arrays["observed"]
    if sensor.forms_matrices:  # C3 holds twice the power of HV
        intensity = diagonal(observed) / lexicographic_scale(sensor.channels).diagonal()[:, None, None]
    else:
        intensity = as_intensity(observed, sensor.quantity)
    planes = list(decibels(intensity).reshape(-1, *observed.shape[-2:]))
    if len(planes) == 2:
        planes.append((planes[0] + planes[1]) / 2)
    levels = np.nan_to_num(np.interp(np.dstack(planes), stretch, (0, _WHITE))).round().astype(np.uint8)
    return Image.fromarray(levels[..., 0] if len(planes) == 1 else levels)


class DetectionSamples(SampleSink):
    """This sink writes each sample's picture as a PNG."""

    has_pictures = True

    @classmethod
    def check(cls, sampler: Sampler) -> None:
        name = source_name(sampler.scene)
        if not sampler.kinds:
            raise InputError(
                f"{name}: it has no objects to label; add ships to a region, or [[ships]], or give [[targets]] a kind"
            )
        if any(scene.speckle.date_count > 1 for scene in variants(sampler.scene)):
            raise InputError(
                f"{name}: speckle.dates: a picture has one date; remove this key, or use --format geotiff"
            )
        if sampler.second_draw:
            raise InputError("a detector's dataset has one picture for each sample; leave out --second-draw")

    @classmethod
    def sample_bytes(cls, sample: RenderedSample) -> list[int]:
        return [sample.arrays["observed"].size, 0]

    def _folders(self) -> set[Path]:
        return {self.path(positions[0], name).parent for positions in SPLITS.values() for name in self.files}

    def prepare(self, sampler: Sampler, count: int) -> None:
        for folder in self._folders():
            folder.mkdir(parents=True, exist_ok=True)

    def read(self, index: int, name: str) -> Array:
        with Image.open(self.path(index, name)) as image:
            return np.array(image)

    def write(self, sample: RenderedSample) -> None:
        assert self.stretch
        if not self.path(sample.index, "observed").exists():  # the user may have edited it since
            with atomic_file(self.path(sample.index, "observed")) as path:
                picture(sample, self.stretch).save(path, "PNG", compress_level=1)  # speckle hardly compresses


def _picture_name(index: int) -> str:
    return f"{index:08d}.png"


def _annotations(index: int, objects: Objects) -> Iterator[Json]:
    for row, polygon in zip(objects.table(), objects.polygons(), strict=True):
        left, top, right, bottom = (int(row[name]) for name in UPRIGHT_BOX)
        yield {
            "image_id": index,
            "category_id": 1 + objects.kinds.index(row["kind"]),
            "bbox": [left, top, right - left, bottom - top],
            "area": int(row["pixels"]),
            "iscrowd": 0,
            "segmentation": [polygon.ravel().tolist()],
            "turned_box": [round(float(row[name]), 3) for name in TURNED_BOX],
            "object_id": int(row["id"]),
            "visible": round(float(row["visible"]), 3),
        }


class CocoSamples(DetectionSamples):
    """Each split has a folder of pictures, and a JSON file of the same name."""

    summaries = tuple(f"{split}.json" for split in SPLITS)

    @property
    def files(self) -> Iterable[str]:
        return ["observed"]

    def path(self, index: int, name: str) -> Path:
        return self.folder / split_of(index) / _picture_name(index)

    @classmethod
    def labels_of(cls, index: int, objects: Objects) -> list[Json]:
        return list(_annotations(index, objects))

    def _head(self, sampler: Sampler, count: int, split: str) -> Json:
        assert self.stretch
        images = [
            {"id": index, "file_name": _picture_name(index), "width": sampler.size, "height": sampler.size}
            for index in range(count)
            if split_of(index) == split
        ]
        return {
            "info": {"description": _description(self.stretch), "stretch_db": self.stretch},
            "licenses": [],
            "categories": [{"id": number, "name": kind} for number, kind in enumerate(sampler.kinds, 1)],
            "images": images,
        }

    @contextmanager
    def summary_writer(
        self, stage: Path, sampler: Sampler, count: int
    ) -> Iterator[Callable[[int, list[Json]], None]]:
        ids = counting(1)  # pycocotools takes an id of 0 for no match
        with ExitStack() as stack:
            writers = {
                split: stack.enter_context(
                    json_list_writer(stage / name, self._head(sampler, count, split), "annotations")
                )
                for split, name in zip(SPLITS, self.summaries, strict=True)
            }
            yield lambda index, labels: writers[split_of(index)]({"id": next(ids), **each} for each in labels)


class YoloSamples(DetectionSamples):
    """Pictures and text files of boxes lie in folders of their own, as Ultralytics reads them, and data.yaml names those."""

    folders = ("images", "labels")
    summaries = ("data.yaml",)

    @property
    def files(self) -> Iterable[str]:
        return ["observed", "boxes"]

    def path(self, index: int, name: str) -> Path:
        if name == "observed":
            return self.folder / "images" / split_of(index) / _picture_name(index)
        return self.folder / "labels" / split_of(index) / f"{index:08d}.txt"

    def write(self, sample: RenderedSample) -> None:
        super().write(sample)
        if self.path(sample.index, "boxes").exists():
            return
        side = sample.renderer.window.width
        lines = []
        for kind, left, top, right, bottom in sample.objects.table()[["kind", *UPRIGHT_BOX]].tolist():
            box = ((left + right) / 2, (top + bottom) / 2, right - left, bottom - top)
            lines.append(
                " ".join([str(sample.objects.kinds.index(kind)), *(f"{each / side:.8g}" for each in box)])
                + "\n"
            )
        with atomic_file(self.path(sample.index, "boxes")) as path:
            path.write_text("".join(lines), encoding="ascii")

    @contextmanager
    def summary_writer(
        self, stage: Path, sampler: Sampler, count: int
    ) -> Iterator[Callable[[int, list[Json]], None]]:
        assert self.stretch
        lines = [f"# {_description(self.stretch)}"]
        lines += [
            f"{key}: images/{split}" for key, split in zip(("train", "val", "test"), SPLITS, strict=True)
        ]
        # JSON is YAML, and keeps text as text.
        lines.append(f"names: {json.dumps(sampler.kinds, ensure_ascii=False)}")
        (stage / self.summaries[0]).write_text("\n".join(lines) + "\n", encoding="utf-8")
        with super().summary_writer(stage, sampler, count) as write:
            yield write
