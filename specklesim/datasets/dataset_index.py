"""dataset.json, which says what a folder holds, so that no other dataset is mixed into it."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.base.exports import to_json
from specklesim.base.staging import MARK
from specklesim.datasets.sample_sinks import SampleSink
from specklesim.datasets.sampler import Sampler
from specklesim.errors import InputError
from specklesim.scene.saving import scene_keys
from specklesim.scene.scene_files import first_fingerprint, scene_fingerprint
from specklesim.scene.schema import ranges_of
from specklesim.version import __version__

INDEX = "dataset.json"
#: So many samples of an earlier release's dataset are made again, to see that this release agrees.
_RECHECKED = 20
#: The promise is 1e-4 of intensity. In dB, or in a complex part, that is no share of the value, so allow more.
_SAME = 1e-3


def _settings(sampler: Sampler, kind: str) -> dict[str, Any]:
    return {"size": sampler.size, "seed": sampler.seed, "format": kind, "second_draw": sampler.second_draw}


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
        f"{folder} holds a dataset of another scene, size, seed or format; choose another folder, or remove it"
    )
    try:
        earlier = json.loads((folder / INDEX).read_bytes())
        is_first_release = earlier["software"] == f"{MARK} 0.1.0"
        earlier_fingerprint = earlier["fingerprint"]
        earlier_count = int(earlier["count"])
    except (ValueError, KeyError, TypeError):
        raise another from None
    if is_first_release:
        fingerprint = first_fingerprint
    else:
        fingerprint = scene_fingerprint
    if earlier_fingerprint != fingerprint(sampler.scene, _settings(sampler, kind)):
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


def write_index(folder: Path, sampler: Sampler, kind: str, count: int) -> None:
    ranges: dict[str, dict[str, Any]] = {}
    for each in ranges_of(sampler.scene):
        ranges[each.name] = {each.kind: each.values}
        if each.unit:
            ranges[each.name]["unit"] = each.unit
    settings = _settings(sampler, kind)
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
