"""What a monitor knows of its rows that could explain a signal with no change in the model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np
import sqlalchemy as sa

from calmonitor.inputs.tables.rows import Doubt
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.label_bias import label_bias, lost_reports, unlabelled_beside
from calmonitor.monitoring.reviews.signal_stream import SignalStream, labelled_rows
from calmonitor.reports.calibration import fault_sentence
from calmonitor.reports.wording import counted, format_time
from calmonitor.state import notes, predictions, sources
from calmonitor.state.rows import ChartedPrediction
from calmonitor.stats.dependence import order_follows_outcome
from calmonitor.stats.diagnosis.facts.data_faults import share_of_evidence, time_fault

# A table's notes are stored just before its rows.
_READING_SECONDS = 600
_SORTED = (
    "Predictions with no time seem to have come sorted by outcome. Give them times, or deliver them in the order in "
    "which they were made."
)


def data_faults(monitor: MonitorContext, connection: sa.Connection, stream: SignalStream) -> dict[str, str]:
    """By kind, a sentence on each fault in the data of the signal's stream."""
    findings, stored = stream.review.findings, stream.stored
    # Once the slow labels have come, label_wait is set or dropped labels are corrected, the signs of those faults are
    # gone. The signal is still theirs.
    earlier = findings.diagnosis.data_faults if findings else {}
    rows, has_time = labelled_rows(stored, stream.rows), np.array([row.time is not None for row in stream.rows])
    faults = {kind: text for kind, text in earlier.items() if kind == "dropped_labels"}
    faults |= _readers_doubts(monitor, connection, stream)
    if stored.fault in ("reversed", "uninformative"):
        faults["fit"] = f"{fault_sentence(stored.fault)} Then run `calmonitor calibrate`."
    if bias := _label_bias(monitor, connection, stream) or earlier.get("labels"):
        faults["labels"] = bias
    if lost := lost_reports(monitor, connection, stored, stream.since):
        faults["lost_labels"] = lost
    # Charting marks the epoch as a whole. A segment is cleared if the sorted rows are seen to be others'.
    if stream.epoch.progress.seems_sorted and (_is_sorted(stream.rows) or not _is_sorted(stream.other_rows)):
        faults["order"] = _SORTED
    return faults | time_fault(has_time, rows.scores, rows.outcomes, "`table.time`") | _faults_of_the_climb(stream)


def _readers_doubts(monitor: MonitorContext, connection: sa.Connection, stream: SignalStream) -> dict[str, str]:
    """What the table reader has doubted since the change. Doubts about columns hold for all of a monitor's tables."""
    noted = notes.since(connection, monitor.id, min(row.arrived_at for row in stream.since) - _READING_SECONDS)
    doubts: dict[str, str] = {note.kind: note.text for note in noted if note.kind in get_args(Doubt)}
    if "dropped_labels" in doubts:
        # Only the latest such note is kept, so the stream's own tables are cleared by having nothing in quarantine.
        own, noted_source = _sources(stream.since), notes.source_of(connection, monitor.id, "dropped_labels")
        is_others = noted_source in _sources(stream.other_rows) - own
        if is_others and not any(sources.waiting_signatures(connection, each) for each in own):
            del doubts["dropped_labels"]
    return doubts


def _sources(rows: Sequence[ChartedPrediction]) -> set[int]:
    """The ids of the sources that these rows and their labels came from."""
    return {each for row in rows for each in (row.source_id, row.label_source_id) if each is not None}


def _label_bias(monitor: MonitorContext, connection: sa.Connection, stream: SignalStream) -> str | None:
    """The warning, if any, that the stream's labels since the change favour one outcome."""
    unlabelled = unlabelled_beside(monitor, connection, stream.epoch, stream.since)
    if (own := stream.among(connection, unlabelled)) is None:
        return label_bias(monitor, stream.epoch, stream.stored, stream.all_rows[stream.gathered.change :], unlabelled)
    return label_bias(monitor, stream.epoch, stream.stored, stream.since, own)


def _is_sorted(rows: Sequence[ChartedPrediction]) -> bool:
    """Whether those of the rows that have no time come in long runs of one outcome."""
    untimed = [row for row in rows if row.time is None]
    return bool(untimed) and order_follows_outcome(predictions.scores_of(untimed), predictions.outcomes_of(untimed))


def _faults_of_the_climb(stream: SignalStream) -> dict[str, str]:
    """Whether over half of the evidence up to the signal is from a backfill, or from labels since corrected.

    Rows after the signal are left out, as healthy ones would outweigh any.
    """
    climb, faults = [row for row in stream.since if row.step <= stream.review.step], {}
    chart, rows = stream.review.chart, labelled_rows(stream.stored, climb)
    evidence, corrected = (
        stream.charts.evidence_of(chart),
        replace(rows, outcomes=predictions.latest_outcomes_of(climb)),
    )
    weights = evidence.weights(chart, rows)
    if share_of_evidence(np.array([bool(row.backfilled) for row in climb]), weights) > 1 / 2:
        faults["backfill"] = _backfill([row for row in stream.since if row.backfilled])
    if weights.sum() > 0 and evidence.weights(chart, corrected).sum() < weights.sum() / 2:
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
