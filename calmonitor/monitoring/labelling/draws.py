"""Picking new predictions for labelling. Each draw is one commit, so a crash changes no pick."""

import math
from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from calmonitor.inputs.ordering import group_numbers
from calmonitor.monitoring import daily_figures
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.grouping import groups_of
from calmonitor.monitoring.labelling import daily_budget
from calmonitor.monitoring.labelling.daily_budget import DAY
from calmonitor.state import epochs, input_watches, monitors, outbox, predictions, recalibrations, requests
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.requests import NOT_PICKED, ROWS_A_DRAW
from calmonitor.state.rows import EpochRow, PredictionContent, PredictionRow, WatchedPrediction
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.input_watch.check import MOST_ROWS
from calmonitor.stats.picking import MIX, MIX_BESIDE_CHECKS, Draw, Picker, Reason, mix_for

_MOST_SCORES_A_DRAW = 2_000_000  # It bounds the memory.


def pick_for_labelling(monitor: MonitorContext) -> None:
    """Decide, within the labelling budget, which new predictions to request labels for."""
    now, more = monitor.now(), monitor.settings.labelling.has_budget
    while more:
        with monitor.commit() as connection:
            epoch = epochs.current(connection, monitor.id)
            assert epoch
            more = _draw(monitor, connection, epoch, now)


def _draw(monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, now: float) -> bool:
    """Request labels for a sample of the oldest undecided predictions. False if there are none, or no budget yet."""
    labelling, limit = monitor.settings.labelling, _MOST_SCORES_A_DRAW // epoch.design.charts.scores_a_row
    if labelling.is_on_change_alone:
        monitors.add_skipped(connection, monitor.id, {NOT_PICKED: requests.leave_out_undrawn(connection, epoch.id)})
        return False
    rows = requests.undrawn(connection, epoch.id, min(ROWS_A_DRAW, limit))
    if not rows:
        return False
    share, most, budget = labelling.share or 0, math.inf, None
    if labelling.per_day:
        budget = daily_budget.accrued(
            monitors.get(connection, monitor.id).daily_budget,
            now,
            labelling.per_day,
            requests.count_made(connection, monitor.id, now - now % DAY),
            requests.count_undrawn(connection, epoch.id),
        )
        monitors.set_daily_budget(connection, monitor.id, budget)
        share, most = daily_budget.allowed(budget, labelling.per_day)
    if not share:
        return False
    stored, progress = recalibrations.of_epoch(connection, epoch), epoch.progress
    progress.picker = progress.picker or Picker.start(monitor.settings.seed)
    candidates, draw = rows, Draw(np.empty(0), [])
    if epoch.design.group_by:
        candidates = _one_of_each_new_group(connection, epoch, stored, rows)
        share = progress.picker.share_of_groups(len(candidates), earned=share * len(rows))
    if candidates:
        unfamiliar = stored.unfamiliar(predictions.novelty_of(candidates)) if stored.strata else None
        mix = mix_for(
            stored.accuracy(0.5), unfamiliar is not None, MIX_BESIDE_CHECKS if epoch.design.checks_changes else MIX
        )
        draw = progress.picker.draw(stored.apply(predictions.scores_of(candidates)), unfamiliar, share, most, mix)
    requests.record_draw(connection, [row.id for row in candidates], draw, now)
    epochs.set_progress(connection, epoch.id, progress)
    monitors.add_skipped(connection, monitor.id, {NOT_PICKED: len(rows) - sum(map(bool, draw.reasons))})
    if budget:
        left = daily_budget.after_draw(budget, len(rows), draw.chances.sum())
        monitors.set_daily_budget(connection, monitor.id, left)
    outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)
    return True


def request_at_random(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, first: PredictionRow, labels: int
) -> int:
    """Request so many more `labels` for a review, among the latest rows from the `first` on. Returns how many."""
    latest = input_watches.latest(connection, epoch.id, range(first.id, predictions.next_id(connection)), MOST_ROWS)
    # Of a group's rows, only the one that stands for it has a chance.
    drawn = [row for row in latest if row.pick_chance or (row.pick_chance == 0 and not epoch.design.group_by)]
    rows = [row for row in drawn if not row.backfilled and (row.time is None or row.timestamp >= first.timestamp)]
    if not (free := [index for index, row in enumerate(rows) if row.pick_reason is None]):
        return 0
    random = np.random.default_rng([monitor.settings.seed, epoch.scored, len(free)])
    picked = set(random.permutation(free)[:labels].tolist())
    reasons: list[Reason | None] = ["review" if index in picked else None for index in range(len(rows))]
    draw = Draw(np.full(len(rows), len(picked) / len(free)), reasons)
    record_later_draw(monitor, connection, epoch, rows, draw, monitor.now())
    return len(picked)


def record_later_draw(
    monitor: MonitorContext,
    connection: sa.Connection,
    epoch: EpochRow,
    rows: Sequence[WatchedPrediction],
    draw: Draw,
    now: float,
) -> None:
    """Of rows that may have been drawn from before. Those that are charted already then weigh less."""
    before = predictions.by_id(connection, [row.id for row in rows if row.outcome is not None])
    monitors.add_skipped(connection, monitor.id, {NOT_PICKED: requests.record_later_draw(connection, rows, draw, now)})
    after = predictions.by_id(connection, list(before))
    daily_figures.recount(monitor, connection, [(before[each], after[each]) for each in before])
    outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)


def _one_of_each_new_group(
    connection: sa.Connection, epoch: EpochRow, stored: StoredRecalibration, rows: list[PredictionContent]
) -> list[PredictionContent]:
    """The `rows` that may be picked: one at random of each group that no draw has met. The others are left out.

    So a group has one chance however many rows it has, and the weighted figures count it once, as the charts do.
    """
    assert epoch.design.group_by
    whole = predictions.by_id(connection, [row.id for row in rows])
    groups = groups_of(epoch.design.group_by, stored, [whole[row.id] for row in rows])
    # Rows with no group would only crowd out the groups that are remembered.
    grouped = np.flatnonzero(groups != group_numbers([None] * len(rows), [row.key for row in rows]))
    charts = ChartSet.from_bytes(epochs.chart_state(connection, epoch.id))
    # The charts remember the groups for us. The numbers are inverted, or a picked group would seem charted already.
    drawn = charts.draw_from_groups(~groups[grouped])
    passed_over = {rows[index].id for index in np.delete(grouped, drawn).tolist()}
    candidates, progress = [row for row in rows if row.id not in passed_over], epoch.progress
    progress.rows_since_new_group = 0 if candidates else progress.rows_since_new_group + len(rows)
    epochs.save_charts(connection, epoch.id, charts.to_bytes(), progress, epoch.charted)
    requests.pass_over(connection, list(passed_over))
    return candidates
