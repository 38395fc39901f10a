"""Writing predictions: a new row is added, a repeat may bring an id or a label, and a conflict is quarantined."""

from dataclasses import replace

import numpy as np
import sqlalchemy as sa

from calmonitor.inputs.ordering import stable_hash
from calmonitor.inputs.tables.columns.names import signed
from calmonitor.monitoring import daily_figures
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.embeddings import measure_embeddings
from calmonitor.monitoring.intake.identity.by_id import spelling_hashes
from calmonitor.monitoring.intake.identity.classify import Classified, Verdict
from calmonitor.monitoring.intake.identity.memory import TableMemory
from calmonitor.monitoring.intake.labels.updates import attach_labels
from calmonitor.monitoring.intake.reading import Why
from calmonitor.monitoring.table_rows import extras_of, is_label, labels_of, times_of
from calmonitor.reports.wording import counted, format_time
from calmonitor.state import epochs, monitors, notes, outbox, predictions
from calmonitor.state.labels import Label
from calmonitor.state.predictions import Arrivals
from calmonitor.state.rows import EpochRow, NoteRow, SourceRow
from calmonitor.state.sources import Rejection

REPEATED = "the same id and prediction again"
REPEATED_WITHOUT_ID = "a copy of a row in another table"
_CONFLICT = "The id {} already has another prediction. Give each its own id, across all files."
_BACKFILL_SECONDS = 3 * 86_400  # Sites and time zones lag each other by less than this.


def write_predictions(
    connection: sa.Connection, memory: TableMemory, epoch: EpochRow, chunk: Classified
) -> tuple[list[Rejection], dict[str, int]]:
    """Store the new rows, and the repeats' new ids and labels. Returns id conflicts, and skip counts by reason."""
    monitor, rows, reading, gained = memory.monitor, chunk.rows, memory.reading, chunk.gained_ids
    predictions.give_ids(connection, monitor.id, list(gained.values()), list(gained), spelling_hashes(list(gained)))
    if new := np.flatnonzero(chunk.verdicts == Verdict.NEW).tolist():
        _add_rows(connection, memory, epoch, chunk, new)
    if relabelled := np.flatnonzero((chunk.verdicts == Verdict.REPEAT) & chunk.has_new_label).tolist():
        _update_labels(monitor, connection, chunk, relabelled)
    taken = chunk.fingerprints[chunk.verdicts != Verdict.CONFLICT]
    memory.remember(connection, taken)
    refused = [
        Rejection(reading.row_name(rows.numbers[index]), _CONFLICT.format((rows.ids or ())[index]))
        for index in np.flatnonzero(chunk.verdicts == Verdict.CONFLICT)
    ]
    # A database gives a row again only if it was updated, which makes it no copy.
    copies = 0 if reading.why is Why.DATABASE_CHANGED else int(np.count_nonzero(~taken["is_first"]))
    return refused, {REPEATED if rows.ids else REPEATED_WITHOUT_ID: copies}


def _add_rows(
    connection: sa.Connection, memory: TableMemory, epoch: EpochRow, chunk: Classified, new: list[int]
) -> None:
    """Store the chunk's rows at the indices `new` as predictions, and point its fingerprints at them."""
    monitor, source, rows = memory.monitor, memory.source, chunk.rows
    assert rows.scores is not None
    numbers, times, first_id = rows.numbers.tolist(), times_of(rows), predictions.next_id(connection)
    labels, outcomes, extras = labels_of(rows, monitor.settings.classes), rows.outcomes.tolist(), extras_of(rows)
    if rows.ids:
        keys, tie_breaks = [rows.ids[i] for i in new], chunk.fingerprints["key"].tolist()
    else:
        keys = _made_up_ids(connection, source, [numbers[i] for i in new], first_id)
        tie_breaks = stable_hash([str(rows.before + i + 1) for i in range(len(rows))]).tolist()
    novelty, measures = None if rows.novelty is None else rows.novelty[new], None
    if rows.embeddings is not None:
        measured, measures = measure_embeddings(monitor, connection, epoch, rows.embeddings[new])
        novelty = measured if novelty is None else novelty
    arrivals = Arrivals(
        keys=keys,
        scores=rows.scores[new],
        ranks=[numbers[i] if times[i] is None else tie_breaks[i] for i in new],
        labels=[labels[i] for i in new],
        outcomes=[outcomes[i] if is_label(outcomes[i]) else None for i in new],
        name_hashes=spelling_hashes(keys) if rows.ids else None,
        times=[times[i] for i in new],
        times_are_dates=rows.times_are_dates,
        extras=[extras[i] for i in new],
        unassigned=None if rows.unassigned is None else rows.unassigned[new].tolist(),
        novelty=novelty,
        measures=measures,
    )
    add_predictions(monitor, connection, source, epoch, arrivals)
    chunk.link_to_stored(new, predictions.ids_from(connection, source, first_id))
    if not rows.is_ranked:
        columns = rows.columns.get("prob") or rows.columns["log_odds"]
        monitors.set_first_score_columns(connection, monitor.id, sorted(map(signed, columns)))


def _made_up_ids(connection: sa.Connection, source: SourceRow, numbers: list[int], suffix: int) -> list[str]:
    """Ids for the rows with these `numbers`, which have none: `file#row`, or `file#row.suffix` if that is taken."""
    keys = [f"{source.path}#{number}" for number in numbers]
    taken = predictions.known_keys(connection, source.monitor_id, keys)
    return [f"{key}.{suffix}" if key in taken else key for key in keys]


def _update_labels(monitor: MonitorContext, connection: sa.Connection, chunk: Classified, indices: list[int]) -> None:
    """Apply the labels of these repeated rows, which have been filled in or corrected since they were first read."""
    rows, ids, now = chunk.rows, chunk.fingerprints["prediction"].tolist(), monitor.now()
    stored = predictions.by_id(connection, [ids[index] for index in indices])
    labels, extras = labels_of(rows, monitor.settings.classes), extras_of(rows)
    keys = {index: stored[ids[index]].key for index in indices if ids[index] in stored}
    new = [(key, Label(key, labels[i], int(rows.outcomes[i]), extras[i], now)) for i, key in keys.items()]
    attach_labels(monitor, connection, new)


def add_predictions(
    monitor: MonitorContext, connection: sa.Connection, source: SourceRow, epoch: EpochRow, new: Arrivals
) -> None:
    """Insert new predictions, of rows or of images, update the counts, and queue the epoch for publishing."""
    now = monitor.now()
    predictions.add(connection, source, epoch, _flag_backfill(monitor, connection, source, new), now)
    daily_figures.count_arrivals(monitor, connection, epoch, new, now)
    epochs.add_scored(connection, epoch.id, len(new.keys))
    monitors.record_predictions(connection, monitor.id, now)
    if any(outcome is not None for outcome in new.outcomes):
        monitors.record_labels(connection, monitor.id, now)
    outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)


def _flag_backfill(monitor: MonitorContext, connection: sa.Connection, source: SourceRow, new: Arrivals) -> Arrivals:
    """Return `new` with predictions over three days behind the chart marked as backfilled. Stores a warning if any."""
    reached = monitors.get(connection, monitor.id).charted_through
    if reached is None or not (new.times and new.times_are_dates):
        return new
    old = [time is not None and time < reached - _BACKFILL_SECONDS for time in new.times]
    if not any(old):
        return new
    text = (
        f"{source.path} came out of order: {counted(sum(old), 'prediction')} in it, from "
        f"{format_time(min(time for time in new.times if time is not None))} on, are older than those charted before. "
        "They are charted as they come, but say nothing of the model today. `calmonitor check` suits past data."
    )
    notes.put(connection, monitor.id, NoteRow("backfill", text), monitor.now())
    return replace(new, backfilled=old)
