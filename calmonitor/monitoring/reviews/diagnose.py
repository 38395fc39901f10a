"""The review task's work: diagnosing a signal from the rows around it."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.recalibration.stored import StoredRecalibration
from calmonitor.monitoring.table_rows import segments_of
from calmonitor.reports.data import Change, Example
from calmonitor.reports.wording import format_time, headline
from calmonitor.state import epochs, outbox, predictions, reviews
from calmonitor.state.sql import Record
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.segments import OVERFLOW
from calmonitor.stats.diagnosis.diagnose import beside_other_segments, diagnose
from calmonitor.stats.log_odds import to_probabilities

ROWS_BEFORE, ROWS_AFTER = 50_000, 20_000
_MOST_SCORES = 10_000_000


def diagnose_review(monitor: MonitorContext, entry: Record) -> None:
    """Runs again as rows come in, up to `ROWS_AFTER` past the signal."""
    with monitor.read() as connection:
        review = reviews.get(connection, int(entry.subject))
        assert review
        epoch = epochs.get(connection, review.epoch_id)
        most = _MOST_SCORES // len(epoch.design["charts"]["classes"] or "1")
        last = min(epoch.charted, review.step + min(ROWS_AFTER, most // 2))
        if review.findings and (review.closed_at or review.findings["through_step"] == last):
            return
        # A disturbance that was dismissed must not be taken for the start of this one.
        restart = max((step for step in epoch.progress["restarts"] if step < review.step), default=0)
        rows = predictions.charted(
            connection, epoch.id, max(restart + 1, review.step - min(ROWS_BEFORE, most // 2)), last
        )
        stored = StoredRecalibration.of_epoch(connection, epoch)
        charts = ChartSet.from_bytes(epochs.chart_state(connection, epoch.id))
    others: list[Record] = []
    if review.segment is not None:
        segments = segments_of([row.extras for row in rows], epoch.design["segment_by"]) or []
        own = {name.removeprefix(f"{review.chart}/") for name in epoch.progress["latest"]}
        # Values past the cap share one chart.
        charted_as = [segment if segment is None or segment in own else OVERFLOW for segment in segments]
        others = [row for row, segment in zip(rows, charted_as, strict=True) if segment != review.segment]
        rows = [row for row, segment in zip(rows, charted_as, strict=True) if segment == review.segment]
    findings = _findings(review, rows, others, stored, charts) | {"through_step": last}
    with monitor.commit() as connection:
        reviews.update(connection, review.id, findings=findings)
        outbox.add(connection, monitor.id, "publish_review", review.id, monitor.now())
        outbox.add(connection, monitor.id, "publish_epoch", epoch.id, monitor.now())


def verdict(review: Record) -> str:
    if review.findings:
        return review.findings["headline"]
    return f"The chart {chart_name(review)} signalled at step {review.step:,}."


def chart_name(review: Record) -> str:
    return review.chart if review.segment is None else f"{review.chart}/{review.segment}"


def _findings(
    review: Record, rows: Sequence[Record], others: Sequence[Record], stored: StoredRecalibration, charts: ChartSet
) -> dict[str, Any]:
    scores, outcomes = stored.apply(predictions.scores_of(rows)), predictions.outcomes_of(rows)
    weights = charts.weights(review.chart, scores, outcomes)
    columns = dict.fromkeys(name for row in rows for name in row.extras or ())
    diagnosis = diagnose(
        scores,
        outcomes,
        weights=weights,
        signal_index=int(np.searchsorted([row.step for row in rows], review.step, side="right")) - 1,
        extras={name: [(row.extras or {}).get(name) for row in rows] for name in columns},
        classes=stored.document["classes"] if scores.ndim == 2 else None,
        baseline=stored.document["discrimination"],
    )
    changed, earliest, latest = (rows[index] for index in (diagnosis.change_index, *diagnosis.change_range))
    if others := [row for row in others if row.step > changed.step]:
        theirs = stored.apply(predictions.scores_of(others)), predictions.outcomes_of(others)
        diagnosis = beside_other_segments(diagnosis, charts.weights(review.chart, *theirs))
    same_time = format_time(earliest.timestamp) == format_time(latest.timestamp)
    when = None if same_time else (format_time(earliest.timestamp), format_time(latest.timestamp))
    meaning = ("" if review.segment is None else f"in segment {review.segment}, ") + charts.meaning(review.chart)
    if (event := stored.document["event"]) and len(event) == 1:
        meaning = meaning.replace("the event", f"the event ({event[0]})", 1)
    return {
        "headline": headline(meaning, diagnosis, f"{format_time(changed.timestamp)} (step {changed.step:,})"),
        "diagnosis": diagnosis.to_dict(),
        "change": asdict(Change(changed.step, (earliest.step, latest.step), when)),
        "changed_at": changed.timestamp,
        "first_changed": changed.key,
        "examples": [asdict(_example(rows[i], scores[i], float(weights[i]), stored)) for i in diagnosis.heaviest],
    }


def _example(row: Record, score: NDArray[np.float64], weight: float, stored: StoredRecalibration) -> Example:
    classes, event = stored.document["classes"], stored.document["event"]
    if score.ndim:
        return Example(
            row.key, classes[row.outcome], float(np.exp(score.max())), weight, predicted=classes[score.argmax()]
        )
    label = row.label if row.label and row.latest_outcome == row.outcome else ("no event", "event")[row.outcome]
    predicted = event[0] if event and len(event) == 1 else "the event"
    return Example(row.key, label, float(to_probabilities(score[None])[0]), weight, predicted=predicted)
