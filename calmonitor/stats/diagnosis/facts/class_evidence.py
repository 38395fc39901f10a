"""Which classes of a multiclass model are at fault."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from calmonitor.documents import UNLESS_NONE, Document
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.special import xlog1py

_CLASSES_KEPT, _PAIRS_KEPT = 10, 3  # As many as a reader will look into.
_LEAST_SHARE_OF_MISTAKES = 1 / 3  # Of a class's excess mistakes, for one other class to be named as their cause.
_CLEAR_MOVE = 3  # Standard errors.
_FALSE_FLAGS = 0.05  # The chance that any healthy class is blamed.


@dataclass(frozen=True)
class ClassEvidence(Document):
    """One class since the change: how often it occurred, and how often it was right when it was the top prediction."""

    index: int
    name: str
    occurred: int
    expected: float
    called: int
    right: int
    expected_right: float
    count_off: bool
    calls_off: bool
    mistaken_for: str | None
    """The wrong top prediction that stands out among its rows, beyond what the probabilities allow."""
    mistaken_for_index: int | None
    shares: Annotated[tuple[float, float] | None, UNLESS_NONE] = None
    """Of the labels before the change and since, where that has clearly moved, and so explains its count."""

    @property
    def at_fault(self) -> bool:
        """Whether its count, or how often it was right as the top prediction, is further off than chance allows."""
        return self.count_off or self.calls_off


def class_evidence(
    scores: Floats, outcomes: Integers, names: Sequence[str], earlier: Integers
) -> tuple[list[ClassEvidence], int]:
    """The classes that depart most from their probabilities, worst first, and how many in all are at fault.

    `scores` are log probabilities, shape (n, K). Each class's count is tested, and so is how often it is right as the
    top prediction, since counts alone would miss two classes that are mistaken for each other equally often.
    `earlier` are the outcomes before the change.
    """
    n_classes = scores.shape[1]
    probabilities = np.exp(scores)
    top = scores.argmax(axis=1)
    confidence = probabilities[np.arange(len(top)), top]

    occurred = np.bincount(outcomes, minlength=n_classes)
    expected = probabilities.sum(axis=0)
    count_surprise = _surprise(occurred - expected, expected - np.einsum("ij,ij->j", probabilities, probabilities))
    called = np.bincount(top, minlength=n_classes)
    right = np.bincount(top[top == outcomes], minlength=n_classes)
    expected_right = np.bincount(top, confidence, n_classes)
    call_surprise = _surprise(right - expected_right, np.bincount(top, confidence * (1 - confidence), n_classes))

    threshold = np.log(4 * n_classes / _FALSE_FLAGS)  # two tests, two sides
    surprise = np.maximum(count_surprise, call_surprise)
    found = []
    for index in np.argsort(-surprise, kind="stable")[:_CLASSES_KEPT]:
        excess = np.bincount(top, (outcomes == index) - probabilities[:, index], n_classes)
        variance = np.bincount(top, probabilities[:, index] * (1 - probabilities[:, index]), n_classes)
        excess[index] = 0
        other = int(excess.argmax())
        leading = excess[other] > _LEAST_SHARE_OF_MISTAKES * excess[excess > 0].sum()
        confused = leading and _surprise(excess, variance)[other] > threshold
        found.append(
            ClassEvidence(
                index=int(index),
                name=names[index],
                occurred=int(occurred[index]),
                expected=float(expected[index]),
                called=int(called[index]),
                right=int(right[index]),
                expected_right=float(expected_right[index]),
                count_off=bool(count_surprise[index] > threshold),
                calls_off=bool(call_surprise[index] > threshold),
                mistaken_for=names[other] if confused else None,
                mistaken_for_index=other if confused else None,
                shares=_moved_shares(earlier == index, outcomes == index, float(expected[index])),
            )
        )
    return found, int(np.sum(surprise > threshold))


def _moved_shares(before: Mask, since: Mask, expected: float) -> tuple[float, float] | None:
    """A model that has come to favour a class is off in its counts too, but the labels' own mix stays as it was."""
    if not len(before):
        return None
    old, new, pooled = before.mean(), since.mean(), np.concatenate([before, since]).mean()
    is_clear = (new - old) ** 2 > _CLEAR_MOVE**2 * pooled * (1 - pooled) * (1 / len(before) + 1 / len(since))
    gap = new - expected / len(since)
    return (float(old), float(new)) if is_clear and (new - old) * gap > gap**2 / 2 else None


def confused_pairs(classes: Sequence[ClassEvidence]) -> list[tuple[int, int]]:
    """The few worst pairs of a class and the one that it is taken for, each pair once."""
    pairs = [(each.index, each.mistaken_for_index) for each in classes if each.mistaken_for_index is not None]
    return list(dict.fromkeys((min(pair), max(pair)) for pair in pairs))[:_PAIRS_KEPT]


def _surprise(excess: np.ndarray, variance: np.ndarray) -> Floats:
    """Minus the log of Bennett's bound on the chance that a count of this `variance` is `excess` off its mean."""
    variance = np.maximum(variance, 1e-12)
    return xlog1py(variance + np.abs(excess), np.abs(excess) / variance) - np.abs(excess)
