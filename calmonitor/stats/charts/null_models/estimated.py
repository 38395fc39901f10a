"""The allowance for a recalibration's estimation error: go on learning it, and keep a margin for what is left.

The charts of one view share a correction to the intercept and slope of the recalibrated log odds, or to whichever of
the two the view has. It starts at zero, with the reference fit's covariance. Each learning window that falls due (see
schedule.py) joins the estimate by one Newton step.

Newton steps are poor from a poor fit, as when the reference set has a handful of events. So until there is ample
information, the intercept and slope are instead fitted afresh on all the rows learned from, in bins of log odds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from calmonitor.stats.charts.chart import View
from calmonitor.stats.charts.design import ChartSpec
from calmonitor.stats.charts.null_models.exact import Forecasts
from calmonitor.stats.charts.null_models.margin import margin
from calmonitor.stats.charts.null_models.schedule import LearningSchedule
from calmonitor.stats.charts.stored import AllowanceKind, StoredAllowance, WindowSums
from calmonitor.stats.compiled import compiled
from calmonitor.stats.log_odds import LOG_ODDS_CLIP, Floats, Integers
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.newton import fit_logistic
from calmonitor.stats.recalibration.sample import bin_of
from calmonitor.stats.special import chdtri, log_softmax

_LONGEST_STEP = 3.0  # Standard errors. From a poor fit, a full Newton step can overshoot.
_AMPLE = 50.0  # Information on the shift: 50 rare events, or 200 tosses of a coin.
VAGUE = 0.1  # Information that keeps the estimate finite where the rows say nothing, as when predictions are constant.
# A correction is worth telling of when it is this unlikely to be noise, and this far toward some chart's alternative.
_OFF_P_VALUE = 1e-3
_OFF_DISTANCE = 0.25


@dataclass
class Allowance:
    """What one view's charts have learned about the error of the recalibration."""

    kind: ClassVar[AllowanceKind] = "line"

    specs: Sequence[ChartSpec]
    correction: Floats  # Shape (features,). Added to the scores, as coefficients of their features.
    information: Floats  # Fisher's, about the correction. Shape (features, features).
    target: Floats  # The information times the estimate that a full Newton step would reach.
    rows: int  # Behind the estimate, the reference set's included.
    bins: Floats | None  # Those rows in bins, as for a window.
    reference: Floats  # The reference set's sums, as for a window.
    reference_rows: int
    schedule: LearningSchedule[WindowSums]
    # The reference set's observed less expected, by feature, where a cautious fit has left some.
    surplus: Floats | None = None

    @classmethod
    def start(cls, view: View, specs: Sequence[ChartSpec], reference: Fit) -> Self:
        """A zero correction, as uncertain as the `reference` fit, for the charts `specs` of the outcome `view`."""
        sums = _reference_sums(view, specs, reference)
        size = sums.shape[1] - len(specs)
        allowance = cls._fresh(specs, sums[:size, :size] + VAGUE * np.eye(size), sums, reference.rows, sums.shape)
        if size == 2 and sums[0, 0] < _AMPLE:
            sample = reference.sample
            allowance.bins = np.array([sample.counts, sample.events, sample.counts * sample.scores])
            allowance.schedule.open = allowance._empty_window()
        return allowance

    @classmethod
    def _fresh(
        cls, specs: Sequence[ChartSpec], information: Floats, reference: Floats, rows: int, shape: tuple[int, ...]
    ) -> Self:
        """An allowance with a zero correction, and Fisher `information` about it from a reference set of `rows` rows.

        `reference` is that set's summary, which `_directions` reads. `shape` is that of a learning window's `sums`.
        """
        size = len(information)
        schedule = LearningSchedule(WindowSums(np.zeros(shape), 0, None, np.zeros(size)))
        return cls(specs, np.zeros(size), information, np.zeros(size), rows, None, reference, rows, schedule)

    def stored(self) -> StoredAllowance:
        window = self.schedule.open
        learned = self.correction, self.information, self.target, self.rows, self.bins
        waiting = window.sums, window.rows, window.bins, self.schedule.held
        return StoredAllowance(*learned, self.reference, self.reference_rows, *waiting, self.kind, self.surplus)

    @classmethod
    def restored(cls, stored: StoredAllowance, specs: Sequence[ChartSpec]) -> Self:
        schedule = LearningSchedule(
            WindowSums(stored.window_sums, stored.window_rows, stored.window_bins, stored.correction),
            stored.held,
            quiet_rows=stored.rows - stored.reference_rows + sum(each.rows for each in stored.held),
        )
        learned = stored.correction, stored.information, stored.target, stored.rows, stored.bins
        return cls(specs, *learned, stored.reference, stored.reference_rows, schedule, stored.surplus)

    def correct(self, scores: Floats) -> Floats:
        """Log odds (n,) or log probabilities (n, K), adjusted by what has been learned of the recalibration's error."""
        if scores.ndim == 2:
            return log_softmax(scores + self.correction[0] * _bounded(scores), axis=1)
        if len(self.correction) == 1:
            return scores + self.correction[0]
        return scores + self.correction[0] + self.correction[1] * _bounded(scores)

    def observe(self, scores: Floats, outcomes: Integers, chances: Floats, weights: Sequence[Floats]) -> None:
        """Add n rows to the sums of the current learning window, from which the correction is later updated.

        `scores`, (n,) or (n, K), are from before the correction. The outcomes' `chances`, and each chart's log
        likelihood ratios in `weights`, are from after it, and have shape (n, outcomes).
        """
        window = self.schedule.open
        if window.sums.size:
            _add_rows(window.sums, self._columns(scores, weights), chances, np.array(outcomes), np.ones(len(scores)))
        window.rows += len(scores)
        if window.bins is not None:
            bins = bin_of(scores)
            for sums, terms in zip(window.bins, np.array([np.ones(len(scores)), outcomes, scores]), strict=True):
                np.add.at(sums, bins, terms)

    def end_window(self, design_effect: float) -> None:
        """Close the learning window, its sums divided by `design_effect`, and learn from an older one if it is due."""
        window = self.schedule.open
        bins = None if window.bins is None else window.bins / design_effect
        if due := self.schedule.end_window(replace(window, sums=window.sums / design_effect, bins=bins)):
            self.rows += due.rows
            if self.bins is None or due.bins is None:
                self._newton_step(due)
            else:
                self._refit(self.bins + due.bins)
        self.schedule.open = self._empty_window()

    def drop_recent(self) -> None:
        """Forget the rows that have not been learned from yet."""
        self.schedule.drop_recent(self._empty_window(), learned_rows=self.rows - self.reference_rows)

    def margins(self, alphas: Sequence[float]) -> list[float]:
        """How far each chart's null moves toward its alternative for estimation error, at alarm rates `alphas`."""
        margins = []
        for (direction, variance), alpha in zip(self._directions(), alphas, strict=True):
            effect = np.linalg.solve(self.information, direction)
            bias = 0.0 if self.surplus is None else max(float(effect @ self.surplus), 0.0)
            margins.append(bias + margin(math.sqrt(direction @ effect), variance, alpha, self.rows))
        return margins

    def is_off(self) -> bool:
        """Whether the correction learned so far shows the recalibration to be significantly and materially off."""
        distance = max(abs(direction @ self.correction) for direction, _ in self._directions())
        evidence = self.correction @ self.information @ self.correction
        return bool(distance > _OFF_DISTANCE and evidence > chdtri(len(self.correction), _OFF_P_VALUE))

    def _columns(self, scores: Floats, weights: Sequence[Floats]) -> Floats:
        """The correction's regressors, then each chart's log likelihood ratios, stacked as (columns, n, outcomes)."""
        return _columns(scores, len(self.correction), weights)

    def _empty_window(self) -> WindowSums:
        """The sums of a learning window that has had no rows yet."""
        bins = None if self.bins is None else np.zeros_like(self.bins)
        return WindowSums(np.zeros_like(self.schedule.open.sums), 0, bins, self.correction)

    def _newton_step(self, window: WindowSums) -> None:
        """Add a window's information to the estimate, and move the correction toward the new optimum."""
        size = len(self.correction)
        self.information = self.information + window.sums[:size, :size]
        self.target = self.target + window.sums[:size, :size] @ window.correction + window.sums[-1, :size]
        step = np.linalg.solve(self.information, self.target) - self.correction
        self.correction = self.correction + step / max(1, math.sqrt(step @ self.information @ step) / _LONGEST_STEP)

    def _refit(self, bins: Floats) -> None:
        """Refit the correction by logistic regression on `bins`, (3, BINS): rows, events and summed log odds."""
        counts, events, sums = bins[:, bins[0] > 0]
        scores = _bounded(sums / counts)
        features = np.stack([np.ones(len(scores)), scores], axis=1)
        fit = fit_logistic(features, events, counts, offset=scores, precision=VAGUE, start=self.correction)
        self.correction, self.information = fit.parameters, fit.information
        self.target = fit.information @ fit.parameters
        self.bins = bins if fit.information[0, 0] < _AMPLE else None

    def _directions(self) -> list[tuple[Floats, float]]:
        """For each chart, a gradient of shape (coefficients,) and the variance per row of its log likelihood ratio.

        The gradient says what fraction of the way to the chart's alternative a unit of each of the correction's
        coefficients moves the truth. Both are averages over the reference set and the windows that are held back.
        """
        size = len(self.correction)
        sums = self.reference + sum(waiting.sums for waiting in self.schedule.held)
        rows = self.reference_rows + sum(waiting.rows for waiting in self.schedule.held)
        variances = np.maximum(np.diag(sums)[size:], 1e-12)
        return [(sums[size + chart, :size] / variance, variance / rows) for chart, variance in enumerate(variances)]


def _reference_sums(view: View, specs: Sequence[ChartSpec], reference: Fit) -> Floats:
    """The reference set's summed covariances of the correction's regressors and the charts' log likelihood ratios.

    `specs` are the charts of the outcome `view`. The shape is (columns + 1, columns), with a last row of zeros.
    """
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
    sums = np.zeros((len(columns) + 1, len(columns)))
    _add_rows(sums, columns, forecasts.chances, np.zeros(len(sample.scores), np.int64), sample.counts.astype(float))
    sums[-1] = 0  # At the fit, observed and expected agree.
    return sums


def _bounded(scores: Floats) -> Floats:
    """Scores clipped for use as a feature, since one wild row could otherwise decide the scale."""
    return np.clip(scores, -LOG_ODDS_CLIP, LOG_ODDS_CLIP)


def _columns(scores: Floats, features: int, weights: Sequence[Floats]) -> Floats:
    """Stack the correction's `features` regressors and each chart's log likelihood ratios: (columns, n, outcomes)."""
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
def _add_rows(sums: Floats, columns: Floats, chances: Floats, outcomes: Integers, counts: Floats) -> None:
    """Add to `sums` the covariances of `columns` under `chances` and, in its last row, their observed less expected.

    The shapes are (c + 1, c), (c, n, outcomes) and (n, outcomes). Row i counts `counts[i]` times. Rows are added one at
    a time, so that how the input is batched changes no bit.
    """
    width = len(columns)
    means, centred = np.empty(width), np.empty(width)
    for row in range(len(outcomes)):
        for i in range(width):
            mean = 0.0
            for outcome in range(chances.shape[1]):
                mean += chances[row, outcome] * columns[i, row, outcome]
            means[i] = mean
            sums[width, i] += counts[row] * (columns[i, row, outcomes[row]] - mean)
        for outcome in range(chances.shape[1]):
            for i in range(width):
                centred[i] = columns[i, row, outcome] - means[i]
            for i in range(width):
                weighted = counts[row] * chances[row, outcome] * centred[i]
                for j in range(width):
                    sums[i, j] += weighted * centred[j]
