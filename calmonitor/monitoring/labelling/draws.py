"""Picking new predictions for labelling. Each draw is one commit, so a crash changes no pick."""

import math

import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.labelling import daily_budget
from calmonitor.monitoring.labelling.daily_budget import DAY
from calmonitor.state import epochs, monitors, outbox, predictions, recalibrations, requests
from calmonitor.state.rows import EpochRow
from calmonitor.stats.picking import Picker, mix_for

NOT_PICKED = "not picked for labelling"
ROWS_A_DRAW, _MOST_SCORES_A_DRAW = 10_000, 2_000_000  # These bound the memory and the length of a commit.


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
    unfamiliar = stored.unfamiliar(predictions.novelty_of(rows)) if stored.strata else None
    mix = mix_for(stored.accuracy(0.5), unfamiliar is not None)
    draw = progress.picker.draw(stored.apply(predictions.scores_of(rows)), unfamiliar, share, most, mix)
    requests.record_draw(connection, [row.id for row in rows], draw, now)
    epochs.set_progress(connection, epoch.id, progress)
    monitors.add_skipped(connection, monitor.id, {NOT_PICKED: draw.reasons.count(None)})
    if budget:
        left = daily_budget.after_draw(budget, len(rows), draw.chances.sum())
        monitors.set_daily_budget(connection, monitor.id, left)
    outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)
    return True
