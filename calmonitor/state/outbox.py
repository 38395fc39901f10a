"""Pending deliveries. Each is queued in the commit that causes it, and removed only once it is done."""

from typing import Any, Literal

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.schema import outbox
from calmonitor.state.sql import Record

OutboxKind = Literal["diagnose", "store_recalibration", "publish_epoch", "publish_review", "notify", "event", "retrain"]


def add(
    connection: sa.Connection, monitor_id: int, kind: OutboxKind, subject: object, now: float, **payload: Any
) -> None:
    """Queue work on `subject`, unless the same is already pending."""
    if not sql.count(connection, outbox, *_same(monitor_id, kind, subject)):
        entry = {"kind": kind, "subject": str(subject), "payload": payload, "created_at": now, "attempts": 0}
        sql.insert(connection, outbox, monitor_id=monitor_id, **entry)


def pending(connection: sa.Connection, monitor_id: int, *kinds: OutboxKind) -> list[Record]:
    """The entries of these kinds, or of all kinds, oldest first."""
    query = sa.select(outbox).where(outbox.c.monitor_id == monitor_id).order_by(outbox.c.id)
    return list(connection.execute(query.where(outbox.c.kind.in_(kinds)) if kinds else query))


def set_payload(connection: sa.Connection, entry_id: int, payload: dict[str, Any]) -> None:
    sql.update(connection, outbox, entry_id, payload=payload)


def failed(connection: sa.Connection, entry_id: int, error: str) -> None:
    sql.update(connection, outbox, entry_id, attempts=outbox.c.attempts + 1, last_error=error)


def done(connection: sa.Connection, entry_id: int) -> None:
    connection.execute(outbox.delete().where(outbox.c.id == entry_id))


def cancel(connection: sa.Connection, monitor_id: int, kind: OutboxKind, subject: object) -> None:
    connection.execute(outbox.delete().where(*_same(monitor_id, kind, subject)))


def _same(monitor_id: int, kind: OutboxKind, subject: object) -> tuple[sa.ColumnElement[bool], ...]:
    return outbox.c.monitor_id == monitor_id, outbox.c.kind == kind, outbox.c.subject == str(subject)
