"""Giving the watch a pass's new rows, settling its changes by any labels, and telling of a new one."""

from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from calmonitor.inputs.ordering import group_numbers
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.grouping import group_names
from calmonitor.monitoring.input_watch.changes import Changes, inputs_of
from calmonitor.monitoring.table_rows import segments_of
from calmonitor.reports.input_changes import STEADY, UNSETTLED
from calmonitor.state import epochs, input_watches, outbox, predictions, recalibrations, reviews
from calmonitor.state.documents import Payload, StoredRecalibration, WatchedInputs
from calmonitor.state.rows import EpochRow, WatchedPrediction
from calmonitor.stats.future_dates import credible_times
from calmonitor.stats.groups import draw_from_groups
from calmonitor.stats.input_watch.stream import BLOCK_ROWS
from calmonitor.stats.input_watch.watch import Arrived, InputWatch

_DAY = 86_400
_ROWS_AT_ONCE, _SCORES_AT_ONCE = 20_000, 2_000_000
_ROWS_TO_START_FROM = 10_000


def watch_inputs(monitor: MonitorContext) -> None:
    """It waits for a block's worth of rows, so that most small passes read nothing."""
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        assert epoch
        seen = epoch.progress.inputs = epoch.progress.inputs or _of_running_epoch(connection, epoch)
        has_rows = epoch.scored - seen.scored >= BLOCK_ROWS
        if not (has_rows or (seen.state == "changed" and epoch.charted > seen.charted)):
            return
        stored, watch = recalibrations.of_epoch(connection, epoch), input_watches.of_epoch(connection, epoch)
        if has_rows:
            _take_new_rows(connection, epoch, stored, watch, seen, monitor.now())
        changes = Changes(connection, epoch, stored, watch, seen)
        are_suspect = epoch.observations and epoch.observations.labels_are_suspect
        if not ((review := reviews.open_review(connection, monitor.id)) or are_suspect):
            changes.accept_harmless(monitor.settings.threshold)
        if watch.changed:
            changes.describe()
        elif watch.whole.was_compared and seen.state != "harmless":
            seen.state, seen.summary, seen.gallery = "steady", STEADY, None
    seen.charted, is_news = epoch.charted, watch.take_news()
    with monitor.commit() as connection:
        input_watches.save(connection, epoch.id, watch)
        epochs.set_progress(connection, epoch.id, epoch.progress)
        outbox.add(connection, monitor.id, "publish_epoch", epoch.id, monitor.now())
        if is_news and monitor.settings.watch_inputs and monitor.settings.notify:
            body = seen.summary if review else f"{seen.summary} {UNSETTLED}"
            message = Payload(title=f"calmonitor: {monitor.name}'s inputs have changed", body=body)
            outbox.add(connection, monitor.id, "notify", f"inputs {seen.next_id}", monitor.now(), message)


def _of_running_epoch(connection: sa.Connection, epoch: EpochRow) -> WatchedInputs:
    """For an epoch from before schema 0007. Its latest rows give the quiet past."""
    rows, next_id = min(epoch.scored, _ROWS_TO_START_FROM), predictions.next_id(connection)
    latest = input_watches.latest(connection, epoch.id, range(next_id), rows)
    first_id = latest[-1].id if latest else next_id
    return WatchedInputs(first_id, first_id, scored=epoch.scored - len(latest))


def _take_new_rows(
    connection: sa.Connection,
    epoch: EpochRow,
    stored: StoredRecalibration,
    watch: InputWatch,
    seen: WatchedInputs,
    now: float,
) -> None:
    design, page_rows = epoch.design, min(_ROWS_AT_ONCE, _SCORES_AT_ONCE // epoch.design.charts.scores_a_row)
    for page in input_watches.arrived_from(connection, epoch.id, seen.next_id, page_rows):
        seen.next_id = max([seen.next_id, *(row.id + 1 for row in page)])
        if rows := _independent(epoch, stored, [row for row in page if not row.backfilled]):
            times = credible_times(np.array([row.timestamp for row in rows]), np.full(len(rows), now), now)
            arrived = Arrived(
                inputs_of(stored, rows),
                np.array([row.id for row in rows]),
                times,
                np.array([_day(epoch, row, at) for row, at in zip(rows, times.tolist(), strict=True)]),
                segments_of([row.extras for row in rows], design.segment_by),
            )
            watch.add(arrived, design.charts, (epoch.scored - seen.scored) * len(rows) // len(page))
    seen.scored = epoch.scored


def _independent(
    epoch: EpochRow, stored: StoredRecalibration, rows: Sequence[WatchedPrediction]
) -> Sequence[WatchedPrediction]:
    """One row of each group."""
    if not (epoch.design.group_by and rows):
        return rows
    keys = [row.key for row in rows]
    names = group_names(epoch.design.group_by, [r.extras for r in rows], keys if stored.model else None, stored.classes)
    return [rows[index] for index in draw_from_groups(group_numbers(names, keys)).tolist()]


def _day(epoch: EpochRow, row: WatchedPrediction, at: float) -> int:
    """A row with no date is of the day it came. On an epoch's first, each batch counts as a day, as a backlog's are."""
    if row.time is None and at < epoch.opened_at + _DAY:
        return -(10**9) - row.source_id
    return int(at // _DAY)
