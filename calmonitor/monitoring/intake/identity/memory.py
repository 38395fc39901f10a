"""What is remembered of a table's earlier rows, and of the tables that it may replace, while it is being read."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.identity.fingerprints import occurrences, stored_fingerprints
from calmonitor.monitoring.intake.identity.without_id import Earlier
from calmonitor.monitoring.intake.reading import Reading, Why
from calmonitor.monitoring.table_rows import reading_digest
from calmonitor.state import fingerprints, retention, sources
from calmonitor.state.fingerprints import FingerprintArray
from calmonitor.stats.log_odds import Integers, Mask

_MOST_FORMER_ROWS = 1_000_000  # Bounds the memory for rows that a file no longer holds, and for files that have gone.
# A table's original is looked for among only the latest rows, so that the cost doesn't grow with history.
_ROWS_SEARCHED_A_ROW, _LEAST_ROWS_SEARCHED = 10, 20_000


class Replaced:
    """The files that have gone or shrunk since a table was last read. What they held may be in a new one."""

    def __init__(self, monitor: MonitorContext, source_ids: Sequence[int]) -> None:
        self.monitor, self.source_ids = monitor, source_ids

    @cached_property
    def by_source(self) -> dict[int, FingerprintArray]:
        """These files' row fingerprints by source id, loaded once. Past a million rows, older files are left out."""
        found, rows = {}, 0
        with self.monitor.read() as connection:
            for source_id in sorted(self.source_ids, reverse=True):
                if rows < _MOST_FORMER_ROWS:
                    found[source_id] = stored_fingerprints(connection, sources.get(connection, source_id))
                    rows += len(found[source_id])
        return dict(sorted(found.items()))

    def with_ids(self, keys: Integers) -> FingerprintArray:
        """Their fingerprints whose id hash is among `keys`. An id that came round again has several."""
        rows, sorted_keys = self._in_order_of_id
        keys = np.unique(keys[keys != 0])
        starts, stops = (np.searchsorted(sorted_keys, keys, side) for side in ("left", "right"))
        firsts = np.repeat(starts, stops - starts)
        return rows[firsts + occurrences(firsts)]

    @cached_property
    def _in_order_of_id(self) -> tuple[FingerprintArray, Integers]:
        """All their fingerprints and id hashes, sorted once so that each table of a pass can search them."""
        rows = fingerprints.joined(self.by_source.values())
        rows = rows[np.argsort(rows["key"], kind="stable")]
        return rows, np.ascontiguousarray(rows["key"])


class TableMemory:
    """The fingerprints that one reading is compared with, and the upkeep of those stored for the next."""

    def __init__(self, monitor: MonitorContext, reading: Reading, replaced: Replaced | None) -> None:
        self.monitor, self.reading, self.source = monitor, reading, (source := reading.source)
        self.settings_changed = source.resume is not None and source.resume.settings != reading_digest(monitor.settings)
        self.numbers_hold = reading.why in (Why.APPENDED, Why.NEW_SETTINGS)  # No row has moved since the last reading.
        self.is_remembered = reading.why not in (Why.ANONYMOUS, Why.DATABASE_CHANGED)
        self.lacks_fingerprints = reading.is_whole_table and not source.has_fingerprints
        self.replaced_files = replaced
        self.replaced = {i: rows for i, rows in (replaced.by_source if replaced else {}).items() if i != source.id}
        self._met: list[Integers] = []  # The id hashes and prediction ids of this reading's rows.
        with monitor.read() as connection:
            if reading.is_whole_table:
                self.own = stored_fingerprints(connection, source)
                self._last_run = fingerprints.last_id(connection, source.id)
            else:  # Of its own rows, only those that it had lost can come again.
                self.own = fingerprints.of_source(connection, source.id, only_former=True)
            self.pruned = Counter(retention.pruned_hashes(connection, source.id) if self.lacks_fingerprints else ())

    def was_taken(self, numbers: Sequence[int] | Integers) -> Mask:
        """Which of these row numbers an earlier reading already stored. All False if rows may have moved since."""
        return np.isin(numbers, self.own["number"] if self.numbers_hold else ())

    def latest_tables(self, connection: sa.Connection, rows: int, *, has_ids: bool) -> dict[int, FingerprintArray]:
        """Fingerprints, by source id, of the other recent tables that a table of so many `rows` may be a copy of."""
        searched = min(max(_ROWS_SEARCHED_A_ROW * rows, _LEAST_ROWS_SEARCHED), 2 * _MOST_FORMER_ROWS)
        return fingerprints.latest(connection, self.source, searched, has_ids=has_ids)

    def earlier_rows(self, connection: sa.Connection, rows_without_ids: int) -> Earlier:
        """The earlier rows that this table may repeat: its own and, if it has no ids, those of other recent tables.

        `rows_without_ids` is the number of rows being read, which sets how far back to look, or 0 if they have ids.
        """
        others: dict[int, FingerprintArray] = {}
        if rows_without_ids and self.is_remembered:
            latest = self.latest_tables(connection, rows_without_ids, has_ids=False)
            others = dict(sorted((latest | self.replaced).items()))
        is_there = self.own["number"] > 0
        parts = [self.own[is_there], self.own[~is_there], *others.values()]
        sizes, found = list(map(len, parts)), fingerprints.joined(parts)
        tables, is_own = np.repeat(np.arange(len(parts)), sizes), np.arange(len(found)) < len(self.own)
        is_replaced = np.repeat([True, True, *(each in self.replaced for each in others)], sizes)
        found["is_first"] &= is_own
        # Each prediction once, except that the table's own rows with ids all stay.
        kept = is_own & (found["key"] != 0) | (found["prediction"] == 0) | (occurrences(found["prediction"]) == 0)
        return Earlier(found[kept], tables[kept], int(np.count_nonzero(kept & is_own)), is_replaced[kept])

    def remember(self, connection: sa.Connection, new: FingerprintArray) -> None:
        """Store the fingerprints of rows that have just been written, for later readings to compare with."""
        if self.is_remembered:
            fingerprints.add(connection, self.source, new)
        if len(self.own):
            self._met += [new["key"][new["key"] != 0], new["prediction"][new["prediction"] != 0]]

    def finish(self, connection: sa.Connection) -> FingerprintArray:
        """Drop the stored fingerprints that this reading supersedes. Returns those of rows deleted from the table."""
        met = np.concatenate([np.empty(0, np.int64), *self._met])
        former = self.own[~(np.isin(self.own["key"], met) | np.isin(self.own["prediction"], met))]
        if not self.reading.is_whole_table:
            if len(former) < len(self.own):
                fingerprints.replace_former(connection, self.source, former)
            return fingerprints.blank(0)
        deleted = former[former["number"] > 0]
        if not self.numbers_hold:
            former["number"] = 0
        fingerprints.replace_earlier(connection, self.source, self._last_run, former[:_MOST_FORMER_ROWS])
        return deleted
