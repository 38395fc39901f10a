"""Bringing the served fit up to date with the labels that a pass has charted."""

from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from calmonitor.monitoring.charting.update import restart_charts
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.served_model import offer_adjustment
from calmonitor.state import adjustments, epochs, outbox, predictions, recalibrations, reviews
from calmonitor.state.documents import Adaptation, StoredRecalibration
from calmonitor.state.rows import ChartedPrediction, EpochRow
from calmonitor.stats.forecaster.cost import Cost, follower_of
from calmonitor.stats.log_odds import Floats, Integers, log_loss_terms
from calmonitor.stats.recalibration.adjustment import no_adjustment, plain_scores

_SCORES_READ_AT_ONCE, _ROWS_READ_AT_ONCE = 2_000_000, 20_000
# When `adapt` is switched on in a running epoch, it starts from this many of the latest rows.
_ROWS_TO_START_FROM = 5000


def adapt(monitor: MonitorContext) -> None:
    """Learn from the newly charted rows, unless they are in doubt, and serve the result. One commit holds it all."""
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        assert epoch
        if not monitor.settings.adapt and not epoch.progress.adaptation:
            return
        stored = recalibrations.of_epoch(connection, epoch)
        adjustment = _learn(monitor, connection, epoch, stored) if monitor.settings.adapt else None
    with monitor.commit() as connection:
        if not monitor.settings.adapt:
            adjustment = no_adjustment(epoch.design.charts.scores_a_row)
        if adjustment is not None:
            adjustments.add(connection, epoch.id, adjustment, monitor.now())
            outbox.add(connection, monitor.id, "publish_epoch", epoch.id, monitor.now())
        offer_adjustment(monitor, connection, epoch)
        if not monitor.settings.adapt:
            _stop(monitor, connection, epoch)
        epochs.set_progress(connection, epoch.id, epoch.progress)


def _learn(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, stored: StoredRecalibration
) -> Floats | None:
    """Update the epoch's `Adaptation`, in memory. Returns the adjustment to serve, or None to keep the one in force."""
    width = epoch.design.charts.scores_a_row
    adaptation = epoch.progress.adaptation = epoch.progress.adaptation or Adaptation(
        follower_of(width, stored.fit), learned_through=_start(epoch)
    )
    first, adaptation.learned_through = adaptation.learned_through + 1, epoch.charted
    adaptation.paused_for = _reason_to_pause(monitor, connection, epoch, stored)
    if adaptation.paused_for:
        return _go_back(monitor, connection, epoch, adaptation)
    page = min(_ROWS_READ_AT_ONCE, _SCORES_READ_AT_ONCE // width)
    for start in range(first, epoch.charted + 1, page):
        # A backfill is of another time.
        rows = [row for row in predictions.charted(connection, epoch.id, start, start + page - 1) if not row.backfilled]
        if rows:
            scores, outcomes = stored.apply(predictions.scores_of(rows)), predictions.latest_outcomes_of(rows)
            weights = np.ones(len(rows)) if (picked := predictions.weights_of(rows)) is None else picked
            adaptation.saved += _saved(connection, epoch, rows, plain_scores(scores), outcomes, weights)
            adaptation.follower.learn(scores, outcomes, weights)
    if not adaptation.follower.rows:
        return None
    adaptation.follower.issue()
    return adaptation.follower.adjustment


def _go_back(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, adaptation: Adaptation
) -> Floats | None:
    """Unlearn the rows between an open review's change and its signal. Returns the adjustment from before, once."""
    review = reviews.open_review(connection, monitor.id)
    if not (review and review.findings) or review.epoch_id != epoch.id or adaptation.gone_back_for == review.id:
        return None
    adaptation.gone_back_for, step = review.id, review.findings.change.step
    labelled = [row.labelled_at or row.arrived_at for row in predictions.charted(connection, epoch.id, step, step)]
    latest = adjustments.in_force(connection, epoch.id)
    if not (labelled and latest) or latest.at < labelled[0]:
        return None
    before = adjustments.in_force(connection, epoch.id, np.nextafter(labelled[0], 0))
    adjustment = before.adjustment if before else no_adjustment(epoch.design.charts.scores_a_row)
    adaptation.follower.go_back_to(adjustment)
    return adjustment


def _start(epoch: EpochRow) -> int:
    """The last step not to learn from. Those before a restart were put aside by whoever dismissed their signal."""
    return max(epoch.charted - _ROWS_TO_START_FROM, *epoch.progress.restarts, 0)


def _reason_to_pause(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, stored: StoredRecalibration
) -> str | None:
    """A clause on why the new rows must not be learned from, if there is a reason."""
    if stored.fault == "reversed":
        return "the fit reverses the model's order"
    seen, held = epoch.observations, epoch.progress.held_signal
    if epoch.progress.seems_sorted or (seen and seen.labels_are_suspect) or (held and held.doubts_labels):
        return "the labels are suspect"
    review = reviews.open_review(connection, monitor.id)
    if review is None or review.epoch_id != epoch.id:
        return None
    if review.findings is None:
        return f"review {review.id} has no findings yet"
    if review.findings.diagnosis.data_faults or review.findings.diagnosis.doubts_labels:
        return f"review {review.id} doubts the data"
    if review.findings.diagnosis.recommendation == "retrain" or reviews.latest_retraining(connection, review.id):
        return f"review {review.id} calls for retraining"
    return None


def _saved(
    connection: sa.Connection,
    epoch: EpochRow,
    rows: Sequence[ChartedPrediction],
    scores: Floats,
    outcomes: Integers,
    weights: Floats,
) -> Cost:
    """What adapting saved on these rows, each under the adjustment that was in force just before it arrived."""
    served = adjustments.as_served(connection, epoch.id, scores, np.array([row.arrived_at for row in rows]))
    fixed, adapted = (log_loss_terms(each, outcomes) for each in (scores, scores if served is None else served))
    return Cost(len(rows), float(weights @ fixed), float(weights @ (fixed - adapted)))


def _stop(monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow) -> None:
    """`adapt` was switched off. The charts go back to the epoch's own fit now, or when an open review is dismissed."""
    progress = epoch.progress
    progress.adaptation = None
    if progress.cost:
        progress.cost.restart()
    if progress.charted_adjustment and not reviews.open_review(connection, monitor.id):
        restart_charts(connection, epoch)
