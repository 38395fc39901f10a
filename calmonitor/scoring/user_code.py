"""Functions that users name in their settings."""

import importlib
import sys
from collections.abc import Callable
from operator import attrgetter
from pathlib import Path
from typing import Any

from calmonitor.errors import InputError


def make_importable(code_dir: Path) -> None:
    """Let Python find the modules in `code_dir`, from now on: the user's code may import its neighbours lazily."""
    folder = str(Path(code_dir).resolve())
    if folder not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()


def import_named(name: str, code_dir: Path) -> Callable[..., Any]:
    """The callable that `module:function` names, looked for in `code_dir` and then among installed packages."""
    module_name, _, attribute = name.partition(":")
    if not module_name or not attribute:
        raise InputError(f"'{name}' must look like module:function.")
    make_importable(code_dir)
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(
            f"Can't import '{name}': {type(error).__name__}: {error}. "
            f"The module must be in {code_dir} or installed, and must import without error."
        ) from error
    try:
        function = attrgetter(attribute)(module)
    except AttributeError as error:
        raise InputError(f"{module.__file__ or module_name} defines no '{attribute}', which '{name}' names.") from error
    if not callable(function):
        raise InputError(f"'{name}' is a {type(function).__name__}. Name a function, or an object that can be called.")
    return function
