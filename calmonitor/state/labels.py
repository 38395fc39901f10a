"""Labels that match no prediction yet, and labels that were given again: changed, or confirmed for a review."""

from collections.abc import Sequence
from itertools import repeat
from typing import NamedTuple

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.documents import Extras
from calmonitor.state.rows import SourceRow, UnmatchedLabelRow
from calmonitor.state.schema import LabelChanges, UnmatchedLabels

_UNMATCHED = sql.RowReader(UnmatchedLabels, UnmatchedLabelRow)
_PAGE = 20_000


class Label(NamedTuple):
    """A row of a table of labels. Beside images it may be metadata alone, and then its `outcome` is -1."""

    key: str
    label: str | None
    outcome: int
    extras: Extras | None
    received_at: float
    source_id: int | None = None
    """Of a table of labels. None for a label that comes with its prediction."""
    time: float | None = None
    time_is_date: bool = False
    may_be_old: bool = False
    """From a table with no fingerprints, so it may be one that has been read before."""

    @property
    def is_metadata(self) -> bool:
        return self.outcome == -1


class Unmatched(NamedTuple):
    label: Label
    row_number: int
    ambiguous: bool
    likeness: int


class LabelChange(NamedTuple):
    """A label that was given again. `old` and `new` are the same where it was confirmed."""

    key: str
    old: str
    new: str
    already_charted: bool
    at: float


def keep(connection: sa.Connection, monitor_id: int, scope: str, new: Sequence[Unmatched]) -> None:
    """A label that is waiting for the same id already stays.

    The `scope` of labels is their table's folder. That of metadata is the table's own path, so that an image's metadata
    waits beside its label and beside what other tables say of it.
    """
    u, labels = UnmatchedLabels, [each.label for each in new]
    columns = sql.values_in(new, u.row_number, u.ambiguous, u.likeness)
    columns |= sql.values_in(labels, u.source_id, u.key, u.label, u.outcome, u.time, u.time_is_date)
    columns |= sql.values_in(labels, u.extras, u.received_at)
    sql.insert_many(connection, columns | {u.monitor_id: repeat(monitor_id), u.scope: repeat(scope)}, unless_there=True)


def forget(connection: sa.Connection, monitor_id: int, scope: str, keys: Sequence[str]) -> None:
    own = UnmatchedLabels.monitor_id == monitor_id, UnmatchedLabels.scope == scope
    for some in sql.in_slices(keys):
        sql.delete(connection, UnmatchedLabels, *own, UnmatchedLabels.key.in_(some))


def forget_metadata(connection: sa.Connection, table: SourceRow) -> None:
    own = UnmatchedLabels.monitor_id == table.monitor_id, UnmatchedLabels.source_id == table.id
    sql.delete(connection, UnmatchedLabels, *own, UnmatchedLabels.outcome == -1)


def unmatched_of(connection: sa.Connection, source: SourceRow) -> list[UnmatchedLabelRow]:
    own = UnmatchedLabels.monitor_id == source.monitor_id, UnmatchedLabels.source_id == source.id
    return _UNMATCHED.all(connection, *own)


def unmatched_after(connection: sa.Connection, monitor_id: int, after_id: int) -> list[UnmatchedLabelRow]:
    later = UnmatchedLabels.monitor_id + 0 == monitor_id, UnmatchedLabels.id > after_id
    return _UNMATCHED.all(connection, *later, order=[UnmatchedLabels.id], limit=_PAGE)


def unmatched_like(connection: sa.Connection, monitor_id: int, likenesses: Sequence[int]) -> list[UnmatchedLabelRow]:
    """Oldest first."""
    u = UnmatchedLabels
    return sorted(_UNMATCHED.among(connection, u.likeness, likenesses, u.monitor_id + 0 == monitor_id))


def set_likenesses(connection: sa.Connection, rows: Sequence[UnmatchedLabelRow], likenesses: Sequence[int]) -> None:
    sql.update_many(connection, UnmatchedLabels.id, [row.id for row in rows], {UnmatchedLabels.likeness: likenesses})


def count_unmatched(connection: sa.Connection, monitor_id: int) -> int:
    return sql.count(connection, UnmatchedLabels.monitor_id == monitor_id)


def unmatched_since(connection: sa.Connection, monitor_id: int, since: float, limit: int) -> list[UnmatchedLabelRow]:
    recent = UnmatchedLabels.monitor_id == monitor_id, UnmatchedLabels.received_at >= since
    return _UNMATCHED.all(
        connection, *recent, order=[UnmatchedLabels.received_at.desc(), UnmatchedLabels.id.desc()], limit=limit
    )


def record_changes(connection: sa.Connection, monitor_id: int, changes: Sequence[LabelChange]) -> None:
    c = LabelChanges
    columns = sql.values_in(changes, c.key, c.old, c.new, c.already_charted, c.at)
    sql.insert_many(connection, columns | {c.monitor_id: repeat(monitor_id)})


def count_changes(connection: sa.Connection, monitor_id: int, since: float = 0) -> int:
    c = LabelChanges
    return sql.count(connection, c.monitor_id == monitor_id, c.at >= since, c.old != c.new)


def count_given_again(connection: sa.Connection, monitor_id: int, since: float) -> int:
    return sql.count(connection, LabelChanges.monitor_id == monitor_id, LabelChanges.at >= since)


def given_again(connection: sa.Connection, monitor_id: int, keys: Sequence[str], since: float) -> set[str]:
    """Those of a few `keys` whose label has been changed or confirmed since that time."""
    c = LabelChanges
    return set(connection.scalars(sa.select(c.key).where(c.monitor_id == monitor_id, c.at >= since, c.key.in_(keys))))
