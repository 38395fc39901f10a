"""How often predictions of each size came true, as counts that can be added up."""

from dataclasses import dataclass, field

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.log_odds import Floats, Integers, as_binary
from calmonitor.stats.special import betaincinv, expit
from calmonitor.stats.stored_arrays import ListedFloats, ListedIntegers, ListedMatrix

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
class Reliability(Document, name="reliability table", format=2):
    """Per bin of probability: rows, events and the sum of predictions. Multiclass rows count by their top class."""

    counts: ListedIntegers = field(default_factory=lambda: np.zeros(BINS, dtype=np.int64))
    events: ListedIntegers = field(default_factory=lambda: np.zeros(BINS, dtype=np.int64))
    expected: ListedFloats = field(default_factory=lambda: np.zeros(BINS))
    weighted: ListedMatrix | None = None
    """Of picked rows: those three sums with each row's weight, then the sum of the squared weights."""

    @classmethod
    def of(cls, scores: Floats, outcomes: Integers, weights: Floats | None = None) -> "Reliability":
        log_odds, happened = as_binary(scores, outcomes)
        p = expit(log_odds)
        bins = bins_of(p)
        events = np.bincount(bins[happened == 1], minlength=BINS)
        weighted = None
        if weights is not None:
            weighted = np.array([np.bincount(bins, weights * term, BINS) for term in (1, happened, p, weights)], float)
        counts, expected = np.bincount(bins, minlength=BINS), np.bincount(bins, p, BINS).astype(np.float64)
        return cls(counts, events, expected, weighted)

    def __add__(self, other: "Reliability") -> "Reliability":
        weighted = None if self.weighted is None and other.weighted is None else self._sums + other._sums
        return Reliability(
            self.counts + other.counts, self.events + other.events, self.expected + other.expected, weighted
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reliability) and self.to_dict() == other.to_dict()

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    @property
    def calibration_error(self) -> float:
        """The gap between predicted and observed, averaged over rows (ECE). Chance alone makes it positive."""
        weight, events, expected, _ = self._sums
        return float(np.abs(events - expected).sum() / max(weight.sum(), 1))

    @property
    def _sums(self) -> Floats:
        if self.weighted is not None:
            return self.weighted
        return np.array([self.counts, self.events, self.expected, self.counts], float)

    def rows(self) -> list[ReliabilityRow]:
        """The bins that hold any rows, from low predictions to high."""
        rows = []
        for count, (weight, events, expected, squares) in zip(self.counts.tolist(), self._sums.T.tolist(), strict=True):
            if count:
                interval = share_interval(events * weight / squares, weight * weight / squares)
                rows.append(ReliabilityRow(expected / weight, events / weight, count, interval))
        return rows


def bins_of(p: Floats) -> Integers:
    # A round prediction such as 0.3 may come back from log odds a last bit short of its edge.
    return np.searchsorted(EDGES[1:-1], p + 1e-12, side="right")


def share_interval(events: float, count: float) -> tuple[float, float]:
    """For weighted rows, at the number that they are worth (Korn and Graubard)."""
    low = betaincinv(events, count - events + 1, 0.025) if events else 0.0
    high = betaincinv(events + 1, count - events, 0.975) if events < count * (1 - 1e-12) else 1.0
    return float(low), float(high)
