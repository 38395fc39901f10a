"""A table or query in the user's database. Each row is taken once, however late it commits.

A high-water mark would lose a row that commits late or ties with it. So rows are known by their hashes, in ranges of
the cursor. The last range is read on every pass. An earlier one is read when the database's count of its cells changes.
"""

import random
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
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
from calmonitor.monitoring.intake.identity import database_rows
from calmonitor.monitoring.intake.identity.database_rows import are_among, hashes_of, identities
from calmonitor.monitoring.intake.reading import Reading, Why
from calmonitor.monitoring.intake.store import store_table
from calmonitor.monitoring.table_rows import outline_of, read_rows, reading_digest
from calmonitor.reports.wording import counted
from calmonitor.state import cursor_ranges, notes, predictions, sources
from calmonitor.state.cursor_ranges import Hashes
from calmonitor.state.documents import RowKey
from calmonitor.state.rows import CursorRangeRow, EpochRow, NoteKind, NoteRow, SourceKind, SourceRow
from calmonitor.state.sql import storable
from calmonitor.stats.log_odds import Integers, Mask

ROWS_A_RANGE = 5000  # An idle pass reads about this many again, and a commit stores at most this many.
RANGES_COUNTED = 20  # A pass counts the cells of this many latest ranges, and of as many older ones in turn.
_RANGES_RETRIED = 4  # A corrected value changes no count, so a pass also reads a few ranges with rows in quarantine.
_ROWS_OUTLINED = 200  # They show which columns are charted.
_ROWS_SAMPLED = 1000  # Of the rows with no cursor, which are fetched on every pass.


def take_sql_rows(monitor: MonitorContext, epoch: EpochRow, kind: SourceKind, settings: SqlSettings) -> None:
    """Store the rows that are new or have changed, in the database that `inbox` or `labels` names."""
    with monitor.sql_table("inbox" if kind == "table" else "labels") as table:
        sql = _SqlSource(monitor, epoch, kind, settings, table)
        if first := table.rows(Range(None, None), _ROWS_OUTLINED):
            roles = outline_of(sql.settings, Records(table.columns, first), kind, table.name).columns
            sql.take_new_rows(database_rows.key_for(table, roles), roles)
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
                cursor_ranges.add(connection, source.id, upper=None, key=None)
            elif source.read_with != digest:
                cursor_ranges.forget_refused(connection, source.id)
                sources.set_resume(connection, source.id, None)
            sources.set_read_with(connection, source.id, digest)
            key = cursor_ranges.of_source(connection, source.id)[-1].hashed_by if source.read_with == digest else None
        self.settings = database_rows.as_first_read(monitor.settings, table, key)

    def take_new_rows(self, key: RowKey, roles: Mapping[str, Sequence[str]]) -> None:
        self.key, self.roles, self.departed = key, roles, np.empty(0, np.int64)
        outdated = {each: within for each, within in self._ranges().items() if each.hashed_by != key}
        for stored, within in outdated.items():
            self._hash_again(stored, within)
        to_read, self.taken = self._ranges_to_read(), self._take_over_from_other_cursors()
        with self.monitor.progress(f"Reading {self.table.name}", len(to_read)) as advance:
            # A range forgets a row only once the later ones are read, as an update may have moved it there.
            shrunk = []
            for stored, within in to_read.items():
                shrunk += self._take_range(stored, within)
                advance(1)
        if shrunk:
            with self.monitor.commit() as connection:
                for entry in shrunk:
                    cursor_ranges.record(connection, *entry)

    def _hash_again(self, stored: CursorRangeRow, within: Range) -> None:
        """Know a range's rows by the present key, after an upgrade or a change in the columns that are charted."""
        with self.monitor.read() as connection:
            seen, refused = cursor_ranges.hashes_of(connection, stored.id)
        rows = self.table.rows(within) if len(seen) else []
        old, new = (hashes_of(self.table, rows, key) for key in (stored.hashed_by, self.key))
        is_seen = are_among(old, seen)
        # Hashes of all the columns are lost with any update, and a row with no id would then count again.
        if (
            stored.hashed_by is None
            and "id" not in self.roles
            and rows
            and (is_seen.any() or self._has_stored(rows[0]))
        ):
            is_seen = database_rows.replacements(seen[~np.isin(seen, refused) | np.isin(seen, old)], old)
        with self.monitor.commit() as connection:
            cursor_ranges.record(connection, stored.id, Hashes(new[is_seen], new[np.isin(old, refused)]), None)
            cursor_ranges.set_key(connection, stored.id, self.key)

    def _has_stored(self, row: Row) -> bool:
        """Whether a prediction has this row's score. If so the table was updated, and not emptied and filled again."""
        scores = next(read_rows(self.settings, Records(self.table.columns, [row]), "table")).scores
        with self.monitor.read() as connection:
            return scores is None or not len(scores) or predictions.has_score(connection, self.source, scores[0])

    def _ranges_to_read(self) -> dict[CursorRangeRow, Range]:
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
            counts = self._cells([known[each] for each in to_count])
            changed |= {each.id for each, cells in zip(to_count, counts, strict=True) if cells != each.cells}
            with monitor.commit() as connection:
                cursor_ranges.set_checked(connection, [r.id for r in older if r.id not in changed], monitor.now())
        return {each: within for each, within in known.items() if each.id in changed}

    def _cells(self, ranges: Sequence[Range]) -> list[int]:
        return self.table.cells(ranges, [*self.key.identity, *self.key.version])

    def _ranges(self) -> dict[CursorRangeRow, Range]:
        """All the stored cursor ranges, in order, with their bounds."""
        with self.monitor.read() as connection:
            found = cursor_ranges.of_source(connection, self.source.id)
        lowers = [None, *(each.upper for each in found)]
        return {each: Range(lower, each.upper) for each, lower in zip(found, lowers, strict=False)}

    def _take_over_from_other_cursors(self) -> dict[RowKey | None, Integers]:
        """The hashes of the rows stored under another `cursor` column. Forgets those refused then, to retry them."""
        found = defaultdict(list)
        with self.monitor.commit() as connection:
            for name, other in sources.known(connection, self.monitor.id, self.source.kind).items():
                if name.startswith(self.name_prefix) and other.id != self.source.id:
                    cursor_ranges.forget_refused(connection, other.id)
                    for each in cursor_ranges.of_source(connection, other.id):
                        found[each.hashed_by].append(cursor_ranges.hashes_of(connection, each.id).seen)
        return {key: np.concatenate(parts) for key, parts in found.items()}

    def _take_range(self, stored: CursorRangeRow, within: Range) -> list[tuple[int, Hashes, int]]:
        """Store a cursor range's unseen rows, and record what it now holds. If it has lost any, return that instead."""
        with self.monitor.read() as connection:
            seen, refused = cursor_ranges.hashes_of(connection, stored.id)
        # Counted first, so that a row that commits meanwhile changes the count. The last range is read in any case.
        cells = self._cells([within])[0] if within.upper else 0
        rows = self.table.rows(within)
        hashes = hashes_of(self.table, rows, self.key)
        was_corrected = bool(len(np.setdiff1d(refused, hashes)))
        is_new = ~are_among(hashes, seen)
        for key, taken in self.taken.items():
            is_new &= ~are_among(hashes_of(self.table, rows, key), taken)
        if self.key.is_serial:
            is_new &= ~self._are_updates_with_no_id(rows, hashes, is_new, seen[~np.isin(seen, refused)])
        else:
            is_new &= ~self._have_moved(hashes, is_new, seen[~np.isin(seen, refused)], stored)
        new, has_lost_rows = np.flatnonzero(is_new), not np.isin(seen, hashes).all()
        for start in range(0, len(new), ROWS_A_RANGE):
            page = new[start : start + ROWS_A_RANGE]
            with self.monitor.one_commit() as connection:
                wrong = self._take_page(connection, [rows[i] for i in page], was_corrected=was_corrected)
                seen, refused = np.append(seen, hashes[page]), np.append(refused, hashes[page[wrong]])
                cursor_ranges.record(connection, stored.id, Hashes(seen, refused), None)
        entry = stored.id, Hashes(hashes, refused[np.isin(refused, hashes)]), cells
        if has_lost_rows and within.upper and stored.cells is not None:
            return [entry]
        if len(new) or has_lost_rows or (len(seen), stored.cells) != (len(hashes), cells):
            with self.monitor.commit() as connection:
                cursor_ranges.record(connection, *entry)
        return []

    def _have_moved(self, hashes: Integers, is_new: Mask, seen: Integers, stored: CursorRangeRow) -> Mask:
        """Which of the new rows are old ones whose cursor has moved, as a time of the last update does."""
        gone = database_rows.departed(seen, hashes)
        own, moved = identities(hashes[is_new]), np.zeros(len(hashes), bool)
        self.departed = np.append(self.departed, gone)
        moved[is_new] = are_among(own, self.departed)
        self.departed = self.departed[~are_among(self.departed, own)]
        # A range that has just been split has the other parts' hashes too.
        if "id" not in self.roles and stored.cells is not None and (is_new & ~moved).any() and len(seen):
            lost = np.intersect1d(identities(seen[np.isin(seen, hashes).argmax() :]), self.departed)
            self._warn_of_replaced_rows(len(lost))
        return moved

    def _warn_of_replaced_rows(self, lost: int) -> None:
        if lost:
            text = (
                f"Rows have no ids in {self.table.name}, and it has lost {lost:,} and gained others. If their "
                "predictions or labels were updated, they now count twice. Name a column in `table.id`."
            )
            with self.monitor.commit() as connection:
                notes.put(
                    connection, self.monitor.id, NoteRow("replaced_rows", text), self.monitor.now(), self.source.id
                )

    def _are_updates_with_no_id(self, rows: Sequence[Row], hashes: Integers, is_new: Mask, seen: Integers) -> Mask:
        """The changed rows of a serial key that can't be joined to their predictions, and so must not come again.

        Those have a new score, or were taken before rows had ids. One that has only gained its label was never charted.
        """
        changed, skipped = (
            np.flatnonzero(is_new & np.isin(identities(hashes), identities(seen))),
            np.zeros(len(rows), bool),
        )
        updates, labels = (
            [rows[i] for i in changed.tolist()],
            [self.table.columns.index(name) for name in self.roles["label"]],
        )
        with self.monitor.read() as connection:
            known = predictions.known_keys(connection, self.monitor.id, ids := self._serial_ids(updates))
        # SQLite numbers an emptied table from 1 again.
        if known or np.isin(hashes, seen).any():
            unlabelled = [[None if i in labels else cell for i, cell in enumerate(row)] for row in updates]
            was_waiting = np.isin(hashes_of(self.table, unlabelled, self.key), seen)
            skipped[changed] = ~(was_waiting | np.isin(ids, list(known)))
        return skipped

    def _serial_ids(self, rows: Sequence[Row]) -> list[str]:
        """The key, with a few digits of the score's hash in case the key is ever used again."""
        scores = self.table.hashes(rows, self.roles.get("prob") or self.roles["log_odds"]).tolist()
        where, at = self.name_prefix.removesuffix(" by "), self.table.columns.index(self.table.cursor_name)
        return [f"{where}#{row[at]}-{score & 0xFFFF:04x}" for row, score in zip(rows, scores, strict=True)]

    def _take_page(self, connection: sa.Connection, page: Sequence[Row], *, was_corrected: bool) -> list[int]:
        """Store a `page` of new or updated database rows, and return the indices of those that could not be read.

        `was_corrected` says that a refused row has left this cursor range, which one of these may replace.
        """
        monitor, table, source = self.monitor, self.table, sources.get(connection, self.source.id)
        resume, cursor = source.resume and replace(source.resume, position=None), table.cursor_name
        called = f"{table.name}, in the new rows from where {cursor} is {page[0][table.columns.index(cursor)]}"
        chunks = list(read_rows(self.settings, Records(table.columns, page), source.kind, resume=resume, name=called))
        if self.key.is_serial:
            chunks = [replace(rows, ids=self._serial_ids([page[n - 1] for n in rows.numbers])) for rows in chunks]
        ids = [name for name in table.columns if name in self.roles.get("id", ())]
        # Row numbers order the rows that have no time, so they go on from page to page.
        offset, names = predictions.next_id(connection) - 1, {}
        at, where = {name: index for index, name in enumerate(table.columns)}, source.path.removesuffix(f" by {cursor}")
        for number, row in enumerate(page, offset + 1):
            column = next((name for name in ids if row[at[name]] is not None), cursor)
            names[number] = f"{where}, where {column} is {row[at[column]]}"
        may_be_corrected = (row[at[ids[0]]] is not None if ids else was_corrected for row in page)
        _release_from_quarantine(connection, source, compress(names.values(), may_be_corrected))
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
            return not any(rows.label_codes.any() for rows in read_rows(self.settings, sample, "labels"))
        except InputError:
            return False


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
