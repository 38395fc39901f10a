"""Reviews, the decisions taken on them, and their retrainings."""

import uuid

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.documents import ReviewFindings
from calmonitor.state.rows import DecisionRow, EpochRow, RecordedDecision, RetrainingRow, ReviewRow
from calmonitor.state.schema import Decisions, Monitors, Retrainings, Reviews
from calmonitor.stats.diagnosis.signals import Crossing

_REVIEWS = sql.RowReader(Reviews, ReviewRow)
_DECISIONS = sql.RowReader(Decisions, DecisionRow)
_RETRAININGS = sql.RowReader(Retrainings, RetrainingRow)


def add(connection: sa.Connection, epoch: EpochRow, signal: Crossing, now: float) -> ReviewRow:
    return _REVIEWS.insert(
        connection,
        {
            Reviews.monitor_id: epoch.monitor_id,
            Reviews.epoch_id: epoch.id,
            Reviews.chart: signal.chart,
            Reviews.segment: signal.segment,
            Reviews.step: signal.step,
            Reviews.opened_at: now,
        },
    )


def get(connection: sa.Connection, review_id: int) -> ReviewRow:
    return _REVIEWS.one(connection, Reviews.id == review_id)


def find(connection: sa.Connection, monitor_id: int, review_id: int) -> ReviewRow | None:
    return _REVIEWS.first(connection, Reviews.id == review_id, Reviews.monitor_id == monitor_id)


def open_review(connection: sa.Connection, monitor_id: int) -> ReviewRow | None:
    return _REVIEWS.first(connection, Reviews.monitor_id == monitor_id, Reviews.closed_at.is_(None))


def of_monitor(connection: sa.Connection, monitor_id: int) -> list[ReviewRow]:
    return _REVIEWS.all(connection, Reviews.monitor_id == monitor_id, order=[Reviews.id])


def monitor_name(connection: sa.Connection, review_id: int) -> str | None:
    return connection.scalar(sa.select(Monitors.name).join(Reviews).where(Reviews.id == review_id))


def set_findings(connection: sa.Connection, review_id: int, findings: ReviewFindings) -> None:
    sql.update(connection, {Reviews.findings: findings}, Reviews.id == review_id)


def close(connection: sa.Connection, review_id: int, now: float) -> None:
    sql.update(connection, {Reviews.closed_at: now}, Reviews.id == review_id)


def add_decision(
    connection: sa.Connection, review_id: int, decision: RecordedDecision, by: str, reason: str | None, at: float
) -> None:
    sql.insert(
        connection,
        {
            Decisions.review_id: review_id,
            Decisions.decision: decision,
            Decisions.decided_by: by,
            Decisions.reason: reason,
            Decisions.at: at,
        },
    )


def decisions_on(connection: sa.Connection, review_id: int) -> list[DecisionRow]:
    return _DECISIONS.all(connection, Decisions.review_id == review_id, order=[Decisions.id])


def add_retraining(connection: sa.Connection, review_id: int, now: float) -> RetrainingRow:
    return _RETRAININGS.insert(
        connection,
        {
            Retrainings.uid: uuid.uuid4().hex,
            Retrainings.review_id: review_id,
            Retrainings.state: "requested",
            Retrainings.requested_at: now,
        },
    )


def latest_retraining(connection: sa.Connection, review_id: int) -> RetrainingRow | None:
    return _RETRAININGS.first(connection, Retrainings.review_id == review_id, order=[Retrainings.id.desc()])


def retraining_that_gave(connection: sa.Connection, epoch_id: int, version: str) -> RetrainingRow | None:
    in_epoch = Retrainings.review_id.in_(sa.select(Reviews.id).where(Reviews.epoch_id == epoch_id))
    return _RETRAININGS.first(connection, in_epoch, Retrainings.challenger_version == version)


def save_retraining(connection: sa.Connection, retraining: RetrainingRow) -> None:
    sql.update(
        connection,
        {
            Retrainings.state: retraining.state,
            Retrainings.error: retraining.error,
            Retrainings.challenger_version: retraining.challenger_version,
            Retrainings.comparison: retraining.comparison,
        },
        Retrainings.id == retraining.id,
    )
