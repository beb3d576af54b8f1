"""The page of scene keys, laid out from the scene's JSON Schema."""

import json
import re

from specklesim.scene.json_schema import scene_schema, tables

TABLES = {table.__name__: table for table in tables()}


def options(node):
    return node.get("anyOf", [node])


def inner_tables(node):
    """List the names of the tables that may stand at a key."""
    return re.findall(r"#/definitions/(\w+)", json.dumps(node))


def limits(node):
    """Return the least and the greatest number that a key takes, if it has both and they are worth stating."""
    for option in options(node):
        if -1e15 <= option.get("minimum", 0) < option.get("maximum", 0) <= 1e15 and "minimum" in option:
            return option["minimum"], option["maximum"]
    return None


def _number_text(value):
    if value and not 1e-4 <= abs(value) < 1e7:
        return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.0e}")
    return f"{value:,.10g}".replace("-", "−")


def _meaning(node):
    sentences = [" ".join(node["description"].split())]
    choices = [f"`{name}`" for option in options(node) for name in option.get("enum", [])]
    if choices:
        sentences.append(f"Choices: {', '.join(choices)}.")
    if limits(node):
        sentences.append("From {} to {}.".format(*map(_number_text, limits(node))))
    return " ".join(sentences)


def _row(key, node, is_required):
    name = f"`{key}`"
    for table in inner_tables(node)[:1]:
        anchor = re.sub(r"[^\w -]", "", TABLES[table].section.lower()).replace(" ", "-")
        name = f"[{name}](#{anchor})"
    default = "needed" if is_required else ""
    if "default" in node:
        default = f"`{json.dumps(node['default']).removesuffix('.0')}`"
    return f"| {name} | {default} | {_meaning(node)} |"


def _sections(name, node, unshown):
    """Yield a table's section, and then those of the tables within it."""
    table = TABLES[name]
    is_within = not table.section.startswith(("`[", "The top", "Ranges"))
    yield f"{'###' if is_within else '##'} {table.section}"
    example = f" For example, `{table.example}`." if table.example.startswith("{") and name != "Scene" else ""
    yield " ".join(node["description"].split()) + example
    keys = node["properties"]
    if name == "ChangeSettings":
        keys = {key: keys[key] for key in table.model_fields}  # a shape's keys have their own section
    rows = [_row(key, each, key in node.get("required", ())) for key, each in keys.items()]
    yield "\n".join(["| Key | Default | Meaning |", "| --- | --- | --- |", *rows])
    for inner in inner_tables(keys):
        if inner in unshown:
            yield from _sections(inner, unshown.pop(inner), unshown)


def key_page():
    schema = scene_schema()
    unshown = schema.pop("definitions")
    ranges = unshown.pop("RangeSettings")
    return "\n\n".join([*_sections("Scene", schema, unshown), *_sections("RangeSettings", ranges, {})])
