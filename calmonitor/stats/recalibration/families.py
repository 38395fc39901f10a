"""Fitting, and reading back, a recalibration of any family."""

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainSerializer, PlainValidator

from calmonitor.errors import InputError
from calmonitor.stats.accuracy import Accuracy, Rate, counts_toward
from calmonitor.stats.dependence import LagSums, Residuals, order_follows_outcome
from calmonitor.stats.groups import draw_from_groups
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.auto import AutoFit
from calmonitor.stats.recalibration.auto_multiclass import AutoMulticlassFit
from calmonitor.stats.recalibration.curve_fit import CurveFit
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.llo import LloFit
from calmonitor.stats.recalibration.multiclass import MulticlassFit
from calmonitor.stats.recalibration.prelec import PrelecFit
from calmonitor.stats.recalibration.sample import BINS, EDGES, BinnedSample, bin_of
from calmonitor.stats.special import expit, logit
from calmonitor.stats.weighting import effective_rows, fair_subsample, resample

CURVES: dict[str, type[CurveFit]] = {curve.family: curve for curve in (LloFit, PrelecFit)}
_STORED = {kind.family: kind for kind in (LloFit, PrelecFit, AutoFit, MulticlassFit, AutoMulticlassFit)}


class Recalibration(Protocol):
    """A fitted map from a model's scores to calibrated ones, with the test of whether it was needed.

    It is an `AutoFit`, an `LloFit` or a `PrelecFit`, which also have `delta`; or, for all classes, an
    `AutoMulticlassFit` or a `MulticlassFit`.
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


def fit_recalibration(
    scores: Floats,
    outcomes: Integers,
    *,
    family: str = "llo",
    groups: Integers | None = None,
    weights: Floats | None = None,
) -> Fit:
    """Fit `family` to binary scores, or its multiclass form to scores of shape (n, K).

    Rows with the same number in `groups` may depend on each other in any way, and together count as one.
    With `weights`, the fit is that of the stream that the rows were picked from, with the error of those at hand.
    """
    scores, outcomes = np.asarray(scores, dtype=np.float64), np.asarray(outcomes, dtype=np.int64)
    if family == AutoFit.family:
        return _fit_auto(scores, outcomes, groups, weights)
    if family not in CURVES:
        raise InputError(f"There is no recalibration called {family!r}. Choose auto, {' or '.join(CURVES)}.")
    if groups is not None or weights is not None:
        rows = draw_from_groups(groups) if groups is not None else fair_subsample(np.asarray(weights))
        scores, outcomes = scores[rows], outcomes[rows]
    if scores.ndim == 1:
        return CURVES[family].fit(scores, outcomes)
    if family != LloFit.family:
        raise InputError(f"The {family} recalibration is for one event. Name an event, or use auto for all classes.")
    return MulticlassFit.fit(scores, outcomes)


def _fit_auto(scores: Floats, outcomes: Integers, groups: Integers | None, weights: Floats | None) -> Fit:
    kind = AutoFit if scores.ndim == 1 else AutoMulticlassFit
    if groups is not None and len(groups):
        # The charts take one row of a group, so each group weighs the same here, whatever its size.
        each = math.ceil(len(groups) / len(np.unique(groups)))
        rows = draw_from_groups(groups, each)
        return replace(kind.fit(scores[rows], outcomes[rows], each), rows=len(scores))
    if weights is not None:
        rows = resample(weights, scores[0].size)
        return replace(kind.fit(scores[rows], outcomes[rows], len(rows) / effective_rows(weights)), rows=len(scores))
    fit = kind.fit(scores, outcomes)
    if order_follows_outcome(scores, outcomes):
        return fit  # Sorting has put like rows together, which says nothing of dependence.
    neighbours = LagSums.of(Residuals.of(fit.apply_scores(scores), outcomes))
    if neighbours.design_effect > 1:
        fit = kind.fit(scores, outcomes, neighbours.design_effect)
    return replace(fit, neighbours=neighbours)


def fit_that_changes_nothing(classes: int) -> Fit:
    """For an adjustment to be put on, where probabilities come with no reference. `classes` is 0 for one event."""
    sample = BinnedSample.of(np.empty(0), np.empty(0, np.int64))
    if not classes:
        return LloFit(0.0, 1.0, np.zeros((2, 2)), 0.0, 2, 0, sample)
    return MulticlassFit(
        1.0, 0.0, np.zeros(classes), np.zeros(classes), np.zeros(classes, np.int64), 0.0, classes, 0, sample
    )


def accuracy_of(fit: Fit, threshold: float, rate: Rate = "accuracy") -> Accuracy:
    """That rate of the recalibrated answers on the rows fitted on, from their bins. It has 0 rows if none counts."""
    sample, cut = fit.sample, logit(threshold)
    is_of_top_class = fit.class_count > 2
    says_yes = is_of_top_class | (sample.scores > cut)
    events = sample.events * counts_toward(rate, says_yes, np.ones(BINS, np.int64))
    others = (sample.counts - sample.events) * counts_toward(rate, says_yes, np.zeros(BINS, np.int64))
    counts = events + others
    if not (rows := counts.sum()):
        return Accuracy(0.0, 0.0, 0, 0.0)
    right, share = np.where(says_yes, events, others).sum() / rows, rows / sample.counts.sum()
    implied = counts @ expit(np.where(says_yes, sample.scores, -sample.scores)) / rows
    worth = fit.effective_rows * share
    if rate != "accuracy" and cut not in EDGES:
        # The threshold's bin is taken whole for one side. That error is uniform, and no more rows make it smaller.
        at_stake = sample.events if rate == "recall" else sample.counts * (right - threshold)
        variance = (at_stake[bin_of(cut)] / rows) ** 2 / 12
        worth = 1 / (1 / worth + 4 * variance)  # A row's own variance is at most ¼.
    return Accuracy(float(right), float(implied), round(fit.rows * share), float(worth))


def recalibration_from_dict(stored: object) -> Fit:
    family = stored.get("family") if isinstance(stored, dict) else None
    if isinstance(family, str) and family in _STORED:
        return _STORED[family].from_dict(stored)
    raise InputError(f"The stored recalibration is of an unknown family, {family!r}. Upgrade calmonitor.")


# A fit of any family, as a field of a `Document`.
StoredFit = Annotated[Fit, PlainValidator(recalibration_from_dict), PlainSerializer(lambda fit: fit.to_dict())]
