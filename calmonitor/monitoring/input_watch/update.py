"""Giving the watch a pass's new rows, settling its changes by any labels, asking for more, and telling of a new one."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.grouping import groups_of
from calmonitor.monitoring.input_watch.changes import Change, WatchedEpoch, inputs_of
from calmonitor.monitoring.input_watch.checks import MOST_AT_ONCE, make_request, next_request
from calmonitor.monitoring.table_rows import segments_of
from calmonitor.reports import input_changes as say
from calmonitor.reports.periods import DAY, day_of
from calmonitor.state import (
    days,
    epochs,
    input_changes,
    input_watches,
    outbox,
    predictions,
    recalibrations,
    requests,
    reviews,
)
from calmonitor.state.documents import Gallery, Payload, StoredRecalibration, WatchedInputs
from calmonitor.state.input_changes import Seen
from calmonitor.state.rows import EpochRow, WatchedPrediction
from calmonitor.stats.future_dates import credible_times
from calmonitor.stats.groups import draw_from_groups
from calmonitor.stats.input_watch.check import Check
from calmonitor.stats.input_watch.stream import BLOCK_ROWS
from calmonitor.stats.input_watch.watch import Arrived, InputWatch

_ROWS_AT_ONCE, _SCORES_AT_ONCE = 20_000, 2_000_000
_ROWS_TO_START_FROM = 10_000


def watch_inputs(monitor: MonitorContext) -> None:
    """It waits for a block's worth of rows, or for labels, so that most small passes read nothing."""
    settings, now, request = monitor.settings, monitor.now(), None
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        assert epoch
        seen = epoch.progress.inputs = epoch.progress.inputs or _of_running_epoch(connection, epoch)
        has_rows, state_before = epoch.scored - seen.scored >= BLOCK_ROWS, seen.state
        if not ((state_before == "changed" and _has_answers(connection, epoch, seen)) or has_rows):
            return
        stored, watch = recalibrations.of_epoch(connection, epoch), input_watches.of_epoch(connection, epoch)
        if has_rows:
            _take_new_rows(connection, epoch, stored, watch, seen, now)
        of = WatchedEpoch(connection, epoch, stored, watch, seen, settings.threshold)
        review, are_suspect = (
            reviews.open_review(connection, monitor.id),
            epoch.observations and epoch.observations.labels_are_suspect,
        )
        changes, history = _unsettled_changes(of, may_settle=not (review or are_suspect))
        is_news = watch.take_news()
        if changes:
            history += _describe(changes, watch.apart[MOST_AT_ONCE:], seen)
        elif watch.whole.was_compared and seen.state != "harmless":
            seen.state, seen.summary, seen.gallery = "steady", say.STEADY, None
        if changes and (budget := settings.labelling.on_change):
            check = seen.check = Check() if is_news or not seen.check else seen.check
            if not (review and review.findings and review.findings.diagnosis.firm):
                request = next_request(monitor, changes, check, now)
            if not review:
                labels, is_sure = (
                    epoch.charted + 1 - (check.first_step or epoch.charted + 1),
                    any(c.found.is_sure for c in changes),
                )
                seen.summary += f" {say.check_sentence(check, budget, labels, is_sure=is_sure)}"
    seen.charted = epoch.charted
    with monitor.commit() as connection:
        input_watches.save(connection, epoch.id, watch)
        input_changes.record(connection, epoch.id, history, watch.apart)
        if history:
            days.publish_again(connection, epoch.id, day_of(min(each.began_at for each in history)))
        epochs.set_progress(connection, epoch.id, epoch.progress)
        outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)
        if request:
            make_request(monitor, connection, of, request, now)
        if review and seen.state != state_before:
            outbox.add(connection, monitor.id, "diagnose", review.id, now)
        if is_news and (settings.watch_inputs or settings.labelling.on_change) and settings.notify:
            body = seen.summary if review or seen.check else f"{seen.summary} {say.UNSETTLED}"
            message = Payload(title=f"calmonitor: {monitor.name}'s inputs have changed", body=body)
            outbox.add(connection, monitor.id, "notify", f"inputs {seen.next_id}", now, message)


def _has_answers(connection: sa.Connection, epoch: EpochRow, seen: WatchedInputs) -> bool:
    """Whether labels have been charted, or a check's requests closed, since it last looked. It notes the latter."""
    if not (check := seen.check):
        return epoch.charted > seen.charted
    waited, check.waiting = check.waiting, requests.count_uncharted(connection, epoch.id, check.at)
    return epoch.charted > seen.charted or check.waiting != waited


def _unsettled_changes(of: WatchedEpoch, *, may_settle: bool) -> tuple[list[Change], list[Seen]]:
    """The newest few, and those that labels show to be harmless. These are taken as normal, segments' first."""
    tried: dict[str | None, Change] = {}
    harmless = []
    while may_settle and of.epoch.charted and (untried := [name for name in of.watch.apart if name not in tried]):
        change = tried[untried[0]] = Change(of, untried[0])
        if summary := change.why_harmless():
            of.seen.state, of.seen.summary, of.seen.gallery = "harmless", summary, None
            harmless.append(Seen(change.segment, *change.span, summary, "harmless"))
            of.watch.accept(change.segment)
    return [tried.get(name) or Change(of, name) for name in of.watch.apart[:MOST_AT_ONCE]], harmless


def _describe(changes: Sequence[Change], others: Sequence[str | None], seen: WatchedInputs) -> list[Seen]:
    sentences, galleries = zip(*(change.description() for change in changes), strict=True)
    seen.state, seen.summary = "changed", " ".join([*chain(*sentences), *say.others_sentence(others)])
    seen.gallery = Gallery([*chain(*(g.unfamiliar for g in galleries))], [*chain(*(g.familiar for g in galleries))])
    return [Seen(each.segment, *each.span, " ".join(own), None) for each, own in zip(changes, sentences, strict=True)]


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
    return [rows[index] for index in draw_from_groups(groups_of(epoch.design.group_by, stored, rows)).tolist()]


def _day(epoch: EpochRow, row: WatchedPrediction, at: float) -> int:
    """A row with no date is of the day it came. On an epoch's first, each batch counts as a day, as a backlog's are."""
    if row.time is None and at < epoch.opened_at + DAY:
        return -(10**9) - row.source_id
    return day_of(at)
