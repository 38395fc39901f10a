"""Fitting, and reading back, a recalibration of any family."""

from typing import Annotated, Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainSerializer, PlainValidator

from calmonitor.errors import InputError
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.curve_fit import CurveFit
from calmonitor.stats.recalibration.llo import LloFit
from calmonitor.stats.recalibration.multiclass import MulticlassFit
from calmonitor.stats.recalibration.prelec import PrelecFit
from calmonitor.stats.recalibration.sample import BinnedSample

CURVES: dict[str, type[CurveFit]] = {curve.family: curve for curve in (LloFit, PrelecFit)}


class Recalibration(Protocol):
    """A fitted map from a model's scores to calibrated ones, with the test of whether it was needed.

    It is an `LloFit` or a `PrelecFit`, which also have `delta`, or a `MulticlassFit`.
    """

    family: ClassVar[str]

    @property
    def rows(self) -> int: ...
    @property
    def gamma(self) -> float: ...
    @property
    def gamma_interval(self) -> tuple[float, float]: ...
    @property
    def lrt(self) -> float: ...
    @property
    def degrees_of_freedom(self) -> float: ...
    @property
    def p_value(self) -> float: ...
    @property
    def prob_calibrated(self) -> float: ...
    @property
    def sample(self) -> BinnedSample: ...
    @property
    def warnings(self) -> list[str]: ...

    def apply(self, p: ArrayLike, *, log_odds: bool = False) -> Floats:
        """Recalibrate probabilities; with `log_odds=True`, log odds or logits."""

    def apply_scores(self, scores: Floats) -> Floats: ...
    def summary(self) -> dict[str, float]: ...
    def describe(self) -> str: ...
    def to_dict(self) -> dict[str, Any]: ...


def fit_recalibration(scores: Floats, outcomes: Integers, *, family: str = "llo") -> Recalibration:
    """Fit `family` to binary scores, or LLO's multiclass form to scores of shape (n, K)."""
    scores, outcomes = np.asarray(scores, dtype=np.float64), np.asarray(outcomes, dtype=np.int64)
    if family not in CURVES:
        raise InputError(f"There is no recalibration called {family!r}. Choose {' or '.join(CURVES)}.")
    if scores.ndim == 1:
        return CURVES[family].fit(scores, outcomes)
    if family != LloFit.family:
        raise InputError(f"The {family} recalibration is for one event. Name an event, or use llo for all classes.")
    return MulticlassFit.fit(scores, outcomes)


def recalibration_from_dict(stored: object) -> Recalibration:
    family = stored.get("family") if isinstance(stored, dict) else None
    if family == MulticlassFit.family:
        return MulticlassFit.from_dict(stored)
    if isinstance(family, str) and family in CURVES:
        return CURVES[family].from_dict(stored)
    raise InputError(f"The stored recalibration is of an unknown family, {family!r}. Upgrade calmonitor.")


# A fit of any family, as a field of a `Document`.
StoredFit = Annotated[
    Recalibration, PlainValidator(recalibration_from_dict), PlainSerializer(lambda fit: fit.to_dict())
]
