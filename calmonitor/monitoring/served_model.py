"""`publish_as`: each fit that the monitor takes up becomes a version of a model that serving code can load."""

import hashlib
from dataclasses import replace

import numpy as np
import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.served_package import tried_package
from calmonitor.monitoring.sites import site_of
from calmonitor.state import adjustments, epochs, monitors, notes, outbox, recalibrations
from calmonitor.state.documents import Offer, StoredRecalibration
from calmonitor.state.rows import EpochRow, NoteRow, OutboxEntry, RecalibrationRow
from calmonitor.stats.recalibration.adjustment import pack
from calmonitor.tracking import published, registry, runs

_DAY = 86_400
_LEAST_MOVE = 0.1  # In log odds. Being off by that costs about a thousandth of a nat a row.


def offer(monitor: MonitorContext, connection: sa.Connection, record: RecalibrationRow) -> None:
    """Queue a fit once. So an alias that someone moves back stays there until there is another fit."""
    name, stored = monitor.settings.publish_as, record.document
    if not (name and stored.fit) or stored.fault:
        return
    if monitors.get(connection, monitor.id).offered != _offer_of(name, stored):
        monitors.set_offered(connection, monitor.id, _offer_of(name, stored))
        outbox.add(connection, monitor.id, "publish_model", record.id, monitor.now())


def offer_adjustment(monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow) -> None:
    """Queue what `adapt` serves, if it has moved and a day has passed since the last. Updates the epoch's progress."""
    name, now, latest = monitor.settings.publish_as, monitor.now(), adjustments.in_force(connection, epoch.id)
    if not (name and latest) or (stored := recalibrations.of_epoch(connection, epoch)).fault:
        return
    last = offered if (offered := epoch.progress.offer) and offered.name == name else None
    moved = np.abs(latest.adjustment - (adjustments.get(connection, last.adjustment_id).adjustment if last else 0))
    # A change of scale moves log odds of ±2 by twice as much.
    has_moved = moved[:-1].max() + 2 * moved[-1] > _LEAST_MOVE
    # An epoch's own fit was registered as it began.
    is_due = not (last or stored.fit) or (has_moved and now - (last.at if last else epoch.opened_at) >= _DAY)
    if is_due or (last and not monitor.settings.adapt):
        epoch.progress.offer = Offer(name, latest.id, now)
        outbox.add(connection, monitor.id, "publish_model", f"{epoch.recalibration_id} {latest.id}", now)


def publish_model(monitor: MonitorContext, entry: OutboxEntry) -> None:
    """The entry's subject is the id of a recalibration and, for one that `adapt` has moved, that of its adjustment."""
    name, tracking = monitor.settings.publish_as, monitor.tracking
    if name is None:
        return
    recalibration_id, *adjustment_ids = map(int, entry.subject.split())
    with monitor.read() as connection:
        stored, epoch = recalibrations.get(connection, recalibration_id), epochs.current(connection, monitor.id)
        last = epoch.progress.offer if epoch else None
        if adjustment_ids:
            if last is None or [last.adjustment_id] != adjustment_ids:
                return  # A newer one has been queued.
            stored = _with_own_digest(stored.with_adjustment(adjustments.get(connection, *adjustment_ids).adjustment))
        is_offered = monitors.get(connection, monitor.id).offered == _offer_of(name, stored)
        is_latest = bool(adjustment_ids) or (is_offered and not (last and last.name == name))
    published.claim(tracking, name, publisher(monitor))
    version = published.version_with(tracking, name, stored.digest) or _register(monitor, name, stored)
    if is_latest:
        registry.set_alias(tracking, version, published.CHAMPION)
        monitor.listener.say(f"{monitor.name}: models:/{name}@{published.CHAMPION} is now version {version.version}.")


def notice_what_is_served(monitor: MonitorContext) -> None:
    """Warn while `champion` is not the fit that was last published. If there is none at all, publish that again."""
    with monitor.read() as connection:
        offered, epoch = monitors.get(connection, monitor.id).offered, epochs.current(connection, monitor.id)
        is_pending = bool(outbox.pending(connection, monitor.id, "publish_model"))
        was_noted = any(note.kind == "rolled_back" for note in notes.since(connection, monitor.id, 0))
        name, note = monitor.settings.publish_as, None
        last = epoch.progress.offer if epoch and epoch.progress.offer and epoch.progress.offer.name == name else None
        subject = f"{epoch.recalibration_id} {last.adjustment_id}" if epoch and last else None
        wanted = (offered or "").removeprefix(f"{name}:") if (offered or "").startswith(f"{name}:") else None
        if epoch and last:
            adjustment = adjustments.get(connection, last.adjustment_id).adjustment
            wanted = _with_own_digest(recalibrations.of_epoch(connection, epoch).with_adjustment(adjustment)).digest
        elif epoch and wanted == recalibrations.of_epoch(connection, epoch).digest:
            subject = str(epoch.recalibration_id)
    if name and wanted and not is_pending:
        uri, champion = f"models:/{name}@{published.CHAMPION}", published.champion_of(monitor.tracking, name)
        if champion is None and subject:
            note = NoteRow(
                "republished", f"{uri} had been deleted, so it is published again. To stop, unset `publish_as`."
            )
        elif champion and champion[1] != wanted:
            note = NoteRow(
                "rolled_back",
                f"{uri} has been moved to version {champion[0].version}, so what is served is not what is charted. "
                "Move it back to the latest version, or roll the monitor back too.",
            )
    if not (note or was_noted):
        return
    with monitor.commit() as connection:
        notes.clear(connection, monitor.id, "rolled_back")
        if note:
            notes.put(connection, monitor.id, note, monitor.now())
        if note and subject and note.kind == "republished":
            outbox.add(connection, monitor.id, "publish_model", subject, monitor.now())
        if epoch and was_noted != bool(note):
            outbox.add(connection, monitor.id, "publish_epoch", epoch.id, monitor.now())


def _with_own_digest(stored: StoredRecalibration) -> StoredRecalibration:
    if stored.adjustment is None:
        return stored
    return replace(stored, digest=f"{stored.digest}-{hashlib.sha256(pack(stored.adjustment)).hexdigest()[:16]}")


def publisher(monitor: MonitorContext) -> str:
    return f"{monitor.name}@{site_of(monitor)}"


def _offer_of(name: str, stored: StoredRecalibration) -> str:
    return f"{name}:{stored.digest}"


def _register(monitor: MonitorContext, name: str, stored: StoredRecalibration) -> registry.ModelVersion:
    subject = (
        f"{stored.model}, recalibrated" if stored.model else "Takes a model's probabilities, and recalibrates them"
    )
    description = f"{subject} by the monitor {monitor.name}: {stored.describe()}."
    with tried_package(monitor, stored) as folder:
        uid = f"published-{stored.digest}"
        run = runs.find_or_create(monitor.tracking, monitor.name, uid=uid, name=f"model for {name}")
        return published.register(run, name, stored.digest, description[0].upper() + description[1:], folder)
