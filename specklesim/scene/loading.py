"""Reading a scene file, and naming the cause when it is not valid TOML."""

import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from specklesim.errors import InputError, warn
from specklesim.scene.schema import MAX_DEPTH, Scene
from specklesim.settings import BASE_FOLDER, Problem, problems_of, report
from specklesim.text import read_text

MAX_FILE = 20_000_000
_MAX_REPAIRS = 100
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\."""
#: A dotted key of more parts than any scene has. Parsing one takes time that grows with their square.
_DEEP_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_KEY_PART}){{{MAX_DEPTH}}}", re.MULTILINE)
#: As `new` wrote it in release 0.1.0, where a user could not know that it would override a sensor.
_OLD_STARTER_LOOKS = "\nlooks = 3                      # any real number from 0.5 up\n"

#: What word processors put in place of plain characters.
_TYPOGRAPHY = str.maketrans("“”„‘’−–\u00a0\u202f\u2009", '"""\'\'--   ', "\u200b\ufeff")

#: Each is a pattern, its repair, and the cause to report; None where the meaning is beyond doubt.
_REPAIRS: list[tuple[str, Any, str | None]] = [
    (r"[^\x00-\x7f]", lambda match: match[0].translate(_TYPOGRAPHY), None),
    (r"(?i)(=\s*)(true|false)\b", lambda match: match[0].lower(), None),
    (r"^(\s*\[regions\.)([^\]\"'.]*[^\w\]\"'.-][^\]\"'.]*|[\w -]*[^\x00-\x7f][\w -]*)\]", r'\1"\2"]', None),
    (
        r'(=\s*)"([^"]*\\[^"]*)"',
        lambda match: match[1] + '"' + re.sub(r"\\+", "/", match[2]) + '"',
        "a Windows path's backslashes are escapes inside double quotes; use forward slashes or single quotes",
    ),
    (
        r"(=\s*[-+]?\d+),(\d+)",
        r"\1.\2",
        "a decimal comma (or a thousands mark); write numbers like 2.5 or 1000",
    ),
    (r"(=\s*[-+]?)\.(\d)", r"\g<1>0.\2", None),
    (
        r"(=\s*)(?!true\b|false\b|nan\b|inf\b)((?:[^\W\d]|#[0-9a-fA-F]{6}|[\d.]+ ?[a-df-zA-DF-Z])[^,}\"#=]*?)(\s*(?:[,}#]|$))",
        lambda match: f"{match[1]}'{match[2]}'{match[3]}",
        "text needs quotes around it",
    ),
]


def _parse(text: str) -> tuple[dict[str, Any] | None, list[Problem]]:
    """Parse TOML. A line with a known slip is reported and mended, so that later mistakes show too."""
    for deep in _DEEP_KEY.finditer(text):
        if "#" not in text[text.rfind("\n", 0, deep.start()) + 1 : deep.start()]:
            line = text.count("\n", 0, deep.end()) + 1
            return None, [
                ((), f"line {line}: its keys nest too deeply, past {MAX_DEPTH} levels; is it a scene file?")
            ]
    lines: list[str] = text.split("\n")
    problems: list[Problem] = []
    for _ in range(_MAX_REPAIRS):
        try:
            return tomllib.loads("\n".join(lines)), problems
        except RecursionError:
            return None, [((), "its brackets nest too deeply; is it a scene file?")]
        except ValueError as error:
            reason = str(error)
        place = re.search(r"line (\d+)", reason)
        at = int(place[1]) - 1 if place else len(lines) - 1
        where = f"line {at + 1}, `{lines[at].strip()[:80]}`"
        for pattern, repair, cause in _REPAIRS if len(lines[at]) < 2000 else ():
            if (mended := re.sub(pattern, repair, lines[at])) != lines[at]:
                lines[at] = mended
                problems += [((), f"{where}: {cause}")] if cause else []
                break
        else:
            twice = "overwrite" in reason or "twice" in reason
            cause = (
                "this is given twice; keep one"
                if twice
                else f"not valid TOML ({reason.split(' (at')[0]}); correct it"
            )
            return None, [*problems, ((), f"{where}: {cause}")]
    return None, problems or [((), "not valid TOML; save it as plain text, with straight quotes")]


def load_scene(path: str | PathLike[str]) -> Scene:
    """Read a scene file. Paths in it are relative to its own folder.

    Raises
    ------
    InputError
        With all of the file's mistakes, each under its key.
    """
    source = Path(path)
    text = read_text(source, MAX_FILE)
    keys, problems = _parse(text)
    token = BASE_FOLDER.set(source.parent)
    try:
        scene = None if keys is None else Scene.model_validate(keys)
    except ValidationError as error:
        scene, problems = None, problems + problems_of(error)
    finally:
        BASE_FOLDER.reset(token)
    if problems or scene is None:
        raise report(str(source), problems)
    scene._source = source
    if scene.speckle.sensor and _OLD_STARTER_LOOKS in text:
        warn(
            f"{source}: speckle.looks = 3 overrides the looks of {scene.speckle.sensor}; remove it to get the sensor's"
        )
    return scene


def as_scene(scene: Scene | str | PathLike[str]) -> Scene:
    if isinstance(scene, str | PathLike):
        return load_scene(scene)
    if not isinstance(scene, Scene):
        raise InputError(f"scene must be a Scene or a scene file's path, not {type(scene).__name__}")
    return scene
