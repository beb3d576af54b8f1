"""`make docs` runs this to rewrite the tables that come from the code. A test fails if they are stale."""

import inspect
import re
from pathlib import Path

import click
from formulas import FORMULAS
from key_page import key_page

import specklesim
from specklesim.cli import main
from specklesim.evaluation.measures import JOINT_MEASURES, MEASURES
from specklesim.fields.correlations import MODELS
from specklesim.fields.laws import LAWS
from specklesim.filters.registry import FILTERS, STACK_FILTERS, option_text
from specklesim.speckle.response import SENSOR_SPACINGS, SENSORS

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent


#: Shown in place of a list of fields that would fill the screen.
SIGNATURES = {"Scene": "(**keys)", "Render": "()", "ImageStack": "()"}
#: The methods that are public.
MEMBERS = {"Patches": "scene", "Scene": "replace", "Render": "plot", "ImageStack": "read, to_xarray, close"}


def scenes_in(pattern):
    return sorted(
        path.relative_to(ROOT / "scenes").with_suffix("").as_posix()
        for path in (ROOT / "scenes").glob(pattern)
    )


GALLERY = {
    "Examples": scenes_in("*.toml"),
    "The benchmark's suite": scenes_in("benchmark/*.toml"),
    "Its stacks and matrices": scenes_in("benchmark/*/*.toml"),
    "What `unet` learned from": scenes_in("unet/*.toml"),
}


def table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def code(names):
    return ", ".join(f"`{name}`" for name in names)


def summary(thing):
    return " ".join(inspect.getdoc(thing).split("\n\n")[0].split())


def api(module, prefix):
    """Autodoc's directives, of which the site shows the docstrings."""
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing) or not callable(thing):
            continue
        directive = "autofunction"
        if inspect.isclass(thing):
            directive = "autoexception" if issubclass(thing, Exception) else "autoclass"
        elif not inspect.isfunction(thing):
            yield f".. autodata:: {prefix}{name}\n   :no-value:"
            continue
        members = f"\n   :members: {MEMBERS[name]}" if name in MEMBERS else ""
        signature = SIGNATURES.get(name, "")
        yield f".. {directive}:: {prefix}{name}{signature}{members}"


def directives(module, prefix):
    return "```{eval-rst}\n" + "\n\n".join(api(module, prefix)) + "\n```"


def defined(name, function):
    """Typeset where there is a formula for it, and otherwise as its docstring has it."""
    return FORMULAS.get(name) or summary(function)


def gallery_picture(name):
    return f"images/gallery/{name.replace('unet/', 'unet-').rpartition('/')[2]}.jpg"


def gallery():
    parts = []
    for title, names in GALLERY.items():
        parts.append(f"## {title}")
        for name in names:
            parts.append(f"### {Path(name).name}")
            picture = f"![The scene {Path(name).name}]({gallery_picture(name)})"
            parts.append(
                f":::{{container}} beside\n{picture}\n\n```{{literalinclude}} ../scenes/{name}.toml\n:language: toml\n```\n:::"
            )
    return "\n\n".join(parts)


def commands():
    root = click.Context(main, info_name="specklesim", terminal_width=100, **main.context_settings)
    helps = {name: each.get_help(click.Context(each, root, name)) for name, each in main.commands.items()}
    return "\n\n".join(f"## {name}\n\n```text\n{text}\n```" for name, text in helps.items())


TABLES = {
    "laws": lambda: table(
        ["`law`", "Keys", "Definition"],
        [(f"`{name}`", code(entry.parameters), defined(name, entry.build)) for name, entry in LAWS.items()],
    ),
    "models": lambda: table(
        ["`model`", "Correlation, or spectrum"],
        [(f"`{name}`", defined(name, each.function)) for name, each in MODELS.items()],
    ),
    "keys": key_page,
    "gallery": gallery,
    "api": lambda: directives(specklesim, "specklesim."),
    "stats": lambda: directives(specklesim.stats, "specklesim.stats."),
    "commands": commands,
    "filters": lambda: table(
        ["Filter", "What it gives", "Options"],
        [
            (
                f"`{name}`",
                each.summary,
                code(f"{key}={option_text(value)}" for key, value in each.defaults.items()),
            )
            for name, each in (FILTERS | STACK_FILTERS).items()
        ],
    ),
    "measures": lambda: table(
        ["Measure", "Better", "Meaning"],
        [(f"`{name}`", each.better, each.meaning) for name, each in MEASURES.items()],
    ),
    "joint": lambda: table(
        ["Measure", "Better", "Meaning"],
        [(f"`{name}`", each.better, each.meaning) for name, each in JOINT_MEASURES.items()],
    ),
    "sensors": lambda: table(
        ["`sensor`", "`looks`", "x: bandwidth, hamming", "y: bandwidth, hamming", "Spacing"],
        [
            (
                f"`{name}`",
                str(keys["looks"]),
                *("{bandwidth}, {hamming}".format(**band) for band in keys["response"].values()),
                "{:g} × {:g}".format(*SENSOR_SPACINGS[name]),
            )
            for name, keys in SENSORS.items()
        ],
    ),
}


def updated(text):
    pattern = r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda match: f"{match[1]}{TABLES[match[2]]()}\n{match[3]}", text, flags=re.DOTALL)


if __name__ == "__main__":
    for page in DOCS.glob("*.md"):
        page.write_text(updated(page.read_text(encoding="utf-8")), encoding="utf-8")
