"""Deciding a review. Decisions are taken under the monitor's lock, so of two at once the second finds the first."""

import getpass

import numpy as np
import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.monitoring import outbox_delivery
from calmonitor.monitoring.charting.update import restart_charts
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.epochs import begin_epoch, close_review
from calmonitor.monitoring.recalibration.fit import keep
from calmonitor.monitoring.recalibration.reference_data import Labelled
from calmonitor.monitoring.recalibration.stored import StoredRecalibration, basis_of
from calmonitor.monitoring.reviews.training_rows import LEAST_ROWS, rows_since_change, shortfall, split_for_retraining
from calmonitor.reports.wording import format_time
from calmonitor.state import epochs, lease, outbox, predictions, reviews
from calmonitor.state.sql import Record
from calmonitor.stats.diagnosis.decision import Decision

AUTOMATIC = "calmonitor"
# A retraining that nothing has picked up by then no longer stands in the way of another decision.
_REQUEST_SECONDS = 3600


def resolve(
    monitor: MonitorContext, review_id: int, decision: Decision, by: str | None = None, reason: str | None = None
) -> None:
    deciders = {"dismiss": _dismiss, "recalibrate": _recalibrate, "retrain": _request_retraining}
    if decision not in deciders:
        raise InputError(f"{decision!r} is not a decision. Choose one of {', '.join(deciders)}.")
    with monitor.locked():
        if decision != "dismiss":
            # They start from the change point, which a crash may have left uncomputed.
            outbox_delivery.review(monitor)
        _fail_abandoned_retraining(monitor)
        with monitor.commit() as connection:
            review = undecided(monitor, connection, review_id)
            reviews.add_decision(connection, review.id, decision, by or login_name(), reason, monitor.now())
            deciders[decision](monitor, connection, review)


def tend_retraining(monitor: MonitorContext) -> None:
    """With `on_signal: retrain`, ask for one retraining a review, as soon as there are rows enough."""
    _fail_abandoned_retraining(monitor)
    if monitor.settings.on_signal != "retrain":
        return
    with monitor.read() as connection:
        review = reviews.open_review(connection, monitor.id)
        if review is None or review.findings is None or reviews.latest_retraining(connection, review.id):
            return
    if review.findings["diagnosis"]["recommendation"] == "dismiss":
        return
    try:
        resolve(monitor, review.id, "retrain", AUTOMATIC, "`on_signal` is retrain.")
    except InputError as error:
        monitor.listener.say(f"{monitor.name}: retraining waits. {error}")


def undecided(monitor: MonitorContext, connection: sa.Connection, review_id: int) -> Record:
    review = reviews.get(connection, review_id)
    if review is None or review.monitor_id != monitor.id:
        raise InputError(f"{monitor.name} has no review {review_id}. `calmonitor review list` shows those there are.")
    retraining = reviews.latest_retraining(connection, review_id)
    under_way = retraining is not None and retraining.state in ("requested", "running")
    if review.closed_at is not None or under_way:
        last = reviews.decisions_on(connection, review_id)[-1]
        raise InputError(
            f"Review {review_id} was already decided: {last.decision}, by {last.decided_by} at "
            f"{format_time(last.at)}. "
            + ("Wait for the retraining to end." if review.closed_at is None else "Nothing was changed.")
        )
    return review


def login_name() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError):
        # Containers often run under a user id that has no name.
        return "unknown"


def _dismiss(monitor: MonitorContext, connection: sa.Connection, review: Record) -> None:
    restart_charts(connection, epochs.get(connection, review.epoch_id))
    close_review(monitor, connection, review)


def _recalibrate(monitor: MonitorContext, connection: sa.Connection, review: Record) -> None:
    """The new epoch starts empty, so the rows fitted on are not charted again."""
    model = _unchanged_recalibration(monitor, connection, review).model
    rows = rows_since_change(connection, review)
    outcomes = np.array([row.latest_outcome for row in rows], dtype=np.int64)
    if lacking := shortfall(outcomes, LEAST_ROWS, multiclass=monitor.settings.multiclass):
        raise InputError(
            f"Too little has been labelled since the change to recalibrate: {lacking} The review stays open."
        )
    data = Labelled(predictions.scores_of(rows), outcomes, [row.extras for row in rows])
    stored = StoredRecalibration.make(monitor.settings, model, data, origin=f"review {review.id}", now=monitor.now())
    for warning in stored.warnings:
        monitor.listener.warn(f"{monitor.name}: {warning}")
    close_review(monitor, connection, review)
    begin_epoch(monitor, connection, keep(monitor, connection, stored), f"recalibrated after review {review.id}")


def _request_retraining(monitor: MonitorContext, connection: sa.Connection, review: Record) -> None:
    if not monitor.settings.can_retrain:
        raise InputError(
            f"{monitor.name} has no `model` to fine-tune. Set `retrain.trainer` or `retrain.deployment` to your own. "
            f"Or retrain elsewhere, and then run `calmonitor review promote {monitor.name}`."
        )
    _unchanged_recalibration(monitor, connection, review)
    # Refuses now, rather than in a flow run later, if the rows are too few.
    split_for_retraining(monitor, connection, review)
    retraining = reviews.add_retraining(connection, review.id, monitor.now())
    outbox.add(connection, monitor.id, "retrain", retraining.uid, monitor.now(), review=review.id)
    outbox.add(connection, monitor.id, "publish_review", review.id, monitor.now())


def _unchanged_recalibration(monitor: MonitorContext, connection: sa.Connection, review: Record) -> StoredRecalibration:
    stored = StoredRecalibration.of_epoch(connection, epochs.get(connection, review.epoch_id))
    if stored.document["basis"] != basis_of(monitor.settings, stored.model):
        raise InputError(
            f"The settings that give {monitor.name}'s scores their meaning have changed since this review opened. "
            "Change them back, or run a pass to start a new epoch."
        )
    return stored


def _fail_abandoned_retraining(monitor: MonitorContext) -> None:
    with monitor.read() as connection:
        review = reviews.open_review(connection, monitor.id)
        retraining = review and reviews.latest_retraining(connection, review.id)
        if not retraining or lease.holder(connection, monitor.id, "retrain"):
            return
    if retraining.state == "running":
        error = "Its process ended before it had finished."
    elif retraining.state == "requested" and monitor.now() - retraining.requested_at > _REQUEST_SECONDS:
        error = "No Prefect worker started it within an hour."
    else:
        return
    with monitor.commit() as connection:
        end_retraining(monitor, connection, retraining, state="failed", error=error)


def end_retraining(monitor: MonitorContext, connection: sa.Connection, retraining: Record, **outcome: object) -> None:
    reviews.update_retraining(connection, retraining.id, **outcome)
    outbox.cancel(connection, monitor.id, "retrain", retraining.uid)
    outbox.add(connection, monitor.id, "publish_review", retraining.review_id, monitor.now())
