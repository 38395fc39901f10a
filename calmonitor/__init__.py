"""Tell when a classifier's probabilities stop being true, at a false-alarm rate you chose.

The names in `__all__` are public. Everything in the subpackages is not.
"""

from importlib import import_module, metadata
from typing import TYPE_CHECKING

# Each is imported on first use, so that nobody waits for a library that they don't need.
_HOMES = {
    "api": ("Monitor", "load_recalibration"),
    "errors": ("CalmonitorError", "InputError"),
    "monitoring.health.status": ("Status",),
    "monitoring.retraining.comparison": ("Comparison",),
    "monitoring.reviews.review": ("Review",),
    "orchestration.flows": ("monitor_flow", "retrain_flow", "review_flow"),
    "stats.charts.cusum": ("CalibrationCusum",),
    "stats.charts.statistic": ("Trace",),
    "stats.diagnosis.decision": ("Decision",),
    "stats.recalibration.auto": ("AutoFit",),
    "stats.recalibration.auto_multiclass": ("AutoMulticlassFit",),
    "stats.recalibration.families": ("Recalibration",),
    "stats.recalibration.llo": ("LloFit", "fit_llo"),
    "stats.recalibration.multiclass": ("MulticlassFit",),
    "stats.recalibration.prelec": ("PrelecFit",),
    "table_check.api": ("check",),
    "table_check.result": ("ChangePoint", "ChartedRow", "CheckResult", "Signal"),
}

__all__ = [
    "AutoFit",
    "AutoMulticlassFit",
    "CalibrationCusum",
    "CalmonitorError",
    "ChangePoint",
    "ChartedRow",
    "CheckResult",
    "Comparison",
    "Decision",
    "InputError",
    "LloFit",
    "Monitor",
    "MulticlassFit",
    "PrelecFit",
    "Recalibration",
    "Review",
    "Signal",
    "Status",
    "Trace",
    "check",
    "fit_llo",
    "load_recalibration",
    "monitor_flow",
    "retrain_flow",
    "review_flow",
]

if TYPE_CHECKING:
    from calmonitor.api import Monitor, load_recalibration
    from calmonitor.errors import CalmonitorError, InputError
    from calmonitor.monitoring.health.status import Status
    from calmonitor.monitoring.retraining.comparison import Comparison
    from calmonitor.monitoring.reviews.review import Review
    from calmonitor.orchestration.flows import monitor_flow, retrain_flow, review_flow
    from calmonitor.stats.charts.cusum import CalibrationCusum
    from calmonitor.stats.charts.statistic import Trace
    from calmonitor.stats.diagnosis.decision import Decision
    from calmonitor.stats.recalibration.auto import AutoFit
    from calmonitor.stats.recalibration.auto_multiclass import AutoMulticlassFit
    from calmonitor.stats.recalibration.families import Recalibration
    from calmonitor.stats.recalibration.llo import LloFit, fit_llo
    from calmonitor.stats.recalibration.multiclass import MulticlassFit
    from calmonitor.stats.recalibration.prelec import PrelecFit
    from calmonitor.table_check.api import check
    from calmonitor.table_check.result import ChangePoint, ChartedRow, CheckResult, Signal

    __version__: str
else:
    # Out of a type checker's sight, or it would accept any name.
    def __getattr__(name: str) -> object:
        if name == "__version__":
            try:
                return metadata.version("calmonitor")
            except metadata.PackageNotFoundError:
                return metadata.version("calmonitor-skinny")
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"calmonitor.{module}"), name)
        raise AttributeError(f"module 'calmonitor' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
