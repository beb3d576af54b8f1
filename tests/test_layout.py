import ast
import subprocess
import sys

from tests.support import ROOT

LAYERS = [
    {"cli", "__main__"},
    {"evaluation", "datasets", "fitting", "verification"},
    {"output"},
    {"rendering"},
    {"ground"},
    {"scene"},
    {"filters", "scattering"},
    {"images"},
    {"speckle", "stats"},
    {"fields", "raster", "vector"},
]


#: Below every package lie these.
BASE = {"base", "errors", "version", "__init__"}
MODULES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "specklesim").rglob("*.py")}


def depth(name):
    return next(i for i, layer in enumerate([*LAYERS, BASE]) if name in layer)


def imports():
    for path, module in MODULES.items():
        own = path.relative_to(ROOT / "specklesim").parts[0].removesuffix(".py")
        for node in ast.walk(module):
            names = (
                [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
            )
            for name in (
                f"{node.module}.{each}" if isinstance(node, ast.ImportFrom) else each for each in names
            ):
                if name.startswith("specklesim."):
                    yield path, own, name.split(".")[1]


def test_imports_point_down():
    assert len(list(imports())) > 100
    assert [(path, other) for path, own, other in imports() if depth(other) < depth(own)] == []


def test_only_the_command_line_imports_the_solver():
    assert {own for _, own, other in imports() if other == "scattering"} <= {"cli", "scattering"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def own_names(module):
    """What a module defines: functions, classes, variables, and the attributes that it sets on `self`."""
    for node in ast.walk(module):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif (
            isinstance(node, ast.Attribute)
            and isinstance(node.ctx, ast.Store)
            and ast.unparse(node.value) == "self"
        ):
            yield node.attr


def test_no_module_uses_the_private_members_of_another():
    defined = {path: set(own_names(module)) for path, module in MODULES.items()}
    ours = {name for names in defined.values() for name in names if is_private(name)}
    used = []
    for path, module in MODULES.items():
        for node in ast.walk(module):
            if isinstance(node, ast.Attribute) and node.attr in ours - defined[path]:
                used.append((path.name, node.attr))
            if isinstance(node, ast.ImportFrom) and node.module.startswith("specklesim"):
                used += [(path.name, alias.name) for alias in node.names if is_private(alias.name)]
    assert used == []


def test_every_module_and_kernel_says_what_it_holds():
    functions = [
        node for module in MODULES.values() for node in ast.walk(module) if isinstance(node, ast.FunctionDef)
    ]
    kernels = [node for node in functions if "kernel" in map(ast.unparse, node.decorator_list)]
    assert len(kernels) > 20
    assert [node.name for node in kernels if not ast.get_docstring(node)] == []
    assert [path for path, module in MODULES.items() if not ast.get_docstring(module)] == []


def test_help_imports_nothing_heavy():
    code = """
import sys
from specklesim.cli import main
for name in [None, *main.commands]:
    main([name, "--help"] if name else ["--help"], standalone_mode=False)
assert not {"numpy", "pydantic", "rich"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_filtering_a_file_imports_nothing_that_only_scenes_need(tmp_path):
    code = """
import sys
import numpy
from specklesim.cli import main
numpy.save("image.npy", numpy.ones((9, 9)))
main(["despeckle", "image.npy", "out.tif", "--filter", "lee", "--looks", "1"], standalone_mode=False)
assert not {"pydantic", "psutil"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, cwd=tmp_path).returncode == 0
