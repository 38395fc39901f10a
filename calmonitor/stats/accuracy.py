"""How often a model's answer is right. For an event, the answer is yes where its probability is above a threshold."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from calmonitor.documents import UNLESS_NONE, Document
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.special import expit, logit
from calmonitor.stats.weighting import effective_rows

# With no change point, accuracy is given for this many latest rows.
ACCURACY_ROWS = 1000
# Where only the top answer's probability is known, this is the event. The model gives that answer however unsure it
# is, so with this threshold its accuracy is the share of events.
TOP_ANSWER_IS_RIGHT, TOP_ANSWER_THRESHOLD = "a right top answer", 1e-9
Rate = Literal["accuracy", "recall", "precision"]
RATES: tuple[Rate, ...] = ("accuracy", "recall", "precision")
COUNTED_ROWS = {"accuracy": "rows", "recall": "events", "precision": "predicted events"}


def answers(scores: Floats, threshold: float = 0.5) -> Integers:
    """With several classes, the likeliest."""
    return (scores > logit(threshold)).astype(np.int64) if scores.ndim == 1 else scores.argmax(axis=1)


def mistakes(scores: Floats, outcomes: Integers, threshold: float = 0.5) -> Mask:
    return answers(scores, threshold) != outcomes


def counts_toward(rate: Rate, answers: Integers, outcomes: Integers) -> Mask:
    """The rows that a rate is the share of right answers among: all, the events, or those where the answer is yes."""
    return {"accuracy": np.ones_like(outcomes), "recall": outcomes, "precision": answers}[rate] == 1


def chances_of_being_right(scores: Floats, threshold: float = 0.5) -> Floats:
    """What the probabilities themselves say of the answer."""
    if scores.ndim == 2:
        return np.exp(scores.max(axis=1))
    return expit(np.where(answers(scores, threshold), scores, -scores))


@dataclass(frozen=True)
class Accuracy(Document):
    """Of some rows. Of those that count toward recall or precision, it is that rate."""

    right: float
    """The share of answers."""
    implied: float
    """The share that the probabilities promised."""
    rows: int
    independent_rows: float

    @classmethod
    def of(cls, scores: Floats, outcomes: Integers, threshold: float, weights: Floats | None = None) -> Self:
        right = np.average(~mistakes(scores, outcomes, threshold), weights=weights)
        implied = np.average(chances_of_being_right(scores, threshold), weights=weights)
        worth = len(scores) if weights is None else effective_rows(weights)
        return cls(float(right), float(implied), len(scores), float(worth))

    @property
    def error_rate(self) -> float:
        """With half a mistake added, so that it is never 0 or 1."""
        return ((1 - self.right) * self.independent_rows + 0.5) / (self.independent_rows + 1)

    @property
    def standard_error(self) -> float:
        return math.sqrt(self.error_rate * (1 - self.error_rate) / self.independent_rows)


@dataclass(frozen=True)
class AccuracyChange(Document):
    before: Accuracy | None
    since: Accuracy
    from_reference: bool = False
    """`before` is of the reference set or, for a segment, recall or precision, of the chart's baseline."""
    rate: Annotated[Rate, Field(exclude_if=lambda rate: rate == "accuracy")] = "accuracy"
    segment: Annotated[str | None, UNLESS_NONE] = None

    @property
    def fall(self) -> float:
        return self.before.right - self.since.right if self.before else 0.0

    @property
    def has_clearly_fallen(self) -> bool:
        return self.before is not None and self.fall > 3 * math.hypot(
            self.before.standard_error, self.since.standard_error
        )


@dataclass(frozen=True)
class SegmentAccuracies(Document):
    """A reference set's accuracy for the commonest values of a column."""

    column: str
    threshold: float
    by_value: dict[str, Accuracy]


def rate_of(
    rate: Rate, scores: Floats, outcomes: Integers, threshold: float, weights: Floats | None
) -> Accuracy | None:
    """None if no row counts toward it."""
    own = counts_toward(rate, answers(scores, threshold), outcomes)
    if not own.any():
        return None
    return Accuracy.of(scores[own], outcomes[own], threshold, None if weights is None else weights[own])


def promised_rate(rate: Rate, scores: Floats, threshold: float) -> Accuracy | None:
    """What a rate would be on these rows if their probabilities were true. None if no row would count toward it."""
    right = chances_of_being_right(scores, threshold)
    counted = np.ones(len(scores)) if rate == "accuracy" else answers(scores, threshold)
    if not (rows := float((expit(scores) if rate == "recall" else counted).sum())):
        return None
    return Accuracy(share := float(right @ counted) / rows, share, round(rows), rows)


def accuracy_by_segment(
    scores: Floats,
    outcomes: Integers,
    segments: Sequence[str | None],
    threshold: float,
    most: int,
    design_effect: float,
) -> dict[str, Accuracy]:
    """For the `most` commonest segments. `design_effect` rows are worth one independent row."""
    values, found = np.array(segments, dtype=object), {}
    for name, rows in Counter(filter(None, segments)).most_common(most):
        own = values == name
        found[name] = replace(Accuracy.of(scores[own], outcomes[own], threshold), independent_rows=rows / design_effect)
    return found
