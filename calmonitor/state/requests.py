"""Predictions that are picked for labelling.

stored ─ drawn ─┬─ not picked: left out
                └─ requested ─┬─ answered: it has an outcome, and is charted
                              └─ lapsed, or answered `unsure`: left out

A check on changed inputs, or a review, may request a row that was left out.
"""

from collections.abc import Iterable, Sequence
from itertools import repeat

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.predictions import LEFT_OUT
from calmonitor.state.rows import PredictionContent, PredictionRow, RequestRow, WatchedPrediction
from calmonitor.state.schema import Epochs, Predictions
from calmonitor.stats.outside import UNSURE
from calmonitor.stats.picking import CHECK_REASONS, EXTRA_REASONS, Draw

NOT_PICKED = "not picked for labelling"
ROWS_A_DRAW = 10_000  # It bounds the length of a commit.

_p = Predictions
_WAITING = (_p.step.is_(None), _p.outcome.is_(None))
_UNDRAWN = (*_WAITING, _p.pick_chance.is_(None))
_REQUESTED = _p.requested_at.is_not(None)
# Requests that are still open, though their rows have a label. Adding 0 keeps SQLite to the index of waiting rows.
_UNSETTLED = (*_WAITING, _p.latest_outcome.is_not(None), (_p.requested_at + 0).is_not(None))
_CONTENTS = sql.RowReader(Predictions, PredictionContent)
_REQUESTS = sql.RowReader(Predictions, RequestRow)


def is_open(row: PredictionRow | RequestRow) -> bool:
    return row.step is None and row.outcome is None


def count_undrawn(connection: sa.Connection, epoch_id: int) -> int:
    return sql.count(connection, _p.epoch_id == epoch_id, *_UNDRAWN)


def undrawn(connection: sa.Connection, epoch_id: int, limit: int) -> list[PredictionContent]:
    return _CONTENTS.all(connection, _p.epoch_id == epoch_id, *_UNDRAWN, order=[_p.arrived_at, _p.id], limit=limit)


def leave_out_undrawn(connection: sa.Connection, epoch_id: int) -> int:
    return sql.update(connection, {_p.step: LEFT_OUT, _p.pick_chance: 0}, _p.epoch_id == epoch_id, *_UNDRAWN)


def pass_over(connection: sa.Connection, ids: Sequence[int]) -> None:
    """Leave out rows that have no chance of being picked."""
    sql.update_many(connection, _p.id, ids, {_p.step: repeat(LEFT_OUT), _p.pick_chance: repeat(0.0)})


def record_draw(connection: sa.Connection, ids: Sequence[int], draw: Draw, now: float) -> None:
    sql.update_many(
        connection,
        _p.id,
        ids,
        {
            _p.pick_chance: draw.chances.tolist(),
            _p.pick_reason: draw.reasons,
            _p.requested_at: [now if reason else None for reason in draw.reasons],
            _p.step: [None if reason else LEFT_OUT for reason in draw.reasons],
        },
    )


def record_later_draw(connection: sa.Connection, rows: Sequence[WatchedPrediction], draw: Draw, now: float) -> int:
    """Request more of some rows that may have been drawn from before. Returns the change in how many are not picked.

    A row's chance becomes that of being picked in either draw, so that weights stay right.
    """
    chances = [
        1 - (1 - (row.pick_chance or 0)) * (1 - own) for row, own in zip(rows, draw.chances.tolist(), strict=True)
    ]
    undrawn = [row.id for row in rows if row.pick_chance is None]
    picked = {row.id: reason for row, reason in zip(rows, draw.reasons, strict=True) if reason}
    pass_over(connection, undrawn)
    sql.update_many(connection, _p.id, [row.id for row in rows], {_p.pick_chance: chances})
    request: dict[sql.Column, Iterable[object]] = {_p.requested_at: repeat(now), _p.step: repeat(None)}
    sql.update_many(connection, _p.id, list(picked), request | {_p.pick_reason: picked.values()})
    return len(undrawn) - len(picked)


def count_uncharted(connection: sa.Connection, epoch_id: int, requested_at: float) -> int:
    """Of a check's requests that were made then: how many are open, or have an answer that is not charted yet."""
    own = _p.epoch_id == epoch_id, _REQUESTED, _p.requested_at == requested_at, _p.pick_reason.in_(CHECK_REASONS)
    return sql.count(connection, *own, (_p.step + 0).is_(None))


def first_made_after(connection: sa.Connection, monitor_id: int, time: float) -> float | None:
    own = _of_monitor(monitor_id), _REQUESTED, _p.requested_at > time
    return connection.scalar(sa.select(sa.func.min(_p.requested_at)).where(*own))


def _of_monitor(monitor_id: int) -> sql.Condition:
    return _p.epoch_id.in_(sa.select(Epochs.id).where(Epochs.monitor_id == monitor_id))


def count_made(connection: sa.Connection, monitor_id: int, since: float) -> int:
    """The routine ones alone."""
    is_routine = _p.pick_reason.not_in(EXTRA_REASONS)
    return sql.count(connection, _of_monitor(monitor_id), _REQUESTED, _p.requested_at >= since, is_routine)


def open_ones(connection: sa.Connection, monitor_id: int, made_after: float) -> list[RequestRow]:
    return _REQUESTS.all(connection, _of_monitor(monitor_id), _REQUESTED, _p.requested_at > made_after, *_WAITING)


def count_open(connection: sa.Connection, monitor_id: int, made_after: float) -> int:
    return sql.count(connection, _of_monitor(monitor_id), _REQUESTED, _p.requested_at > made_after, *_WAITING)


def count_by_reason(
    connection: sa.Connection, epoch_id: int, first: float, last: float
) -> dict[str | None, tuple[int, int]]:
    """Of the requests made between these times: how many there were, and how many have an answer."""
    within = _p.epoch_id == epoch_id, _REQUESTED, _p.requested_at.between(first, last)
    counts = (
        sa.select(_p.pick_reason, sa.func.count(), sa.func.count(_p.outcome)).where(*within).group_by(_p.pick_reason)
    )
    return {reason: (made, answered) for reason, made, answered in connection.execute(counts)}


def count_unsettled(connection: sa.Connection, epoch_id: int) -> int:
    return sql.count(connection, _p.epoch_id == epoch_id, *_UNSETTLED)


def first_unsettled(connection: sa.Connection, epoch_id: int) -> float | None:
    """When the oldest of them was made."""
    return connection.scalar(sa.select(sa.func.min(_p.requested_at + 0)).where(_p.epoch_id == epoch_id, *_UNSETTLED))


def made_between(connection: sa.Connection, epoch_id: int, first: float, last: float) -> list[RequestRow]:
    within = _p.epoch_id == epoch_id, _REQUESTED, _p.requested_at.between(first, last)
    return _REQUESTS.all(connection, *within, order=[_p.requested_at, _p.id])


def count_unpicked(connection: sa.Connection, epoch_id: int, first_id: int) -> tuple[int, int]:
    """From that row on: how many were not picked, and how many of those have a label."""
    unpicked = _p.epoch_id == epoch_id, _p.step == LEFT_OUT, _p.id >= first_id, _p.requested_at.is_(None)
    rows, labelled = connection.execute(
        sa.select(sa.func.count(), sa.func.count(_p.latest_outcome)).where(*unpicked)
    ).one()
    return rows, labelled


def take_as_answered(connection: sa.Connection, rows: Sequence[RequestRow]) -> None:
    sql.update_many(connection, _p.id, [row.id for row in rows], {_p.outcome: [row.latest_outcome for row in rows]})


def close_as_unsure(connection: sa.Connection, ids: Sequence[int]) -> None:
    sql.update_many(connection, _p.id, ids, {_p.step: repeat(LEFT_OUT), _p.outcome: repeat(UNSURE)})


def count_unsure(connection: sa.Connection, epoch_id: int, made_after: float) -> tuple[int, int]:
    """Of the requests since then: how many were answered `unsure`, and how many were answered at all."""
    made = _p.epoch_id == epoch_id, _REQUESTED, _p.requested_at > made_after
    counts = sa.select(sa.func.count(sa.case((_p.outcome == UNSURE, 1))), sa.func.count(_p.outcome)).where(*made)
    unsure, answered = connection.execute(counts).one()
    return unsure, answered


def lapse(connection: sa.Connection, epoch_id: int, made_before: float) -> int:
    overdue = _p.epoch_id == epoch_id, *_WAITING, _p.requested_at + 0 <= made_before
    return sql.update(connection, {_p.step: LEFT_OUT}, *overdue)
