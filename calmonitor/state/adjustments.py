"""Every adjustment that `adapt` has served, each in force from its time until the next of its epoch."""

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.rows import AdjustmentRow
from calmonitor.state.schema import Adjustments, Epochs
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.recalibration.adjustment import pack

_ADJUSTMENTS = sql.RowReader(Adjustments, AdjustmentRow)


def add(connection: sa.Connection, epoch_id: int, adjustment: Floats, at: float) -> AdjustmentRow:
    values = {Adjustments.epoch_id: epoch_id, Adjustments.at: at, Adjustments.packed: pack(adjustment)}
    return _ADJUSTMENTS.insert(connection, values)


def get(connection: sa.Connection, adjustment_id: int) -> AdjustmentRow:
    return _ADJUSTMENTS.one(connection, Adjustments.id == adjustment_id)


def in_force(connection: sa.Connection, epoch_id: int, at: float | None = None) -> AdjustmentRow | None:
    """At that time, or else the epoch's latest."""
    by_then = () if at is None else (Adjustments.at <= at,)
    return _ADJUSTMENTS.first(connection, Adjustments.epoch_id == epoch_id, *by_then, order=[Adjustments.id.desc()])


def any_of_monitor(connection: sa.Connection, monitor_id: int) -> bool:
    own = sa.exists().where(Adjustments.epoch_id == Epochs.id, Epochs.monitor_id == monitor_id)
    return bool(connection.scalar(sa.select(own)))


def between(connection: sa.Connection, epoch_id: int, first: float, last: float) -> list[AdjustmentRow]:
    """Those that were made from the one time to the other, both included, oldest first."""
    own = Adjustments.epoch_id == epoch_id, Adjustments.at.between(first, last)
    return _ADJUSTMENTS.all(connection, *own, order=[Adjustments.at, Adjustments.id])
