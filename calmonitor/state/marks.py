"""A mark for each row that a table has held: enough to know the row, and its label, when they are met again."""

import zlib
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from calmonitor.state import sql
from calmonitor.state.rows import SourceRow
from calmonitor.state.schema import Marks, Sources

# A stored format. The marks of a run of rows are stored field by field, compressed.
MARK = np.dtype(
    [
        # `stable_hash` of the id, or 0.
        ("key", "<i8"),
        # The prediction that the row is, or 0 in a table of labels.
        ("prediction", "<i8"),
        # Its number in the table, or 0 if it is no longer there.
        ("number", "<i8"),
        # Of the event, or of the likeliest class.
        ("probability", "<f8"),
        ("precision", "<f4"),
        ("time", "<f8"),
        # As in `Rows.label_codes`, or -1 where it isn't known.
        ("label", "<i4"),
        # Whether the prediction came in with this row, which is then no repeat.
        ("is_first", "?"),
    ]
)
MarkArray: TypeAlias = NDArray[np.void]

_MOST_RUNS = 2000


def blank(rows: int) -> MarkArray:
    return np.zeros(rows, MARK)


def joined(parts: Iterable[MarkArray]) -> MarkArray:
    return np.concatenate([blank(0), *parts])


def add(connection: sa.Connection, source: SourceRow, marks: MarkArray, *, is_former: bool = False) -> None:
    if len(marks):
        packed = zlib.compress(b"".join(marks[field].tobytes() for field in MARK.names or ()), 1)
        sql.insert(
            connection,
            {
                Marks.monitor_id: source.monitor_id,
                Marks.source_id: source.id,
                Marks.has_ids: bool(marks["key"].any()),
                Marks.is_former: is_former,
                Marks.packed: packed,
            },
        )


def of_source(connection: sa.Connection, source_id: int, *, only_former: bool = False) -> MarkArray:
    query = sa.select(Marks.packed).where(Marks.source_id == source_id, Marks.is_former if only_former else sa.true())
    query = query.order_by(Marks.is_former, Marks.id)
    return joined(map(_unpacked, connection.scalars(query)))


def latest(connection: sa.Connection, source: SourceRow, rows: int, *, has_ids: bool) -> dict[int, MarkArray]:
    """About that many marks of other tables of its kind, by source, oldest first."""
    query = sa.select(Marks.source_id, Marks.packed).join(Sources, Sources.id == Marks.source_id)
    query = query.where(Marks.monitor_id == source.monitor_id, Marks.has_ids == has_ids, Marks.source_id != source.id)
    query = query.where(Sources.kind == source.kind).order_by(Marks.id.desc()).limit(_MOST_RUNS)
    found: dict[int, list[MarkArray]] = {}
    with connection.execute(query, execution_options={"yield_per": 8}) as result:
        for source_id, packed in result:
            found.setdefault(source_id, []).append(marks := _unpacked(packed))
            if (rows := rows - len(marks)) <= 0:
                break
    return {source_id: joined(reversed(found[source_id])) for source_id in sorted(found)}


def last_id(connection: sa.Connection, source_id: int) -> int:
    return connection.scalar(sa.select(sa.func.max(Marks.id)).where(Marks.source_id == source_id)) or 0


def replace_earlier(connection: sa.Connection, source: SourceRow, up_to_id: int, kept: MarkArray) -> None:
    """After a reading from the top: of the marks from before it, only `kept` remain."""
    add(connection, source, kept, is_former=True)
    sql.delete(connection, Marks, Marks.source_id == source.id, Marks.id <= up_to_id)
    sql.update(connection, {Sources.has_marks: True}, Sources.id == source.id)


def replace_former(connection: sa.Connection, source: SourceRow, kept: MarkArray) -> None:
    sql.delete(connection, Marks, Marks.source_id == source.id, Marks.is_former.is_(True))
    add(connection, source, kept, is_former=True)


def forget(connection: sa.Connection, source_ids: Sequence[int]) -> None:
    for some in sql.in_slices(source_ids):
        sql.delete(connection, Marks, Marks.source_id.in_(some))
        sql.update(connection, {Sources.has_marks: False}, Sources.id.in_(some))


def _unpacked(packed: bytes) -> MarkArray:
    data = zlib.decompress(packed)
    marks, offset = blank(len(data) // MARK.itemsize), 0
    for field in MARK.names or ():
        marks[field] = np.frombuffer(data, MARK[field], len(marks), offset)
        offset += len(marks) * MARK[field].itemsize
    return marks
