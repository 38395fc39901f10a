"""Taking each row of a user's database once, however late it commits.

A high-water mark would lose a row that commits late or ties with it. So rows are known by their hashes, in spans of
the cursor. The last span is read on every pass. An earlier one is read when the database's count of its cells changes.
"""

import random

import numpy as np

from calmonitor.config.sql import SqlSettings
from calmonitor.errors import InputError
from calmonitor.inputs.databases import Range, Row, SqlTable
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.alignment import occurrences
from calmonitor.monitoring.intake.reading import WriterFactory
from calmonitor.monitoring.intake.sql_pages import frame_of, take_page
from calmonitor.monitoring.table_rows import read_rows, reading_digest
from calmonitor.reports.wording import counted
from calmonitor.state import notes, sources, spans
from calmonitor.state.rows import NoteKind, NoteRow, SourceKind, SourceRow, SpanRow
from calmonitor.state.spans import Hashes
from calmonitor.stats.log_odds import Integers

ROWS_A_SPAN = 5000
# A pass has this many of the latest spans counted, and as many of the older ones in turn. That bounds its cost.
SPANS_COUNTED = 20
# A corrected value changes no count. So a pass also reads some of the spans that have rows in quarantine.
_SPANS_RETRIED = 4
_ROWS_TRIED = 1000


def take_sql_rows(monitor: MonitorContext, settings: SqlSettings, kind: SourceKind, new_writer: WriterFactory) -> None:
    with monitor.sql_table("inbox" if kind == "table" else "labels") as table:
        source = _source(monitor, settings, kind)
        to_read, taken = _changed_spans(monitor, table, source), _taken_by_other_cursors(monitor, settings, source)
        with monitor.listener.progress(f"Reading {table.name}", len(to_read)) as advance:
            for span, within in to_read:
                _take_span(monitor, table, source, span, table.rows(within), taken, new_writer)
                advance(1)
        _note_rows_without_cursor(monitor, table, source)


def _note_rows_without_cursor(monitor: MonitorContext, table: SqlTable, source: SourceRow) -> None:
    count = table.count_without_cursor()
    if count and source.kind == "labels" and _lack_labels_too(monitor, table):
        count = 0
    kind: NoteKind = "null_cursor" if source.kind == "table" else "null_label_cursor"
    with monitor.commit() as connection:
        notes.clear(connection, monitor.id, kind)
        if count:
            text = (
                f"{table.cursor_name} is NULL in {counted(count, 'row')} of {table.name}. Such rows are not read until "
                "it has a value. If it never will, name another `cursor`."
            )
            notes.put(connection, monitor.id, NoteRow(kind, text), monitor.now(), source.id)


def _lack_labels_too(monitor: MonitorContext, table: SqlTable) -> bool:
    """In a table of labels, a row may well have neither a cursor nor a label yet."""
    waiting = frame_of(table, table.without_cursor(_ROWS_TRIED))
    try:
        return not any((rows.outcomes >= 0).any() for rows in read_rows(monitor.settings, waiting, "labels"))
    except InputError:
        return False


def _source(monitor: MonitorContext, settings: SqlSettings, kind: SourceKind) -> SourceRow:
    """Its name leaves out the URL and the query's text, so that either can change with nothing read twice."""
    digest = reading_digest(monitor.settings)
    with monitor.commit() as connection:
        source = sources.ensure(connection, monitor.id, kind, _name_up_to_cursor(settings) + settings.cursor)
        if source.read_with is None:
            spans.begin(connection, source.id)
        elif source.read_with != digest:
            spans.forget_refused(connection, source.id)
            sources.clear_rejections(connection, source.id)
            sources.set_resume(connection, source.id, None)
        sources.set_read_with(connection, source.id, digest)
    return source


def _name_up_to_cursor(settings: SqlSettings) -> str:
    return f"{settings.table or 'query'} by "


def _taken_by_other_cursors(monitor: MonitorContext, settings: SqlSettings, source: SourceRow) -> Integers:
    """Sorted hashes. What those readings refused is left to this one, and so leaves their quarantine."""
    found = [np.empty(0, np.int64)]
    with monitor.commit() as connection:
        for name, other in sources.known(connection, monitor.id, source.kind).items():
            if name.startswith(_name_up_to_cursor(settings)) and other.id != source.id:
                spans.forget_refused(connection, other.id)
                sources.clear_rejections(connection, other.id)
                found += [spans.hashes_of(connection, span.id).seen for span in spans.of_source(connection, other.id)]
    return np.sort(np.concatenate(found))


def _changed_spans(monitor: MonitorContext, table: SqlTable, source: SourceRow) -> list[tuple[SpanRow, Range]]:
    last, within = (known := _spans(monitor, source))[-1]
    if cuts := table.cuts(within.lower, ROWS_A_SPAN):
        with monitor.commit() as connection:
            spans.split_last(connection, source.id, last, cuts)
        known = _spans(monitor, source)
    read = [each for each in known[:-1] if each[0].cells is not None]
    older = sorted(read[:-SPANS_COUNTED], key=lambda each: each[0].checked_at)[:SPANS_COUNTED]
    changed = {known[-1][0].id, *(span.id for span, _ in known if span.cells is None)}
    with monitor.read() as connection:
        with_refused = spans.with_refused(connection, source.id)
    changed |= set(random.Random(monitor.now()).sample(with_refused, min(_SPANS_RETRIED, len(with_refused))))
    if to_count := [*older, *read[-SPANS_COUNTED:]]:
        counts = table.cells([within for _, within in to_count])
        changed |= {span.id for (span, _), cells in zip(to_count, counts, strict=True) if cells != span.cells}
        with monitor.commit() as connection:
            spans.set_checked(connection, [span.id for span, _ in older if span.id not in changed], monitor.now())
    return [each for each in known if each[0].id in changed]


def _spans(monitor: MonitorContext, source: SourceRow) -> list[tuple[SpanRow, Range]]:
    with monitor.read() as connection:
        found = spans.of_source(connection, source.id)
    lowers = [None, *(span.upper for span in found)]
    return [(span, Range(lower, span.upper)) for span, lower in zip(found, lowers, strict=False)]


def _take_span(
    monitor: MonitorContext,
    table: SqlTable,
    source: SourceRow,
    span: SpanRow,
    rows: list[Row],
    taken: Integers,
    new_writer: WriterFactory,
) -> None:
    with monitor.read() as connection:
        seen, refused = spans.hashes_of(connection, span.id)
    hashes = table.hashes(rows)
    # Rows with no id may be alike in every way, so copies are counted.
    new = np.flatnonzero(occurrences(hashes) >= np.maximum(_copies(hashes, np.sort(seen)), _copies(hashes, taken)))
    # A span that has just been split has the other parts' hashes too.
    may_replace = len(new) and span.cells is not None
    gone = _gone(Hashes(seen, refused), hashes) if may_replace else Hashes(seen[:0], seen[:0])
    for start in range(0, len(new), ROWS_A_SPAN):
        page = new[start : start + ROWS_A_SPAN]
        with monitor.one_commit() as connection:
            current = sources.get(connection, source.id)
            wrong = take_page(monitor, table, current, [rows[i] for i in page], gone, new_writer)
            seen, refused = np.append(seen, hashes[page]), np.append(refused, hashes[page[wrong]])
            spans.record(connection, span.id, Hashes(seen, refused), None)
    cells = sum(cell is not None for row in rows for cell in row)
    if len(new) or (len(seen), span.cells) != (len(hashes), cells):
        with monitor.commit() as connection:
            spans.record(connection, span.id, Hashes(hashes, refused[np.isin(refused, hashes)]), cells)


def _copies(hashes: Integers, in_order: Integers) -> Integers:
    return np.searchsorted(in_order, hashes, "right") - np.searchsorted(in_order, hashes)


def _gone(before: Hashes, now: Integers) -> Hashes:
    """The rows that may have been updated. Where only the oldest have gone, they were merely cleared out."""
    is_there = np.isin(before.seen, now)
    later = before.seen[is_there.argmax() :] if len(is_there) else before.seen
    return Hashes(np.setdiff1d(later, np.append(now, before.refused)), np.setdiff1d(before.refused, now))
