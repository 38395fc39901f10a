"""Dependence between neighbouring rows, measured as a design effect: how many rows are worth one independent row.

Each residual is multiplied by the sum of the b before it, less a third of the 3b before those. A lasting miscalibration
cancels in that contrast, and dependence that reaches up to b rows does not. With independent rows the products are a
martingale's steps. Its variance is taken as the mean of the observed and the predicted, which holds up however rare
the errors are.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.compiled import compiled
from calmonitor.stats.log_odds import Floats, Integers, as_binary
from calmonitor.stats.special import expit
from calmonitor.stats.stored_arrays import PackedFloats

REACHES = 2 ** np.arange(9)
MEMORY = 4 * int(REACHES[-1])
# With fewer rows than this for each of its own, a reach would take the onset of a change for dependence.
# Once dependence has been found, the second figure will do to measure it.
_ROWS_A_REACH, _ROWS_A_MEASURED_REACH = 40, 10
# In standard errors: to find dependence at all, then to believe that it reaches further, and to rule some out.
_CLEAR, _LIKELY, _ROOM = 4.0, 2.0, 3.0
_NEGLIGIBLE_EFFECT = 1.1
_LARGEST_LEVERAGE = 5.0
_ROWS_OF_LIKE_SCORE = 10


class Residuals(NamedTuple):
    """Each of shape (2, n): what the rows say about a shift, and about the scale."""

    values: Floats
    variances: Floats

    @classmethod
    def of(cls, scores: Floats, outcomes: Integers) -> "Residuals":
        log_odds, happened = as_binary(scores, outcomes)
        chances = expit(log_odds)
        features = np.array([np.ones(len(chances)), np.clip(log_odds, -_LARGEST_LEVERAGE, _LARGEST_LEVERAGE)])
        return cls(features * (happened - chances), features**2 * chances * (1 - chances))


@dataclass(frozen=True, eq=False)
class LagSums(Document):
    """All that is kept of some rows. Sums run in row order, so they don't depend on how the rows were cut."""

    rows: int
    squares: PackedFloats  # Of the residuals, shape (2,).
    products: PackedFloats  # Shape (2, reaches).
    variances: PackedFloats

    @classmethod
    def empty(cls) -> Self:
        return cls(0, np.zeros(2), np.zeros((2, len(REACHES))), np.zeros((2, len(REACHES))))

    @classmethod
    def of(cls, residuals: Residuals) -> Self:
        return cls.empty().extended(residuals, no_totals())[0]

    def extended(self, residuals: Residuals, totals: Floats) -> tuple[Self, Floats]:
        """With more rows. `totals` are the running totals of the residuals before them, and are returned moved on."""
        rows = residuals.values.shape[1]
        sums = type(self)(self.rows + rows, self.squares.copy(), self.products.copy(), self.variances.copy())
        totals = np.concatenate([totals, np.empty((2, rows))], axis=1)
        _add_residuals(sums.squares, sums.products, sums.variances, totals, *residuals)
        return sums, totals[:, rows:]

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.rows + other.rows,
            self.squares + other.squares,
            self.products + other.products,
            self.variances + other.variances,
        )

    @cached_property
    def design_effect(self) -> float:
        """The variance of a long sum of residuals, over what independence would give. 1 unless it is clearly more."""
        return self.design_effect_beyond(_CLEAR)

    def design_effect_beyond(self, standard_errors: float) -> float:
        squares = self.squares[:, None] + 1e-300
        effects, errors = 1 + 2 * self.products / squares, 2 * np.sqrt(self.variances) / squares + 1e-300
        evidence = (effects - 1) / errors * (self.rows >= _ROWS_A_MEASURED_REACH * REACHES)
        if np.max(evidence * (self.rows >= _ROWS_A_REACH * REACHES)) < standard_errors:
            return 1.0
        # Dependence makes the estimates noisier too. The one taken is the highest once its margin is taken off.
        lowered = np.where(evidence >= _LIKELY, effects - _LIKELY * errors * np.sqrt(np.maximum(effects, 1)), -np.inf)
        series, reach = np.unravel_index(lowered.argmax(), lowered.shape)
        # The longer reaches must leave room for it. In a repeating pattern it cancels out again.
        room = _ROOM * errors[series, reach:] * np.sqrt(effects[series, reach])
        effect = float(min(effects[series, reach], np.min(effects[series, reach:] + room)))
        return effect if effect > _NEGLIGIBLE_EFFECT else 1.0


def describe_dependence(design_effect: float) -> str:
    return (
        f"Neighbouring rows are not independent: about {design_effect:.1f} of them are worth one. The limits are "
        "widened to match, which is only approximate. If rows belong together, as those of one patient, clip or day "
        "do, name what joins them with `group_by`."
    )


def no_totals() -> Floats:
    return np.zeros((2, MEMORY + 1))


def order_follows_outcome(scores: Floats, outcomes: Integers) -> bool:
    """Whether rows come in long runs of one outcome, as when a table or each of its batches was sorted by label.

    The outcome's changes from row to row are counted, and again after shuffling outcomes among rows of like score.
    That keeps miscalibration and an order by score out of it. Drift does lower the count, but not to a quarter
    unless it makes outcomes all but certain.
    """
    if len(outcomes) < 2:
        return False
    seen = np.count_nonzero(np.diff(outcomes))
    # No order has more changes than that, so the sorting below can be spared.
    if 4 * seen >= min(len(outcomes), 2 * (len(outcomes) - np.bincount(outcomes).max())):
        return False
    random = np.random.default_rng(0)
    keys = (scores,) if scores.ndim == 1 else (scores.max(axis=1), scores.argmax(axis=1))
    by_score = np.lexsort((random.random(len(outcomes)), *keys))
    within_groups = np.argsort(np.arange(len(outcomes)) // _ROWS_OF_LIKE_SCORE + random.random(len(outcomes)))
    shuffled = np.empty_like(outcomes)
    shuffled[by_score] = outcomes[by_score[within_groups]]
    expected = np.count_nonzero(np.diff(shuffled))
    # Changes come in pairs, so a count's variance is about twice its mean.
    return bool(seen < expected / 4 and expected - seen > 3 * np.sqrt(2 * (expected + seen)))


@compiled
def _add_residuals(
    squares: Floats, products: Floats, variances: Floats, totals: Floats, residuals: Floats, predicted: Floats
) -> None:
    """Add n rows' `residuals` and `predicted` variances, each (2, n), to the arrays of a `LagSums`, in place.

    `totals`, (2, MEMORY + 1 + n), starts with the running totals before these rows. The rest is filled in.
    """
    for series in range(2):
        for row in range(residuals.shape[1]):
            value, now = residuals[series, row], MEMORY + row
            variance = (value**2 + predicted[series, row]) / 2
            for i in range(len(REACHES)):
                near, far = totals[series, now - REACHES[i]], totals[series, now - 4 * REACHES[i]]
                before = totals[series, now] - near - (near - far) / 3
                products[series, i] += value * before
                variances[series, i] += variance * before**2
            squares[series] += value**2
            totals[series, now + 1] = totals[series, now] + value
