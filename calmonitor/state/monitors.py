"""A monitor's own row."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.database import Database
from calmonitor.state.schema import monitors
from calmonitor.state.sql import Record


def ensure(database: Database, name: str) -> int:
    """The monitor's id. The first use of a name makes its row."""
    find = sa.select(monitors.c.id).where(monitors.c.name == name)
    with database.read() as connection:
        if (found := connection.scalar(find)) is not None:
            return found
    with suppress(sa.exc.IntegrityError), database.write() as connection:
        sql.insert(connection, monitors, name=name)
    with database.read() as connection:
        return connection.execute(find).scalar_one()


def get(connection: sa.Connection, monitor_id: int) -> Record:
    return sql.get(connection, monitors, monitor_id)


def update(connection: sa.Connection, monitor_id: int, **values: Any) -> None:
    sql.update(connection, monitors, monitor_id, **values)


def add_skipped(connection: sa.Connection, monitor_id: int, change: Mapping[str, int]) -> None:
    if any(change.values()):
        totals = Counter(get(connection, monitor_id).skipped or {})
        totals.update(change)
        update(connection, monitor_id, skipped=dict(+totals))
