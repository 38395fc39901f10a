"""What a pass notices beside the charts: the hint that needs no labels, biased label delays, and silence."""

from typing import Any

import numpy as np
import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.recalibration.stored import StoredRecalibration
from calmonitor.monitoring.table_rows import segments_of
from calmonitor.reports.wording import format_time
from calmonitor.state import epochs, history, monitors, outbox, predictions, sources
from calmonitor.state.history import MetricPoint
from calmonitor.state.sql import Record
from calmonitor.stats.hint import hint
from calmonitor.stats.label_delay import delay_depends_on_outcome

_HICCUP_SECONDS = 1800
_HINT_ROWS = 1000
_DELAY_ROWS = 2000
_HINT_FIGURES = ("distance", "implied_accuracy", "realised_accuracy", "implied_brier", "realised_brier")


def observe(monitor: MonitorContext) -> None:
    now = monitor.now()
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        assert epoch
        seen = _observations(monitor, connection, epoch)
    if seen == epoch.observations:
        return
    figures = {f"counts/{name}": value for name, value in seen["counts"].items()}
    figures |= {f"hint/{name}": seen["hint"][name] for name in _HINT_FIGURES} if seen["hint"] else {}
    with monitor.commit() as connection:
        epochs.update(connection, epoch.id, observations=seen)
        points = [
            MetricPoint(name, epoch.scored, value, None, now) for name, value in figures.items() if value is not None
        ]
        history.add_points(connection, epoch.id, points)
        outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)


def silences(monitor: MonitorContext, connection: sa.Connection) -> dict[str, str]:
    """The kind of input that has stopped, if any, with a sentence. With no batches, no labels goes without saying."""
    record, history = monitors.get(connection, monitor.id), epochs.of_monitor(connection, monitor.id)
    if not history:
        return {}
    checks = [("batches", record.last_batch_at, "No new predictions have arrived")]
    if record.last_batch_at and record.last_batch_at > (record.last_label_at or 0):
        checks.append(("labels", record.last_label_at, "Predictions keep arriving, but no labels have come in time"))
    found = {}
    for kind, last, sentence in checks:
        since, allowed = last or history[0].opened_at, getattr(monitor.settings.silence, kind).total_seconds()
        if allowed and monitor.now() - since > allowed:
            found[kind] = f"{sentence} since {format_time(since)}, so calibration is not being checked."
            break
    return found


def announce_trouble(monitor: MonitorContext) -> None:
    """Once for each spell of silence, and for each of failure that outlasts a hiccup."""
    now = monitor.now()
    with monitor.read() as connection:
        record = monitors.get(connection, monitor.id)
        troubles = {f"gets no {kind}": sentence for kind, sentence in silences(monitor, connection).items()}
    if record.failing_since and now - record.failing_since > _HICCUP_SECONDS:
        troubles["is failing"] = f"Every pass since {format_time(record.failing_since)} has failed: {record.last_error}"
    announced = record.announced or []
    if sorted(troubles) == announced:
        return
    with monitor.commit() as connection:
        monitors.update(connection, monitor.id, announced=sorted(troubles))
        for trouble in sorted(troubles.keys() - announced) if monitor.settings.notify else ():
            message = {"title": f"calmonitor: {monitor.name} {trouble}", "body": troubles[trouble]}
            outbox.add(connection, monitor.id, "notify", trouble, now, **message)
        if epoch := epochs.current(connection, monitor.id):
            outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)


def _observations(monitor: MonitorContext, connection: sa.Connection, epoch: Record) -> dict[str, Any]:
    counts = {
        "scored": epoch.scored,
        "awaiting_labels": predictions.count_unlabelled(connection, epoch.id),
        "quarantined": sources.count_quarantined(connection, monitor.id),
    }
    rows = predictions.latest(connection, epoch.id, _HINT_ROWS)
    if not rows:
        return {"counts": counts, "hint": None, "warnings": []}
    stored = StoredRecalibration.of_epoch(connection, epoch)
    outcomes = np.array([-1 if row.outcome is None else row.outcome for row in rows])
    found = hint(stored.document["profile"], stored.apply(predictions.scores_of(rows)), outcomes)
    warnings = [_biased_delay(monitor, connection, epoch, stored), _missing_segments(epoch, rows)]
    return {"counts": counts, "hint": found.to_dict(), "warnings": [warning for warning in warnings if warning]}


def _biased_delay(
    monitor: MonitorContext, connection: sa.Connection, epoch: Record, stored: StoredRecalibration
) -> str | None:
    if monitor.settings.label_wait is not None:
        return None
    rows = predictions.charted(connection, epoch.id, epoch.charted - _DELAY_ROWS + 1, epoch.charted)
    rows = [row for row in rows if row.labelled_at is not None]
    if not rows:
        return None
    # Rows labelled on arrival have no delay that we could see, however old their own time is.
    delays = np.array([row.labelled_at - row.timestamp if row.labelled_at > row.arrived_at else 0.0 for row in rows])
    waiting = predictions.unlabelled_since(connection, epoch.id, min(row.arrived_at for row in rows), 10 * _DELAY_ROWS)
    scores = stored.apply(predictions.scores_of(rows))
    waiting_scores = stored.apply(predictions.scores_of(waiting)) if waiting else scores[:0]
    ages = np.array([monitor.now() - row.timestamp for row in waiting])
    return delay_depends_on_outcome(delays, predictions.outcomes_of(rows), scores, waiting_scores, ages)


def _missing_segments(epoch: Record, rows: list[Record]) -> str | None:
    column = epoch.design["segment_by"]
    segments = segments_of([row.extras for row in rows if row.step], column)
    if segments and not any(segments):
        return f"`segment_by` is {column}, but the latest rows have no such column, so no segment is being charted."
    return None
