"""Would a small, even rate of wrong labels explain a signal, and which rows would show it if labelled again?

Wrong labels put a floor under the rate of mistakes, however sure the model is. A recalibration can only imitate that,
so the two accounts are compared by likelihood. A model that is surely wrong on a few inputs has the same floor, and
only a second label tells it from a labeller's slip.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calmonitor.documents import Document
from calmonitor.errors import InputError
from calmonitor.stats.diagnosis.facts.column_evidence import ColumnEvidence
from calmonitor.stats.diagnosis.facts.questions import Question, main_question
from calmonitor.stats.log_odds import Floats, Integers, log_loss_terms
from calmonitor.stats.recalibration.families import fit_recalibration

_RATES = np.geomspace(0.001, 0.5, 64)
_LARGEST_SMALL_RATE = 0.15
_SHIFTS = np.linspace(-5, 5, 101)
# In log likelihood: how far wrong labels must beat a shift alone, and may trail a shift and scale, or a larger rate.
_MARGIN = 2.0
# A refit also mends the reference fit's own error, a gain that grows with the rows. This share is put down to that.
_SHARE_OF_FIT_ERROR = 0.05
_MOST_LISTED = 10
# If the labels are at fault, the chance that none of those listed is wrong. Above it, their answers would say little.
_MOST_CHANCE_OF_NONE = 0.05
_SHARE_OF_ONE_PAIR = 0.75


@dataclass(frozen=True)
class WrongLabels(Document):
    """The rows to label again, by id, as a `rate` of wrong labels would explain a signal, and what came of that."""

    rate: float
    listed: tuple[str, ...]
    changes_needed: int
    """The labels are at fault once this many of those listed have changed: half as many as that rate foretells."""
    beats_a_refit: bool
    """Whether wrong labels account for the rows clearly better than any shift and scale."""
    is_plausible: bool = True
    """False where other facts speak against wrong labels. The list is kept, as later rows may bring the doubt back."""
    changed: int = 0
    confirmed: int = 0
    unanswered: tuple[str, ...] | None = None
    """Those listed that have had no second label. None in `check`, which takes no answers."""

    @property
    def are_at_fault(self) -> bool:
        return self.changed >= self.changes_needed

    @property
    def are_cleared(self) -> bool:
        """Whether so many came back the same that the rest can't put the labels at fault."""
        return len(self.listed) - self.confirmed < self.changes_needed

    @property
    def is_open(self) -> bool:
        """Whether the doubt stands, and answers are awaited."""
        return self.is_plausible and not (self.are_at_fault or self.are_cleared)


def wrong_labels(
    scores: Floats, outcomes: Integers, columns: Sequence[ColumnEvidence], name_of: Callable[[int], str]
) -> WrongLabels | None:
    """The rows likeliest to be mislabelled, if wrong labels account for the rows since a change. Otherwise None.

    `columns` has the evidence by column value, and `name_of` gives the id of the row at an index.
    """
    if any(_carries_the_evidence(column) for column in columns):
        return None
    classes = scores.shape[1] if scores.ndim == 2 else 2
    # Of many classes only the top prediction is judged, as a recalibration leaves the smallest chances inexact.
    asked = (
        Question(scores[:, 1] - scores[:, 0], outcomes) if scores.shape[1:] == (2,) else main_question(scores, outcomes)
    )
    log_chances = -log_loss_terms(asked.log_odds, asked.happened)
    # The chance of what was seen if the row's label is right, and if it is wrong and so any other class alike.
    if_right = np.exp(log_chances)
    if_wrong = np.where(asked.happened, 1 - if_right, classes - 1 - if_right) / (classes - 1)
    gains = np.array([np.sum(np.log((1 - rate) * if_right + rate * if_wrong) - log_chances) for rate in _RATES])
    best = int(gains[_RATES <= _LARGEST_SMALL_RATE].argmax())
    rate = float(_RATES[best])
    # To single out rows, each label's own chance tells more than whether the top prediction was right.
    own = np.exp(-log_loss_terms(scores, outcomes))
    chances_wrong = rate * (1 - own) / (rate * (1 - own) + (1 - rate) * own * (classes - 1))
    listed = np.argsort(-chances_wrong, kind="stable")[:_MOST_LISTED]
    listed = np.sort(listed[chances_wrong[listed] > 1 / 2])
    if np.prod(1 - chances_wrong[listed]) > _MOST_CHANCE_OF_NONE:
        return None
    if classes > 2 and _is_one_pair(scores[listed].argmax(axis=1), outcomes[listed]):
        return None
    # Where the predictions hardly vary, as with rare events, wrong labels are a shift by another name.
    shifted = max(-np.sum(log_loss_terms(asked.log_odds + shift, asked.happened) + log_chances) for shift in _SHIFTS)
    refitted = _recalibrations_gain(asked)
    if gains[best] < max(shifted + _MARGIN, gains.max() - _MARGIN, (1 - _SHARE_OF_FIT_ERROR) * refitted - _MARGIN):
        return None
    names, changes_needed = tuple(map(name_of, listed.tolist())), math.ceil(chances_wrong[listed].sum() / 2)
    return WrongLabels(rate, names, changes_needed, beats_a_refit=bool(gains[best] > refitted + _MARGIN))


def _recalibrations_gain(asked: Question) -> float:
    """The log likelihood ratio of the best shift and scale over no fault."""
    try:
        return fit_recalibration(asked.log_odds, asked.happened).lrt / 2
    except InputError:  # One outcome, or outcomes that are separated perfectly: a recalibration fits every row.
        return math.inf


def _is_one_pair(answers: Integers, outcomes: Integers) -> bool:
    """Whether most of these mistakes are between the same two classes, which an even rate would not single out."""
    _, counts = np.unique(np.sort([answers, outcomes], axis=0), axis=1, return_counts=True)
    return bool(counts.max() >= _SHARE_OF_ONE_PAIR * len(outcomes))


def _carries_the_evidence(column: ColumnEvidence) -> bool:
    """Whether values that are new or stand out have most of the evidence, which an even rate would spread."""
    return sum(value.share_of_evidence for value in column.values if value.new or value.stands_out) > 1 / 2
