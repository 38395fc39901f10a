"""What taking in images, predictions and labels have in common."""

import hashlib
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple, Protocol, cast, get_args

import pandas as pd
import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.inputs.folders import File, Folder
from calmonitor.inputs.tables.rows import Doubt, Rows
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.discovery import NewTables, record_gone
from calmonitor.monitoring.intake.table_memory import Reading, Replaced
from calmonitor.monitoring.table_rows import read_rows, reading_digest
from calmonitor.reports.wording import counted, format_time
from calmonitor.state import epochs, monitors, notes, outbox, predictions, sources
from calmonitor.state.predictions import Arrivals
from calmonitor.state.rows import EpochRow, NoteKind, NoteRow, SourceKind, SourceRow
from calmonitor.state.sources import Rejection
from calmonitor.state.sql import storable

# Rows are recognised a span of chunks at a time. This bounds its cells, and so the memory.
_CELLS_A_SPAN = 5_000_000
# Sites and time zones lag each other by less than this.
_BACKFILL_SECONDS = 3 * 86_400


class Written(NamedTuple):
    refused: list[Rejection]
    skipped: Counter[str]


class RowWriter(Protocol):
    """Stores one reading of a table."""

    def prepare(self, connection: sa.Connection, chunks: Sequence[Rows]) -> None:
        """Look at the next chunks together, before each is written."""

    def write(self, connection: sa.Connection, rows: Rows) -> Written:
        """Inside the caller's commit."""

    def finish(self, connection: sa.Connection) -> None: ...


WriterFactory = Callable[[Reading], RowWriter]


def store_arrivals(
    monitor: MonitorContext, connection: sa.Connection, source: SourceRow, epoch: EpochRow, new: Arrivals
) -> None:
    now = monitor.now()
    predictions.add(connection, source, epoch, _with_backfill(monitor, connection, source, new), now)
    epochs.add_scored(connection, epoch.id, len(new.keys))
    monitors.record_predictions(connection, monitor.id, now)
    if any(outcome is not None for outcome in new.outcomes):
        monitors.record_labels(connection, monitor.id, now)
    outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)


def _with_backfill(monitor: MonitorContext, connection: sa.Connection, source: SourceRow, new: Arrivals) -> Arrivals:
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


def take_tables(monitor: MonitorContext, tables: NewTables, kind: SourceKind, new_writer: WriterFactory) -> None:
    if not tables.files:
        return
    folder, replaced = monitor.folder("inbox" if kind == "table" else "labels"), Replaced(monitor, tables.replaced)
    done = []
    with monitor.listener.progress(
        f"Reading {'tables' if kind == 'table' else 'labels'}", len(tables.files)
    ) as advance:
        for file in tables.files:
            done.append(take_table(monitor, folder, file, kind, new_writer, replaced))
            advance(1)
    if any(done):
        record_gone(monitor, tables)


def take_table(
    monitor: MonitorContext,
    folder: Folder,
    file: File,
    kind: SourceKind,
    new_writer: WriterFactory,
    replaced: Replaced,
) -> bool:
    """Read a table on from where it was left. One that can't be read is quarantined. Returns whether that is all."""
    name, settings = storable(file.path), reading_digest(monitor.settings)
    with monitor.commit() as connection:
        source = sources.ensure(connection, monitor.id, kind, name)
    is_unchanged = source.signature == file.signature
    if is_unchanged and source.read_with in (None, settings):
        return True
    problems: list[Rejection] = []
    try:
        if file.problem:
            raise InputError(file.problem)
        chunks = read_rows(monitor.settings, folder.url(file.path), kind, resume=source.resume, growing=True)
        first = next(chunks)
        reading = Reading(
            source,
            replaced,
            again=first.rewritten or (source.resume is None and not source.has_marks),
            new_settings=source.resume is not None and source.resume.settings != settings,
            same_content=first.same_content,
        )
        done = take_chunks(monitor, reading, chain([first], chunks), new_writer)
    except InputError as error:
        # One that was read whole may lack a column that newer settings name. Any other may be fixed by a setting
        # rather than by a change to the file, so it is tried on every pass.
        problems, done = ([], True) if is_unchanged else ([Rejection(name, str(error))], False)
    with monitor.commit() as connection:
        sources.clear_rejections(connection, source.id, name)
        sources.reject(connection, source, problems, monitor.now())
        sample = {"": None if file.problem else folder.digest(file)}
        sources.set_signature(connection, source.id, file.signature if done else None, sample)
        sources.set_read_with(connection, source.id, settings)
    return done


def take_frame(monitor: MonitorContext, frame: pd.DataFrame, kind: SourceKind, new_writer: WriterFactory) -> None:
    """A DataFrame has no name, so it goes by its content: the very same one given again is counted once.

    Without ids or times, equal content is no sign of a repeat. Two small frames can agree by chance.
    """
    chunks = read_rows(monitor.settings, frame, kind)
    first = next(chunks)
    is_anonymous, name = not first.ids and first.times is None, uuid.uuid4().hex
    if not is_anonymous:
        name = hashlib.sha256(frame.to_csv().encode(errors="surrogatepass")).hexdigest()
    with monitor.commit() as connection:
        source = sources.ensure(connection, monitor.id, kind, f"DataFrame {name[:16]}")
        sources.set_gone(connection, [source.id], monitor.now())
    new_settings = source.resume is not None and source.resume.settings != reading_digest(monitor.settings)
    if source.resume is None or new_settings or kind == "labels":
        reading = Reading(
            source,
            Replaced(monitor),
            again=True,
            new_settings=new_settings,
            same_content=new_settings,
            is_anonymous=is_anonymous,
            is_repeat=source.resume is not None and not new_settings,
        )
        take_chunks(monitor, reading, chain([first], chunks), new_writer)


def take_chunks(monitor: MonitorContext, reading: Reading, chunks: Iterable[Rows], new_writer: WriterFactory) -> bool:
    """Commit each chunk with the place to read on from. Returns whether the table's end was reached."""
    source, resume = reading.source, reading.source.resume
    skipped, is_first = Counter(None if reading.again else source.skipped), True
    with monitor.read() as connection:
        reading.recall(connection)
    writer = new_writer(reading)
    for span in _spans(chunks):
        with monitor.read() as connection:
            writer.prepare(connection, span)
        for rows in span:
            with monitor.commit() as connection:
                if is_first:
                    _start(connection, reading)
                _keep_notes(monitor, connection, source, rows)
                refused, left_out = writer.write(connection, rows)
                sources.reject(connection, source, [*_problems(reading, rows), *refused], monitor.now())
                skipped += left_out + Counter({monitors.CLIPPED: rows.clipped})
                skipped += Counter({why: int((~reading.was_taken(at)).sum()) for why, at in rows.skipped_rows.items()})
                sources.set_skipped(connection, source, skipped)
                resume, is_first = rows.resume, False
                # Old rows are recognised only on a reading from the top, so an interrupted one must start there again.
                if not reading.again:
                    sources.set_resume(connection, source.id, resume)
    with monitor.commit() as connection:
        writer.finish(connection)
        sources.set_resume(connection, source.id, resume)
    return resume is None or resume.complete


def _spans(chunks: Iterable[Rows]) -> Iterator[list[Rows]]:
    span, cells = [], 0
    for rows in chunks:
        span.append(rows)
        cells += len(rows) * (4 + len(rows.extras) + len(rows.classes or ()))
        if cells >= _CELLS_A_SPAN:
            yield span
            span, cells = [], 0
    if span:
        yield span


def _start(connection: sa.Connection, reading: Reading) -> None:
    source = reading.source
    outdated = get_args(Doubt) if reading.new_settings else ()
    notes.clear(connection, source.monitor_id, "unfinished_line", *outdated, source_id=source.id)
    if reading.again:
        sources.clear_rejections(connection, source.id)
        notes.clear(connection, source.monitor_id, "dropped_labels", source_id=source.id)


def _keep_notes(monitor: MonitorContext, connection: sa.Connection, source: SourceRow, rows: Rows) -> None:
    for note in rows.notes:
        text = f"{source.path}: {note.text}"
        if note.is_doubt or note.kind == "unfinished_line":
            notes.put(connection, monitor.id, NoteRow(cast(NoteKind, note.kind), text), monitor.now(), source.id)
        else:
            monitor.listener.warn(f"{monitor.name}: {text}")


def _problems(reading: Reading, rows: Rows) -> list[Rejection]:
    taken = reading.was_taken([problem.number for problem in rows.problems])
    return [
        Rejection(reading.place(problem.number), f"{problem.message}.")
        for problem, was_taken in zip(rows.problems, taken, strict=True)
        if not was_taken
    ]
