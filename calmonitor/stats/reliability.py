"""How often predictions of each size came true, as counts that can be added up."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import betaincinv, expit

from calmonitor.documents import Document
from calmonitor.stats.log_odds import Floats, Integers, as_binary
from calmonitor.stats.stored_arrays import ListedFloats, ListedIntegers

# Finer at the ends, where a sharp model or a rare event puts nearly every row.
EDGES = (0.0, 0.01, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 0.99, 1.0)
BINS = len(EDGES) - 1


@dataclass(frozen=True)
class ReliabilityRow:
    predicted: float  # The mean prediction in the bin.
    observed: float  # The share that came true.
    count: int
    interval: tuple[float, float]  # 95% Clopper-Pearson interval for that share.


@dataclass(frozen=True, eq=False)
class Reliability(Document, name="reliability table", format=1):
    """Per bin of probability: rows, events and the sum of predictions. Multiclass rows count by their top class."""

    counts: ListedIntegers = field(default_factory=lambda: np.zeros(BINS, dtype=np.int64))
    events: ListedIntegers = field(default_factory=lambda: np.zeros(BINS, dtype=np.int64))
    expected: ListedFloats = field(default_factory=lambda: np.zeros(BINS))

    @classmethod
    def of(cls, scores: Floats, outcomes: Integers) -> "Reliability":
        log_odds, happened = as_binary(scores, outcomes)
        p = expit(log_odds)
        # A round prediction such as 0.3 may come back from log odds a last bit short of its edge.
        bins = np.searchsorted(EDGES[1:-1], p + 1e-12, side="right")
        events = np.bincount(bins[happened == 1], minlength=BINS)
        return cls(np.bincount(bins, minlength=BINS), events, np.bincount(bins, p, BINS).astype(np.float64))

    def __add__(self, other: "Reliability") -> "Reliability":
        return Reliability(self.counts + other.counts, self.events + other.events, self.expected + other.expected)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reliability) and self.to_dict() == other.to_dict()

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    @property
    def calibration_error(self) -> float:
        """The gap between predicted and observed, averaged over rows (ECE). Chance alone makes it positive."""
        return float(np.abs(self.events - self.expected).sum()) / max(self.total, 1)

    def rows(self) -> list[ReliabilityRow]:
        """The bins that hold any rows, from low predictions to high."""
        return [
            ReliabilityRow(expected / count, events / count, count, _interval(events, count))
            for count, events, expected in zip(
                self.counts.tolist(), self.events.tolist(), self.expected.tolist(), strict=True
            )
            if count
        ]


def _interval(events: int, count: int) -> tuple[float, float]:
    low = betaincinv(events, count - events + 1, 0.025) if events else 0.0
    high = betaincinv(events + 1, count - events, 0.975) if events < count else 1.0
    return float(low), float(high)
