"""Importing the libraries that a plain install leaves out."""

import importlib
from types import ModuleType

from specklesim.errors import InputError


def extra(module: str, name: str = "dask") -> ModuleType:
    """Import a module of the extra `name`, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'this needs {module}, from the extra specklesim[{name}]; in specklesim\'s folder, run: pip install ".[{name}]"'
        ) from None
