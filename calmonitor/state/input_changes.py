"""The changes that the watch on the inputs has found, kept for reports."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.rows import InputChangeEnding, InputChangeRow
from calmonitor.state.schema import InputChanges

_c = InputChanges
_CHANGES = sql.RowReader(InputChanges, InputChangeRow)


class Seen(NamedTuple):
    """A change, as a pass leaves it. The times are those of its predictions."""

    segment: str | None
    began_at: float
    last_seen_at: float
    summary: str
    ending: InputChangeEnding | None


def record(connection: sa.Connection, epoch_id: int, seen: Sequence[Seen], present: Collection[str | None]) -> None:
    """Bring up to date those that were `seen`. Any other has ended, unless its segment is among the `present`."""
    going_on = {row.segment: row for row in _CHANGES.all(connection, _c.epoch_id == epoch_id, _c.ending.is_(None))}
    for change in seen:
        values: dict[sql.Column, object] = {getattr(_c, name): value for name, value in change._asdict().items()}
        if known := going_on.pop(change.segment, None):
            sql.update(connection, values, _c.id == known.id)
        else:
            sql.insert(connection, values | {_c.epoch_id: epoch_id})
    if ended := [row.id for row in going_on.values() if row.segment not in present]:
        sql.update(connection, {_c.ending: "ended"}, _c.id.in_(ended))


def between(connection: sa.Connection, epoch_ids: Sequence[int], start: float, end: float) -> list[InputChangeRow]:
    return _CHANGES.among(connection, _c.epoch_id, epoch_ids, _c.began_at < end, _c.last_seen_at >= start)
