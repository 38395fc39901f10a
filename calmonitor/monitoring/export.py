"""All of a monitor's history as tables, read from one snapshot and written a piece at a time."""

import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.inputs.tables.writing import write_csv
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.reviews.review import reviews_during
from calmonitor.reports.periods import ALWAYS, Period
from calmonitor.state import adjustments, epochs, exports, history, predictions, recalibrations
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.exports import ExportedScores, Query, Within
from calmonitor.state.rows import EpochRow
from calmonitor.stats.log_odds import to_probabilities

Format = Literal["parquet", "csv"]
Page = Sequence[Sequence[Any]]
_PAGE = 20_000
_TIMESTAMP_SUFFIXES = ("time", "at")


def export(monitor: MonitorContext, folder: Path, file_format: Format, period: Period = ALWAYS) -> dict[Path, int]:
    """Write a file for each table, with the rows of that period. Returns the number of rows in each."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} can't be written to: {error.strerror}. Choose another folder.") from None
    with monitor.database.snapshot() as connection:
        all_epochs, within = epochs.of_monitor(connection, monitor.id), None
        if period != ALWAYS:
            within = Within(*period.times, [review.id for review, _ in reviews_during(monitor, connection, period)])
        tables = {
            "predictions": _predictions(connection, exports.predictions_query(monitor.id, within), all_epochs),
            "charts": _charts(connection, all_epochs, within),
            **{name: _listed(connection, query) for name, query in exports.queries(monitor.id, within).items()},
        }
        if adjustments.any_of_monitor(connection, monitor.id):
            tables["adjustments"] = _adjustments(connection, all_epochs, period)
        files = {folder / f"{name}.{file_format}": pieces for name, pieces in tables.items()}
        return {file: _write(file, pieces) for file, pieces in files.items()}


def _predictions(connection: sa.Connection, query: Query, all_epochs: list[EpochRow]) -> Iterator[pd.DataFrame]:
    stored = {epoch.id: recalibrations.of_epoch(connection, epoch) for epoch in all_epochs}
    per_class = {name: None for each in stored.values() for name in _score_columns(each)}
    names = [column.name for column in query.selected_columns][len(ExportedScores._fields) :]
    for page in _pages(connection, query, max(100, _PAGE * 10 // max(10, len(per_class)))):
        frame = _frame(query, page)[names]
        scores = pd.DataFrame(np.nan, index=frame.index, columns=list(per_class))
        rows = [ExportedScores._make(row[: len(ExportedScores._fields)]) for row in page]
        epoch_ids = np.array([row.epoch_id for row in rows])
        for epoch_id in set(epoch_ids.tolist()):
            own = np.flatnonzero(epoch_ids == epoch_id)
            raw = predictions.scores_of([rows[index] for index in own])
            values = np.column_stack([raw, to_probabilities(stored[epoch_id].apply(raw))])
            scores.loc[own, _score_columns(stored[epoch_id])] = values
        yield frame.join(scores)


def _score_columns(stored: StoredRecalibration) -> list[str]:
    if not stored.multiclass:
        return ["model_log_odds", "recalibrated"]
    classes = dict.fromkeys(stored.classes or ())
    return [f"{kind}:{name}" for kind in ("model_log_probability", "recalibrated") for name in classes]


def _charts(connection: sa.Connection, all_epochs: list[EpochRow], within: Within | None) -> Iterator[pd.DataFrame]:
    def frame(epoch: int, stretch: history.Stretch) -> pd.DataFrame:
        columns = {"step": stretch.steps, "statistic": stretch.statistic, "limit": stretch.limit}
        return pd.DataFrame({"epoch": epoch, "chart": stretch.chart, **columns}).astype({"chart": "string"})

    yield frame(0, history.Stretch("", np.empty(0, np.int64), np.empty(0), np.empty(0)))
    for epoch in all_epochs:
        steps = exports.steps_within(connection, epoch.id, within) if within else (1, epoch.charted)
        for stretch in history.stretches(connection, epoch.id, *steps):
            yield frame(epoch.number, stretch)


def _adjustments(connection: sa.Connection, all_epochs: list[EpochRow], period: Period) -> Iterator[pd.DataFrame]:
    for epoch in all_epochs:
        rows = adjustments.between(connection, epoch.id, *period.times)
        columns = {
            "at": pd.to_datetime(np.array([round(row.at * 1e6) for row in rows], "datetime64[us]"), utc=True),
            "scale": np.array([1 + row.adjustment[-1] for row in rows], np.float64),
            "shifts": pd.array([json.dumps(row.adjustment[:-1].tolist()) for row in rows], "string"),
        }
        yield pd.DataFrame({"epoch": epoch.number, **columns})


def _listed(connection: sa.Connection, query: Query) -> Iterator[pd.DataFrame]:
    return (_frame(query, page) for page in _pages(connection, query, _PAGE))


def _pages(connection: sa.Connection, query: Query, size: int) -> Iterator[Page]:
    """An empty page first, so that a table with no rows still has its columns."""
    yield []
    yield from connection.execute(query, execution_options={"yield_per": size}).partitions()


def _frame(query: Query, rows: Page) -> pd.DataFrame:
    """Types come from the schema, so that every piece has the same ones."""
    columns = {}
    for index, column in enumerate(query.selected_columns):
        values = [row[index] for row in rows]
        if column.name.rpartition("_")[2] in _TIMESTAMP_SUFFIXES:
            microseconds = np.round(np.array(values, dtype=np.float64) * 1e6)
            columns[column.name] = pd.Series(microseconds.astype("datetime64[us]")).dt.tz_localize("UTC")
        elif isinstance(column.type, sa.JSON):
            columns[column.name] = pd.Series([v and json.dumps(v, ensure_ascii=False) for v in values], dtype="string")
        else:
            kinds = {sa.Integer: "Int64", sa.Double: "float64", sa.Boolean: "boolean", sa.Text: "string"}
            dtype = next((name for kind, name in kinds.items() if isinstance(column.type, kind)), "object")
            columns[column.name] = pd.Series(values, dtype=dtype)
    return pd.DataFrame(columns)


def _write(file: Path, pieces: Iterable[pd.DataFrame]) -> int:
    # Renamed into place, so that a failure leaves an earlier export whole.
    unfinished = file.with_name(f"{file.name}.part")
    if file.suffix == ".csv":
        with unfinished.open("w", encoding="utf-8-sig", newline="") as text:
            rows = write_csv(pieces, text)
    else:
        tables = (pa.Table.from_pandas(piece, preserve_index=False) for piece in pieces)
        first, rows = next(tables), 0
        with pq.ParquetWriter(unfinished, first.schema) as writer:
            for table in chain([first], tables):
                writer.write_table(table)
                rows += len(table)
    unfinished.replace(file)
    return rows
