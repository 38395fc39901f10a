"""A bounded summary of binary rows that is fine enough to fit a recalibration on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calmonitor.stats.log_odds import Floats, Integers

# Narrow where rows carry information, wider in the tails. The outermost bins are open.
_POSITIVE_EDGES = np.concatenate([np.arange(1, 49) / 8, np.arange(13, 25) / 2, [14, 16, 20, 24, 32, 64]])
EDGES = np.concatenate([-_POSITIVE_EDGES[::-1], [0], _POSITIVE_EDGES])
BINS = len(EDGES) + 1


def bin_of(scores: Floats) -> Integers:
    return np.searchsorted(EDGES, scores, side="right")


@dataclass(frozen=True, eq=False)
class BinnedSample:
    """Rows, events and mean score in each of `BINS` fixed bins of log odds. An empty bin holds zeros."""

    counts: Integers
    events: Integers
    scores: Floats

    @classmethod
    def of(cls, scores: Floats, outcomes: Integers) -> "BinnedSample":
        bins = bin_of(scores)
        counts = np.bincount(bins, minlength=BINS)
        events = np.bincount(bins[outcomes == 1], minlength=BINS)
        return cls(counts, events, np.bincount(bins, scores, BINS) / np.maximum(counts, 1))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BinnedSample) and self.to_dict() == other.to_dict()

    def to_dict(self) -> dict[str, Any]:
        return {"counts": self.counts.tolist(), "events": self.events.tolist(), "scores": self.scores.tolist()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "BinnedSample":
        return cls(np.array(stored["counts"]), np.array(stored["events"]), np.array(stored["scores"]))
