"""Every adjustment that `adapt` has served, each in force from its time until the next of its epoch."""

import numpy as np
import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.rows import AdjustmentRow
from calmonitor.state.schema import Adjustments, Epochs
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.recalibration.adjustment import adjust, pack, plain_scores
from calmonitor.stats.special import log_expit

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


def as_served(connection: sa.Connection, epoch_id: int, scores: Floats, arrivals: Floats) -> Floats | None:
    """Recalibrated `scores`, each under the adjustment in force just before it arrived. None if there was none."""
    first = in_force(connection, epoch_id, np.nextafter(arrivals.min(), 0))
    served = [*([first] if first else []), *between(connection, epoch_id, arrivals.min(), arrivals.max())]
    places, adapted = np.searchsorted([each.at for each in served], arrivals) - 1, None
    for place in np.unique(places[places >= 0]).tolist():
        if served[place].adjustment.any():
            adapted, own = scores.copy() if adapted is None else adapted, places == place
            moved = adjust(plain_scores(scores[own]), served[place].adjustment)
            # Two classes are adjusted as log odds.
            adapted[own] = moved if moved.ndim == scores.ndim else log_expit(np.column_stack([-moved, moved]))
    return adapted
