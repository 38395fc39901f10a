"""Silence is not health: noticing that input has stopped or passes keep failing, and telling someone once."""

from typing import NamedTuple

import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health import warnings
from calmonitor.monitoring.health.warnings import Input, MonitorWarning
from calmonitor.monitoring.labelling.answers import lapse_seconds
from calmonitor.state import epochs, monitors, outbox, requests
from calmonitor.state.documents import Payload

_HICCUP_SECONDS = 1800


class Silence(NamedTuple):
    stopped: Input
    since: float


def find_silence(monitor: MonitorContext, connection: sa.Connection) -> Silence | None:
    """With no batches, no labels goes without saying."""
    return next((silence for silence, due in deadlines(monitor, connection) if monitor.now() > due), None)


def deadlines(monitor: MonitorContext, connection: sa.Connection) -> list[tuple[Silence, float]]:
    """Each silence that there will be if nothing more comes, and from when."""
    row, history = monitors.get(connection, monitor.id), epochs.of_monitor(connection, monitor.id)
    if not history:
        return []
    start, allowed = history[0].opened_at, monitor.settings.silence
    candidates = [(Silence("batches", row.last_batch_at or start), allowed.batches)]
    if monitor.settings.labelling.is_on_change_alone:
        # Labels are due only once they have been asked for.
        is_asking = requests.count_open(connection, monitor.id, monitor.now() - lapse_seconds(monitor.settings))
        if is_asking:
            asked_at = requests.first_made_after(connection, monitor.id, row.last_label_at or 0)
            candidates.append((Silence("labels", asked_at or row.last_label_at or start), allowed.labels))
    elif row.last_batch_at and row.last_batch_at > (row.last_label_at or 0):
        candidates.append((Silence("labels", row.last_label_at or start), allowed.labels))
    return [(silence, silence.since + longest.total_seconds()) for silence, longest in candidates if longest]


def announce_trouble(monitor: MonitorContext) -> None:
    """Once for each spell of silence, and for each of failure that outlasts a hiccup."""
    now = monitor.now()
    with monitor.read() as connection:
        row, silence = monitors.get(connection, monitor.id), find_silence(monitor, connection)
    # The keys are stored, to tell what has been announced.
    troubles: dict[str, MonitorWarning] = {}
    if silence:
        troubles[f"gets no {silence.stopped}"] = warnings.silence(*silence)
    if row.failing_since and now - row.failing_since > _HICCUP_SECONDS:
        troubles["is failing"] = warnings.failed_passes(row.failing_since, row.last_error)
    announced = row.announced or []
    if sorted(troubles) == announced:
        return
    with monitor.commit() as connection:
        monitors.set_announced(connection, monitor.id, sorted(troubles))
        for trouble in sorted(troubles.keys() - announced) if monitor.settings.notify else ():
            message = Payload(title=f"calmonitor: {monitor.name} {trouble}", body=troubles[trouble].text)
            outbox.add(connection, monitor.id, "notify", trouble, now, message)
        if epoch := epochs.current(connection, monitor.id):
            outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)
