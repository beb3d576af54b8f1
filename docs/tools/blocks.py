"""Running a page's examples in the current folder, as a reader would."""

import re
import shlex
from pathlib import Path


def run_blocks(text, run):
    """A block that starts with a file's name is saved. Python runs, and `run` gets the arguments of each command."""
    names = {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if named := re.match(r"# (\S+\.(toml|py|csv))\n", block):
            Path(named[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, names)
        elif language == "console":
            for line in re.findall(r"^\$ specklesim (.*)", block.replace("\\\n", " "), re.MULTILINE):
                run(*shlex.split(line, comments=True))
