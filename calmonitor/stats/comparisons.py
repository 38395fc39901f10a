"""Discrimination before a change beside discrimination since: over all rows, and in the corners under suspicion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import mannwhitneyu

from calmonitor.stats.class_evidence import ClassEvidence
from calmonitor.stats.column_evidence import Suspects
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.questions import main_log_odds
from calmonitor.stats.ranking import Ranking, ranking

_LEAST_ROWS_BEFORE = 30
_LESS_SURE_P_VALUE = 0.01
_LEAST_SHARE_LESS_SURE = 0.53
_VALUES_NAMED = 3
_PAIRS_COMPARED = 3


@dataclass(frozen=True)
class Comparison:
    """`where` is empty for all rows, else a phrase such as "where camera is north"."""

    where: str
    before: Ranking | None
    since: Ranking | None
    unfamiliar: bool
    """The inputs have changed too: they have new values in a column, or the model is less sure of them."""
    from_reference: bool = False
    """`before` is of the reference set, as too few rows precede the change."""


def compare_overall(scores: Floats, outcomes: Integers, change: int, reference: Ranking | None) -> Comparison:
    earlier = _rows_to_compare_with(scores, outcomes, change)
    before = ranking(scores[earlier], outcomes[earlier]) if len(earlier) >= _LEAST_ROWS_BEFORE else None
    since = ranking(scores[change:], outcomes[change:])
    if since is None:
        # One outcome only: rank its rows against the other outcomes' rows from before the change.
        rows = np.flatnonzero((np.arange(len(outcomes)) >= change) | (outcomes != outcomes[-1]))
        since = ranking(scores[rows], outcomes[rows])
    unfamiliar = len(earlier) >= _LEAST_ROWS_BEFORE and _less_sure(scores[earlier], scores[change:])
    if reference and (before is None or reference.high - reference.low < (before.high - before.low) / 2):
        return Comparison("", reference, since, unfamiliar, from_reference=True)
    return Comparison("", before, since, unfamiliar)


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
        yield Comparison(where, before, ranking(scores[later], outcomes[later]), unfamiliar=group.new)


def compare_confused_classes(
    scores: Floats, outcomes: Integers, change: int, classes: Sequence[ClassEvidence]
) -> Iterator[Comparison]:
    """Nor does one pair of classes, out of dozens, that can no longer be told apart."""
    seen = []
    for found in classes:
        pair = {found.index, found.mistaken_for_index}
        if found.mistaken_for_index is None or pair in seen or len(seen) == _PAIRS_COMPARED:
            continue
        seen.append(pair)
        rows = np.flatnonzero((outcomes == found.index) | (outcomes == found.mistaken_for_index))
        margins = scores[rows, found.index] - scores[rows, found.mistaken_for_index]
        is_first = (outcomes[rows] == found.index).astype(np.int64)
        before, since = (ranking(margins[part], is_first[part]) for part in (rows < change, rows >= change))
        yield Comparison(f"between {found.name} and {found.mistaken_for}", before, since, unfamiliar=False)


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


def _less_sure(earlier: Floats, later: Floats) -> bool:
    before, since = (np.abs(part) if part.ndim == 1 else main_log_odds(part) for part in (earlier, later))
    # Rounded, so that equal predictions stay tied.
    test = mannwhitneyu(before.round(9), since.round(9), alternative="greater", method="asymptotic")
    share = test.statistic / (len(before) * len(since))
    return bool(test.pvalue < _LESS_SURE_P_VALUE and share > _LEAST_SHARE_LESS_SURE)
