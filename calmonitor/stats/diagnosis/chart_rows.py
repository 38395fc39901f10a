"""The facts that follow from the rows that a chart saw: what broke, since when and where."""

from collections.abc import Mapping, Sequence, Sized

import numpy as np

from calmonitor.errors import InputError
from calmonitor.stats.diagnosis.diagnosis import Facts
from calmonitor.stats.diagnosis.facts.change_point import ChangeEstimate, Hypothesis, locate_change, start_of_climb
from calmonitor.stats.diagnosis.facts.class_evidence import class_evidence, confused_pairs
from calmonitor.stats.diagnosis.facts.column_evidence import columns_evidence
from calmonitor.stats.diagnosis.facts.comparisons import Baseline, compare_overall, compare_pairs, compare_suspects
from calmonitor.stats.diagnosis.facts.later_rows import later_rows
from calmonitor.stats.diagnosis.facts.miscalibration import clearest_band, refit
from calmonitor.stats.diagnosis.facts.questions import Question, class_question, main_question, pair_question
from calmonitor.stats.diagnosis.facts.refit_trial import WeightedRows, try_refit
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.reliability import Reliability

_HEAVIEST_KEPT = 12  # As many as a report shows.
_CLASSES_QUESTIONED = 2  # Each costs a posterior of the change point.


def facts_of_chart_rows(
    scores: Floats,
    outcomes: Integers,
    *,
    weights: Floats,
    signal_index: int,
    extras: Mapping[str, Sequence[str | None]] | None = None,
    classes: Sequence[str] | None = None,
    baseline: Baseline | None = None,
    asked: Question | None = None,
    known_change: int | None = None,
) -> Facts:
    """Date the change, and describe the rows on either side of it.

    Args:
        scores, outcomes: The rows that the chart saw, from before the signal and since: (n,) or (n, K), and (n,).
        weights: Each row's log likelihood ratio on the chart that signalled, shape (n,).
        signal_index: The last row of the time point that signalled.
        extras: Further columns, a value or None for each row.
        classes: Names for the columns of multiclass scores.
        baseline: The reference set's, for when too few rows precede the change.
        asked: The chart's own question of each row, if it is not whether the prediction came true.
        known_change: The first changed row, if the inputs have told that already.
    """
    scores, weights = np.asarray(scores, dtype=np.float64), np.asarray(weights, dtype=np.float64)
    outcomes, extras, signal_index = np.asarray(outcomes, dtype=np.int64), extras or {}, int(signal_index)
    _check_rows(len(scores), signal_index, [("outcomes", outcomes), ("weights", weights), *extras.items()])
    multiclass = scores.ndim == 2
    names = (classes or [f"class {index}" for index in range(scores.shape[1])]) if multiclass else []

    hypotheses = _hypotheses(scores, outcomes, start_of_climb(weights, signal_index), names)
    questions = [each.question for each in hypotheses if each.applies is None]
    hypotheses = [Hypothesis(asked)] if asked else hypotheses
    if known_change is None:
        change = locate_change(hypotheses, weights, signal_index)
    else:
        change = ChangeEstimate(known_change, known_change, known_change, signal_index)
    columns, suspects = columns_evidence(extras, weights, outcomes, change)
    if suspects and known_change is None:
        # Knowing which rows went wrong dates the change far better, and that in turn sharpens the evidence.
        hypotheses += [Hypothesis(asked or questions[0], among=group.rows, is_new=group.new) for group in suspects]
        change = locate_change(hypotheses, weights, signal_index)
        columns, suspects = columns_evidence(extras, weights, outcomes, change)
    before, since = slice(change.index), slice(change.index, None)

    by_class, at_fault = (
        class_evidence(scores[since], outcomes[since], names, outcomes[before]) if multiclass else ([], 0)
    )
    overall = compare_overall(scores, outcomes, change.index, baseline)
    discrimination = (
        overall,
        *compare_suspects(scores, outcomes, change.index, suspects, overall),
        *compare_pairs(scores, outcomes, change.index, confused_pairs(by_class), names),
    )
    heaviest, main = change.index + np.argsort(-weights[since], kind="stable")[:_HEAVIEST_KEPT], questions[0]
    rows = WeightedRows(scores, outcomes, np.ones(len(outcomes)))
    trial = try_refit(rows, change.index, signal_index)
    return Facts(
        change_index=change.index,
        change_range=(change.earliest, change.latest),
        signal_index=signal_index,
        rows_since=len(scores) - change.index,
        multiclass=multiclass,
        one_outcome=bool(np.ptp(outcomes[since]) == 0),
        band=clearest_band([question[since] for question in questions]),
        fit=refit(scores[since], outcomes[since]),
        discrimination=discrimination,
        columns=tuple(columns),
        classes=tuple(by_class),
        classes_at_fault=at_fault,
        heaviest=tuple(heaviest[weights[heaviest] > 0].tolist()),
        reliability_before=Reliability.of(main.log_odds[before], main.happened[before]),
        reliability_since=Reliability.of(main.log_odds[since], main.happened[since]),
        later=later_rows(rows, weights, change.index, signal_index, [group.rows for group in suspects], trial),
        separation=discrimination,
    )


def _check_rows(rows: int, signal_index: int, others: Sequence[tuple[str, Sized]]) -> None:
    """Refuse a signal outside so many `rows`, and any named array in `others` that has another length."""
    for name, values in others:
        if len(values) != rows:
            raise InputError(f"{name} has {len(values):,} entries for {rows:,} predictions. Give one for each.")
    if not 0 <= signal_index < rows:
        raise InputError(f"The signal is at index {signal_index:,}, outside the {rows:,} predictions given.")


def _hypotheses(scores: Floats, outcomes: Integers, climb: int, names: Sequence[str]) -> list[Hypothesis]:
    """The ways in which calibration may have changed: for the event or top prediction, a class, or a pair of classes.

    The classes (called `names`) and pairs are the worst from row `climb` on, where the chart last left zero.
    """
    hypotheses = [Hypothesis(main_question(scores, outcomes))]
    if scores.ndim == 2:
        classes, _ = class_evidence(scores[climb:], outcomes[climb:], names, outcomes[:0])
        worst = [each for each in classes[:_CLASSES_QUESTIONED] if each.at_fault]
        hypotheses += [Hypothesis(class_question(scores, outcomes, each.index, each.name)) for each in worst]
        hypotheses += [Hypothesis(*pair_question(scores, outcomes, *pair)) for pair in confused_pairs(classes)]
    return hypotheses
