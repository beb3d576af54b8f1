"""Files that several workers fill at once. Each piece appears whole or not at all."""

import json
import os
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.blocks import Box
from specklesim.datasets.workers import extra
from specklesim.errors import InputError
from specklesim.scene.grid import Grid
from specklesim.staging import FOLDER_MARK, writing_failed

#: How `whole_file` and Zarr end the name of a file that they are still writing.
_PARTIAL = re.compile(r".*\.[0-9a-f]{32}\.partial")


def _require_visible(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError(
            f"{folder}: a worker cannot see this folder; the output must be on storage that all share"
        )


@contextmanager
def resumable(folder: Path) -> Iterator[None]:
    """Report a failure to write in `folder` as one that the same command can resume from."""
    try:
        yield
    except OSError as error:
        raise writing_failed(folder, error, "Then run it again to resume") from None


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Give a temporary name beside `path`, which the file takes once it is written."""
    _require_visible(path.parent)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield temporary
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def clear_partial_files(folder: Path) -> None:
    """Remove what killed writers left."""
    for path in folder.rglob("*.partial"):
        if _PARTIAL.fullmatch(path.name):
            path.unlink(missing_ok=True)


def marked_folder(path: Path) -> Path:
    path.mkdir(parents=True, exist_ok=True)
    (path / FOLDER_MARK).touch()
    return path


def label_type_and_fill(parts: Sequence[tuple[Grid, Box]]) -> tuple[np.dtype[Any], int]:
    """A type that holds the labels of these parts of grids, and their nodata or else a label that none of them has."""
    dtype = np.result_type(*(grid.dtype for grid, _ in parts))
    nodata = {grid.nodata for grid, _ in parts}
    if len(nodata) == 1 and (shared := nodata.pop()) is not None:
        return dtype, shared
    used = set().union(*(grid.labels_within(box) for grid, box in parts))
    highest = min(np.iinfo(dtype).max, 2**31 - 1)
    unused = next((label for label in range(highest, -1, -1) if label not in used), None)
    return (np.dtype(np.int32), 2**31 - 1) if unused is None else (dtype, unused)


def _set_fill(path: Path, dtype: np.dtype[Any], fill: float) -> None:
    """Release 0.1.0 left it at 0. Every chunk is written in full, so changing it changes no pixel."""
    metadata = json.loads(path.read_bytes())
    wanted = {"f": "NaN", "c": ["NaN", 0.0]}.get(dtype.kind, fill)
    if metadata["fill_value"] != wanted and metadata["data_type"] == dtype.name:
        with whole_file(path) as temporary:
            temporary.write_text(json.dumps(metadata | {"fill_value": wanted}, indent=2), encoding="utf-8")


def add_array(
    store: Path,
    name: str,
    sizes: Mapping[str, int],
    chunks: Sequence[int],
    dtype: Any,
    fill: float,
    attributes: Mapping[str, Any],
) -> None:
    """Make an empty Zarr array, or lengthen the one that is there. Only labels are worth compressing.

    GDAL takes `fill` as nodata, so it must be a value that no pixel with data has.
    """
    group, shape = extra("zarr").open_group(store, mode="a"), tuple(sizes.values())
    if name in group:
        group[name].resize(shape)
        _set_fill(store / name / "zarr.json", np.dtype(dtype), fill)
        return
    compressors = "auto" if dtype.kind in "iu" else None
    group.create_array(
        name,
        shape=shape,
        chunks=tuple(chunks),
        dtype=dtype,
        fill_value=fill,
        compressors=compressors,
        dimension_names=tuple(sizes),
        attributes=dict(attributes),
    )


def open_array(store: Path, name: str) -> Any:
    _require_visible(store)
    return extra("zarr").open_array(store / name, mode="r+").with_config({"write_empty_chunks": True})
