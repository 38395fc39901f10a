"""What a monitor knows of its rows that could explain a signal with no change in the model."""

from collections.abc import Sequence
from typing import get_args

import numpy as np

from calmonitor.inputs.tables.rows import Doubt
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.label_bias import label_bias, lost_reports
from calmonitor.reports.calibration import fault_sentence
from calmonitor.reports.wording import counted, format_time
from calmonitor.state import notes, predictions
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.rows import ChartedPrediction, EpochRow, ReviewRow
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.diagnosis.data_faults import share_of_evidence, time_fault

# A table's notes are stored just before its rows.
_READING_SECONDS = 600
_SORTED = (
    "Predictions with no time seem to have come sorted by outcome. Give them times, or deliver them in the order in "
    "which they were made."
)


def data_faults(
    monitor: MonitorContext,
    review: ReviewRow,
    epoch: EpochRow,
    stored: StoredRecalibration,
    charts: ChartSet,
    rows: Sequence[ChartedPrediction],
    change: int,
) -> dict[str, str]:
    """`rows` are those that were diagnosed, and `change` is the index of the first changed one."""
    since, earlier = rows[change:], review.findings.diagnosis.data_faults if review.findings else {}
    with monitor.read() as connection:
        noted = notes.since(connection, monitor.id, min(row.arrived_at for row in since) - _READING_SECONDS)
        # Once the slow labels have come, or label_wait is set, the signs are gone. The signal is still theirs.
        bias = label_bias(monitor, connection, epoch, stored, since) or earlier.get("labels")
        lost = lost_reports(monitor, connection, stored, since)
    # So too with labels that were left out, and have been corrected since.
    faults = {kind: text for kind, text in earlier.items() if kind == "dropped_labels"}
    faults |= {note.kind: note.text for note in noted if note.kind in get_args(Doubt)}
    if stored.fault in ("reversed", "uninformative"):
        faults["fit"] = f"{fault_sentence(stored.fault)} Then run `calmonitor calibrate`."
    faults |= {"labels": bias} if bias else {}
    faults |= {"lost_labels": lost} if lost else {}
    faults |= {"order": _SORTED} if epoch.progress.seems_sorted else {}
    scores, outcomes = stored.apply(predictions.scores_of(rows)), predictions.outcomes_of(rows)
    faults |= time_fault(np.array([row.time is not None for row in rows]), scores, outcomes, "`table.time`")
    # Up to the signal: healthy rows after it would outweigh any.
    climb = [row for row in since if row.step <= review.step]
    if climb:
        own = scores[change : change + len(climb)]
        unfamiliar = stored.unfamiliar(predictions.novelty_of(climb))
        weights = charts.weights(review.chart, own, predictions.outcomes_of(climb), unfamiliar)
        if share_of_evidence(np.array([bool(row.backfilled) for row in climb]), weights) > 0.5:
            faults["backfill"] = _backfill([row for row in since if row.backfilled])
        corrected = charts.weights(review.chart, own, predictions.latest_outcomes_of(climb), unfamiliar)
        if corrected.sum() < weights.sum() / 2 and weights.sum() > 0:
            faults["corrections"] = _corrections(sum(row.outcome != row.latest_outcome for row in climb))
    return faults


def _backfill(rows: Sequence[ChartedPrediction]) -> str:
    times = [row.timestamp for row in rows]
    return (
        f"The signal rests on a backfill: {counted(len(rows), 'prediction')} from {format_time(min(times))} to "
        f"{format_time(max(times))} came out of order, older than those charted before. It is not about today's model."
    )


def _corrections(rows: int) -> str:
    return (
        f"{counted(rows, 'label')} behind the signal changed after being charted, and the new ones would not have "
        "raised it. If labels take time to settle, make label_wait that long."
    )
