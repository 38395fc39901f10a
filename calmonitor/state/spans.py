"""What has been read of a table in a user's database."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.rows import SpanRow
from calmonitor.state.schema import Spans
from calmonitor.stats.log_odds import Integers

_SPANS = sql.RowReader(Spans, SpanRow)


class Hashes(NamedTuple):
    seen: Integers
    refused: Integers


def of_source(connection: sa.Connection, source_id: int) -> list[SpanRow]:
    return _SPANS.all(connection, Spans.source_id == source_id, order=[Spans.id])


def begin(connection: sa.Connection, source_id: int) -> None:
    _add(connection, source_id, None, b"", b"")


def split_last(connection: sa.Connection, source_id: int, last: SpanRow, uppers: Sequence[str]) -> None:
    """Which part each row is in is unknown, so every part has all the hashes until it has been read."""
    blobs = connection.execute(sa.select(Spans.seen, Spans.refused).where(Spans.id == last.id)).one()
    sql.delete(connection, Spans, Spans.id == last.id)
    for upper in (*uppers, None):
        _add(connection, source_id, upper, *blobs)


def hashes_of(connection: sa.Connection, span_id: int) -> Hashes:
    blobs = connection.execute(sa.select(Spans.seen, Spans.refused).where(Spans.id == span_id)).one()
    return Hashes(*(np.frombuffer(blob, "<i8").astype(np.int64) for blob in blobs))


def record(connection: sa.Connection, span_id: int, hashes: Hashes, cells: int | None) -> None:
    seen, refused = (np.asarray(each, "<i8").tobytes() for each in hashes)
    sql.update(connection, {Spans.seen: seen, Spans.refused: refused, Spans.cells: cells}, Spans.id == span_id)


def set_checked(connection: sa.Connection, span_ids: Sequence[int], now: float) -> None:
    sql.update(connection, {Spans.checked_at: now}, Spans.id.in_(span_ids))


def with_refused(connection: sa.Connection, source_id: int) -> list[int]:
    return [span.id for span in _SPANS.all(connection, Spans.source_id == source_id, Spans.refused != b"")]


def forget_refused(connection: sa.Connection, source_id: int) -> None:
    """So that those rows are read again."""
    for span_id in with_refused(connection, source_id):
        seen, refused = hashes_of(connection, span_id)
        record(connection, span_id, Hashes(seen[~np.isin(seen, refused)], refused[:0]), None)


def _add(connection: sa.Connection, source_id: int, upper: str | None, seen: bytes, refused: bytes) -> None:
    values = {Spans.upper: upper, Spans.checked_at: 0, Spans.seen: seen, Spans.refused: refused}
    sql.insert(connection, {Spans.source_id: source_id, **values})
