"""Keeping each day's figures in step with the predictions, in the commits that store, change and chart them.

A prediction counts toward its own date, and once charted its label does too. The scores are those that were served.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.table_rows import segments_of
from calmonitor.reports.periods import ALWAYS, day_of
from calmonitor.state import adjustments, days, epochs, monitors, predictions, recalibrations
from calmonitor.state.predictions import Arrivals
from calmonitor.state.rows import EpochRow, PredictionRow, ReadyPrediction
from calmonitor.stats.future_dates import last_credible
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.tally import Breakdown, ClassTally, Tally

_ROWS_AT_ONCE, _SCORES_AT_ONCE = 20_000, 2_000_000
Key = TypeVar("Key")
Rows = Sequence[PredictionRow] | Sequence[ReadyPrediction]


class _Places(NamedTuple):
    """Where each of some rows is counted."""

    days: list[int]
    segments: list[str | None] | None

    @classmethod
    def of(cls, epoch: EpochRow, rows: Rows) -> "_Places":
        segments = segments_of([row.extras for row in rows], epoch.design.segment_by)
        return cls([_day(row.time, row.arrived_at) for row in rows], segments)

    def breakdowns(
        self, tally: Callable[[Integers], Tally], classes: Callable[[Integers], ClassTally] | None = None
    ) -> dict[int, Breakdown]:
        """By day, from functions of the rows' indices."""
        found = {}
        for day, own in _grouped(self.days).items():
            groups = _grouped(self.segments[index] for index in own.tolist()) if self.segments else {}
            names = sorted(filter(None, groups), key=lambda name: -len(groups[name]))[: days.MOST_SEGMENTS]
            segments = {name: tally(own[groups[name]]) for name in names}
            found[day] = Breakdown(tally(own), segments, classes(own) if classes else None)
        return found


def count_arrivals(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, new: Arrivals, now: float
) -> None:
    if monitors.get(connection, monitor.id).tallied_through is None:
        times: Sequence[float | None] = new.times if new.times and new.times_are_dates else [None] * len(new.keys)
        segments = segments_of(new.extras, epoch.design.segment_by) if new.extras else None
        days.add(connection, epoch.id, _Places([_day(time, now) for time in times], segments).breakdowns(_volume))


def count_charted(
    monitor: MonitorContext,
    connection: sa.Connection,
    epoch: EpochRow,
    rows: Sequence[ReadyPrediction],
    losses: Floats,
) -> None:
    """`losses` are as `Tally.of_cost` takes them, and 0 where the cost was not followed."""
    weights = _weights(rows)
    figures = _of_labels(monitor, connection, epoch, rows, predictions.outcomes_of(rows))
    costs = _Places.of(epoch, rows).breakdowns(lambda own: Tally.of_cost(losses[:, own], weights[own]))
    days.add(connection, epoch.id, {day: figures[day] + costs[day] for day in figures})


def recount(
    monitor: MonitorContext, connection: sa.Connection, changed: Iterable[tuple[PredictionRow, PredictionRow]]
) -> None:
    """For predictions, each before and after, whose time, columns, label or chance of being picked may have changed."""
    by_epoch, through = defaultdict(list), monitors.get(connection, monitor.id).tallied_through
    for before, after in changed:
        is_reweighed = (before.latest_outcome, before.pick_chance) != (after.latest_outcome, after.pick_chance)
        may_have_moved = before.time != after.time or before.extras != after.extras
        if (may_have_moved or (before.step and is_reweighed)) and (through is None or before.id <= through):
            by_epoch[before.epoch_id].append((before, after))
    for epoch_id, pairs in by_epoch.items():
        epoch = epochs.get(connection, epoch_id)
        old, new = (_of_stored(monitor, connection, epoch, rows) for rows in zip(*pairs, strict=True))
        nothing = Breakdown()
        days.add(connection, epoch_id, {day: new.get(day, nothing) + -old.get(day, nothing) for day in old | new})


def catch_up(monitor: MonitorContext) -> None:
    """Count the predictions from before schema 0009, once. Their cost is not known."""
    with monitor.read() as connection:
        if monitors.get(connection, monitor.id).tallied_through is None:
            return
    with monitor.locked(), monitor.progress("Adding up the past days") as advance:
        while rows := _count_next_page(monitor):
            advance(rows)


def _count_next_page(monitor: MonitorContext) -> int:
    with monitor.commit() as connection:
        if (through := monitors.get(connection, monitor.id).tallied_through) is None:
            return 0
        history = {epoch.id: epoch for epoch in epochs.of_monitor(connection, monitor.id)}
        width = max((epoch.design.charts.scores_a_row for epoch in history.values()), default=1)
        rows = predictions.after(connection, monitor.id, through, min(_ROWS_AT_ONCE, _SCORES_AT_ONCE // width))
        for epoch_id, own in _grouped(row.epoch_id for row in rows).items():
            days.add(connection, epoch_id, _of_stored(monitor, connection, history[epoch_id], [rows[i] for i in own]))
        monitors.set_tallied_through(connection, monitor.id, rows[-1].id if rows else None)
        return len(rows)


def _of_stored(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, rows: Sequence[PredictionRow]
) -> dict[int, Breakdown]:
    found = _Places.of(epoch, rows).breakdowns(_volume)
    if charted := [row for row in rows if row.step]:
        outcomes = np.array([row.latest_outcome for row in charted], np.int64)
        found |= {
            day: found[day] + figures
            for day, figures in _of_labels(monitor, connection, epoch, charted, outcomes).items()
        }
    return found


def _of_labels(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, rows: Rows, outcomes: Integers
) -> dict[int, Breakdown]:
    fitted = recalibrations.of_epoch(connection, epoch).apply(predictions.scores_of(rows))
    adapted = adjustments.as_served(connection, epoch.id, fitted, np.array([row.arrived_at for row in rows]))
    scores, weights, threshold = fitted if adapted is None else adapted, _weights(rows), monitor.settings.threshold

    def tally(own: Integers) -> Tally:
        return Tally.of(scores[own], outcomes[own], weights[own], threshold, None if adapted is None else fitted[own])

    return _Places.of(epoch, rows).breakdowns(
        tally, lambda own: ClassTally.of(scores[own], outcomes[own], weights[own], threshold)
    )


def _volume(rows: Integers) -> Tally:
    return Tally(predictions=len(rows))


def _weights(rows: Rows) -> Floats:
    return 1 / np.array([row.pick_chance or 1.0 for row in rows])


def _day(time: float | None, arrived_at: float) -> int:
    """Days since 1970, in UTC. A prediction with no date, or one in the future, is of the day it came."""
    return day_of(arrived_at if time is None or not ALWAYS.times[0] < time <= last_credible(arrived_at) else time)


def _grouped(keys: Iterable[Key]) -> dict[Key, Integers]:
    """The indices of each key."""
    found = defaultdict(list)
    for index, key in enumerate(keys):
        found[key].append(index)
    return {key: np.array(indices) for key, indices in found.items()}
