"""Writing a scene back as keys, and as TOML."""

from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any

import tomlkit

from specklesim.base.number_tables import Numbers
from specklesim.errors import InputError
from specklesim.scene.schema import Scene
from specklesim.speckle.response import SENSORS


def scene_keys(scene: Scene, place: Callable[[Path], Any] = str) -> dict[str, Any]:
    """The scene as plain keys with every default filled in; `place` rewrites the paths of its files."""

    def plain(value: Any) -> Any:
        if isinstance(value, Numbers):
            return plain(value.written())
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items() if each is not None and each != ()}
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        if isinstance(value, Path):
            return place(value)
        if isinstance(value, date):
            return value.isoformat()
        return value

    keys = plain(scene.model_dump())
    # The sensor gives it again. Written out, it would change the fingerprints by which stored work resumes.
    if scene.speckle.sensor and scene.speckle.wavelength == SENSORS[scene.speckle.sensor]["wavelength"]:
        del keys["speckle"]["wavelength"]
    for change in keys.get("changes", ()):
        change.update(change.pop("shape", {}))
    return keys


def _inline(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(each) for key, each in value.items()})
        return table
    if not isinstance(value, str | int | float | list | date):
        raise InputError(
            "a Python function or SciPy object cannot be written to a file; name the law or use a table"
        )
    return value


def to_toml(keys: dict[str, Any], comment: str) -> str:
    """Scene keys laid out as a person would write them."""

    def table(entries: dict[str, Any]) -> dict[str, Any]:
        return {key: _inline(value) for key, value in entries.items()}

    parts = ["".join(f"# {line}\n" for line in comment.splitlines())]
    single = {key: value for key, value in keys.items() if not isinstance(value, dict | list)}
    parts.append(tomlkit.dumps(single))
    for key, value in keys.items():
        if key == "regions":
            parts += [tomlkit.dumps({key: {name: table(region)}}) for name, region in value.items()]
        elif isinstance(value, list):
            parts += [f"[[{key}]]\n{tomlkit.dumps(table(entry))}" for entry in value]
        elif isinstance(value, dict):
            parts.append(f"[{key}]\n{tomlkit.dumps(table(value))}")
    return "\n".join(part for part in parts if part)
