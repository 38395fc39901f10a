"""The facts for a review of answers that name no class of the model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calmonitor.state import predictions
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.rows import ChartedPrediction, EpochRow
from calmonitor.stats.accuracy import Accuracy, AccuracyChange
from calmonitor.stats.diagnosis.chart_rows import facts_of_chart_rows
from calmonitor.stats.diagnosis.facts.comparisons import LEAST_ROWS_BEFORE, Comparison
from calmonitor.stats.diagnosis.gather import Gathered
from calmonitor.stats.outside import OUTSIDE_CHART, OutsideChart
from calmonitor.stats.reliability import Reliability
from calmonitor.stats.special import logit

_CORRECTED = "The answers that named no class of the model have since been corrected."


def gather_outside(
    epoch: EpochRow, stored: StoredRecalibration, rows: Sequence[ChartedPrediction], signal_index: int
) -> Gathered:
    """The change is dated and placed as for an event, which here is that an answer lies outside the classes."""
    chart = epoch.progress.outside or OutsideChart.start(epoch.design.charts.false_alarm_every)
    is_outside, extras = (
        np.array([min(row.outcome, row.latest_outcome) < 0 for row in rows]),
        [row.extras or {} for row in rows],
    )
    weights = chart.weights(is_outside)
    facts = facts_of_chart_rows(
        np.full(len(rows), logit(chart.ordinary)),
        is_outside.astype(np.int64),
        weights=weights,
        signal_index=signal_index,
        extras={name: [own.get(name) for own in extras] for name in dict.fromkeys(n for own in extras for n in own)},
    )
    before, since = rows[: facts.change_index], rows[facts.change_index :]
    found = predictions.outside_answers_in(since, are_mistakes=stored.multiclass)
    unranked = (Comparison("", None, None, "unknown"),)
    facts = replace(
        facts,
        outside=found,
        accuracy=_accuracy(stored, before, since) if stored.multiclass else None,
        data_faults={"corrections": _CORRECTED} if 2 * found.count < is_outside[facts.change_index :].sum() else {},
        # These would be of the made-up event, and not of the model.
        fit=None,
        one_outcome=False,
        discrimination=unranked,
        separation=unranked,
        reliability_before=Reliability(),
        reliability_since=Reliability(),
    )
    whole = np.ones(len(rows), bool)
    return Gathered(facts, OUTSIDE_CHART, whole, weights, facts.change_index, *facts.change_range, list(facts.heaviest))


def _accuracy(
    stored: StoredRecalibration, before: Sequence[ChartedPrediction], since: Sequence[ChartedPrediction]
) -> AccuracyChange:
    def of(rows: Sequence[ChartedPrediction]) -> Accuracy:
        scores = stored.apply(predictions.scores_of(rows))
        return Accuracy.of(scores, predictions.latest_outcomes_of(rows), 0.5, predictions.weights_of(rows))

    if reference := stored.accuracy(0.5):
        return AccuracyChange(reference, of(since), from_reference=True)
    return AccuracyChange(of(before) if len(before) >= LEAST_ROWS_BEFORE else None, of(since))
