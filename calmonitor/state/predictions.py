"""Predictions: stored when they arrive, and given a step when they are charted."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, count, repeat, takewhile
from math import isnan

import numpy as np
import sqlalchemy as sa

from calmonitor.state import monitors, sources, sql
from calmonitor.state.documents import Extras
from calmonitor.state.rows import (
    ChartedPrediction,
    EpochRow,
    HasNovelty,
    HasScores,
    PredictionContent,
    PredictionRow,
    ReadyPrediction,
    RowNovelty,
    SourceRow,
    WatchedPrediction,
)
from calmonitor.state.schema import Predictions
from calmonitor.stats.future_dates import credible_times
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.novelty import Features
from calmonitor.stats.outside import OTHER_NAME, OUTSIDE, OutsideAnswers
from calmonitor.stats.picking import CHECK_REASONS

LEFT_OUT = 0

_p = Predictions
_READY = (_p.step.is_(None), _p.outcome.is_not(None))
_UNLABELLED = (_p.step.is_(None), _p.outcome.is_(None))
CHART_ORDER = (_p.sort_time, _p.sort_batch, _p.sort_rank, _p.id)
_ROWS = sql.RowReader(Predictions, PredictionRow)
_CONTENTS = sql.RowReader(Predictions, PredictionContent)
_NOVELTY = sql.RowReader(Predictions, RowNovelty)
_READY_ROWS = sql.RowReader(Predictions, ReadyPrediction)
_CHARTED_ROWS = sql.RowReader(Predictions, ChartedPrediction)


@dataclass(frozen=True)
class Arrivals:
    """New predictions, a column each. `ranks` order those of one batch or of one time."""

    keys: Sequence[str]
    scores: Floats
    ranks: Sequence[int]
    labels: Sequence[str | None]
    outcomes: Sequence[int | None]
    name_hashes: Sequence[int | None] | None = None
    file_hashes: Sequence[int] | None = None
    times: Sequence[float | None] | None = None
    times_are_dates: bool = False
    extras: Sequence[Extras | None] | None = None
    unassigned: Sequence[float] | None = None
    backfilled: Sequence[bool] | None = None
    novelty: Floats | None = None
    measures: Features | None = None


def add(connection: sa.Connection, source: SourceRow, epoch: EpochRow, new: Arrivals, now: float) -> None:
    times: Sequence[float | None] = new.times or [None] * len(new.keys)
    binary = new.scores.ndim == 1
    columns: dict[sql.Column, Iterable[object] | None] = {
        _p.monitor_id: repeat(source.monitor_id),
        _p.epoch_id: repeat(epoch.id),
        _p.source_id: repeat(source.id),
        _p.key: new.keys,
        _p.name_hash: new.name_hashes,
        _p.file_hash: new.file_hashes,
        _p.score: new.scores.tolist() if binary else None,
        _p.class_scores: None if binary else [row.tobytes() for row in new.scores.astype("<f8")],
        _p.time: new.times if new.times_are_dates else None,
        _p.arrived_at: repeat(now),
        _p.sort_time: [now if time is None else time for time in times],
        _p.sort_batch: [source.id if time is None else 0 for time in times],
        _p.sort_rank: new.ranks,
        _p.label: new.labels,
        _p.latest_outcome: new.outcomes,
        _p.outcome: None if epoch.design.picks else new.outcomes,
        _p.labelled_at: [None if outcome is None else now for outcome in new.outcomes],
        _p.extras: new.extras,
        _p.unassigned: new.unassigned,
        _p.backfilled: new.backfilled,
        _p.novelty: None if new.novelty is None else [None if isnan(each) else each for each in new.novelty.tolist()],
        _p.measures: None if new.measures is None else [row.tobytes() for row in new.measures.astype("<f4")],
    }
    sql.insert_many(connection, {column: values for column, values in columns.items() if values is not None})


def scores_of(rows: Sequence[HasScores]) -> Floats:
    if rows and rows[0].score is None:
        joined = b"".join(row.class_scores or b"" for row in rows)
        return np.frombuffer(joined, "<f8").astype(np.float64).reshape(len(rows), -1)
    return np.array([row.score for row in rows], dtype=np.float64)


def outcomes_of(rows: Sequence[ReadyPrediction | ChartedPrediction | WatchedPrediction]) -> Integers:
    return np.array([row.outcome for row in rows], dtype=np.int64)


def credible_times_of(rows: Sequence[ReadyPrediction | PredictionRow], now: float) -> Floats:
    """When each was made, as far as we know, with a stand-in for a date in the future."""
    return credible_times(np.array([row.timestamp for row in rows]), np.array([row.arrived_at for row in rows]), now)


def novelty_of(rows: Sequence[HasNovelty]) -> Floats:
    """NaN where a row has none."""
    return np.array([row.novelty for row in rows], dtype=np.float64)


def weights_of(rows: Sequence[ReadyPrediction | ChartedPrediction | WatchedPrediction]) -> Floats | None:
    """How many rows of the stream each stands for. None unless they were picked."""
    return 1 / np.array([row.pick_chance for row in rows], dtype=np.float64) if rows and rows[0].pick_chance else None


def fair_sample_of(rows: Sequence[ReadyPrediction | ChartedPrediction]) -> Mask:
    return np.array([row.pick_reason in (None, "random", "changed/random") for row in rows], dtype=bool)


def check_reasons_of(rows: Sequence[ReadyPrediction | ChartedPrediction]) -> Integers:
    """As `LabelledRows.check` has them."""
    numbers: dict[str | None, int] = {reason: number for number, reason in enumerate(CHECK_REASONS)}
    return np.array([numbers.get(row.pick_reason, -1) for row in rows], dtype=np.int64)


def latest_outcomes_of(rows: Sequence[ChartedPrediction]) -> Integers:
    """With the corrections that came after the rows were charted."""
    return np.array([row.latest_outcome for row in rows], dtype=np.int64)


def by_key(connection: sa.Connection, monitor_id: int, keys: Sequence[str]) -> dict[str, PredictionRow]:
    return {row.key: row for row in _ROWS.among(connection, _p.key, keys, _p.monitor_id == monitor_id)}


def by_id(connection: sa.Connection, ids: Sequence[int]) -> dict[int, PredictionRow]:
    return {row.id: row for row in _ROWS.among(connection, _p.id, ids)}


def ids_from(connection: sa.Connection, source: SourceRow, first_id: int) -> list[int]:
    return list(
        connection.scalars(sa.select(_p.id).where(_p.id >= first_id, _p.source_id == source.id).order_by(_p.id))
    )


def keys_by_name(connection: sa.Connection, monitor_id: int, hashes: Sequence[int], scope: str = "") -> list[str]:
    """The ids under the folder `scope` that have one of these `name_hash`es."""
    query = sa.select(_p.key).where(*_indexed(_p.name_hash, monitor_id), sa.func.substr(_p.key, 1, len(scope)) == scope)
    return [key for (key,) in sql.among(connection, query, _p.name_hash, hashes)]


def give_ids(
    connection: sa.Connection,
    monitor_id: int,
    rows: Sequence[PredictionRow],
    keys: Sequence[str],
    name_hashes: Sequence[int | None],
) -> None:
    first_keys = [row.first_key or row.key for row in rows]
    changes: dict[sql.Column, Iterable[object]] = {_p.key: keys, _p.first_key: first_keys, _p.name_hash: name_hashes}
    sql.update_many(connection, _p.id, [row.id for row in rows], changes)
    if rows:
        monitors.set_labels_tried(connection, monitor_id, before=None)


def known_keys(connection: sa.Connection, monitor_id: int, keys: Sequence[str]) -> set[str]:
    return {key for (key,) in sql.among(connection, sa.select(_p.key).where(_p.monitor_id == monitor_id), _p.key, keys)}


def keys_from(connection: sa.Connection, monitor_id: int, first_id: int, limit: int) -> list[str]:
    """Those of the predictions that have come since the one with `first_id`."""
    return list(
        connection.scalars(sa.select(_p.key).where(_p.monitor_id + 0 == monitor_id, _p.id >= first_id).limit(limit))
    )


def has_score(connection: sa.Connection, source: SourceRow, score: Floats) -> bool:
    """Whether any prediction from the source has exactly this one. It may look at them all."""
    same = _p.class_scores == score.astype("<f8").tobytes() if score.ndim else _p.score == float(score)
    return bool(connection.scalar(sa.select(sa.exists().where(_p.source_id == source.id, same))))


def keys_by_first_key(connection: sa.Connection, monitor_id: int, first_keys: Sequence[str]) -> dict[str, str]:
    query = sa.select(_p.first_key, _p.key).where(*_indexed(_p.first_key, monitor_id))
    return {first: key for first, key in sql.among(connection, query, _p.first_key, first_keys) if first}


def by_file_hash(connection: sa.Connection, monitor_id: int, hashes: Sequence[int]) -> list[PredictionRow]:
    return _ROWS.among(connection, _p.file_hash, hashes, *_indexed(_p.file_hash, monitor_id))


def _indexed(column: sql.Column, monitor_id: int) -> tuple[sql.Condition, ...]:
    """Adding 0 keeps SQLite from walking all of the monitor's keys instead of the column's partial index."""
    return _p.monitor_id + 0 == monitor_id, column.is_not(None)


def move(connection: sa.Connection, row: PredictionRow, source: SourceRow, key: str) -> None:
    sql.update(
        connection, {_p.key: key, _p.first_key: row.first_key or row.key, _p.source_id: source.id}, _p.id == row.id
    )
    sources.reach_back(connection, source.id, row.id)
    monitors.set_labels_tried(connection, source.monitor_id, before=None)


def of_source(connection: sa.Connection, source: SourceRow) -> Iterator[list[PredictionContent]]:
    return _CONTENTS.pages(connection, *sources.made_by(source), order=[_p.id])


def after(connection: sa.Connection, monitor_id: int, last_id: int, limit: int) -> list[PredictionRow]:
    return _ROWS.all(connection, _p.monitor_id + 0 == monitor_id, _p.id > last_id, order=[_p.id], limit=limit)


def next_id(connection: sa.Connection) -> int:
    return (connection.scalar(sa.select(sa.func.max(_p.id))) or 0) + 1


def set_labels(connection: sa.Connection, rows: Sequence[PredictionRow]) -> None:
    """Store all that a label can change."""
    of_label = _p.label, _p.latest_outcome, _p.outcome, _p.labelled_at, _p.label_source_id
    of_row = _p.extras, _p.time, _p.sort_time, _p.sort_batch
    sql.update_many(connection, _p.id, [row.id for row in rows], sql.values_in(rows, *of_label, *of_row))


def ready(connection: sa.Connection, epoch_id: int, *, made_before: float | None, limit: int) -> list[ReadyPrediction]:
    """The next labelled predictions for the chart, in order. A picked row's age counts from its request."""
    old_enough = () if made_before is None else (sa.func.coalesce(_p.requested_at, _p.timestamp) <= made_before,)
    return _READY_ROWS.all(connection, _p.epoch_id == epoch_id, *_READY, *old_enough, order=CHART_ORDER, limit=limit)


def set_steps(connection: sa.Connection, ids: Sequence[int], first_step: int) -> None:
    sql.update_many(connection, _p.id, ids, {_p.step: count(first_step)})


def leave_out(connection: sa.Connection, ids: Sequence[int]) -> None:
    sql.update_many(connection, _p.id, ids, {_p.step: repeat(LEFT_OUT)})


def stop_waiting(connection: sa.Connection, epoch_id: int, *, made_before: float, as_non_events: bool) -> int:
    """Give up on the labels that have not come in time. Returns how many."""
    overdue = _p.epoch_id == epoch_id, *_UNLABELLED, _p.timestamp <= made_before
    if as_non_events:
        return sql.update(connection, {_p.outcome: 0, _p.latest_outcome: 0}, *overdue)
    return sql.update(connection, {_p.step: LEFT_OUT}, *overdue)


def leave_out_passed_over(connection: sa.Connection, epoch_id: int) -> int:
    """Leave out the waiting rows that are no newer than a charted one. Returns how many."""
    newest = connection.scalar(sa.select(sa.func.max(_p.timestamp)).where(_p.epoch_id == epoch_id, _p.step > LEFT_OUT))
    if newest is None:
        return 0
    passed = _p.epoch_id == epoch_id, _p.timestamp <= newest
    return sum(sql.update(connection, {_p.step: LEFT_OUT}, *passed, *kind) for kind in (_READY, _UNLABELLED))


def answers(connection: sa.Connection, epoch_id: int, first: int, last: int) -> list[ChartedPrediction]:
    """Steps `first` to `last`, even those whose answer lies outside the classes."""
    return _CHARTED_ROWS.all(connection, _p.epoch_id == epoch_id, _p.step.between(max(first, 1), last), order=[_p.step])


def charted(connection: sa.Connection, epoch_id: int, first: int, last: int) -> list[ChartedPrediction]:
    """Those of these steps that have an outcome."""
    return with_outcomes(answers(connection, epoch_id, first, last))


def with_outcomes(rows: Sequence[ChartedPrediction]) -> list[ChartedPrediction]:
    return [row for row in rows if row.outcome >= 0 and row.latest_outcome >= 0]


def outside_answers_in(rows: Sequence[ChartedPrediction], *, are_mistakes: bool) -> OutsideAnswers:
    names = [row.label or OTHER_NAME if row.latest_outcome == OUTSIDE else None for row in rows]
    return OutsideAnswers.of(names, weights_of(rows), are_mistakes=are_mistakes)


def charted_at(connection: sa.Connection, epoch_id: int, steps: Sequence[int]) -> list[PredictionRow]:
    return _ROWS.among(connection, _p.step, steps, _p.epoch_id == epoch_id, _p.step.is_not(None))


def latest(connection: sa.Connection, epoch: EpochRow, limit: int) -> list[PredictionRow]:
    """The epoch's last arrivals, labelled or not."""
    return sorted(_newest(_ROWS, connection, epoch, limit), key=lambda row: row.id)[-limit:]


def latest_novelty(connection: sa.Connection, epoch: EpochRow, limit: int) -> list[RowNovelty]:
    return sorted(_newest(_NOVELTY, connection, epoch, limit))[-limit:]


def _newest(reader: sql.RowReader[sql.Row], connection: sa.Connection, epoch: EpochRow, limit: int) -> list[sql.Row]:
    """That many of each kind, each found through its own index."""
    kinds: list[tuple[Sequence[sql.Condition], Sequence[sql.Column]]] = [
        ([_p.step > LEFT_OUT], [_p.step]),
        (_READY, CHART_ORDER),
        (_UNLABELLED, [_p.arrived_at, _p.id]),
    ]
    if epoch.design.picks:
        kinds.append(([_p.step == LEFT_OUT], [_p.id]))
    return [
        row
        for where, by in kinds
        for row in reader.all(connection, _p.epoch_id == epoch.id, *where, order=[c.desc() for c in by], limit=limit)
    ]


def between(
    connection: sa.Connection, epoch_id: int, ids: range, limit: int, *, from_the_end: bool = False
) -> list[PredictionContent]:
    """Up to that many of the rows that arrived in a stretch, labelled or not."""
    within = _p.epoch_id + 0 == epoch_id, _p.id >= ids.start, _p.id < ids.stop
    return _CONTENTS.all(connection, *within, order=[_p.id.desc() if from_the_end else _p.id], limit=limit)


def expired(
    connection: sa.Connection, epoch_id: int, *, arrived_before: float, up_to_step: int, unlabelled: bool, limit: int
) -> list[PredictionRow]:
    """Some of the rows that retention may remove. Charted ones go from the start, so that the rest has no gaps."""
    own, old = _p.epoch_id == epoch_id, _p.arrived_at < arrived_before
    with closing(
        _ROWS.pages(connection, own, _p.step.between(1, up_to_step), order=[_p.step], limit=limit)
    ) as earliest:
        rows = list(takewhile(lambda row: row.arrived_at < arrived_before, chain.from_iterable(earliest)))
    rows += _ROWS.all(connection, own, _p.step == LEFT_OUT, old, limit=limit)
    return rows + (_ROWS.all(connection, own, *_UNLABELLED, old, limit=limit) if unlabelled else [])


def count_unlabelled(connection: sa.Connection, epoch_id: int) -> int:
    return sql.count(connection, _p.epoch_id == epoch_id, *_UNLABELLED)


def count_held(connection: sa.Connection, epoch_id: int, *, made_after: float | None = None) -> int:
    return sql.count(connection, _p.epoch_id == epoch_id, *_READY, *([_p.time > made_after] if made_after else []))


def never_labelled_since(
    connection: sa.Connection, epoch_id: int, arrived_at: float, limit: int
) -> list[PredictionContent]:
    """The latest of those that `label_wait` gave up on."""
    given_up = _p.epoch_id == epoch_id, _p.step == LEFT_OUT, _p.outcome.is_(None), _p.arrived_at >= arrived_at
    was_wanted = sa.or_(_p.pick_chance.is_(None), _p.requested_at.is_not(None))
    return _CONTENTS.all(connection, *given_up, was_wanted, order=[_p.id.desc()], limit=limit)


def unlabelled_since(
    connection: sa.Connection, epoch_id: int, arrived_at: float, limit: int
) -> list[PredictionContent]:
    waiting = _p.epoch_id == epoch_id, *_UNLABELLED, _p.arrived_at >= arrived_at
    return _CONTENTS.all(connection, *waiting, order=[_p.arrived_at], limit=limit)
