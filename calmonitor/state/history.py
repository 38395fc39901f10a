"""What the charts have drawn: every value, the thinned points for MLflow, and the signals."""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.documents import MetricPoint
from calmonitor.state.rows import PointRow, SignalRow
from calmonitor.state.schema import Points, Reviews, Signals, Traces
from calmonitor.stats.log_odds import Floats, Integers

_POINTS = sql.RowReader(Points, PointRow)
_SIGNALS = sql.RowReader(Signals, SignalRow)


class Stretch(NamedTuple):
    """One chart's values over a run of time points."""

    chart: str
    steps: Integers
    statistic: Floats
    limit: Floats


def add_stretches(connection: sa.Connection, epoch_id: int, new: Sequence[Stretch]) -> None:
    def unless_consecutive(steps: Integers) -> bytes | None:
        return None if steps[-1] - steps[0] + 1 == len(steps) else steps.astype("<i8").tobytes()

    sql.insert_many(
        connection,
        {
            Traces.epoch_id: repeat(epoch_id),
            Traces.chart: [each.chart for each in new],
            Traces.first_step: [int(each.steps[0]) for each in new],
            Traces.last_step: [int(each.steps[-1]) for each in new],
            Traces.steps: [unless_consecutive(each.steps) for each in new],
            Traces.statistics: [each.statistic.astype("<f8").tobytes() for each in new],
            Traces.limits: [each.limit.astype("<f8").tobytes() for each in new],
        },
    )


def stretches(connection: sa.Connection, epoch_id: int, first: int, last: int) -> Iterator[Stretch]:
    """The values at steps `first` to `last`, each chart's in order."""
    overlapping = (
        sa.select(Traces.chart, Traces.first_step, Traces.last_step, Traces.steps, Traces.statistics, Traces.limits)
        .where(Traces.epoch_id == epoch_id, Traces.last_step >= first, Traces.first_step <= last)
        .order_by(Traces.last_step, Traces.id)
    )
    for chart, start, end, listed, *blobs in connection.execute(overlapping, execution_options={"yield_per": 8}):
        steps = np.arange(start, end + 1) if listed is None else np.frombuffer(listed, "<i8")
        inside = (steps >= first) & (steps <= last)
        yield Stretch(chart, steps[inside], *(np.frombuffer(blob, "<f8")[inside] for blob in blobs))


def add_points(connection: sa.Connection, epoch_id: int, new: Sequence[MetricPoint]) -> None:
    columns = sql.values_in(new, Points.name, Points.step, Points.value, Points.control_limit, Points.at)
    sql.insert_many(connection, columns | {Points.epoch_id: repeat(epoch_id)})


def points_after(connection: sa.Connection, epoch_id: int, point_id: int, limit: int) -> list[PointRow]:
    return _POINTS.all(connection, Points.epoch_id == epoch_id, Points.id > point_id, order=[Points.id], limit=limit)


def overview(
    connection: sa.Connection, epoch_id: int, width: int, after: int = 0
) -> list[tuple[str, int, float, float]]:
    """Rows of (chart, step, statistic, limit): the highest of the thinned points in each `width` steps."""
    query = (
        sa.select(Points.name, sa.func.max(Points.step), sa.func.max(Points.value), sa.func.max(Points.control_limit))
        .where(Points.epoch_id == epoch_id, Points.control_limit.is_not(None), Points.step > after)
        .group_by(Points.name, Points.step // width)
    )
    return [(chart, step, value, limit or 0.0) for chart, step, value, limit in connection.execute(query)]


def add_signal(connection: sa.Connection, epoch_id: int, review_id: int | None, point: MetricPoint) -> None:
    sql.insert(
        connection,
        {
            Signals.epoch_id: epoch_id,
            Signals.review_id: review_id,
            Signals.chart: point.name,
            Signals.step: point.step,
            Signals.statistic: point.value,
            Signals.control_limit: point.control_limit,
            Signals.at: point.at,
        },
    )


def give_signals_to(connection: sa.Connection, epoch_id: int, review_id: int, first_step: int) -> None:
    """Those that had no review, from that step on."""
    own = Signals.epoch_id == epoch_id, Signals.review_id.is_(None), Signals.step >= first_step
    sql.update(connection, {Signals.review_id: review_id}, *own)


def signals_of(connection: sa.Connection, epoch_id: int) -> list[SignalRow]:
    return _SIGNALS.all(connection, Signals.epoch_id == epoch_id, order=[Signals.id])


def first_signal_times(connection: sa.Connection, monitor_id: int) -> dict[int, float]:
    """For each review, the time of the prediction at which it first signalled."""
    query = sa.select(Reviews.id, sa.func.min(Signals.at)).join_from(Signals, Reviews, Signals.review_id == Reviews.id)
    return dict(connection.execute(query.where(Reviews.monitor_id == monitor_id).group_by(Reviews.id)).all())


def time_reached(connection: sa.Connection, epoch_id: int, step: int) -> float | None:
    """About when the prediction at that step was made. The thinned points outlast the predictions."""
    own = Points.epoch_id == epoch_id, Points.control_limit.is_not(None), Points.step <= step
    return connection.scalar(sa.select(sa.func.max(Points.at)).where(*own))
