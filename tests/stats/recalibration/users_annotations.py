"""Annotations that a user may have written. `make lint` has mypy check them."""

import calmonitor
from calmonitor import AutoFit, AutoMulticlassFit, LloFit, MulticlassFit, PrelecFit, Recalibration


def every_fit(fit: LloFit | PrelecFit | AutoFit | MulticlassFit | AutoMulticlassFit) -> Recalibration:
    return fit


def parents(of_event: AutoFit, of_classes: AutoMulticlassFit) -> tuple[LloFit, MulticlassFit]:
    return of_event, of_classes


def chart(reference: Recalibration) -> calmonitor.CalibrationCusum:
    return calmonitor.CalibrationCusum(delta=2, gamma=1, alpha=1e-5, reference=reference)


def shift(fit: Recalibration) -> float | None:
    return fit.delta if isinstance(fit, LloFit) else None
