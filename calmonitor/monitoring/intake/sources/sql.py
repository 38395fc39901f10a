"""A table or query in the user's database. Each row is taken once, however late it commits.

A high-water mark would lose a row that commits late or ties with it. So rows are known by their hashes, in ranges of
the cursor. The last range is read on every pass. An earlier one is read when the database's count of its cells changes.
"""

import random
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import sqlalchemy as sa

from calmonitor.config.sql import SqlSettings
from calmonitor.errors import InputError
from calmonitor.inputs.databases import Range, Row, SqlTable
from calmonitor.inputs.tables.formats.records import Records
from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.identity.fingerprints import occurrences
from calmonitor.monitoring.intake.reading import Reading, Why
from calmonitor.monitoring.intake.store import store_table
from calmonitor.monitoring.table_rows import read_rows, reading_digest
from calmonitor.reports.wording import counted
from calmonitor.state import cursor_ranges, notes, predictions, sources
from calmonitor.state.cursor_ranges import Hashes
from calmonitor.state.rows import CursorRangeRow, EpochRow, NoteKind, NoteRow, SourceKind, SourceRow
from calmonitor.state.sql import storable
from calmonitor.stats.log_odds import Integers

ROWS_A_RANGE = 5000  # An idle pass reads about this many again, and a commit stores at most this many.
RANGES_COUNTED = 20  # A pass counts the cells of this many latest ranges, and of as many older ones in turn.
_RANGES_RETRIED = 4  # A corrected value changes no count, so a pass also reads a few ranges with rows in quarantine.
_ROWS_SAMPLED = 1000  # Of the rows with no cursor, which are fetched on every pass.


def take_sql_rows(monitor: MonitorContext, epoch: EpochRow, kind: SourceKind, settings: SqlSettings) -> None:
    """Store the rows that are new or have changed, in the database that `inbox` or `labels` names."""
    with monitor.sql_table("inbox" if kind == "table" else "labels") as table:
        sql = _SqlSource(monitor, epoch, kind, settings, table)
        to_read, taken = sql.ranges_to_read(), sql.take_over_from_other_cursors()
        with monitor.listener.progress(f"Reading {table.name}", len(to_read)) as advance:
            for cursor_range, within in to_read.items():
                sql.take_range(cursor_range, table.rows(within), taken)
                advance(1)
        sql.warn_of_null_cursors()


class _SqlSource:
    """The user's `table`, and the record of what has been read from it. New settings retry refused rows."""

    def __init__(
        self, monitor: MonitorContext, epoch: EpochRow, kind: SourceKind, settings: SqlSettings, table: SqlTable
    ) -> None:
        self.monitor, self.epoch, self.table = monitor, epoch, table
        # The name leaves out the URL and the query's text, so that either can change with nothing read twice.
        self.name_prefix, digest = f"{settings.table or 'query'} by ", reading_digest(monitor.settings)
        with monitor.commit() as connection:
            self.source = source = sources.ensure(connection, monitor.id, kind, self.name_prefix + settings.cursor)
            if source.read_with is None:
                cursor_ranges.add(connection, source.id, upper=None)
            elif source.read_with != digest:
                cursor_ranges.forget_refused(connection, source.id)
                sources.set_resume(connection, source.id, None)
            sources.set_read_with(connection, source.id, digest)

    def ranges_to_read(self) -> dict[CursorRangeRow, Range]:
        """The stored ranges of the cursor column that may hold new or changed rows, each with its bounds.

        It also splits the last range if that has grown too long, and records which older ones it found unchanged.
        """
        monitor, known = self.monitor, self._ranges()
        *closed, last = known
        if cuts := self.table.cuts(known[last].lower, ROWS_A_RANGE):
            with monitor.commit() as connection:
                cursor_ranges.split_last(connection, self.source.id, last, cuts)
            *closed, last = known = self._ranges()
        read = [each for each in closed if each.cells is not None]
        older = sorted(read[:-RANGES_COUNTED], key=lambda each: each.checked_at)[:RANGES_COUNTED]
        changed = {last.id, *(each.id for each in closed if each.cells is None)}
        with monitor.read() as connection:
            with_refused = cursor_ranges.with_refused(connection, self.source.id)
        changed |= set(random.Random(monitor.now()).sample(with_refused, min(_RANGES_RETRIED, len(with_refused))))
        if to_count := [*older, *read[-RANGES_COUNTED:]]:
            counts = self.table.cells([known[each] for each in to_count])
            changed |= {each.id for each, cells in zip(to_count, counts, strict=True) if cells != each.cells}
            with monitor.commit() as connection:
                cursor_ranges.set_checked(connection, [r.id for r in older if r.id not in changed], monitor.now())
        return {each: within for each, within in known.items() if each.id in changed}

    def _ranges(self) -> dict[CursorRangeRow, Range]:
        """All the stored cursor ranges, in order, with their bounds."""
        with self.monitor.read() as connection:
            found = cursor_ranges.of_source(connection, self.source.id)
        lowers = [None, *(each.upper for each in found)]
        return {each: Range(lower, each.upper) for each, lower in zip(found, lowers, strict=False)}

    def take_over_from_other_cursors(self) -> Integers:
        """Sorted hashes of the rows stored under another `cursor` column. Forgets those refused then, to retry them."""
        found = [np.empty(0, np.int64)]
        with self.monitor.commit() as connection:
            for name, other in sources.known(connection, self.monitor.id, self.source.kind).items():
                if name.startswith(self.name_prefix) and other.id != self.source.id:
                    cursor_ranges.forget_refused(connection, other.id)
                    ranges = cursor_ranges.of_source(connection, other.id)
                    found += [cursor_ranges.hashes_of(connection, each.id).seen for each in ranges]
        return np.sort(np.concatenate(found))

    def take_range(self, stored: CursorRangeRow, rows: list[Row], taken: Integers) -> None:
        """Store the unseen `rows` of the cursor range `stored`, and record the hashes of all that it now holds.

        `taken` has the sorted hashes of rows that were stored while `cursor` named another column. They are skipped.
        """
        with self.monitor.read() as connection:
            seen, refused = before = cursor_ranges.hashes_of(connection, stored.id)
        hashes = self.table.hashes(rows)
        # Rows with no id may be alike in every way, so copies are counted.
        new = np.flatnonzero(occurrences(hashes) >= np.maximum(_counts(hashes, np.sort(seen)), _counts(hashes, taken)))
        # A range that has just been split has the other parts' hashes too.
        gone = _vanished(before, hashes) if len(new) and stored.cells is not None else Hashes(seen[:0], seen[:0])
        for start in range(0, len(new), ROWS_A_RANGE):
            page = new[start : start + ROWS_A_RANGE]
            with self.monitor.one_commit() as connection:
                wrong = self._take_page(connection, [rows[i] for i in page], gone)
                seen, refused = np.append(seen, hashes[page]), np.append(refused, hashes[page[wrong]])
                cursor_ranges.record(connection, stored.id, Hashes(seen, refused), None)
        cells = sum(cell is not None for row in rows for cell in row)
        if len(new) or (len(seen), stored.cells) != (len(hashes), cells):
            with self.monitor.commit() as connection:
                cursor_ranges.record(connection, stored.id, Hashes(hashes, refused[np.isin(refused, hashes)]), cells)

    def _take_page(self, connection: sa.Connection, page: Sequence[Row], gone: Hashes) -> list[int]:
        """Store a `page` of new or updated database rows, and return the indices of those that could not be read.

        `gone` has the hashes of rows that have left this cursor range, of which these may be updates or corrections.
        """
        monitor, table, source = self.monitor, self.table, sources.get(connection, self.source.id)
        resume, cursor = source.resume and replace(source.resume, position=None), table.cursor_name
        called = f"{table.name}, in the new rows from where {cursor} is {page[0][table.columns.index(cursor)]}"
        records = Records(table.columns, page)
        chunks = list(read_rows(monitor.settings, records, source.kind, resume=resume, name=called))
        ids = [name for name in table.columns if name in chunks[0].columns.get("id", ())]
        # Row numbers order the rows that have no time, so they go on from page to page.
        offset, names = predictions.next_id(connection) - 1, {}
        at, where = {name: index for index, name in enumerate(table.columns)}, source.path.removesuffix(f" by {cursor}")
        for number, row in enumerate(page, offset + 1):
            column = next((name for name in ids if row[at[name]] is not None), cursor)
            names[number] = f"{where}, where {column} is {row[at[column]]}"
        # With no id, a corrected row is the one that has taken a refused row's place.
        may_be_corrected = (row[table.columns.index(ids[0])] is not None if ids else len(gone.refused) for row in page)
        _release_from_quarantine(connection, source, compress(names.values(), may_be_corrected))
        if len(gone.seen) and not ids:
            text = (
                f"Rows have no ids in {table.name}, and it has lost {len(gone.seen):,} and gained others. If they "
                "were updated, they now count twice, which can raise a signal. Name a column in `table.id`."
            )
            notes.put(connection, monitor.id, NoteRow("replaced_rows", text), monitor.now(), source.id)
        renumbered = (_add_to_row_numbers(rows, offset) for rows in chunks)
        store_table(monitor, self.epoch, Reading(source, Why.DATABASE_CHANGED, names), renumbered)
        return [problem.number - 1 for rows in chunks for problem in rows.problems]

    def warn_of_null_cursors(self) -> None:
        """Set or clear the warning that some rows can't be read because their cursor is NULL."""
        monitor, table, count = self.monitor, self.table, self.table.count_without_cursor()
        if count and self.source.kind == "labels" and self._null_cursor_rows_are_unlabelled():
            count = 0  # Such a row is only waiting for its label.
        kind: NoteKind = "null_cursor" if self.source.kind == "table" else "null_label_cursor"
        with monitor.commit() as connection:
            notes.clear(connection, monitor.id, kind)
            if count:
                text = (
                    f"{table.cursor_name} is NULL in {counted(count, 'row')} of {table.name}. Such rows are not read "
                    "until it has a value. If it never will, name another `cursor`."
                )
                notes.put(connection, monitor.id, NoteRow(kind, text), monitor.now(), self.source.id)

    def _null_cursor_rows_are_unlabelled(self) -> bool:
        """Whether a sample of the rows whose cursor is NULL has no label, so that skipping them loses none."""
        sample = Records(self.table.columns, self.table.without_cursor(_ROWS_SAMPLED))
        try:
            return not any(rows.label_codes.any() for rows in read_rows(self.monitor.settings, sample, "labels"))
        except InputError:
            return False


def _counts(hashes: Integers, in_order: Integers) -> Integers:
    """How often each of `hashes`, shape (n,), occurs in the sorted array `in_order`."""
    return np.searchsorted(in_order, hashes, "right") - np.searchsorted(in_order, hashes)


def _vanished(before: Hashes, now: Integers) -> Hashes:
    """The hashes of stored and of refused rows that a cursor range had `before` and lacks `now`: likely updates.

    Stored rows ahead of the first one that is still there are left out, as they were probably purged for their age.
    """
    is_there = np.isin(before.seen, now)
    later = before.seen[is_there.argmax() :] if len(is_there) else before.seen
    return Hashes(np.setdiff1d(later, np.append(now, before.refused)), np.setdiff1d(before.refused, now))


def _add_to_row_numbers(rows: Rows, offset: int) -> Rows:
    """A copy of `rows` with `offset` added to the number of each row and of each unreadable one."""
    problems = [replace(problem, number=problem.number + offset) for problem in rows.problems]
    return replace(rows, numbers=rows.numbers + offset, problems=problems)


def _release_from_quarantine(connection: sa.Connection, source: SourceRow, row_names: Iterable[str]) -> None:
    """Drop the quarantine records of these rows and, if no others are left, the warning about dropped labels."""
    quarantined = sources.waiting_signatures(connection, source.id).keys()
    if not quarantined:
        return
    corrected = quarantined & set(map(storable, row_names))
    for item in corrected:
        sources.clear_rejections(connection, source.id, item)
    if corrected == quarantined:
        notes.clear(connection, source.monitor_id, "dropped_labels", source_id=source.id)
