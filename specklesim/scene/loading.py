"""Loading a scene: reading its file, naming the cause of invalid TOML, and resolving all that is left to draw."""

import re
import tomllib
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from specklesim.base.input_checks import MAX_SEED, StrPath, integer, paths_from
from specklesim.base.settings import Problem, problems_of, report
from specklesim.base.text import read_text
from specklesim.errors import InputError, warn
from specklesim.raster.reading.reader import WindowLike, as_box
from specklesim.scene.processing_checks import IW_GRD_SENSORS, SAFE, product_conflicts
from specklesim.scene.ranges import Range
from specklesim.scene.schema import MAX_DEPTH, Scene, drawn, ranges_of, set_source_path, source_name
from specklesim.scene.sea_tables import WindSettings
from specklesim.scene.tables import SpeckleSettings
from specklesim.scene.terrain_tables import NOMINAL_ORBIT, TerrainSettings

#: A scene, or the path of its file.
SceneLike = Scene | StrPath

MAX_FILE = 20_000_000
#: Each repair parses the file again, and the patterns are slow on a long line.
_MAX_REPAIRS = 100
_MAX_REPAIRED_LINE = 2000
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


def _too_deep(text: str) -> Problem | None:
    for deep in _DEEP_KEY.finditer(text):
        line_start = text.rfind("\n", 0, deep.start()) + 1
        if "#" not in text[line_start : deep.start()]:
            line = text.count("\n", 0, deep.end()) + 1
            return (), f"line {line}: its keys nest too deeply, past {MAX_DEPTH} levels; is it a scene file?"
    return None


def _repaired(line: str) -> tuple[str, str | None] | None:
    """Repair the first known slip in a line, and return it with the cause to report, or None if it has no such slip."""
    if len(line) >= _MAX_REPAIRED_LINE:
        return None
    for pattern, repair, cause in _REPAIRS:
        repaired_line = re.sub(pattern, repair, line)
        if repaired_line != line:
            return repaired_line, cause
    return None


def _plain_cause(reason: str) -> str:
    """Put the parser's `reason` in plain words, where no repair is known."""
    if "overwrite" in reason or "twice" in reason:
        return "this is given twice; keep one"
    return f"not valid TOML ({reason.split(' (at')[0]}); correct it"


def _parse(text: str) -> tuple[dict[str, Any] | None, list[Problem]]:
    """Parse TOML. A line with a known slip is reported and mended, so that later mistakes show too."""
    too_deep = _too_deep(text)
    if too_deep:
        return None, [too_deep]
    lines: list[str] = text.split("\n")
    problems: list[Problem] = []
    for _ in range(_MAX_REPAIRS):
        try:
            return tomllib.loads("\n".join(lines)), problems
        except RecursionError:
            return None, [((), "its brackets nest too deeply; is it a scene file?")]
        except ValueError as error:
            reason = str(error)
        position = re.search(r"line (\d+)", reason)
        at = int(position[1]) - 1 if position else len(lines) - 1
        where = f"line {at + 1}, `{lines[at].strip()[:80]}`"
        repair = _repaired(lines[at])
        if repair is None:
            problems.append(((), f"{where}: {_plain_cause(reason)}"))
            return None, problems
        lines[at], cause = repair
        if cause:
            problems.append(((), f"{where}: {cause}"))
    return None, problems or [((), "not valid TOML; save it as plain text, with straight quotes")]


def _folder_advice(folder: Path) -> str:
    scenes = sorted(folder.glob("*.toml"))
    if scenes:
        return f"name one in it, such as {scenes[0]}"
    return f'to speckle the pictures in it, write a scene file with the line regions.all.mean = "{folder.as_posix()}/"'


def load_scene(path: StrPath) -> Scene:
    """Read a scene file. Paths in it are relative to its own folder.

    Parameters
    ----------
    path
        A TOML file, in any common encoding.

    Returns
    -------
    Scene
        With every default filled in.

    Raises
    ------
    InputError
        With all of the file's mistakes, each under its key.

    Examples
    --------
    >>> from pathlib import Path
    >>> import specklesim
    >>> _ = Path("sea.toml").write_text("grid = { width = 64, height = 48 }\\nregions.sea.mean_db = -15")
    >>> specklesim.load_scene("sea.toml").grid.height
    48
    """
    source = Path(path)
    if source.is_dir():
        raise InputError(f"{source} is a folder, not a scene file; {_folder_advice(source)}")
    return scene_from_text(read_text(source, MAX_FILE), source)


def scene_from_text(text: str, source: Path) -> Scene:
    """Check the text of a scene file that lies at `source`, or is about to."""
    keys, problems = _parse(text)
    if keys is None:
        raise report(str(source), problems)
    try:
        with paths_from(source.parent):
            scene = Scene.model_validate(keys)
    except ValidationError as error:
        raise report(str(source), problems + problems_of(error)) from None
    if problems:
        raise report(str(source), problems)
    set_source_path(scene, source)
    if scene.speckle.sensor and _OLD_STARTER_LOOKS in text:
        warn(
            f"{source}: speckle.looks = 3 overrides the looks of {scene.speckle.sensor}; remove it to get the sensor's"
        )
    return scene


def as_scene(scene: SceneLike) -> Scene:
    if isinstance(scene, str | PathLike):
        return load_scene(scene)
    if not isinstance(scene, Scene):
        raise InputError(f"scene must be a Scene or a scene file's path, not {type(scene).__name__}")
    return scene


def with_keys(scene: Scene, table: str, **keys: object) -> Scene:
    """Return a copy of the scene with other values in one of its tables. They are not checked."""
    changed = getattr(scene, table).model_copy(update=keys)
    return scene.model_copy(update={table: changed})


def resolved(
    scene: Scene, window: WindowLike | None = None, seed: int | None = None, speckle_seed: int | None = None
) -> Scene:
    """Return the scene with these choices made in it, its ranges drawn, and its speckle seed filled in."""
    if seed is None:
        seed = scene.seed
    seed = integer(seed, 0, MAX_SEED, "seed")
    scene = drawn(scene, partial(Range.drawn, seed=seed))
    if speckle_seed is None:
        speckle_seed = scene.speckle.seed
    if speckle_seed is None:
        speckle_seed = seed
    scene = with_keys(scene, "speckle", seed=integer(speckle_seed, 0, MAX_SEED, "speckle_seed"))
    if window is not None:
        scene = with_keys(scene, "output", window=as_box(window))
    return scene.model_copy(update={"seed": seed})


def as_delivered(scene: Scene) -> Scene:
    """Return the scene that the format "safe" writes, or the scene itself if it has another format.

    A GRD is seen from an orbit and lies in ground range, and nobody has denoised or geocoded it yet. It is Sentinel-1's
    VV, unless the scene has speckle or polarizations of its own.
    """
    if scene.output.format != SAFE:
        return scene
    problems = list(product_conflicts(scene.speckle, scene.terrain, scene.output))
    if problems:
        raise report(source_name(scene), problems)
    terrain = scene.terrain or TerrainSettings()
    in_ground_range = {"geometry": "ground", "orbit": terrain.orbit or NOMINAL_ORBIT, "nearest_from": None}
    terrain = terrain.model_copy(update=in_ground_range)
    speckle: dict[str, object] = {"denoise": None, "polarizations": scene.speckle.polarizations or ("VV",)}
    if not scene.speckle.model_fields_set & {"looks", "response"}:
        preset = SpeckleSettings(sensor=IW_GRD_SENSORS[0])
        speckle |= {key: getattr(preset, key) for key in preset.model_fields_set}
    return with_keys(scene, "speckle", **speckle).model_copy(update={"terrain": terrain})


def unprocessed(scene: Scene) -> Scene:
    """Return the scene as its sensor sees flat ground: with no terrain, and with no step after detection."""
    return with_keys(scene, "speckle", denoise=None).model_copy(update={"terrain": None})


def drawn_at(scene: Scene, share: float) -> Scene:
    """Return the scene with every range at the value that this share of its draws lies below."""
    return drawn(scene, partial(Range.at, share=share))


def variants(scene: Scene) -> list[Scene]:
    """Return the scene, and draws of it among which every option of every choice appears."""
    counts = [len(each.values) for each in ranges_of(scene) if each.kind == "choice"]
    most = max(counts, default=0)
    return [scene, *(drawn_at(scene, (index + 0.5) / most) for index in range(most))]


def first_date_only(scene: Scene) -> Scene:
    """Return a scene of one date, with the ground that the first has in this one."""

    def first(offsets: Any) -> Any:
        if isinstance(offsets, dict):
            return {name: each[:1] for name, each in offsets.items()}
        return offsets and offsets[:1]

    def first_wind(wind: WindSettings | None) -> WindSettings | None:
        return wind and wind.model_copy(update={key: first(entries) for key, entries in wind.lists.items()})

    speckle = scene.speckle
    regions = {
        name: each.model_copy(update={"offsets_db": first(each.offsets_db), "wind": first_wind(each.wind)})
        for name, each in scene.regions.items()
    }
    scene = scene.model_copy(update={"regions": regions, "deformation": ()})
    scene = with_keys(scene, "output", interferograms=None)
    if scene.terrain and isinstance(scene.terrain.baselines, tuple):
        scene = with_keys(scene, "terrain", baselines=first(scene.terrain.baselines))
    return with_keys(scene, "speckle", dates=1 if isinstance(speckle.dates, int) else speckle.dates[:1])
