"""Epochs, and the recalibrations that they use."""

import uuid
from typing import Any

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.schema import epochs, recalibrations
from calmonitor.state.sql import Record

# The chart state is large and wanted only for charting.
_COLUMNS = [column for column in epochs.c if column.name != "chart_state"]


def current(connection: sa.Connection, monitor_id: int) -> Record | None:
    latest = sa.select(*_COLUMNS).where(epochs.c.monitor_id == monitor_id).order_by(epochs.c.number.desc()).limit(1)
    return connection.execute(latest).first()


def get(connection: sa.Connection, epoch_id: int) -> Record:
    return connection.execute(sa.select(*_COLUMNS).where(epochs.c.id == epoch_id)).one()


def of_monitor(connection: sa.Connection, monitor_id: int) -> list[Record]:
    return list(connection.execute(sa.select(*_COLUMNS).where(epochs.c.monitor_id == monitor_id).order_by("number")))


def chart_state(connection: sa.Connection, epoch_id: int) -> bytes:
    return connection.execute(sa.select(epochs.c.chart_state).where(epochs.c.id == epoch_id)).scalar_one()


def begin(connection: sa.Connection, monitor_id: int, *, now: float, **values: Any) -> Record:
    """Close the current epoch, if there is one, and open the next."""
    previous = current(connection, monitor_id)
    if previous:
        update(connection, previous.id, closed_at=now)
    number = previous.number + 1 if previous else 1
    counters = {"scored": 0, "charted": 0, "published_point": 0}
    return sql.insert(
        connection,
        epochs,
        uid=uuid.uuid4().hex,
        monitor_id=monitor_id,
        number=number,
        opened_at=now,
        **counters,
        **values,
    )


def update(connection: sa.Connection, epoch_id: int, **values: Any) -> None:
    sql.update(connection, epochs, epoch_id, **values)


def add_scored(connection: sa.Connection, epoch_id: int, rows: int) -> None:
    update(connection, epoch_id, scored=epochs.c.scored + rows)


def add_recalibration(connection: sa.Connection, monitor_id: int, document: dict[str, Any]) -> Record:
    columns = {name: document[name] for name in ("digest", "basis", "created_at")}
    return sql.insert(connection, recalibrations, monitor_id=monitor_id, document=document, **columns)


def recalibration(connection: sa.Connection, recalibration_id: int) -> Record:
    return sql.get(connection, recalibrations, recalibration_id)


def latest_recalibration(connection: sa.Connection, monitor_id: int, basis: str) -> Record | None:
    query = sa.select(recalibrations).where(recalibrations.c.monitor_id == monitor_id, recalibrations.c.basis == basis)
    return connection.execute(query.order_by(recalibrations.c.id.desc()).limit(1)).first()
