"""Bounded summaries of rows that are fine enough to correct a recalibration from."""

from dataclasses import dataclass

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.stored_arrays import ListedFloats, ListedIntegers

# Narrow where rows carry information, wider in the tails. The outermost bins are open.
_POSITIVE_EDGES = np.concatenate([np.arange(1, 49) / 8, np.arange(13, 25) / 2, [14, 16, 20, 24, 32, 64]])
EDGES = np.concatenate([-_POSITIVE_EDGES[::-1], [0], _POSITIVE_EDGES])
BINS = len(EDGES) + 1
# The distances from 0 at which a correction of the recalibrated scores may bend. Stored state rests on them.
BENDS = np.array([1, 2, 3.5, 5.5, 8, 12])


def scale_features(scores: Floats) -> Floats:
    """Each log probability, then how far it lies below each of `BENDS`. Shape (1 + len(BENDS), *scores.shape)."""
    return np.array([scores, *(np.minimum(scores + bend, 0) for bend in BENDS)])


def bin_of(scores: Floats) -> Integers:
    return np.searchsorted(EDGES, scores, side="right")


@dataclass(frozen=True, eq=False)
class BinnedSample(Document):
    """Rows, events and mean score in each of `BINS` fixed bins of log odds. An empty bin holds zeros."""

    counts: ListedIntegers
    events: ListedIntegers
    scores: ListedFloats

    @classmethod
    def of(cls, scores: Floats, outcomes: Integers) -> "BinnedSample":
        bins = bin_of(scores)
        counts = np.bincount(bins, minlength=BINS)
        events = np.bincount(bins[outcomes == 1], minlength=BINS)
        return cls(counts, events, np.bincount(bins, scores, BINS) / np.maximum(counts, 1))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BinnedSample) and self.to_dict() == other.to_dict()
