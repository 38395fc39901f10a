"""What has been read of a table in a user's database: its rows' hashes, by ranges of its cursor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from calmonitor.state import sources, sql
from calmonitor.state.documents import RowKey
from calmonitor.state.rows import CursorRangeRow
from calmonitor.state.schema import CursorRanges
from calmonitor.stats.log_odds import Integers

_r = CursorRanges
_RANGES = sql.RowReader(CursorRanges, CursorRangeRow)


class Hashes(NamedTuple):
    seen: Integers
    refused: Integers


def of_source(connection: sa.Connection, source_id: int) -> list[CursorRangeRow]:
    return _RANGES.all(connection, _r.source_id == source_id, order=[_r.id])


def add(
    connection: sa.Connection,
    source_id: int,
    upper: str | None,
    key: RowKey | None,
    seen: bytes = b"",
    refused: bytes = b"",
) -> None:
    values = {_r.upper: upper, _r.hashed_by: key, _r.checked_at: 0, _r.seen: seen, _r.refused: refused}
    sql.insert(connection, {_r.source_id: source_id, **values})


def split_last(connection: sa.Connection, source_id: int, last: CursorRangeRow, uppers: Sequence[str]) -> None:
    """Which part each row is in is unknown, so every part has all the hashes until it has been read."""
    blobs = connection.execute(sa.select(_r.seen, _r.refused).where(_r.id == last.id)).one()
    sql.delete(connection, CursorRanges, _r.id == last.id)
    for upper in (*uppers, None):
        add(connection, source_id, upper, last.hashed_by, *blobs)


def hashes_of(connection: sa.Connection, range_id: int) -> Hashes:
    blobs = connection.execute(sa.select(_r.seen, _r.refused).where(_r.id == range_id)).one()
    return Hashes(*(np.frombuffer(blob, "<i8").astype(np.int64) for blob in blobs))


def record(connection: sa.Connection, range_id: int, hashes: Hashes, cells: int | None) -> None:
    seen, refused = (np.asarray(each, "<i8").tobytes() for each in hashes)
    sql.update(connection, {_r.seen: seen, _r.refused: refused, _r.cells: cells}, _r.id == range_id)


def set_key(connection: sa.Connection, range_id: int, key: RowKey) -> None:
    sql.update(connection, {_r.hashed_by: key}, _r.id == range_id)


def set_checked(connection: sa.Connection, range_ids: Sequence[int], now: float) -> None:
    sql.update(connection, {_r.checked_at: now}, _r.id.in_(range_ids))


def with_refused(connection: sa.Connection, source_id: int) -> list[int]:
    return [each.id for each in _RANGES.all(connection, _r.source_id == source_id, _r.refused != b"")]


def forget_refused(connection: sa.Connection, source_id: int) -> None:
    """Take the source's refused rows out of quarantine and out of those seen, so that they are read again."""
    sources.clear_rejections(connection, source_id)
    for range_id in with_refused(connection, source_id):
        seen, refused = hashes_of(connection, range_id)
        record(connection, range_id, Hashes(seen[~np.isin(seen, refused)], refused[:0]), None)
