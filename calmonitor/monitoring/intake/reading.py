"""What taking in images, predictions and labels have in common."""

import hashlib
import uuid
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Literal

import pandas as pd
import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.inputs.folders import File, Folder
from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.table_rows import read_rows
from calmonitor.state import epochs, labels, monitors, outbox, predictions, sources
from calmonitor.state.predictions import Arrivals
from calmonitor.state.rows import EpochRow, SourceKind, SourceRow
from calmonitor.state.sources import Rejection
from calmonitor.state.sql import storable

# Stores a table's rows inside the caller's commit. Returns the rows that it refused, and why it skipped others.
RowWriter = Callable[[sa.Connection, Rows], tuple[list[Rejection], Counter[str]]]
# Told the source, and whether it is being read again from the top.
WriterFactory = Callable[[SourceRow, bool], RowWriter]


def store_arrivals(
    monitor: MonitorContext, connection: sa.Connection, source: SourceRow, epoch: EpochRow, new: Arrivals
) -> None:
    now = monitor.now()
    predictions.add(connection, source, epoch.id, new, now)
    epochs.add_scored(connection, epoch.id, len(new.keys))
    monitors.record_predictions(connection, monitor.id, now)
    if any(outcome is not None for outcome in new.outcomes):
        monitors.record_labels(connection, monitor.id, now)
    outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)


def take_table(
    monitor: MonitorContext, folder: Folder, file: File, kind: SourceKind, new_writer: WriterFactory
) -> bool:
    """Read a table on from where it was left. One that can't be read is quarantined. Returns whether that is all."""
    name = storable(file.path)
    with monitor.commit() as connection:
        source = sources.ensure(connection, monitor.id, kind, name)
        if source.signature == file.signature:
            return True
    problems = []
    try:
        if file.problem:
            raise InputError(file.problem)
        chunks = read_rows(monitor.settings, folder.url(file.path), _content(kind), resume=source.resume, growing=True)
        done = _take_chunks(monitor, source, chunks, new_writer)
    except InputError as error:
        problems = [Rejection(name, str(error))]
        # The fix may be a setting rather than a change to the file, so it is tried on every pass.
        done = False
    with monitor.commit() as connection:
        sources.clear_rejections(connection, source.id, name)
        sources.reject(connection, source, problems, monitor.now())
        sources.set_signature(connection, source.id, file.signature if done else None, {"": folder.digest(file)})
    return done


def take_frame(monitor: MonitorContext, frame: pd.DataFrame, kind: SourceKind, new_writer: WriterFactory) -> None:
    """A DataFrame has no name, so it goes by its content: the very same one given again is counted once.

    Without ids or times, equal content is no sign of a repeat. Two small frames can agree by chance.
    """
    chunks = read_rows(monitor.settings, frame, _content(kind))
    first = next(chunks)
    name = uuid.uuid4().hex
    if first.ids or first.times is not None:
        name = hashlib.sha256(frame.to_csv().encode(errors="surrogatepass")).hexdigest()
    with monitor.commit() as connection:
        source = sources.ensure(connection, monitor.id, kind, f"DataFrame {name[:16]}")
    if source.resume is None:
        _take_chunks(monitor, source, chain([first], chunks), new_writer)


def _content(kind: SourceKind) -> Literal["predictions", "labels"]:
    return "predictions" if kind == "table" else "labels"


def _take_chunks(monitor: MonitorContext, source: SourceRow, chunks: Iterable[Rows], new_writer: WriterFactory) -> bool:
    """Commit each chunk with the place to read on from. Returns whether the table's end was reached."""
    write: RowWriter | None = None
    skipped = Counter(source.skipped or {})
    again, resume = False, source.resume
    for rows in chunks:
        for note in rows.notes:
            monitor.listener.warn(f"{monitor.name}: {source.path}: {note.text}")
        with monitor.commit() as connection:
            if write is None:
                again = rows.rewritten or source.resume is None
                if again:
                    skipped.clear()
                    sources.clear_rejections(connection, source.id)
                    labels.forget_source(connection, source)
                write = new_writer(source, again)
            refused, left_out = write(connection, rows)
            problems = [Rejection(f"{source.path}, row {row.number}", f"{row.message}.") for row in rows.problems]
            sources.reject(connection, source, [*problems, *refused], monitor.now())
            skipped += left_out + Counter({**rows.skipped, monitors.CLIPPED: rows.clipped})
            sources.set_skipped(connection, source, skipped)
            resume = rows.resume
            # Old rows are recognised only on a reading from the top, so an interrupted one must start there again.
            sources.set_resume(connection, source.id, None if again else resume)
    with monitor.commit() as connection:
        sources.set_resume(connection, source.id, resume)
    return resume is None or resume.complete
