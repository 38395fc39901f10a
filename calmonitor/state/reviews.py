"""Reviews, the decisions taken on them, and their retrainings."""

import uuid
from typing import Any

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.schema import decisions, monitors, retrainings, reviews
from calmonitor.state.sql import Record


def add(connection: sa.Connection, epoch: Record, **values: Any) -> Record:
    return sql.insert(connection, reviews, monitor_id=epoch.monitor_id, epoch_id=epoch.id, **values)


def get(connection: sa.Connection, review_id: int) -> Record | None:
    return sql.get(connection, reviews, review_id)


def update(connection: sa.Connection, review_id: int, **values: Any) -> None:
    sql.update(connection, reviews, review_id, **values)


def open_review(connection: sa.Connection, monitor_id: int) -> Record | None:
    query = sa.select(reviews).where(reviews.c.monitor_id == monitor_id, reviews.c.closed_at.is_(None))
    return connection.execute(query).first()


def of_monitor(connection: sa.Connection, monitor_id: int) -> list[Record]:
    return list(connection.execute(sa.select(reviews).where(reviews.c.monitor_id == monitor_id).order_by(reviews.c.id)))


def monitor_name(connection: sa.Connection, review_id: int) -> str | None:
    return connection.scalar(sa.select(monitors.c.name).join(reviews).where(reviews.c.id == review_id))


def add_decision(
    connection: sa.Connection, review_id: int, decision: str, by: str, reason: str | None, at: float
) -> None:
    sql.insert(connection, decisions, review_id=review_id, decision=decision, decided_by=by, reason=reason, at=at)


def decisions_on(connection: sa.Connection, review_id: int) -> list[Record]:
    query = sa.select(decisions).where(decisions.c.review_id == review_id)
    return list(connection.execute(query.order_by(decisions.c.id)))


def add_retraining(connection: sa.Connection, review_id: int, now: float) -> Record:
    return sql.insert(
        connection, retrainings, uid=uuid.uuid4().hex, review_id=review_id, state="requested", requested_at=now
    )


def latest_retraining(connection: sa.Connection, review_id: int) -> Record | None:
    query = sa.select(retrainings).where(retrainings.c.review_id == review_id)
    return connection.execute(query.order_by(retrainings.c.id.desc()).limit(1)).first()


def update_retraining(connection: sa.Connection, retraining_id: int, **values: Any) -> None:
    sql.update(connection, retrainings, retraining_id, **values)
