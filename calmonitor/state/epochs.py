"""Epochs: the stretches of a monitor's life with one model version, one recalibration and one chart design."""

import uuid

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.documents import EpochDesign, Observations, Progress
from calmonitor.state.rows import EpochRow, RecalibrationRow
from calmonitor.state.schema import Epochs

_EPOCHS = sql.RowReader(Epochs, EpochRow)


def current(connection: sa.Connection, monitor_id: int) -> EpochRow | None:
    return _EPOCHS.first(connection, Epochs.monitor_id == monitor_id, order=[Epochs.number.desc()])


def get(connection: sa.Connection, epoch_id: int) -> EpochRow:
    return _EPOCHS.one(connection, Epochs.id == epoch_id)


def of_monitor(connection: sa.Connection, monitor_id: int) -> list[EpochRow]:
    return _EPOCHS.all(connection, Epochs.monitor_id == monitor_id, order=[Epochs.number])


def chart_state(connection: sa.Connection, epoch_id: int) -> bytes:
    return connection.execute(sa.select(Epochs.chart_state).where(Epochs.id == epoch_id)).scalar_one()


def begin(
    connection: sa.Connection,
    monitor_id: int,
    *,
    recalibration: RecalibrationRow,
    design: EpochDesign,
    charts: bytes,
    progress: Progress,
    cause: str,
    now: float,
) -> EpochRow:
    """Close the current epoch, if there is one, and open the next."""
    previous, model = current(connection, monitor_id), recalibration.document.model
    if previous:
        sql.update(connection, {Epochs.closed_at: now}, Epochs.id == previous.id)
    return _EPOCHS.insert(
        connection,
        {
            Epochs.uid: uuid.uuid4().hex,
            Epochs.monitor_id: monitor_id,
            Epochs.number: previous.number + 1 if previous else 1,
            Epochs.model_name: model and model.name,
            Epochs.model_version: model and model.version,
            Epochs.recalibration_id: recalibration.id,
            Epochs.design: design,
            Epochs.cause: cause,
            Epochs.opened_at: now,
            Epochs.scored: 0,
            Epochs.charted: 0,
            Epochs.chart_state: charts,
            Epochs.progress: progress,
            Epochs.published_point: 0,
        },
    )


def add_scored(connection: sa.Connection, epoch_id: int, rows: int) -> None:
    sql.update(connection, {Epochs.scored: Epochs.scored + rows}, Epochs.id == epoch_id)


def save_charts(connection: sa.Connection, epoch_id: int, charts: bytes, progress: Progress, charted: int) -> None:
    sql.update(
        connection,
        {Epochs.chart_state: charts, Epochs.progress: progress, Epochs.charted: charted},
        Epochs.id == epoch_id,
    )


def set_progress(connection: sa.Connection, epoch_id: int, progress: Progress) -> None:
    sql.update(connection, {Epochs.progress: progress}, Epochs.id == epoch_id)


def set_observations(connection: sa.Connection, epoch_id: int, observations: Observations) -> None:
    sql.update(connection, {Epochs.observations: observations}, Epochs.id == epoch_id)


def set_run(connection: sa.Connection, epoch_id: int, run_id: str, experiment_id: str) -> None:
    """A new MLflow run, to which nothing has been published yet."""
    sql.update(
        connection,
        {Epochs.run_id: run_id, Epochs.experiment_id: experiment_id, Epochs.published_point: 0},
        Epochs.id == epoch_id,
    )


def set_published_point(connection: sa.Connection, epoch_id: int, point_id: int) -> None:
    sql.update(connection, {Epochs.published_point: point_id}, Epochs.id == epoch_id)
