"""A forecaster that follows the labels: a blend of the filters, each weighted by how it did on rows it had not seen."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.forecaster.filters import Filters
from calmonitor.stats.log_odds import Floats, Integers, log_loss_terms
from calmonitor.stats.recalibration.adjustment import adjust, plain_scores
from calmonitor.stats.stored_arrays import PackedFloats

BLOCK_ROWS = 100
# Trust beforehand in no adjustment, and then in each filter from the slowest to the fastest.
_PRIOR = np.array([0.25, 0.15, 0.15, 0.15, 0.17, 0.1, 0.03])
# Far under Bayes's 1, and bounded for each issue, because one odd day's rows count for less than their number.
_LEARNING_RATE, _MOST_LEARNED = 0.07, 3.0
# Trust goes back toward the prior by this much a row, and at most this much an issue, so that any filter can return.
_FORGETTING, _MOST_FORGOTTEN = 1e-4, 0.05


@dataclass
class Follower(Document):
    """It learns from every row that it is given, but its `adjustment` changes only when a new one is issued.

    So the filters are trusted for how well they predict as far ahead as one issue is from the next.
    """

    filters: Filters
    issued: PackedFloats
    """No adjustment, and then each filter's at the last issue."""
    trust: PackedFloats
    losses: PackedFloats
    """Of each of `issued`, on the `rows` since."""
    rows: int = 0
    weights: float = 0.0
    squared_weights: float = 0.0

    @classmethod
    def start(cls, scores_a_row: int, reference_rows: float) -> Self:
        """`reference_rows` is how many rows the fit in use is worth."""
        filters = Filters.start(scores_a_row, reference_rows)
        return cls(filters, _with_none(filters.adjustments), _PRIOR, np.zeros(len(_PRIOR)))

    @property
    def adjustment(self) -> Floats:
        return self.trust @ self.issued

    def blocks(self, rows: int, length: int = BLOCK_ROWS) -> Iterator[slice]:
        """The next so many rows, cut where the filters' blocks end."""
        starts = [0, *range(length - self.filters.rows, rows, length)] if rows else []
        return map(slice, starts, [*starts[1:], rows])

    def learn(self, scores: Floats, outcomes: Integers, weights: Floats, length: int = BLOCK_ROWS) -> None:
        """Take in recalibrated scores with their outcomes. `weights` are 1 / each row's chance of being labelled."""
        for block in self.blocks(len(outcomes), length):
            plain, happened, own = plain_scores(scores[block]), outcomes[block], weights[block]
            of_filters = self.filters.add(plain, happened, own)
            # Where an adjustment is issued after every block, the filters have just been tried on these rows.
            is_tried = np.array_equal(self.issued[1:], self.filters.adjustments)
            untried = self.issued[:1] if is_tried else self.issued
            losses = [own @ log_loss_terms(adjust(plain, each), happened) for each in untried]
            self.losses = self.losses + (np.append(losses, of_filters) if is_tried else losses)
            if self.filters.rows == length:
                self.filters.end_block()
        self.rows += len(outcomes)
        self.weights += float(weights.sum())
        self.squared_weights += float(weights @ weights)

    def issue(self) -> None:
        """Bring `adjustment` up to date with all that has been learned."""
        if not self.rows:
            return
        regrets = (self.losses - self.losses.min()) * self.weights / self.squared_weights
        rate = _LEARNING_RATE / max(1, _LEARNING_RATE * self.trust @ regrets / _MOST_LEARNED)
        trust, forgotten = self.trust * np.exp(-rate * regrets), min(_FORGETTING * self.rows, _MOST_FORGOTTEN)
        self.trust = (1 - forgotten) * trust / trust.sum() + forgotten * _PRIOR
        self.issued, self.losses = _with_none(self.filters.estimates()), np.zeros(len(_PRIOR))
        self.rows, self.weights, self.squared_weights = 0, 0.0, 0.0

    def go_back_to(self, adjustment: Floats) -> None:
        """Forget what was learned since that was issued. All filters start from it, as sure as they were."""
        self.filters.adjustments = np.tile(adjustment, (len(self.filters.adjustments), 1))
        self.filters.gradients = np.zeros_like(self.filters.gradients)
        self.issued = _with_none(self.filters.adjustments)


def _with_none(adjustments: Floats) -> Floats:
    return np.vstack([np.zeros(adjustments.shape[1]), adjustments])
