"""After a signal: what broke, since when, where, and what to do about it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from functools import cache
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from calmonitor.errors import InputError
from calmonitor.stats.change_point import locate_change, start_of_climb
from calmonitor.stats.class_evidence import ClassEvidence, class_evidence
from calmonitor.stats.column_evidence import ColumnEvidence, column_evidence
from calmonitor.stats.comparisons import Comparison, compare_confused_classes, compare_overall, compare_suspects
from calmonitor.stats.formats import check_format
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.miscalibration import Band, Refit, clearest_band, refit
from calmonitor.stats.questions import Question, class_question, main_question
from calmonitor.stats.ranking import Ranking, ranking
from calmonitor.stats.recommendation import Decision, advise, advise_dismissal
from calmonitor.stats.reliability import Reliability

FORMAT = 1
_HEAVIEST_KEPT = 12
_CLASSES_QUESTIONED = 2
# To dismiss, later rows must favour calibration over the chart's alternative by these odds, and pass the usual test.
_DISMISSAL_ODDS = 1000
_DISMISSAL_P_VALUE = 0.1
_LEAST_ROWS_TO_DISMISS = 200


@dataclass(frozen=True)
class Diagnosis:
    """Indices are into the rows given to `diagnose`. "Since" means from `change_index` to the last of them."""

    recommendation: Decision
    firm: bool
    """False when the rows since the change are too few to tell, and the recommendation is only the likelier one."""
    reason: str
    change_index: int
    change_range: tuple[int, int]
    """Holds the first changed row with 90% posterior probability. Both ends are included."""
    signal_index: int
    rows_since: int
    multiclass: bool
    one_outcome: bool
    band: Band
    fit: Refit | None
    discrimination: tuple[Comparison, ...]
    """Over all rows first, then in the corners under suspicion."""
    columns: tuple[ColumnEvidence, ...]
    classes: tuple[ClassEvidence, ...]
    classes_at_fault: int
    heaviest: tuple[int, ...]
    reliability_before: Reliability
    reliability_since: Reliability

    def to_dict(self) -> dict[str, Any]:
        stored: dict[str, Any] = {"format": FORMAT}
        for field in fields(self):
            value = getattr(self, field.name)
            is_table = field.type is Reliability
            stored[field.name] = value.to_dict() if is_table else _adapter(field.name).dump_python(value, mode="json")
        return stored

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Diagnosis":
        check_format(stored, FORMAT, "diagnosis")
        values: dict[str, Any] = {}
        for field in fields(cls):
            read = Reliability.from_dict if field.type is Reliability else _adapter(field.name).validate_python
            values[field.name] = read(stored[field.name])
        return cls(**values)


@cache
def _adapter(field_name: str) -> TypeAdapter:
    return TypeAdapter(Diagnosis.__annotations__[field_name])


def discrimination(scores: Floats, outcomes: Integers) -> dict[str, Any]:
    """The reference set's discrimination, JSON-safe, to give to `diagnose` as its `baseline`."""
    found = ranking(np.asarray(scores), np.asarray(outcomes))
    return {"format": FORMAT, "ranking": asdict(found) if found else None}


def diagnose(
    scores: Floats,
    outcomes: Integers,
    *,
    weights: Floats,
    signal_index: int,
    extras: Mapping[str, Sequence[str | None]] | None = None,
    classes: Sequence[str] | None = None,
    baseline: dict[str, Any] | None = None,
) -> Diagnosis:
    """Explain a signal.

    Args:
        scores, outcomes: The recalibrated rows that the chart saw, in its order, from before the signal and since.
        weights: Each row's log likelihood ratio on the chart that signalled.
        signal_index: The last row of the time point that signalled.
        extras: Further columns, a value or None for each row.
        classes: Names for the columns of multiclass scores.
        baseline: From `discrimination`, for when too few rows precede the change.
    """
    scores, weights = np.asarray(scores, dtype=np.float64), np.asarray(weights, dtype=np.float64)
    outcomes, extras, signal_index = np.asarray(outcomes, dtype=np.int64), extras or {}, int(signal_index)
    _check_rows(len(scores), signal_index, [("outcomes", outcomes), ("weights", weights), *extras.items()])
    multiclass = scores.ndim == 2
    names = (classes or [f"class {index}" for index in range(scores.shape[1])]) if multiclass else []

    questions = [main_question(scores, outcomes)]
    if multiclass:
        climb = slice(start_of_climb(weights, signal_index), None)
        worst = class_evidence(scores[climb], outcomes[climb], names)[0][:_CLASSES_QUESTIONED]
        questions += [class_question(scores, outcomes, each.index, each.name) for each in worst if each.count_off]
    change = locate_change(questions, weights, signal_index)
    before, since = slice(change.index), slice(change.index, None)

    by_column = [column_evidence(name, values, weights, outcomes, change) for name, values in extras.items()]
    by_class, at_fault = class_evidence(scores[since], outcomes[since], names) if multiclass else ([], 0)
    overall = compare_overall(scores, outcomes, change.index, _reference_ranking(baseline))
    suspects = [group for _, groups in by_column for group in groups]
    corners = [
        *compare_suspects(scores, outcomes, change.index, suspects, overall),
        *compare_confused_classes(scores, outcomes, change.index, by_class),
    ]
    one_outcome = bool(np.ptp(outcomes[since]) == 0)
    if _has_passed(questions, weights, signal_index):
        advice = advise_dismissal(len(scores) - signal_index - 1)
    else:
        advice = advise(overall, corners)

    heaviest = change.index + np.argsort(-weights[since], kind="stable")[:_HEAVIEST_KEPT]
    main = questions[0]
    return Diagnosis(
        recommendation=advice.decision,
        firm=bool(advice.firm) and not one_outcome,
        reason=advice.reason,
        change_index=change.index,
        change_range=(change.earliest, change.latest),
        signal_index=signal_index,
        rows_since=len(scores) - change.index,
        multiclass=multiclass,
        one_outcome=one_outcome,
        band=clearest_band([question[since] for question in questions]),
        fit=refit(scores[since], outcomes[since]),
        discrimination=(overall, *corners),
        columns=tuple(column for column, _ in by_column),
        classes=tuple(by_class),
        classes_at_fault=at_fault,
        heaviest=tuple(heaviest[weights[heaviest] > 0].tolist()),
        reliability_before=Reliability.of(main.log_odds[before], main.happened[before]),
        reliability_since=Reliability.of(main.log_odds[since], main.happened[since]),
    )


def _check_rows(rows: int, signal_index: int, others: Sequence[tuple[str, Any]]) -> None:
    for name, values in others:
        if len(values) != rows:
            raise InputError(f"{name} has {len(values):,} entries for {rows:,} predictions. Give one for each.")
    if not 0 <= signal_index < rows:
        raise InputError(f"The signal is at index {signal_index:,}, outside the {rows:,} predictions given.")


def _reference_ranking(baseline: dict[str, Any] | None) -> Ranking | None:
    if baseline is None:
        return None
    check_format(baseline, FORMAT, "discrimination")
    return Ranking(**baseline["ranking"]) if baseline["ranking"] else None


def _has_passed(questions: Sequence[Question], weights: Floats, signal_index: int) -> bool:
    """Judged on the rows after the signal alone, which it did not select."""
    fresh = slice(signal_index + 1, None)
    if len(weights[fresh]) < _LEAST_ROWS_TO_DISMISS or weights[fresh].sum() > -np.log(_DISMISSAL_ODDS):
        return False
    fits = [refit(question.log_odds[fresh], question.happened[fresh]) for question in questions]
    return all(fit is not None and fit.p_value > _DISMISSAL_P_VALUE for fit in fits)
