"""The one way in which kernels are compiled."""

from collections.abc import Callable
from functools import cached_property
from typing import Any


class _Kernel:
    """Numba's dispatcher, made on first use. Importing Numba takes longer than a whole pass with nothing to chart."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options

    @cached_property
    def _dispatcher(self) -> Any:
        import numba

        try:
            return numba.njit(cache=True, **self._options)(self._function)
        except RuntimeError:  # A read-only install and a read-only home.
            return numba.njit(**self._options)(self._function)

    def __call__(self, *arguments: Any) -> Any:
        return self._dispatcher(*arguments)

    def __getattr__(self, name: str) -> Any:
        # Numba asks for `_numba_type_` and the like when it compiles a kernel that calls this one.
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._dispatcher, name)


def compiled(function: Callable[..., Any], **options: object) -> Any:
    """Compile with Numba on first use, and keep the machine code on disk if any folder can be written to.

    Numba notices edits to a kernel's own file only. After editing a kernel that others call, delete `__pycache__`.
    """
    return _Kernel(function, {"nogil": True, "error_model": "numpy", **options})


def compiled_sum(function: Callable[..., Any]) -> Any:
    """Compile like `compiled`, but let Numba reorder additions, so that a sum can use vector instructions."""
    return compiled(function, fastmath={"reassoc"})
