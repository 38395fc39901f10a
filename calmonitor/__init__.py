"""Tell when a classifier's probabilities stop being true, at a false-alarm rate you chose.

The names in `__all__` are public. Everything in the subpackages is not.
"""

from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from calmonitor.api import Monitor, load_recalibration
    from calmonitor.errors import CalmonitorError, InputError
    from calmonitor.orchestration.flows import monitor_flow, retrain_flow, review_flow
    from calmonitor.stats.charts.cusum import CalibrationCusum
    from calmonitor.stats.recalibration.llo import fit_llo
    from calmonitor.table_check.api import check

__all__ = [
    "CalibrationCusum",
    "CalmonitorError",
    "InputError",
    "Monitor",
    "check",
    "fit_llo",
    "load_recalibration",
    "monitor_flow",
    "retrain_flow",
    "review_flow",
]

# Each is imported on first use, so that nobody waits for a library that they don't need.
_HOMES = {
    "api": ("Monitor", "load_recalibration"),
    "errors": ("CalmonitorError", "InputError"),
    "table_check.api": ("check",),
    "orchestration.flows": ("monitor_flow", "retrain_flow", "review_flow"),
    "stats.charts.cusum": ("CalibrationCusum",),
    "stats.recalibration.llo": ("fit_llo",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return metadata.version("calmonitor")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"calmonitor.{module}"), name)
    raise AttributeError(f"module 'calmonitor' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
