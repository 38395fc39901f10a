"""Sums over rows, from which a model's figures and their intervals follow. They add up over days, and subtract.

Every figure is a ratio of two weighted sums: accuracy is right answers over rows, recall is caught events over events.
The intervals are at 95%, and take the rows as independent.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self, get_args

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.accuracy import answers, chances_of_being_right
from calmonitor.stats.log_odds import Floats, Integers, as_binary, brier_terms, log_loss_terms, to_probabilities
from calmonitor.stats.reliability import BINS, bins_of, share_interval
from calmonitor.stats.special import expit
from calmonitor.stats.stored_arrays import PackedFloats

Ratio = Literal["accuracy", "promised", "recall", "precision", "brier", "cost", "adapt_gain"]
_PLACES: dict[Ratio, int] = {name: place for place, name in enumerate(get_args(Ratio))}
_Z = 1.959964
# Under this many independent rows, an interval from the normal distribution is not to be trusted.
_LEAST_FOR_A_MEAN = 20


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


class _Sums(NamedTuple):
    """For the ratio of a to b, over the rows where b is not 0, with weights w."""

    rows: float
    a: float
    b: float
    aa: float
    """Of (wa)², and so on."""
    ab: float
    bb: float


def _sums(a: Floats, b: Floats, weights: Floats, places: Integers, length: int) -> Floats:
    """The `_Sums` of the rows at each of so many `places`, shape (length, 6)."""
    a, b = weights * a * (b != 0), weights * b
    return np.column_stack([np.bincount(places, term, length) for term in (b != 0, a, b, a * a, a * b, b * b)])


def _share(sums: Floats) -> Estimate | None:
    found = _Sums(*sums.tolist())
    if found.rows < 1 or found.bb <= 0:
        return None
    share, worth = min(max(round(found.a / found.b, 12), 0.0), 1.0), found.b**2 / found.bb
    return Estimate(share, *share_interval(share * worth, worth))


@dataclass(frozen=True, eq=False)
class Tally(Document):
    predictions: int = 0
    labelled: int = 0
    """The rows that were charted. The figures are of these."""
    ratios: PackedFloats = field(default_factory=lambda: np.zeros((len(_PLACES), len(_Sums._fields))))
    bins: PackedFloats = field(default_factory=lambda: np.zeros((BINS, 3)))
    """For each range of probabilities: the sum of the errors, and its variance as they were and if calibrated."""

    @classmethod
    def of(
        cls, scores: Floats, outcomes: Integers, weights: Floats, threshold: float, unadapted: Floats | None
    ) -> Self:
        """Of labelled rows. `unadapted` are the scores without `adapt`, where that has moved them.

        A negative outcome is an answer outside the classes: a mistake among several classes, and unknown for an event.
        """
        tally, known = cls(labelled=len(outcomes)), outcomes >= 0
        said, counted = answers(scores, threshold), (known | (scores.ndim == 2)).astype(np.float64)
        right, outcomes = (said == outcomes) * 1.0, outcomes.clip(0)
        tally._put("accuracy", right, counted, weights)
        tally._put("promised", chances_of_being_right(scores, threshold), counted, weights)
        tally._put("brier", brier_terms(scores, outcomes), known.astype(np.float64), weights)
        if scores.ndim == 1:
            tally._put("recall", right, outcomes.astype(np.float64), weights)
            tally._put("precision", right, said * counted, weights)
        if unadapted is not None:
            loss = log_loss_terms(unadapted, outcomes) * known
            tally._put("adapt_gain", loss - log_loss_terms(scores, outcomes), loss, weights)
        log_odds, happened = as_binary(scores, outcomes)
        p, own = expit(log_odds), weights * counted
        errors = own * (happened * known - p)
        terms = errors, errors**2, own**2 * p * (1 - p)
        bins = bins_of(p)
        tally.bins[:] = np.column_stack([np.bincount(bins, term, BINS) for term in terms])
        return tally

    @classmethod
    def of_cost(cls, losses: Floats, weights: Floats) -> Self:
        """`losses`, shape (2, n), are each row's log loss as served, and with a fit that is kept up to date."""
        tally = cls()
        tally._put("cost", losses[0] - losses[1], losses[0], weights)
        return tally

    def _put(self, name: Ratio, a: Floats, b: Floats, weights: Floats) -> None:
        self.ratios[_PLACES[name]] = _sums(a, b, weights, np.zeros(len(a), np.int64), 1)[0]

    def __add__(self, other: "Tally") -> "Tally":
        counts = self.predictions + other.predictions, self.labelled + other.labelled
        return Tally(*counts, self.ratios + other.ratios, self.bins + other.bins)

    def __neg__(self) -> "Tally":
        return Tally(-self.predictions, -self.labelled, -self.ratios, -self.bins)

    def figure(self, name: Ratio | Literal["ece"]) -> Estimate | None:
        """None where the rows are too few. `cost` and `adapt_gain` are shares of the log loss."""
        if name == "ece":
            return self._calibration_error()
        sums = _Sums(*self.ratios[_PLACES[name]].tolist())
        if name not in ("brier", "cost", "adapt_gain"):
            return _share(np.array(sums))
        if sums.rows < _LEAST_FOR_A_MEAN or sums.b <= 0 or sums.bb <= 0:
            return None
        ratio = sums.a / sums.b
        margin = _Z * math.sqrt(max(sums.aa - 2 * ratio * sums.ab + ratio**2 * sums.bb, 0)) / sums.b
        return Estimate(ratio, max(ratio - margin, 0 if name == "brier" else -math.inf), ratio + margin)

    @property
    def event_share(self) -> float:
        events, rows = (_Sums(*self.ratios[_PLACES[name]]).b for name in ("recall", "accuracy"))
        return float(events / rows) if rows > 0 else 0.0

    def _calibration_error(self) -> Estimate | None:
        """ECE. Chance alone makes it positive, so its interval reaches down by all that chance could have added."""
        rows = _Sums(*self.ratios[_PLACES["accuracy"]].tolist())
        if rows.rows < _LEAST_FOR_A_MEAN:
            return None
        error, variances = np.abs(self.bins[:, 0]).sum(), self.bins[:, 1:].max(axis=1).clip(0)
        spread = math.sqrt(variances.sum())
        # The mean and the spread of a sum of half-normals.
        by_chance = math.sqrt(2 / math.pi) * np.sqrt(variances).sum() + _Z * math.sqrt(1 - 2 / math.pi) * spread
        return Estimate(
            *(float(np.clip(each / rows.b, 0, 1)) for each in (error, error - by_chance, error + _Z * spread))
        )


class ClassFigures(NamedTuple):
    labelled: int
    share: float
    expected_share: float
    recall: Estimate | None
    precision: Estimate | None


@dataclass(frozen=True, eq=False)
class ClassTally(Document):
    """The same for each of K classes. An event has two: 0 for no event, and 1."""

    recall: PackedFloats
    precision: PackedFloats
    expected: PackedFloats

    @classmethod
    def of(cls, scores: Floats, outcomes: Integers, weights: Floats, threshold: float) -> Self:
        chances, said, known = to_probabilities(scores), answers(scores, threshold), (outcomes >= 0).astype(np.float64)
        chances = np.column_stack([1 - chances, chances]) if scores.ndim == 1 else chances
        right, classes = (said == outcomes) * 1.0, chances.shape[1]
        recall = _sums(right, known, weights, outcomes.clip(0), classes)
        precision = _sums(right, known if scores.ndim == 1 else np.ones(len(said)), weights, said, classes)
        return cls(recall, precision, (weights * known) @ chances)

    def __add__(self, other: "ClassTally") -> "ClassTally":
        return ClassTally(self.recall + other.recall, self.precision + other.precision, self.expected + other.expected)

    def __neg__(self) -> "ClassTally":
        return ClassTally(-self.recall, -self.precision, -self.expected)

    def figures(self, index: int) -> ClassFigures:
        own, total = _Sums(*self.recall[index].tolist()), max(float(self.expected.sum()), 1e-300)
        shares = own.b / total, float(self.expected[index]) / total
        return ClassFigures(round(own.rows), *shares, _share(self.recall[index]), _share(self.precision[index]))


@dataclass(frozen=True, eq=False)
class Breakdown(Document, name="figures of a day"):
    """A tally of all rows, with one for each segment and for the classes."""

    whole: Tally = field(default_factory=Tally)
    segments: dict[str, Tally] = field(default_factory=dict)
    classes: ClassTally | None = None

    def __add__(self, other: "Breakdown") -> "Breakdown":
        segments = self.segments | other.segments
        segments |= {name: self.segments[name] + other.segments[name] for name in self.segments.keys() & other.segments}
        classes = self.classes + other.classes if self.classes and other.classes else self.classes or other.classes
        return Breakdown(self.whole + other.whole, segments, classes)

    def __neg__(self) -> "Breakdown":
        segments = {name: -tally for name, tally in self.segments.items()}
        return Breakdown(-self.whole, segments, -self.classes if self.classes else None)
