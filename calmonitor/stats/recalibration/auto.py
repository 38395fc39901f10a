"""The default recalibration of one event: a monotone curve that is LLO where LLO fits."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from calmonitor.stats.dependence import LagSums
from calmonitor.stats.log_odds import Floats, Integers, log_loss_terms
from calmonitor.stats.recalibration.adjustment import adjust
from calmonitor.stats.recalibration.curve_fit import SAME_SCORE, SeparationError
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.llo import LloFit
from calmonitor.stats.recalibration.monotone_curve import (
    Axis,
    Curve,
    fit_curve,
    knot_products,
    locate,
    onto_knots,
    sum_by,
)
from calmonitor.stats.recalibration.newton import Iterate, fit_logistic
from calmonitor.stats.recalibration.sample import BinnedSample
from calmonitor.stats.special import expit, log_expit

# To users an AutoFit is an LloFit. `register` tells `isinstance` so, and this tells their type checkers.
if TYPE_CHECKING:
    from calmonitor.stats.recalibration.llo import LloFit as BinaryFit
else:
    from calmonitor.stats.recalibration.curve_fit import BinaryFit

# No probability is taken to be smaller than this many errors in all the rows would make it.
FLOOR_ERRORS = 0.5
_FIRTH_ROUNDS = 6


@dataclass(frozen=True, eq=False, repr=False)
class MonotoneFit(Fit):
    """What the two `auto` families share: a fitted monotone curve, and a measure of what their rows are worth."""

    is_flexible = True

    shape: Curve
    independent_rows: float
    neighbours: LagSums
    separable: bool  # The model made no mistake in the rows.

    @property
    def effective_rows(self) -> float:
        return self.independent_rows

    @property
    def dependence(self) -> LagSums:
        return self.neighbours

    @property
    def warnings(self) -> list[str]:
        if not self.separable:
            return super().warnings
        return [
            f"The model made no mistake in the {self.rows:,} rows, so they can't show how sure it may be. The fit is a "
            "cautious one. Add rows, unseen in training, until they include some of its mistakes."
        ]

    def describe(self) -> str:
        return f"a monotone curve, summarised by {super().describe()}"


@LloFit.register
@dataclass(frozen=True, eq=False, repr=False)
class AutoFit(MonotoneFit, BinaryFit):
    """A fitted monotone curve, which `apply` follows.

    It has the attributes of `LloFit`. They summarise the miscalibration: they are those of the best LLO map for the
    same rows, which the curve follows only where that map fits.
    """

    family = "auto"

    @classmethod
    def fit(cls, scores: Floats, outcomes: Integers, design_effect: float = 1.0) -> Self:
        line, separable = summarising_line(scores, outcomes)
        shape = fit_log_odds_curve(scores, outcomes, design_effect)
        independent_rows = len(scores) / design_effect
        return cls(
            log_delta=line.log_delta,
            gamma=line.gamma,
            covariance=line.covariance * design_effect,
            lrt=line.lrt / design_effect,
            degrees_of_freedom=line.degrees_of_freedom,
            rows=len(scores),
            sample=BinnedSample.of(_floored(shape(scores), independent_rows), outcomes),
            shape=shape,
            independent_rows=independent_rows,
            neighbours=LagSums.empty(),
            separable=separable,
        )

    @staticmethod
    def curve(scores: Floats, log_delta: float, gamma: float) -> Floats:
        """The LLO map that `log_delta` and `gamma` describe. It is not the fitted curve."""
        return LloFit.curve(scores, log_delta, gamma)

    def apply_scores(self, scores: Floats) -> Floats:
        return _floored(self.shape(scores), self.independent_rows)

    def adjusted(self, adjustment: Floats) -> Self:
        return replace(
            super().adjusted(adjustment), shape=Curve(self.shape.knots, adjust(self.shape.values, adjustment))
        )


def summarising_line(scores: Floats, outcomes: Integers) -> tuple[LloFit, bool]:
    """The LLO fit to log odds of shape (n,), and whether they separate the outcomes perfectly.

    Separated rows have no finite fit, so a typical row of each outcome is then added with the other outcome.
    """
    try:
        return LloFit.fit(scores, outcomes), False
    except SeparationError as error:
        if error.how == "backwards":
            raise
        separable = error.how == "rightly"
    typical = [scores[outcomes == 0].mean(), scores[outcomes == 1].mean()]
    line = LloFit.fit(np.append(scores, typical), np.append(outcomes, [1, 0]))
    # The test is of the rows as they are. Each score's best chance is then its own rows' rate.
    positions = np.unique(scores, return_inverse=True)[1]
    rates = (np.bincount(positions, outcomes) / np.bincount(positions))[positions]
    gain = log_loss_terms(scores, outcomes).sum() + np.log(np.where(outcomes == 1, rates, 1 - rates)).sum()
    return replace(line, lrt=2 * max(float(gain), 0.0)), separable


def fit_log_odds_curve(scores: Floats, outcomes: Integers, design_effect: float) -> Curve:
    """The monotone curve from log odds, shape (n,), to calibrated ones. A row counts as 1 / `design_effect`."""
    axis = Axis.of(scores)
    scores, positions = np.unique(scores, return_inverse=True)
    counts, events = np.bincount(positions) / design_effect, np.bincount(positions, outcomes) / design_effect
    if np.ptp(scores) < SAME_SCORE:
        return Curve(scores[0] + np.arange(2), np.log(events.sum() / (counts - events).sum()) + np.arange(2))
    places = axis.place(scores)
    centre = float(np.median(places))
    line, added = _firth_line(places - centre, counts, events)
    height, slope = line.parameters
    counts, events = counts + added, events + added / 2
    # Knots go half by where the rows lie, and half by where they say most.
    spread = counts * _variances(height + slope * (places - centre))
    knots = axis.knots(scores, counts / counts.sum() + spread / spread.sum(), counts.sum())
    pieces, along = locate(scores, knots)

    def by_piece(terms: Floats) -> Floats:
        return sum_by(pieces, terms, len(knots) - 1)

    def likelihood(values: Floats) -> Iterate:
        log_odds = values[pieces] + along * np.diff(values)[pieces]
        surplus, information = events - counts * expit(log_odds), counts * _variances(log_odds)
        return Iterate(
            values,
            float(events @ log_expit(log_odds) + (counts - events) @ log_expit(-log_odds)),
            onto_knots(by_piece(surplus), by_piece(surplus * along)),
            knot_products(by_piece(information), by_piece(information * along), by_piece(information * along**2)),
        )

    falling = slope < -2 * np.sqrt(line.covariance[1, 1])
    return fit_curve(likelihood, axis, knots, intercept=height - slope * centre, slope=slope, falling=falling)


def _firth_line(x: Floats, counts: Floats, events: Floats) -> tuple[Iterate, Floats]:
    """Firth's logistic regression, and the rows that it adds at each x, half of them events.

    They come to two in all. They remove the slope's upward bias in small sets, and keep it finite in separable ones.
    """
    features = np.column_stack([np.ones(len(x)), x])
    added, start = 2 * counts / counts.sum(), None
    for _ in range(_FIRTH_ROUNDS):
        line = fit_logistic(features, events + added / 2, counts + added, start=start)
        start = line.parameters
        leverage = counts * _variances(features @ start) * np.sum(features @ line.covariance * features, axis=1)
        added = 2 * leverage / leverage.sum()
    return line, added


def _variances(log_odds: Floats) -> Floats:
    return expit(log_odds) * expit(-log_odds) + 1e-300


def _floored(log_odds: Floats, rows: float) -> Floats:
    """Log odds with `FLOOR_ERRORS` / `rows` added to each outcome's probability."""
    floor = np.log(FLOOR_ERRORS / rows)
    return np.logaddexp(log_expit(log_odds), floor) - np.logaddexp(log_expit(-log_odds), floor)
