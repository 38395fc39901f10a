"""What it costs to leave a fit as it is: the log loss that a fit kept up to date would have saved."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.forecaster.follower import BLOCK_ROWS, Follower
from calmonitor.stats.log_odds import Floats, Integers, log_loss_terms
from calmonitor.stats.recalibration.adjustment import adjust, no_adjustment, plain_scores
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.special import chdtri

# What a review that the cost opened has in place of a chart's name. No chart's name can hold a space.
COST_SIGNAL = "log loss"
# A cost is large beyond this share of the log loss, on top of what all but 1 in 1,000 references' errors would cost.
_LARGE_SHARE, _RARE_ERROR = 0.02, 1e-3
# It is lasting once it adds up to this many nats, with no block adding more than an eighth: one bad day can't.
_LEAST_LIMIT, _LEAST_BLOCKS = 20.0, 8
# Probabilities that come with no reference are trusted as a fit to this many rows would be.
_ROWS_WITH_NO_REFERENCE = 1000
# These bound the time that a replay takes. Its blocks are made longer to keep within the second.
_MOST_SCORES_REPLAYED, _MOST_BLOCKS_REPLAYED = 1_000_000, 500
_ROWS_TO_WARM_UP = 1000


@dataclass(frozen=True)
class Cost(Document):
    """Over some rows: the log loss of the fit in use, and the part of it that a fit kept up to date saved."""

    rows: int = 0
    served: float = 0.0
    saved: float = 0.0

    @property
    def share(self) -> float:
        return self.saved / self.served if self.served else 0.0

    @property
    def is_large(self) -> bool:
        """Whether it is as large, and has lasted as long, as one that opens a review."""
        return self.rows >= _LEAST_BLOCKS * BLOCK_ROWS and self.saved - _LARGE_SHARE * self.served > _LEAST_LIMIT

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.rows + other.rows, self.served + other.served, self.saved + other.saved)


class CostSignal(NamedTuple):
    row: int
    statistic: float
    limit: float


@dataclass
class CostWatch(Document):
    """Runs a `Follower` beside the fit in use, with a new adjustment every block, and keeps a CUSUM of what it saves.

    The saving is a log likelihood ratio of forecasts made before their rows. So on independent rows and a true fit, the
    CUSUM reaches a limit of h nats less than once in e^h blocks.
    """

    follower: Follower
    fit_error: float
    """The log loss a row that is put down to the fit's own estimation error."""
    limit: float | None
    """None where the cost is only reported."""
    statistic: float = 0.0
    block: Cost = field(default_factory=Cost)
    spell: Cost = field(default_factory=Cost)
    """Of the whole blocks since the statistic was last 0."""
    total: Cost = field(default_factory=Cost)
    block_began_at: float | None = None
    spell_began_at: float | None = None
    began_at: float | None = None

    @classmethod
    def start(cls, scores_a_row: int, fit: Fit | None, false_alarm_every: float | None) -> Self:
        """With `false_alarm_every`, in predictions, it signals, and uses under a hundredth of that budget."""
        error = float(chdtri(len(no_adjustment(scores_a_row)), _RARE_ERROR)) / 2 / fit.effective_rows if fit else 0.0
        limit = None if false_alarm_every is None else max(_LEAST_LIMIT, math.log(false_alarm_every))
        return cls(follower_of(scores_a_row, fit), error, limit)

    def follow(
        self, scores: Floats, outcomes: Integers, weights: Floats, times: Floats
    ) -> tuple[CostSignal | None, Floats]:
        """Take in more rows. Returns the first at which the statistic is over its limit, if any, and their log losses.

        Those are under the fit in use and under the follower, shape (2, n).
        """
        follower, signal, losses = self.follower, None, np.empty((2, len(outcomes)))
        for block in follower.blocks(len(outcomes)):
            losses[:, block] = own = _losses(follower, scores[block], outcomes[block])
            served, followed = own @ weights[block]
            if not self.block.rows:
                self.block_began_at = float(times[block.start])
            self.block += Cost(block.stop - block.start, float(served), float(served - followed))
            follower.learn(scores[block], outcomes[block], weights[block])
            if self.block.rows == BLOCK_ROWS:
                self._end_block(worth=follower.weights / follower.squared_weights)
                follower.issue()
                if signal is None and self.limit and self.statistic > self.limit:
                    signal = CostSignal(block.stop - 1, self.statistic, self.limit)
        return signal, losses

    def restart(self) -> None:
        self.statistic, self.spell = 0.0, Cost()

    @property
    def lately(self) -> tuple[Cost, float] | None:
        """The cost to tell of, and the time that it runs from: the present spell's if that is notable, or else all."""
        if self.spell_began_at is not None and self.statistic > _LEAST_LIMIT / 4:
            return self.spell, self.spell_began_at
        return None if self.began_at is None else (self.total, self.began_at)

    def _end_block(self, worth: float) -> None:
        """`worth` turns the block's weighted sums into those of as many random rows as it is worth."""
        block, limit = self.block, self.limit or _LEAST_LIMIT
        excess = worth * (block.saved - _LARGE_SHARE * block.served) - self.fit_error * block.rows
        if not self.spell.rows:
            self.spell_began_at = self.block_began_at
        if not self.total.rows:
            self.began_at = self.block_began_at
        self.statistic = max(0.0, self.statistic + min(excess, limit / _LEAST_BLOCKS))
        self.spell = self.spell + block if self.statistic else Cost()
        self.total, self.block = self.total + block, Cost()


def follower_of(scores_a_row: int, fit: Fit | None) -> Follower:
    """A follower of the scores that `fit` has recalibrated, before any row."""
    return Follower.start(scores_a_row, fit.effective_rows if fit else _ROWS_WITH_NO_REFERENCE)


def cost_since(scores: Floats, outcomes: Integers, weights: Floats, first: int) -> Cost:
    """What a follower saves from the row `first` on, or on the latest rows if those are very many.

    It starts earlier, so that it gets no hint of where a change is.
    """
    first = max(first, len(outcomes) - _most_rows(scores))
    start = max(0, first - min(_ROWS_TO_WARM_UP, _most_rows(scores)))
    return _replay(follower_of(scores[0].size, None), scores[start:], outcomes[start:], weights[start:], first - start)


def gain_of_adapting(scores: Floats, outcomes: Integers, fit: Fit | None, days: Floats | None) -> Cost:
    """What `adapt` saves on the scores that `fit` recalibrated, or on the latest if they are very many.

    It has a pass for each of the rows' `days`, which ascend, or else for each block.
    """
    rows = slice(-_most_rows(scores), None)
    passes = None if days is None else np.flatnonzero(np.diff(days[rows])) + 1
    follower = follower_of(scores[0].size, fit)
    return _replay(follower, scores[rows], outcomes[rows], np.ones(len(outcomes[rows])), 0, passes)


def _most_rows(scores: Floats) -> int:
    return max(_MOST_SCORES_REPLAYED // scores[0].size, _ROWS_TO_WARM_UP)


def _replay(
    follower: Follower, scores: Floats, outcomes: Integers, weights: Floats, first: int, issues: Integers | None = None
) -> Cost:
    """What the follower saves from the row `first` on, if it issues before each of the rows `issues`, or each block."""
    length = max(BLOCK_ROWS, len(outcomes) // _MOST_BLOCKS_REPLAYED)
    if issues is None or not 0 < len(issues) <= _MOST_BLOCKS_REPLAYED:
        issues = np.arange(length, len(outcomes), length)
    losses = np.empty((2, len(outcomes)))
    for start, stop in pairwise([0, *issues.tolist(), len(outcomes)]):
        rows = slice(start, stop)
        losses[:, rows] = _losses(follower, scores[rows], outcomes[rows])
        follower.learn(scores[rows], outcomes[rows], weights[rows], length)
        follower.issue()
    served, followed = (losses[:, first:] @ weights[first:]).tolist()
    return Cost(len(outcomes) - first, served, served - followed)


def _losses(follower: Follower, scores: Floats, outcomes: Integers) -> Floats:
    plain = plain_scores(scores)
    return np.array([log_loss_terms(each, outcomes) for each in (plain, adjust(plain, follower.adjustment))])
