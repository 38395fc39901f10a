"""Discrimination before a change beside discrimination since: over all rows, and in the corners under suspicion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.diagnosis.column_evidence import Suspects
from calmonitor.stats.diagnosis.questions import main_log_odds, pair_question
from calmonitor.stats.diagnosis.ranking import Ranking, ranking
from calmonitor.stats.log_odds import Floats, Integers

Inputs = Literal["unfamiliar", "seem_unfamiliar", "familiar", "unknown"]

_LEAST_ROWS_BEFORE = 30
# The chance that the model was surer of an earlier row than of a later one, from which the difference matters.
_LESS_SURE = 0.54
_CONFIDENCES_KEPT = 500
_VALUES_NAMED = 3


@dataclass(frozen=True)
class Baseline(Document, name="discrimination", format=1):
    """What a comparison needs to know of the past: its ranking, and evenly spaced quantiles of its confidence."""

    ranking: Ranking | None
    confidences: tuple[float, ...]

    @classmethod
    def of(cls, scores: Floats, outcomes: Integers) -> "Baseline":
        kept = min(len(scores), _CONFIDENCES_KEPT)
        places = (2 * np.arange(kept) + 1) * len(scores) // (2 * kept)
        return cls(ranking(scores, outcomes), tuple(np.sort(_confidence(scores))[places].tolist()))


@dataclass(frozen=True)
class Comparison(Document):
    """`where` is empty for all rows, else a phrase such as "where camera is north"."""

    where: str
    before: Ranking | None
    since: Ranking | None
    inputs: Inputs
    """Unfamiliar inputs have new values in a column, or are ones that the model is less sure of."""
    from_reference: bool = False
    """`before` is of the reference set, as too few rows precede the change."""


def compare_overall(scores: Floats, outcomes: Integers, change: int, reference: Baseline | None) -> Comparison:
    since = ranking(scores[change:], outcomes[change:])
    if since is None:
        # One outcome only: rank its rows against the other outcomes' rows from before the change.
        rows = np.flatnonzero((np.arange(len(outcomes)) >= change) | (outcomes != outcomes[-1]))
        since = ranking(scores[rows], outcomes[rows])
    earlier = _rows_to_compare_with(scores, outcomes, change)
    past = Baseline.of(scores[earlier], outcomes[earlier]) if len(earlier) >= _LEAST_ROWS_BEFORE else None
    # The stream's own past is the fairer comparison, unless it is much the vaguer.
    from_reference = _vagueness(reference) < _vagueness(past) / 2
    past = reference if from_reference else past
    if past is None:
        return Comparison("", None, since, "unknown")
    return Comparison("", past.ranking, since, _familiarity(past, scores[change:]), from_reference)


def compare_suspects(
    scores: Floats, outcomes: Integers, change: int, suspects: Sequence[Suspects], overall: Comparison
) -> Iterator[Comparison]:
    """A fault in one camera or one new subtype hardly moves the AUC of all rows."""
    for group in suspects:
        rows = np.flatnonzero(group.rows)
        earlier, later = rows[rows < change], rows[rows >= change]
        # A value that was always there is held to its own past: some groups are harder than others.
        before = overall.before if group.new else ranking(scores[earlier], outcomes[earlier])
        names = " or ".join(value or "missing" for value in group.values[:_VALUES_NAMED])
        if len(group.values) > _VALUES_NAMED:
            names += " and the like"
        where = f"where {group.column} is {names}{' (new)' if group.new else ''}"
        yield Comparison(
            where, before, ranking(scores[later], outcomes[later]), "unfamiliar" if group.new else "unknown"
        )


def compare_pairs(
    scores: Floats, outcomes: Integers, change: int, pairs: Sequence[tuple[int, int]], names: Sequence[str]
) -> Iterator[Comparison]:
    """Nor does one pair of classes, out of dozens, that can no longer be told apart."""
    is_earlier = np.arange(len(outcomes)) < change
    for first, second in pairs:
        question, among = pair_question(scores, outcomes, first, second)
        parts = question[among & is_earlier], question[among & ~is_earlier]
        before, since = (ranking(part.log_odds, part.happened) for part in parts)
        yield Comparison(f"between {names[first]} and {names[second]}", before, since, "unknown")


def _rows_to_compare_with(scores: Floats, outcomes: Integers, change: int) -> Integers:
    """Earlier rows in about the later mix of classes, or more of the hard classes would pass for a worse model."""
    if scores.ndim == 1 or change == 0 or np.ptp(outcomes[change:]) == 0:
        return np.arange(change)
    had, has = (np.bincount(part, minlength=scores.shape[1]) for part in (outcomes[:change], outcomes[change:]))
    multiple = np.quantile(had[outcomes[change:]] / has[outcomes[change:]], 0.1)
    wanted = np.ceil(has * max(multiple, 0.1 * change / has.sum()))
    by_class = np.argsort(outcomes[:change], kind="stable")
    place_in_class = np.arange(change) - np.repeat(np.cumsum(had) - had, had)
    return by_class[place_in_class < np.repeat(wanted, had)]


def _vagueness(past: Baseline | None) -> float:
    return past.ranking.high - past.ranking.low if past and past.ranking else np.inf


def _confidence(scores: Floats) -> Floats:
    """Rounded, so that equal predictions stay tied."""
    return (np.abs(scores) if scores.ndim == 1 else main_log_odds(scores)).round(6)


def _familiarity(past: Baseline, later_scores: Floats) -> Inputs:
    is_past = np.repeat([1, 0], [len(past.confidences), len(later_scores)])
    surer_before = ranking(np.concatenate([past.confidences, _confidence(later_scores)]), is_past)
    if surer_before is None:
        return "unknown"
    if surer_before.auc > _LESS_SURE:
        return "unfamiliar" if surer_before.low > 0.5 else "seem_unfamiliar"
    return "familiar" if surer_before.high < _LESS_SURE + 0.02 else "unknown"
