"""The allowance for a fitted curve: the correction may bend, so it covers and learns the error of the curve's shape.

Each bend has a normal prior, wider in the tails, where the reference set says least. A chart's limit is crossed by
runs of surprises, which an error in the tails makes far likelier than its effect on the mean weight suggests. So an
error is measured by what it adds to E[exp W], which is 1 under calibration and sets the chance of such runs.

The fit errs toward caution on purpose. Where that leans toward a chart's alternative, its margin adds as much.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from calmonitor.stats.charts.chart import View
from calmonitor.stats.charts.design import ChartSpec
from calmonitor.stats.charts.null_models.estimated import VAGUE, Allowance
from calmonitor.stats.charts.null_models.exact import Forecasts
from calmonitor.stats.charts.stored import StoredAllowance
from calmonitor.stats.log_odds import LOG_ODDS_CLIP, Floats
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.newton import fit_logistic
from calmonitor.stats.recalibration.sample import BENDS, scale_features
from calmonitor.stats.special import expit, log_softmax

# The priors of the changes of slope: a standard deviation of 0.1 at a bend near 0, and more further out.
_BEND_PRECISIONS = (0.1 * (1 + BENDS)) ** -2.0
_CURVE_PRECISIONS = np.concatenate([[VAGUE, VAGUE], _BEND_PRECISIONS, _BEND_PRECISIONS])
_LARGEST_WEIGHT = 50.0
# Each feature is the log odds less a knot, kept between a floor and a ceiling.
_KNOTS, _FLOORS, _CEILINGS = np.transpose(
    [(0, 1, 1), (0, -np.inf, np.inf), *((bend, 0, np.inf) for bend in BENDS), *((-bend, -np.inf, 0) for bend in BENDS)]
).copy()
_CORNERS = np.concatenate([[-LOG_ODDS_CLIP], -BENDS[::-1], BENDS, [LOG_ODDS_CLIP]])


class CurveAllowance(Allowance):
    """A correction to an event's log odds that may bend. Rows are kept in bins alone, and it is refitted on those."""

    kind = "curve"

    @classmethod
    def start(cls, view: View, specs: Sequence[ChartSpec], reference: Fit) -> Self:
        sample = reference.sample
        worth = reference.effective_rows / sample.counts.sum()
        counts = worth * sample.counts
        # The events expected stand for those seen, so that the correction starts at zero.
        bins = np.array([counts, counts * expit(sample.scores), counts * sample.scores])
        allowance = cls._fresh(specs, np.diag(_CURVE_PRECISIONS), bins, reference.rows, (0, 0))
        allowance.surplus = (worth * sample.events - bins[1]) @ _features(sample.scores)
        allowance._refit(bins)
        allowance.schedule.open = allowance._empty_window()
        return allowance

    def correct(self, scores: Floats) -> Floats:
        return scores + np.interp(scores, _CORNERS, _features(_CORNERS) @ self.correction)

    def _refit(self, bins: Floats) -> None:
        counts, events, sums = bins[:, bins[0] > 0]
        scores = sums / counts
        fit = fit_logistic(
            _features(scores), events, counts, offset=scores, precision=_CURVE_PRECISIONS, start=self.correction
        )
        self.correction, self.information, self.bins = fit.parameters, fit.information, bins

    def _directions(self) -> list[tuple[Floats, float]]:
        bins = self.reference + sum(waiting.bins for waiting in self.schedule.held if waiting.bins is not None)
        rows = self.reference_rows + sum(waiting.rows for waiting in self.schedule.held)
        counts, _, sums = bins[:, bins[0] > 0]
        forecasts, features = Forecasts(self.correct(sums / counts)), _features(sums / counts)
        information, directions = counts * forecasts.chances.prod(axis=1), []
        for spec in self.specs:
            weights = forecasts.weights(spec)
            ratios = _ratios(weights)
            gaps, pulls = weights[:, 1] - weights[:, 0], information * (ratios[:, 1] - ratios[:, 0])
            directions.append((pulls @ features / max(pulls @ gaps, 1e-12), max(information @ gaps**2, 1e-12) / rows))
        return directions


class ClassCurveAllowance(Allowance):
    """A correction to all classes' log probabilities that may bend.

    The columns of a window's sums are the features, then the charts' weights, then exp of those weights.
    """

    kind = "class_curve"

    @classmethod
    def start(cls, view: View, specs: Sequence[ChartSpec], reference: Fit) -> Self:
        assert reference.scale_sums
        information, surplus = reference.scale_sums
        width = len(information) + 2 * len(specs)
        precisions = np.diag([VAGUE, *_BEND_PRECISIONS])
        allowance = cls._fresh(specs, information + precisions, information, reference.rows, (width + 1, width))
        allowance.surplus = surplus
        return allowance

    def correct(self, scores: Floats) -> Floats:
        corners = np.concatenate([[-LOG_ODDS_CLIP], -BENDS[::-1], [0]])
        return log_softmax(scores + np.interp(scores, corners, self.correction @ scale_features(corners)), axis=1)

    def _columns(self, scores: Floats, weights: Sequence[Floats]) -> Floats:
        """The correction's regressors, the charts' log likelihood ratios, then their exps: shape (columns, n, K)."""
        return np.concatenate([scale_features(np.maximum(scores, -LOG_ODDS_CLIP)), weights, _ratios(np.array(weights))])

    def _directions(self) -> list[tuple[Floats, float]]:
        """As `Allowance._directions`, averaged over the held windows alone or, with none, over the reference set."""
        if not (held := self.schedule.held):
            # Only the reference set's features are known. Each chart's weight is a multiple of the first.
            first, multiples = self.reference[0] + 1e-12, [spec.gamma - 1 for spec in self.specs]
            return [(first / first[0] / each, each**2 * first[0] / self.reference_rows) for each in multiples]
        sums, rows = np.sum([each.sums for each in held], axis=0), sum(each.rows for each in held)
        size, charts = len(self.correction), len(self.specs)
        return [
            (sums[at + charts, :size] / max(sums[at + charts, at], 1e-12), max(sums[at, at], 1e-12) / rows)
            for at in range(size, size + charts)
        ]


def start_allowance(view: View, specs: Sequence[ChartSpec], reference: Fit) -> Allowance:
    """A new model of the `reference` fit's error, linear or piecewise linear, for the charts `specs` of `view`."""
    if not reference.is_flexible or view.kind == "class":
        return Allowance.start(view, specs, reference)
    return (ClassCurveAllowance if view.kind == "classes" else CurveAllowance).start(view, specs, reference)


def restore_allowance(stored: StoredAllowance, specs: Sequence[ChartSpec]) -> Allowance:
    """The allowance that was stored, of its own kind, for the charts with these `specs`."""
    kinds = {each.kind: each for each in (Allowance, CurveAllowance, ClassCurveAllowance)}
    return kinds[stored.kind].restored(stored, specs)


def _features(log_odds: Floats) -> Floats:
    """A linear spline basis, shape (n, features): 1, the log odds, and how far they lie beyond each knot ±`BENDS`."""
    return np.minimum(np.maximum(log_odds[:, None] - _KNOTS, _FLOORS), _CEILINGS)


def _ratios(weights: Floats) -> Floats:
    """Likelihood ratios from their logs, capped so that sums of them stay finite."""
    return np.exp(np.minimum(weights, _LARGEST_WEIGHT))
