"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile with Numba on first use, and keep the machine code on disk if any folder can be written to.

    Numba notices edits to a kernel's own file only. After editing a kernel that others call, delete `__pycache__`.
    """
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # A read-only install and a read-only home.
        return numba.njit(**options)(function)


def compiled_sum(function: Callable[..., Any]) -> Any:
    """The same for a kernel whose additions may be reordered, so that it can use vector instructions."""
    return compiled(function, fastmath={"reassoc"})
