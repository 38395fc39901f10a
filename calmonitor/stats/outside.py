"""Answers that name no class of the model, and the chart of how often they come.

No calibration chart can weigh an outcome that had no probability, so those take the other rows alone.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.log_odds import Floats, Mask

# What is stored in place of an outcome: for such an answer, and for a request that its labeller couldn't answer.
OUTSIDE, UNSURE = -4, -5
OTHER_NAME, UNSURE_NAME = "other", "unsure"
# No chart of the user's own can have a space in its name.
OUTSIDE_CHART, OUTSIDE_MEANING = "unknown class", "more answers name no class of the model"
# So many are put down to slips and strays, and the chart is tuned to this factor in their odds.
ORDINARY_SHARE, _FACTOR = 0.01, 5.0
_LARGEST_ORDINARY = 0.9
_SHARE_OF_BUDGET = 0.01
_MOST_NAMED = 4


@dataclass
class OutsideChart(Document):
    """A Bernoulli CUSUM. With no more than the `ordinary` share, it reaches a limit of h less than once in e^h rows."""

    limit: float
    ordinary: float = ORDINARY_SHARE
    statistic: float = 0.0
    has_begun: bool = False
    """It is drawn from the first such answer on, so most monitors never show it."""
    # Since the statistic was last 0.
    rows: int = 0
    outside: int = 0

    @classmethod
    def start(cls, false_alarm_every: float, ordinary: float = ORDINARY_SHARE) -> Self:
        return cls(math.log(false_alarm_every / _SHARE_OF_BUDGET), ordinary)

    @property
    def is_climbing(self) -> bool:
        return self.statistic > self.limit / 4

    def weights(self, is_outside: Mask) -> Floats:
        """Each row's log likelihood ratio."""
        return is_outside * math.log(_FACTOR) - math.log1p((_FACTOR - 1) * self.ordinary)

    def follow(self, is_outside: Mask) -> Floats:
        """Take in more rows. Returns the statistic at each, or at the last few if it only begins among them."""
        if not self.has_begun:
            is_outside = is_outside[np.logical_or.accumulate(is_outside)]
        if not len(is_outside):
            return np.empty(0)
        totals = self.statistic + np.cumsum(self.weights(is_outside))
        statistics = totals - np.minimum.accumulate(np.minimum(totals, 0))
        if len(zeros := np.flatnonzero(statistics == 0)):
            self.rows, self.outside, is_outside = 0, 0, is_outside[zeros[-1] + 1 :]
        self.rows, self.outside = self.rows + len(is_outside), self.outside + int(is_outside.sum())
        self.statistic, self.has_begun = float(statistics[-1]), True
        return statistics

    def restart(self) -> None:
        """Whoever dismisses its signal accepts the share that raised it."""
        if self.statistic > self.limit:
            self.ordinary = min(max(self.ordinary, self.outside / self.rows), _LARGEST_ORDINARY)
        self.statistic, self.rows, self.outside = 0.0, 0, 0


@dataclass(frozen=True)
class OutsideAnswers(Document):
    """Among some labelled rows."""

    names: dict[str, int]
    """How often the commonest few were given, the commonest first."""
    count: int
    rows: int
    share: float
    """Of the whole stream, which differs where rows were picked."""
    are_mistakes: bool
    """False for an event, as it isn't known whether they are one."""

    @classmethod
    def of(cls, names: Sequence[str | None], weights: Floats | None, *, are_mistakes: bool) -> Self:
        """`names` has each row's answer if it lies outside the classes, and otherwise None."""
        counts, share = Counter(filter(None, names)), np.average([bool(each) for each in names], weights=weights)
        return cls(dict(counts.most_common(_MOST_NAMED)), counts.total(), len(names), float(share), are_mistakes)
