"""The allowance for a recalibration's estimation error: go on learning it, and keep a margin for what is left.

The charts of one view share a correction to the intercept and slope of the recalibrated log odds, or to whichever of
the two the view has. It starts at zero, with the reference fit's covariance. The in-control stream is cut into spans,
each of which lengthens it by a quarter. When a span ends, the span three before it joins the estimate by one Newton
step, so that the newer half of the stream, where a change may have begun, is never learned from.

Newton steps are poor from a poor fit, as when the reference set has a handful of events. So until there is ample
information, the intercept and slope are instead fitted afresh on all the rows learned from, in bins of log odds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from calmonitor.stats.charts.compiled import compiled
from calmonitor.stats.charts.design import ChartSpec
from calmonitor.stats.charts.null_models.exact import Forecasts
from calmonitor.stats.charts.null_models.margin import margin
from calmonitor.stats.charts.plan import View
from calmonitor.stats.charts.stored import AllowanceKind, StoredAllowance, StoredSpan
from calmonitor.stats.log_odds import LOG_ODDS_CLIP, Floats, Integers
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.newton import fit_logistic
from calmonitor.stats.recalibration.sample import BINS, bin_of
from calmonitor.stats.special import chdtri, log_softmax

_SHORTEST_SPAN = 50
_GROWTH = 0.25
SPANS_HELD_BACK = 3
_LONGEST_STEP = 3.0  # Standard errors. From a poor fit, a full Newton step can overshoot.
_AMPLE = 50.0  # Information on the shift: 50 rare events, or 200 tosses of a coin.
VAGUE = 0.1  # Information that keeps the estimate finite where the rows say nothing, as when predictions are constant.
# A correction is worth telling of when it is this unlikely to be noise, and this far toward some chart's alternative.
_OFF_P_VALUE = 1e-3
_OFF_DISTANCE = 0.25


class HeldSpan(NamedTuple):
    """A span that has ended, and waits to be learned from."""

    sums: Floats
    rows: int
    bins: Floats | None
    summed_under: Floats  # The correction at the time.


@dataclass
class Allowance:
    """What one view's charts have learned.

    A span is a table of sums over its rows. Its columns are the correction's features and then each chart's weight;
    its rows are their covariances with each other, and last the observed less the expected.
    """

    kind: ClassVar[AllowanceKind] = "line"

    specs: Sequence[ChartSpec]
    correction: Floats
    information: Floats
    target: Floats  # The information times the estimate that a full Newton step would reach.
    rows: int  # Behind the estimate, the reference set's included.
    bins: Floats | None  # While information is scarce: those rows' count, events and summed score in each bin.
    reference: Floats  # The reference set as a span.
    reference_rows: int
    span: Floats
    span_rows: int
    span_bins: Floats | None
    held: list[HeldSpan]
    # The reference set's observed less expected, by feature, where a cautious fit has left some.
    surplus: Floats | None = None

    @classmethod
    def start(cls, view: View, specs: Sequence[ChartSpec], reference: Fit) -> Self:
        span = _reference_span(view, specs, reference)
        size = span.shape[1] - len(specs)
        information = span[:size, :size] + VAGUE * np.eye(size)
        allowance = cls._fresh(specs, information, span, reference.rows, np.zeros_like(span))
        if size == 2 and span[0, 0] < _AMPLE:
            sample = reference.sample
            allowance.bins = np.array([sample.counts, sample.events, sample.counts * sample.scores])
            allowance.span_bins = np.zeros((3, BINS))
        return allowance

    @classmethod
    def _fresh(
        cls, specs: Sequence[ChartSpec], information: Floats, reference: Floats, rows: int, empty_span: Floats
    ) -> Self:
        return cls(
            specs=specs,
            correction=np.zeros(len(information)),
            information=information,
            target=np.zeros(len(information)),
            rows=rows,
            bins=None,
            reference=reference,
            reference_rows=rows,
            span=empty_span,
            span_rows=0,
            span_bins=None,
            held=[],
        )

    def stored(self) -> StoredAllowance:
        return StoredAllowance(
            correction=self.correction,
            information=self.information,
            target=self.target,
            rows=self.rows,
            bins=self.bins,
            reference=self.reference,
            reference_rows=self.reference_rows,
            span=self.span,
            span_rows=self.span_rows,
            span_bins=self.span_bins,
            held=[StoredSpan(span=h.sums, rows=h.rows, bins=h.bins, correction=h.summed_under) for h in self.held],
            kind=self.kind,
            surplus=self.surplus,
        )

    @classmethod
    def restored(cls, stored: StoredAllowance, specs: Sequence[ChartSpec]) -> Self:
        return cls(
            specs=specs,
            correction=stored.correction,
            information=stored.information,
            target=stored.target,
            rows=stored.rows,
            bins=stored.bins,
            reference=stored.reference,
            reference_rows=stored.reference_rows,
            span=stored.span,
            span_rows=stored.span_rows,
            span_bins=stored.span_bins,
            held=[HeldSpan(held.span, held.rows, held.bins, held.correction) for held in stored.held],
            surplus=stored.surplus,
        )

    @property
    def rows_to_span_end(self) -> int:
        quiet_rows = self.rows - self.reference_rows + sum(waiting.rows for waiting in self.held)
        return span_length(quiet_rows) - self.span_rows

    def correct(self, scores: Floats) -> Floats:
        if scores.ndim == 2:
            return log_softmax(scores + self.correction[0] * _bounded(scores), axis=1)
        if len(self.correction) == 1:
            return scores + self.correction[0]
        return scores + self.correction[0] + self.correction[1] * _bounded(scores)

    def observe(self, scores: Floats, outcomes: Integers, chances: Floats, weights: Sequence[Floats]) -> None:
        """Add rows to the open span. `scores` are not corrected; `chances` and each chart's `weights` are."""
        if self.span.size:
            _add_rows(self.span, self._columns(scores, weights), chances, np.array(outcomes), np.ones(len(scores)))
        self.span_rows += len(scores)
        if self.span_bins is not None:
            for sums, terms in zip(self.span_bins, np.array([np.ones(len(scores)), outcomes, scores]), strict=True):
                np.add.at(sums, bin_of(scores), terms)

    def end_span(self, design_effect: float) -> None:
        bins = None if self.span_bins is None else self.span_bins / design_effect
        self.held.append(HeldSpan(self.span / design_effect, self.span_rows, bins, self.correction))
        if len(self.held) > SPANS_HELD_BACK:
            oldest = self.held.pop(0)
            self.rows += oldest.rows
            if self.bins is None or oldest.bins is None:
                self._step(oldest.sums, oldest.summed_under)
            else:
                self._refit(self.bins + oldest.bins)
        self._open_span()

    def drop_recent(self) -> None:
        """Forget the rows that have not been learned from yet."""
        self.held = []
        self._open_span()

    def margins(self, alphas: Sequence[float]) -> list[float]:
        """For each of the view's charts, at its alpha per prediction."""
        margins = []
        for (direction, variance), alpha in zip(self._directions(), alphas, strict=True):
            effect = np.linalg.solve(self.information, direction)
            bias = 0.0 if self.surplus is None else max(float(effect @ self.surplus), 0.0)
            margins.append(bias + margin(math.sqrt(direction @ effect), variance, alpha, self.rows))
        return margins

    def is_off(self) -> bool:
        """Whether the quiet stream has shown the stored recalibration to be wrong, clearly and by enough to matter."""
        distance = max(abs(direction @ self.correction) for direction, _ in self._directions())
        evidence = self.correction @ self.information @ self.correction
        return bool(distance > _OFF_DISTANCE and evidence > chdtri(len(self.correction), _OFF_P_VALUE))

    def _columns(self, scores: Floats, weights: Sequence[Floats]) -> Floats:
        return _columns(scores, len(self.correction), weights)

    def _open_span(self) -> None:
        self.span, self.span_rows = np.zeros_like(self.span), 0
        self.span_bins = None if self.bins is None else np.zeros_like(self.bins)

    def _step(self, span: Floats, summed_under: Floats) -> None:
        size = len(self.correction)
        self.information = self.information + span[:size, :size]
        self.target = self.target + span[:size, :size] @ summed_under + span[-1, :size]
        step = np.linalg.solve(self.information, self.target) - self.correction
        self.correction = self.correction + step / max(1, math.sqrt(step @ self.information @ step) / _LONGEST_STEP)

    def _refit(self, bins: Floats) -> None:
        counts, events, sums = bins[:, bins[0] > 0]
        scores = _bounded(sums / counts)
        features = np.stack([np.ones(len(scores)), scores], axis=1)
        fit = fit_logistic(features, events, counts, offset=scores, precision=VAGUE, start=self.correction)
        self.correction, self.information = fit.parameters, fit.information
        self.target = fit.information @ fit.parameters
        self.bins = bins if fit.information[0, 0] < _AMPLE else None

    def _directions(self) -> list[tuple[Floats, float]]:
        """How far toward its alternative a unit of each feature takes each chart, and the variance of its weights.

        Both depend on the mix of predictions, which is taken from the waiting spans and the reference set.
        """
        size = len(self.correction)
        sums = self.reference + sum(waiting.sums for waiting in self.held)
        rows = self.reference_rows + sum(waiting.rows for waiting in self.held)
        variances = np.maximum(np.diag(sums)[size:], 1e-12)
        return [(sums[size + chart, :size] / variance, variance / rows) for chart, variance in enumerate(variances)]


def span_length(quiet_rows: int) -> int:
    """Of the span that follows this many rows."""
    return max(_SHORTEST_SPAN, math.ceil(_GROWTH * quiet_rows))


def _reference_span(view: View, specs: Sequence[ChartSpec], reference: Fit) -> Floats:
    if (estimates := reference.class_estimates) and view.kind in ("classes", "class"):
        # One feature, of which each chart's weight is a multiple.
        if view.kind == "class":
            error, multiples = estimates.shift_errors[view.index], [math.log(spec.delta) for spec in specs]
        else:
            error, multiples = estimates.relative_gamma_error, [spec.gamma - 1 for spec in specs]
        loadings = np.array([1, *multiples])
        return np.outer([*loadings, 0], loadings) / (error**2 or 1)
    sample = reference.sample
    forecasts = Forecasts(sample.scores)
    columns = _columns(sample.scores, 2, [forecasts.weights(spec) for spec in specs])
    span = np.zeros((len(columns) + 1, len(columns)))
    _add_rows(span, columns, forecasts.chances, np.zeros(len(sample.scores), np.int64), sample.counts.astype(float))
    span[-1] = 0  # At the fit, observed and expected agree.
    return span


def _bounded(scores: Floats) -> Floats:
    """Scores as a feature. Unbounded, one wild row could decide the scale."""
    return np.clip(scores, -LOG_ODDS_CLIP, LOG_ODDS_CLIP)


def _columns(scores: Floats, features: int, weights: Sequence[Floats]) -> Floats:
    """A span's columns for each row and outcome, shape (columns, n, outcomes)."""
    columns = np.zeros((features + len(weights), *weights[0].shape))
    if scores.ndim == 2:
        columns[0] = _bounded(scores)
    else:
        columns[0, :, 1] = 1
        columns[1:features, :, 1] = _bounded(scores)
    for column, chart_weights in enumerate(weights, features):
        columns[column] = chart_weights
    return columns


@compiled
def _add_rows(span: Floats, columns: Floats, chances: Floats, outcomes: Integers, counts: Floats) -> None:
    """One row at a time, so that the sums don't depend on how the input was cut."""
    width = len(columns)
    means, centred = np.empty(width), np.empty(width)
    for row in range(len(outcomes)):
        for i in range(width):
            mean = 0.0
            for outcome in range(chances.shape[1]):
                mean += chances[row, outcome] * columns[i, row, outcome]
            means[i] = mean
            span[width, i] += counts[row] * (columns[i, row, outcomes[row]] - mean)
        for outcome in range(chances.shape[1]):
            for i in range(width):
                centred[i] = columns[i, row, outcome] - means[i]
            for i in range(width):
                weighted = counts[row] * chances[row, outcome] * centred[i]
                for j in range(width):
                    span[i, j] += weighted * centred[j]
