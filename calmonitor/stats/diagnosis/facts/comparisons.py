"""Discrimination before a change beside discrimination since: over all rows, and in suspect subgroups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.diagnosis.facts.column_evidence import Suspects
from calmonitor.stats.diagnosis.facts.questions import main_log_odds, pair_question
from calmonitor.stats.diagnosis.facts.ranking import Ranking, ranking
from calmonitor.stats.log_odds import Floats, Integers

Inputs = Literal["unfamiliar", "seem_unfamiliar", "familiar", "unknown"]

LEAST_ROWS_BEFORE = 30  # Fewer rows before the change are no past to compare with.
# The chance that the model was surer of an earlier row than of a later one, from which the difference matters.
# To call the inputs familiar, its interval must end under the second figure.
_LESS_SURE, _SURELY_AS_SURE = 0.54, 0.56
_CONFIDENCES_KEPT = 500
# To match the later mix of classes, earlier rows are dropped until only this share of later rows have too few.
# At least this share of the earlier rows is kept.
_SHORT_OF_ROWS = 0.1
_VALUES_NAMED = 3


@dataclass(frozen=True)
class Baseline(Document, name="discrimination", format=1):
    """What a comparison needs to know of the past: its ranking, and evenly spaced quantiles of its confidence."""

    ranking: Ranking | None
    confidences: tuple[float, ...]

    @classmethod
    def of(cls, scores: Floats, outcomes: Integers) -> "Baseline":
        """The baseline that these rows set: `scores` (n,) or (n, K), and `outcomes` (n,)."""
        kept = min(len(scores), _CONFIDENCES_KEPT)
        places = (2 * np.arange(kept) + 1) * len(scores) // (2 * kept)
        return cls(ranking(scores, outcomes), tuple(np.sort(_confidence(scores))[places].tolist()))


@dataclass(frozen=True)
class Comparison(Document):
    """The AUC before the change and since. Either is None where its rows are too few, or have one outcome."""

    where: str
    """Empty for all rows, or a phrase such as "where camera is north"."""
    before: Ranking | None
    since: Ranking | None
    inputs: Inputs
    """Unfamiliar inputs have new values in a column, or are ones that the model is less sure of."""
    from_reference: bool = False
    """`before` is of the reference set, as too few rows precede the change."""

    @property
    def is_of_new_rows(self) -> bool:
        """Whether it is of a subgroup that had no rows before the change. `before` is then of all rows."""
        return bool(self.where) and self.inputs == "unfamiliar"


def compare_overall(scores: Floats, outcomes: Integers, change: int, reference: Baseline | None) -> Comparison:
    """Compare the AUC from row `change` on with that before it, or with the `reference`'s if over twice as precise."""
    since = ranking(scores[change:], outcomes[change:])
    if since is None:
        # One outcome only: rank its rows against the other outcomes' rows from before the change.
        rows = np.flatnonzero((np.arange(len(outcomes)) >= change) | (outcomes != outcomes[-1]))
        since = ranking(scores[rows], outcomes[rows])
    earlier = _rows_to_compare_with(scores, outcomes, change)
    past = Baseline.of(scores[earlier], outcomes[earlier]) if len(earlier) >= LEAST_ROWS_BEFORE else None
    # The stream's own past is the fairer comparison, unless its interval is over twice as wide.
    from_reference = _interval_width(reference) < _interval_width(past) / 2
    past = reference if from_reference else past
    if past is None:
        return Comparison("", None, since, "unknown")
    return Comparison("", past.ranking, since, _familiarity(past, scores[change:]), from_reference)


def compare_suspects(
    scores: Floats, outcomes: Integers, change: int, suspects: Sequence[Suspects], overall: Comparison
) -> Iterator[Comparison]:
    """Yield each suspect subgroup's AUC before and from row `change`. For a new one, `overall` supplies the former."""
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
    """Yield the AUC before and from row `change` for each pair of class indices, on the rows of those two classes."""
    is_earlier = np.arange(len(outcomes)) < change
    for first, second in pairs:
        question, among = pair_question(scores, outcomes, first, second)
        parts = question[among & is_earlier], question[among & ~is_earlier]
        before, since = (ranking(part.log_odds, part.happened) for part in parts)
        yield Comparison(f"between {names[first]} and {names[second]}", before, since, "unknown")


def _rows_to_compare_with(scores: Floats, outcomes: Integers, change: int) -> Integers:
    """Indices of rows before row `change`, thinned if multiclass to about the later class mix, for a fair AUC."""
    if scores.ndim == 1 or change == 0 or np.ptp(outcomes[change:]) == 0:
        return np.arange(change)
    had, has = (np.bincount(part, minlength=scores.shape[1]) for part in (outcomes[:change], outcomes[change:]))
    multiple = np.quantile(had[outcomes[change:]] / has[outcomes[change:]], _SHORT_OF_ROWS)
    wanted = np.ceil(has * max(multiple, _SHORT_OF_ROWS * change / has.sum()))
    by_class = np.argsort(outcomes[:change], kind="stable")
    place_in_class = np.arange(change) - np.repeat(np.cumsum(had) - had, had)
    return by_class[place_in_class < np.repeat(wanted, had)]


def _interval_width(past: Baseline | None) -> float:
    """The width of the confidence interval of a baseline's AUC. Infinite if it has none."""
    return past.ranking.high - past.ranking.low if past and past.ranking else np.inf


def _confidence(scores: Floats) -> Floats:
    """The log odds of each row's likeliest outcome, shape (n,). Rounded, so that equal predictions stay tied."""
    return (np.abs(scores) if scores.ndim == 1 else main_log_odds(scores)).round(6)


def _familiarity(past: Baseline, later_scores: Floats) -> Inputs:
    """Whether the later inputs are unfamiliar, going by whether the model is less sure of them than of the past's."""
    is_past = np.repeat([1, 0], [len(past.confidences), len(later_scores)])
    surer_before = ranking(np.concatenate([past.confidences, _confidence(later_scores)]), is_past)
    if surer_before is None:
        return "unknown"
    if surer_before.auc > _LESS_SURE:
        return "unfamiliar" if surer_before.low > 0.5 else "seem_unfamiliar"
    return "familiar" if surer_before.high < _SURELY_AS_SURE else "unknown"
