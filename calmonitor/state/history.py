"""What the charts have drawn: every value, the thinned points for MLflow, and the signals."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from calmonitor.state import sql
from calmonitor.state.schema import points, signals, traces
from calmonitor.state.sql import Record, execute_many


class Stretch(NamedTuple):
    """One chart's values over a run of time points."""

    chart: str
    steps: NDArray[np.int64]
    statistic: NDArray[np.float64]
    limit: NDArray[np.float64]


class MetricPoint(NamedTuple):
    name: str
    step: int
    value: float
    control_limit: float | None
    at: float


def add_stretches(connection: sa.Connection, epoch_id: int, stretches: Sequence[Stretch]) -> None:
    rows = [
        {
            "epoch_id": epoch_id,
            "chart": chart,
            "first_step": int(steps[0]),
            "last_step": int(steps[-1]),
            "steps": None if steps[-1] - steps[0] + 1 == len(steps) else steps.astype("<i8").tobytes(),
            "statistics": statistic.astype("<f8").tobytes(),
            "limits": limit.astype("<f8").tobytes(),
        }
        for chart, steps, statistic, limit in stretches
    ]
    if rows:
        connection.execute(traces.insert(), rows)


def stretches(connection: sa.Connection, epoch_id: int, first: int, last: int) -> Iterator[Stretch]:
    """The values at steps `first` to `last`, each chart's in order."""
    overlapping = sa.select(traces).where(
        traces.c.epoch_id == epoch_id, traces.c.last_step >= first, traces.c.first_step <= last
    )
    for row in connection.execute(
        overlapping.order_by(traces.c.last_step, traces.c.id), execution_options={"yield_per": 8}
    ):
        steps = np.arange(row.first_step, row.last_step + 1) if row.steps is None else np.frombuffer(row.steps, "<i8")
        inside = (steps >= first) & (steps <= last)
        values = (np.frombuffer(blob, "<f8")[inside] for blob in (row.statistics, row.limits))
        yield Stretch(row.chart, steps[inside], *values)


def add_points(connection: sa.Connection, epoch_id: int, new: Sequence[MetricPoint]) -> None:
    statement = "INSERT INTO points (epoch_id, name, step, value, control_limit, at) VALUES (?, ?, ?, ?, ?, ?)"
    execute_many(connection, statement, [(epoch_id, *point) for point in new])


def points_after(connection: sa.Connection, epoch_id: int, point_id: int, limit: int) -> list[Record]:
    query = sa.select(points).where(points.c.epoch_id == epoch_id, points.c.id > point_id)
    return list(connection.execute(query.order_by(points.c.id).limit(limit)))


def overview(connection: sa.Connection, epoch_id: int, width: int) -> list[Record]:
    """Rows of (chart, step, statistic, limit): the highest of the thinned points in each `width` steps."""
    highest = (sa.func.max(column) for column in (points.c.step, points.c.value, points.c.control_limit))
    query = sa.select(points.c.name, *highest).where(points.c.epoch_id == epoch_id, points.c.control_limit.is_not(None))
    return list(connection.execute(query.group_by(points.c.name, points.c.step // width)))


def add_signal(connection: sa.Connection, epoch_id: int, review_id: int | None, point: MetricPoint) -> None:
    values = {"chart": point.name, "step": point.step, "statistic": point.value, "control_limit": point.control_limit}
    sql.insert(connection, signals, epoch_id=epoch_id, review_id=review_id, at=point.at, **values)


def signals_of(connection: sa.Connection, epoch_id: int) -> list[Record]:
    return list(connection.execute(sa.select(signals).where(signals.c.epoch_id == epoch_id).order_by(signals.c.id)))
