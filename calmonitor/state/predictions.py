"""Predictions: stored when they arrive, and given a step when they are charted."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat, takewhile
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from calmonitor.state import sources, sql
from calmonitor.state.schema import predictions
from calmonitor.state.sql import Record, among, execute_many

LEFT_OUT = 0

_p = predictions.c
# When the prediction was made, as far as we know.
TIMESTAMP = sa.func.coalesce(_p.time, _p.arrived_at)
_READY = (_p.step.is_(None), _p.outcome.is_not(None))
_UNLABELLED = (_p.step.is_(None), _p.outcome.is_(None))
_CHART_ORDER = (_p.sort_time, _p.sort_batch, _p.sort_rank, _p.id)
_SCORES = (_p.score, _p.class_scores)
_FIRST = ("score", "class_scores", "outcome")
_WHOLE = sa.select(*_p[_FIRST], *(column for column in _p if column.name not in _FIRST), TIMESTAMP.label("timestamp"))


@dataclass(frozen=True)
class Arrivals:
    """New predictions, a column each. `ranks` order those of one batch or of one time."""

    keys: Sequence[str]
    scores: NDArray[np.float64]
    ranks: Sequence[int]
    labels: Sequence[str | None]
    outcomes: Sequence[int | None]
    name_hashes: Sequence[int] | None = None
    file_hashes: Sequence[int] | None = None
    times: Sequence[float | None] | None = None
    times_are_dates: bool = False
    extras: Sequence[dict[str, str] | None] | None = None


def add(connection: sa.Connection, source: Record, epoch_id: int, new: Arrivals, now: float) -> None:
    times: Sequence[float | None] = new.times or [None] * len(new.keys)
    binary = new.scores.ndim == 1
    columns: dict[str, Any] = {
        "monitor_id": repeat(source.monitor_id),
        "epoch_id": repeat(epoch_id),
        "source_id": repeat(source.id),
        "key": new.keys,
        "name_hash": new.name_hashes,
        "file_hash": new.file_hashes,
        "score": new.scores.tolist() if binary else None,
        "class_scores": None if binary else [row.tobytes() for row in new.scores.astype("<f8")],
        "time": new.times if new.times_are_dates else None,
        "arrived_at": repeat(now),
        "sort_time": [now if time is None else time for time in times],
        "sort_batch": [source.id if time is None else 0 for time in times],
        "sort_rank": new.ranks,
        "label": new.labels,
        "latest_outcome": new.outcomes,
        "outcome": new.outcomes,
        "labelled_at": [None if outcome is None else now for outcome in new.outcomes],
        "extras": new.extras and [json.dumps(extra) if extra else None for extra in new.extras],
    }
    given = {name: values for name, values in columns.items() if values is not None}
    names = ", ".join(f'"{name}"' for name in given)
    statement = f"INSERT INTO predictions ({names}) VALUES ({', '.join('?' * len(given))})"
    execute_many(connection, statement, list(zip(*given.values(), strict=False)))


def scores_of(rows: Sequence[Record]) -> NDArray[np.float64]:
    """The scores of rows whose first two columns are `score` and `class_scores`."""
    if rows and rows[0][0] is None:
        return np.frombuffer(b"".join(row[1] for row in rows), "<f8").astype(np.float64).reshape(len(rows), -1)
    return np.array([row[0] for row in rows], dtype=np.float64)


def outcomes_of(rows: Sequence[Record]) -> NDArray[np.int64]:
    """The outcomes of rows whose third column is `outcome`."""
    return np.array([row[2] for row in rows], dtype=np.int64)


def by_key(connection: sa.Connection, monitor_id: int, keys: Sequence[str]) -> dict[str, Record]:
    return {row.key: row for row in among(connection, _WHOLE.where(_p.monitor_id == monitor_id), _p.key, keys)}


def known_keys(connection: sa.Connection, monitor_id: int, keys: Sequence[str]) -> set[str]:
    return {row.key for row in among(connection, sa.select(_p.key).where(_p.monitor_id == monitor_id), _p.key, keys)}


def keys_by_name(
    connection: sa.Connection, monitor_id: int, hashes: Sequence[int], scope: str
) -> dict[int, str | None]:
    """For each file name found under `scope`, the one image that has it, or None if several do."""
    query = sa.select(_p.name_hash, sa.func.min(_p.key), sa.func.count()).group_by(_p.name_hash)
    query = query.where(*_indexed(_p.name_hash, monitor_id), sa.func.substr(_p.key, 1, len(scope)) == scope)
    return {name: key if images == 1 else None for name, key, images in among(connection, query, _p.name_hash, hashes)}


def keys_by_first_key(connection: sa.Connection, monitor_id: int, first_keys: Sequence[str]) -> dict[str, str]:
    query = sa.select(_p.first_key, _p.key).where(*_indexed(_p.first_key, monitor_id))
    return {row.first_key: row.key for row in among(connection, query, _p.first_key, first_keys)}


def by_file_hash(connection: sa.Connection, monitor_id: int, hashes: Sequence[int]) -> list[Record]:
    return list(among(connection, _WHOLE.where(*_indexed(_p.file_hash, monitor_id)), _p.file_hash, hashes))


def _indexed(column: sa.Column[Any], monitor_id: int) -> tuple[sa.ColumnElement[bool], ...]:
    """Adding 0 keeps SQLite from walking all of the monitor's keys instead of the column's partial index."""
    return _p.monitor_id + 0 == monitor_id, column.is_not(None)


def move(connection: sa.Connection, row: Record, source: Record, key: str) -> None:
    sql.update(connection, predictions, row.id, key=key, first_key=row.first_key or row.key, source_id=source.id)
    sources.reach_back(connection, source.id, row.id)


def of_source(connection: sa.Connection, source: Record) -> Iterator[Sequence[Record]]:
    query = sa.select(*_SCORES, _p.key, _p.time).where(*sources.made_by(source)).order_by(_p.id)
    yield from connection.execute(query).partitions(10_000)


def first_of_source(connection: sa.Connection, source: Record) -> Record | None:
    return connection.execute(sa.select(_p.key).where(*sources.made_by(source)).order_by(_p.id).limit(1)).first()


def next_id(connection: sa.Connection) -> int:
    return (connection.scalar(sa.select(sa.func.max(_p.id))) or 0) + 1


def set_labels(connection: sa.Connection, rows: Sequence[dict[str, Any]]) -> None:
    """Each row has `row_id`, and the same columns to set."""
    if rows:
        connection.execute(predictions.update().where(_p.id == sa.bindparam("row_id")), list(rows))


def ready(connection: sa.Connection, epoch_id: int, *, made_before: float | None, limit: int) -> list[Record]:
    """The next labelled predictions for the chart, in order."""
    query = sa.select(*_SCORES, _p.outcome, _p.id, TIMESTAMP.label("timestamp"), _p.sort_batch, _p.source_id, _p.extras)
    query = query.where(_p.epoch_id == epoch_id, *_READY)
    if made_before is not None:
        query = query.where(made_before >= TIMESTAMP)
    return list(connection.execute(query.order_by(*_CHART_ORDER).limit(limit)))


def set_steps(connection: sa.Connection, ids: Sequence[int], first_step: int) -> None:
    execute_many(connection, "UPDATE predictions SET step = ? WHERE id = ?", list(enumerate(ids, first_step)))


def stop_waiting(connection: sa.Connection, epoch_id: int, *, made_before: float, as_non_events: bool) -> int:
    """Give up on the labels that have not come in time. Returns how many."""
    overdue = predictions.update().where(_p.epoch_id == epoch_id, *_UNLABELLED, made_before >= TIMESTAMP)
    values = {"outcome": 0, "latest_outcome": 0} if as_non_events else {"step": LEFT_OUT}
    return connection.execute(overdue.values(values)).rowcount


def charted(connection: sa.Connection, epoch_id: int, first: int, last: int, *, whole: bool = True) -> list[Record]:
    """Steps `first` to `last`. Without `whole`, only their scores and outcomes."""
    query = _WHOLE if whole else sa.select(*_SCORES, _p.outcome)
    query = query.where(_p.epoch_id == epoch_id, _p.step.between(max(first, 1), last))
    return list(connection.execute(query.order_by(_p.step)))


def latest(connection: sa.Connection, epoch_id: int, limit: int) -> list[Record]:
    """The epoch's last arrivals, labelled or not. Each kind is found through its own index."""
    newest_first = [
        _WHOLE.where(_p.step > LEFT_OUT).order_by(_p.step.desc()),
        _WHOLE.where(*_READY).order_by(*(column.desc() for column in _CHART_ORDER)),
        _WHOLE.where(*_UNLABELLED).order_by(_p.arrived_at.desc(), _p.id.desc()),
    ]
    rows = [
        row for query in newest_first for row in connection.execute(query.where(_p.epoch_id == epoch_id).limit(limit))
    ]
    return sorted(rows, key=lambda row: row.id)[-limit:]


def expired(
    connection: sa.Connection, epoch_id: int, *, arrived_before: float, up_to_step: int, unlabelled: bool, limit: int
) -> list[Record]:
    """Some of the rows that retention may remove. Charted ones go from the start, so that the rest has no gaps."""
    own, old = _WHOLE.where(_p.epoch_id == epoch_id).limit(limit), _p.arrived_at < arrived_before
    with connection.execute(own.where(_p.step.between(1, up_to_step)).order_by(_p.step)) as earliest:
        rows = list(takewhile(lambda row: row.arrived_at < arrived_before, earliest))
    rows += connection.execute(own.where(_p.step == LEFT_OUT, old))
    return rows + list(connection.execute(own.where(*_UNLABELLED, old)) if unlabelled else ())


def count_unlabelled(connection: sa.Connection, epoch_id: int) -> int:
    return sql.count(connection, predictions, _p.epoch_id == epoch_id, *_UNLABELLED)


def unlabelled_since(connection: sa.Connection, epoch_id: int, arrived_at: float, limit: int) -> list[Record]:
    query = sa.select(*_SCORES, TIMESTAMP.label("timestamp"))
    query = query.where(_p.epoch_id == epoch_id, *_UNLABELLED, _p.arrived_at >= arrived_at)
    return list(connection.execute(query.order_by(_p.arrived_at).limit(limit)))
