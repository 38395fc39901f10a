"""Labels that match no prediction yet, and labels that changed."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.schema import label_changes, sources, unmatched_labels
from calmonitor.state.sql import Record, in_slices

_u = unmatched_labels.c
_PAGE = 20_000


def forget(connection: sa.Connection, monitor_id: int, scope: str, keys: Sequence[str]) -> None:
    for some in in_slices(keys):
        connection.execute(
            unmatched_labels.delete().where(_u.monitor_id == monitor_id, _u.key.in_(some), _u.scope == scope)
        )


def forget_source(connection: sa.Connection, source: Record) -> None:
    connection.execute(unmatched_labels.delete().where(_u.monitor_id == source.monitor_id, _u.source_id == source.id))


def keep(connection: sa.Connection, rows: Sequence[dict[str, Any]]) -> None:
    if rows:
        connection.execute(unmatched_labels.insert(), list(rows))


def unmatched_after(connection: sa.Connection, monitor_id: int, after_id: int) -> list[Record]:
    query = sa.select(unmatched_labels).where(_u.monitor_id + 0 == monitor_id, _u.id > after_id)
    return list(connection.execute(query.order_by(_u.id).limit(_PAGE)))


def count_unmatched(connection: sa.Connection, monitor_id: int) -> int:
    return sql.count(connection, unmatched_labels, _u.monitor_id == monitor_id)


def unmatched_since(connection: sa.Connection, monitor_id: int, since: float, limit: int) -> list[Record]:
    query = (
        sa.select(unmatched_labels, sources.c.path)
        .join(sources)
        .where(_u.monitor_id == monitor_id, _u.received_at >= since)
    )
    return list(connection.execute(query.order_by(_u.id.desc()).limit(limit)))


def record_changes(connection: sa.Connection, rows: Sequence[dict[str, Any]]) -> None:
    if rows:
        connection.execute(label_changes.insert(), list(rows))


def count_changes(connection: sa.Connection, monitor_id: int, since: float = 0) -> int:
    return sql.count(connection, label_changes, label_changes.c.monitor_id == monitor_id, label_changes.c.at >= since)
