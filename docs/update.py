"""Rewrite the docs' tables that come from the code: `make docs`. A test fails when they are stale."""

import inspect
import re
from pathlib import Path

import click

import specklesim
from specklesim.cli import main
from specklesim.evaluation.measures import JOINT_MEASURES, MEASURES
from specklesim.fields.correlations import MODELS
from specklesim.fields.laws import LAWS
from specklesim.filters.registry import FILTERS, STACK_FILTERS, option_text
from specklesim.speckle.response import SENSORS


def table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def code(names):
    return ", ".join(f"`{name}`" for name in names)


def summary(thing):
    return " ".join(inspect.getdoc(thing).split("\n\n")[0].split())


def api(module, prefix):
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            yield from api(thing, f"{name}.")
        elif callable(thing):
            if inspect.isfunction(thing) or name == "Patches":
                parameters = [
                    each.replace(annotation=each.empty)
                    for each in inspect.signature(thing).parameters.values()
                ]
                name += str(inspect.Signature(parameters))
            stated = name.endswith(("_intensity", "_amplitude"))  # SciPy replaces an instance's docstring
            yield f"`{prefix}{name}`", summary(type(thing) if stated else thing)


def commands():
    root = click.Context(main, info_name="specklesim", terminal_width=100, **main.context_settings)
    helps = {name: each.get_help(click.Context(each, root, name)) for name, each in main.commands.items()}
    return "\n\n".join(f"## {name}\n\n```text\n{text}\n```" for name, text in helps.items())


TABLES = {
    "laws": lambda: table(
        ["`law`", "Keys", "Definition"],
        [(f"`{name}`", code(entry.parameters), summary(entry.build)) for name, entry in LAWS.items()],
    ),
    "models": lambda: table(
        ["`model`", "Correlation, or spectrum"],
        [(f"`{name}`", summary(each.function)) for name, each in MODELS.items()],
    ),
    "api": lambda: table(["Name", "What it does"], api(specklesim, "")),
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
        ["`sensor`", "`looks`", "x: bandwidth, hamming", "y: bandwidth, hamming"],
        [
            (
                f"`{name}`",
                str(keys["looks"]),
                *("{bandwidth}, {hamming}".format(**band) for band in keys["response"].values()),
            )
            for name, keys in SENSORS.items()
        ],
    ),
}


def updated(text):
    pattern = r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda match: f"{match[1]}{TABLES[match[2]]()}\n{match[3]}", text, flags=re.DOTALL)


if __name__ == "__main__":
    for page in Path(__file__).parent.glob("*.md"):
        page.write_text(updated(page.read_text(encoding="utf-8")), encoding="utf-8")
