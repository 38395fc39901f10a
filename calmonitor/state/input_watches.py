"""The watch on an epoch's inputs, and the rows that it reads. It takes every row, whether or not it has a label."""

from collections.abc import Iterator, Sequence

import numpy as np
import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.predictions import CHART_ORDER, LEFT_OUT
from calmonitor.state.rows import EpochRow, WatchedPrediction
from calmonitor.state.schema import Epochs, Predictions, Recalibrations
from calmonitor.stats.input_watch.watch import InputWatch
from calmonitor.stats.novelty import Features

_p = Predictions
_ROWS = sql.RowReader(Predictions, WatchedPrediction)


def of_epoch(connection: sa.Connection, epoch: EpochRow) -> InputWatch:
    """Before its first rows, that is the watch of its fit's reference, or else an empty one."""
    design = epoch.design.charts, epoch.design.segment_by
    if own := connection.scalar(sa.select(Epochs.input_watch).where(Epochs.id == epoch.id)):
        return InputWatch.from_bytes(own)
    reference = connection.scalar(
        sa.select(Recalibrations.input_watch).where(Recalibrations.id == epoch.recalibration_id)
    )
    return InputWatch.from_bytes(reference).for_design(*design) if reference else InputWatch.start(*design)


def save(connection: sa.Connection, epoch_id: int, watch: InputWatch) -> None:
    sql.update(connection, {Epochs.input_watch: watch.to_bytes()}, Epochs.id == epoch_id)


def _own(epoch_id: int) -> sql.Condition:
    """Adding 0 keeps SQLite to a range of ids."""
    return _p.epoch_id + 0 == epoch_id


def arrived_from(
    connection: sa.Connection, epoch_id: int, first_id: int, page_rows: int
) -> Iterator[list[WatchedPrediction]]:
    """In pages, in the order in which they would be charted."""
    page: list[WatchedPrediction] = []
    for rows in _ROWS.pages(connection, _own(epoch_id), _p.id >= first_id, order=CHART_ORDER):
        if len(page) + len(rows) > page_rows and page:
            yield page
            page = []
        page += rows
    yield page


def latest(connection: sa.Connection, epoch_id: int, ids: range, limit: int) -> list[WatchedPrediction]:
    """The last of the rows that arrived in a stretch, newest first."""
    within = _own(epoch_id), _p.id >= ids.start, _p.id < ids.stop
    return _ROWS.all(connection, *within, order=[_p.id.desc()], limit=limit)


def latest_charted(connection: sa.Connection, epoch_id: int, limit: int) -> list[WatchedPrediction]:
    """Of those that have an outcome."""
    return _ROWS.all(
        connection, _p.epoch_id == epoch_id, _p.step > LEFT_OUT, _p.outcome >= 0, order=[_p.step.desc()], limit=limit
    )


def measures_of(rows: Sequence[WatchedPrediction]) -> Features | None:
    """As `Inputs.of` takes them, with NaN for what a row lacks. None if no row has any."""
    if not (size := max((len(row.measures or b"") for row in rows), default=0)):
        return None
    # Four such bytes are a NaN.
    joined = b"".join((row.measures or b"").ljust(size, b"\xff") for row in rows)
    return np.frombuffer(joined, "<f4").reshape(len(rows), -1)
