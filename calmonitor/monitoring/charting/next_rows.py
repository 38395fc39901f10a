"""Which labelled rows go on the charts next, and in which time points."""

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from calmonitor.monitoring.grouping import groups_of
from calmonitor.state import predictions
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.rows import EpochRow, ReadyPrediction
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.log_odds import Integers
from calmonitor.stats.picking import EXTRA_REASONS

ROWS_A_COMMIT = 10_000
_MOST_SCORES_A_COMMIT = 2_000_000
_PERIOD_SECONDS = {"hour": 3600, "day": 86_400}
# How many rows each time point has. None where each has one.
Sizes = NDArray[np.intp] | None


def next_time_points(
    connection: sa.Connection, epoch: EpochRow, made_before: float | None
) -> tuple[list[ReadyPrediction], Sizes]:
    """The next rows in order, with the sizes of their time points. A time point is never split."""
    unit = epoch.design.time_point
    limit = min(ROWS_A_COMMIT, _MOST_SCORES_A_COMMIT // epoch.design.charts.scores_a_row)
    while True:
        rows = predictions.ready(connection, epoch.id, made_before=made_before, limit=limit)
        if unit == "prediction" or not rows:
            return rows, None
        groups = [row.source_id if unit == "batch" else row.timestamp // _PERIOD_SECONDS[unit] for row in rows]
        ends = np.flatnonzero(np.diff(groups)) + 1
        saw_all = len(rows) < limit
        # An hour or a day is complete only once a later one has begun to arrive, or its epoch has ended.
        # A check waits for its own labels before it asks for any more.
        if saw_all and (unit == "batch" or epoch.closed_at is not None or rows[-1].pick_reason in EXTRA_REASONS):
            ends = np.append(ends, len(rows))
        if len(ends) or saw_all:
            return rows[: ends[-1] if len(ends) else 0], np.diff(ends, prepend=0)
        limit *= 2


def one_of_each_group(
    epoch: EpochRow, stored: StoredRecalibration, charts: ChartSet, rows: list[ReadyPrediction], sizes: Sizes
) -> tuple[list[ReadyPrediction], Sizes]:
    if not epoch.design.group_by:
        return rows, sizes
    return among(rows, sizes, charts.draw_from_groups(groups_of(epoch.design.group_by, stored, rows)))


def among(rows: list[ReadyPrediction], sizes: Sizes, kept: Integers) -> tuple[list[ReadyPrediction], Sizes]:
    """The rows at the indices `kept`, in the same time points."""
    if sizes is not None:
        sizes = np.unique(np.repeat(np.arange(len(sizes)), sizes)[kept], return_counts=True)[1]
    return [rows[index] for index in kept.tolist()], sizes
