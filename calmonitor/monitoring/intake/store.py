"""Storing a table from any source: classify its rows, write them, and record what was left out, a chunk a commit."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import cast, get_args

import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.inputs.tables.rows import Doubt, Rows
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.identity.classify import Classified, Classifier
from calmonitor.monitoring.intake.identity.label_news import LabelClassifier
from calmonitor.monitoring.intake.identity.memory import Replaced, TableMemory
from calmonitor.monitoring.intake.labels.writer import forget_withdrawn_labels, write_labels
from calmonitor.monitoring.intake.prediction_writer import write_predictions
from calmonitor.monitoring.intake.reading import Reading
from calmonitor.state import labels, monitors, notes, sources
from calmonitor.state.rows import EpochRow, NoteKind, NoteRow, SourceRow
from calmonitor.state.sources import Rejection

_CELLS_A_GROUP = 5_000_000  # Bounds the memory that a chunk group takes.
_BASIC_COLUMNS = 4  # Id, time, prediction and label.


def store_table(
    monitor: MonitorContext, epoch: EpochRow, reading: Reading, chunks: Iterable[Rows], replaced: Replaced | None = None
) -> bool:
    """Store the new predictions or labels in `chunks`, and quarantine bad rows. Returns whether the table was finished.

    `replaced` has the files that have vanished or shrunk, whose rows are not counted twice if this table repeats them.
    """
    source, resume, is_first = reading.source, reading.source.resume, True
    skipped = Counter(None if reading.is_whole_table else source.skipped)
    memory, has_predictions = TableMemory(monitor, reading, replaced), source.kind == "table"
    classifier = Classifier(memory) if has_predictions else LabelClassifier(memory)
    for group in _chunk_groups(chunks):
        can_be_labelled = all(rows.ids or rows.columns.get("label") for rows in group if len(rows))
        if has_predictions and monitor.settings.labels and not can_be_labelled:
            raise InputError("It has neither labels nor ids, so no late label could ever join it. Set `table.id`.")
        for chunk in classifier.classify(group):
            rows = chunk.rows
            with monitor.commit() as connection:
                if is_first:
                    _clear_outdated_warnings(connection, memory)
                _record_notes(monitor, connection, source, rows)
                if isinstance(chunk, Classified):
                    refused, left_out = write_predictions(connection, memory, epoch, chunk)
                else:
                    refused, left_out = write_labels(connection, memory, chunk)
                sources.reject(connection, source, [*_unreadable_rows(memory, rows), *refused], monitor.now())
                skipped += Counter({**left_out, monitors.CLIPPED: rows.clipped})
                skipped += Counter({why: int((~memory.was_taken(at)).sum()) for why, at in rows.skipped_rows.items()})
                sources.set_skipped(connection, source, skipped)
                resume, is_first = rows.resume, False
                # Old rows are recognised only on a reading from the top, so an interrupted one must start there again.
                if not reading.is_whole_table:
                    sources.set_resume(connection, source.id, resume)
    with monitor.commit() as connection:
        deleted = memory.finish(connection)
        if not has_predictions:
            forget_withdrawn_labels(connection, memory, deleted)
        sources.set_resume(connection, source.id, resume)
    return resume is None or resume.complete


def _chunk_groups(chunks: Iterable[Rows]) -> Iterator[list[Rows]]:
    """Group consecutive chunks to about 5 million cells, as repeated rows with no id can only be recognised in bulk."""
    group, cells = [], 0
    for rows in chunks:
        group.append(rows)
        cells += len(rows) * (_BASIC_COLUMNS + len(rows.extras) + len(rows.classes or ()))
        cells += 0 if rows.embeddings is None else rows.embeddings.size
        if cells >= _CELLS_A_GROUP:
            yield group
            group, cells = [], 0
    if group:
        yield group


def _clear_outdated_warnings(connection: sa.Connection, memory: TableMemory) -> None:
    """Drop the table's notes, quarantined rows and waiting metadata, which this reading will raise again if need be."""
    source, doubts = memory.source, get_args(Doubt) if memory.settings_changed else ()
    notes.clear(connection, source.monitor_id, "unfinished_line", *doubts, source_id=source.id)
    if memory.reading.is_whole_table:
        sources.clear_rejections(connection, source.id)
        notes.clear(connection, source.monitor_id, "dropped_labels", source_id=source.id)
        if source.kind == "batch_labels":
            labels.forget_metadata(connection, source)


def _record_notes(monitor: MonitorContext, connection: sa.Connection, source: SourceRow, rows: Rows) -> None:
    """Store the table reader's notes that `status` should go on showing. The others are only printed."""
    for note in rows.notes:
        text = f"{source.path}: {note.text}"
        if note.is_doubt or note.kind == "unfinished_line":
            notes.put(connection, monitor.id, NoteRow(cast(NoteKind, note.kind), text), monitor.now(), source.id)
        else:
            monitor.listener.warn(f"{monitor.name}: {text}")


def _unreadable_rows(memory: TableMemory, rows: Rows) -> list[Rejection]:
    """Quarantine records for the rows that the table reader refused, unless they were taken under earlier settings."""
    taken = memory.was_taken([problem.number for problem in rows.problems])
    return [
        Rejection(memory.reading.row_name(problem.number), f"{problem.message}.")
        for problem, was_taken in zip(rows.problems, taken, strict=True)
        if not was_taken
    ]
