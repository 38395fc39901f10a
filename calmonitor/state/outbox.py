"""Pending deliveries. Each is queued in the commit that causes it, and removed only once it is done."""

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.documents import Payload
from calmonitor.state.rows import OutboxEntry, OutboxKind
from calmonitor.state.schema import Outbox

_ENTRIES = sql.RowReader(Outbox, OutboxEntry)


def add(
    connection: sa.Connection,
    monitor_id: int,
    kind: OutboxKind,
    subject: int | str,
    now: float,
    payload: Payload | None = None,
) -> None:
    """Queue work on `subject`, unless the same is already pending."""
    if not sql.count(connection, *_same(monitor_id, kind, subject)):
        sql.insert(
            connection,
            {
                Outbox.monitor_id: monitor_id,
                Outbox.kind: kind,
                Outbox.subject: str(subject),
                Outbox.payload: payload or Payload(),
                Outbox.created_at: now,
                Outbox.attempts: 0,
            },
        )


def pending(connection: sa.Connection, monitor_id: int, *kinds: OutboxKind) -> list[OutboxEntry]:
    """The entries of these kinds, or of all kinds, oldest first."""
    wanted = Outbox.kind.in_(kinds) if kinds else sa.true()
    return _ENTRIES.all(connection, Outbox.monitor_id == monitor_id, wanted, order=[Outbox.id])


def set_payload(connection: sa.Connection, entry_id: int, payload: Payload) -> None:
    sql.update(connection, {Outbox.payload: payload}, Outbox.id == entry_id)


def failed(connection: sa.Connection, entry_id: int, error: str) -> None:
    sql.update(connection, {Outbox.attempts: Outbox.attempts + 1, Outbox.last_error: error}, Outbox.id == entry_id)


def done(connection: sa.Connection, entry_id: int) -> None:
    sql.delete(connection, Outbox, Outbox.id == entry_id)


def cancel(connection: sa.Connection, monitor_id: int, kind: OutboxKind, subject: int | str) -> None:
    sql.delete(connection, Outbox, *_same(monitor_id, kind, subject))


def _same(monitor_id: int, kind: OutboxKind, subject: int | str) -> tuple[sql.Condition, ...]:
    return Outbox.monitor_id == monitor_id, Outbox.kind == kind, Outbox.subject == str(subject)
