"""A fingerprint for each row that a table has held: enough to know the row, and its label, when they are met again."""

import zlib
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from calmonitor.state import sql
from calmonitor.state.rows import SourceRow
from calmonitor.state.schema import Fingerprints, Sources

# A stored format. The fingerprints of a run of rows are stored field by field, compressed.
FINGERPRINT = np.dtype(
    [
        ("key", "<i8"),  # `stable_hash` of the id, or 0.
        ("prediction", "<i8"),  # The prediction that the row is, or 0 in a table of labels.
        ("number", "<i8"),  # Its number in the table, or 0 if it is no longer there.
        ("probability", "<f8"),  # Of the event, or of the likeliest class.
        ("precision", "<f4"),
        ("time", "<f8"),
        ("label", "<i4"),  # As in `Rows.label_codes`, or -1 where it isn't known.
        ("is_first", "?"),  # Whether the prediction came in with this row, which is then no copy.
    ]
)
FingerprintArray: TypeAlias = NDArray[np.void]

_f = Fingerprints
_MOST_RUNS = 2000  # Bounds the search where tables are tiny.


def blank(rows: int) -> FingerprintArray:
    return np.zeros(rows, FINGERPRINT)


def joined(parts: Iterable[FingerprintArray]) -> FingerprintArray:
    return np.concatenate([blank(0), *parts])


def add(connection: sa.Connection, source: SourceRow, rows: FingerprintArray, *, is_former: bool = False) -> None:
    if len(rows):
        packed = zlib.compress(b"".join(rows[field].tobytes() for field in FINGERPRINT.names or ()), 1)
        values = {_f.has_ids: bool(rows["key"].any()), _f.is_former: is_former, _f.packed: packed}
        sql.insert(connection, {_f.monitor_id: source.monitor_id, _f.source_id: source.id, **values})


def of_source(connection: sa.Connection, source_id: int, *, only_former: bool = False) -> FingerprintArray:
    query = sa.select(_f.packed).where(_f.source_id == source_id, _f.is_former if only_former else sa.true())
    query = query.order_by(_f.is_former, _f.id)
    return joined(map(_unpacked, connection.scalars(query)))


def latest(connection: sa.Connection, source: SourceRow, rows: int, *, has_ids: bool) -> dict[int, FingerprintArray]:
    """About that many fingerprints of other tables of its kind, by source, oldest first."""
    query = sa.select(_f.source_id, _f.packed).join(Sources, Sources.id == _f.source_id)
    query = query.where(_f.monitor_id == source.monitor_id, _f.has_ids == has_ids, _f.source_id != source.id)
    query = query.where(Sources.kind == source.kind).order_by(_f.id.desc()).limit(_MOST_RUNS)
    found: dict[int, list[FingerprintArray]] = {}
    with connection.execute(query, execution_options={"yield_per": 8}) as result:
        for source_id, packed in result:
            found.setdefault(source_id, []).append(run := _unpacked(packed))
            if (rows := rows - len(run)) <= 0:
                break
    return {source_id: joined(reversed(found[source_id])) for source_id in sorted(found)}


def last_id(connection: sa.Connection, source_id: int) -> int:
    return connection.scalar(sa.select(sa.func.max(_f.id)).where(_f.source_id == source_id)) or 0


def replace_earlier(connection: sa.Connection, source: SourceRow, up_to_id: int, kept: FingerprintArray) -> None:
    """After a reading from the top: of the fingerprints from before it, only `kept` remain."""
    add(connection, source, kept, is_former=True)
    sql.delete(connection, Fingerprints, _f.source_id == source.id, _f.id <= up_to_id)
    sql.update(connection, {Sources.has_fingerprints: True}, Sources.id == source.id)


def replace_former(connection: sa.Connection, source: SourceRow, kept: FingerprintArray) -> None:
    sql.delete(connection, Fingerprints, _f.source_id == source.id, _f.is_former.is_(True))
    add(connection, source, kept, is_former=True)


def forget_gone(connection: sa.Connection, monitor_id: int, before: float) -> None:
    """Delete the fingerprints of the tables that have been gone since before that time."""
    gone = Sources.monitor_id == monitor_id, Sources.gone_at < before, Sources.has_fingerprints == sa.true()
    for some in sql.in_slices(list(connection.scalars(sa.select(Sources.id).where(*gone)))):
        sql.delete(connection, Fingerprints, _f.source_id.in_(some))
        sql.update(connection, {Sources.has_fingerprints: False}, Sources.id.in_(some))


def _unpacked(packed: bytes) -> FingerprintArray:
    data = zlib.decompress(packed)
    rows, offset = blank(len(data) // FINGERPRINT.itemsize), 0
    for field in FINGERPRINT.names or ():
        rows[field] = np.frombuffer(data, FINGERPRINT[field], len(rows), offset)
        offset += len(rows) * FINGERPRINT[field].itemsize
    return rows
