"""A review's life. Every change to a review, its decisions or its retraining is made here.

    signal ─ opened ─ diagnosed, again as rows come in ─┬─ dismiss, recalibrate or promote ─ closed
                                   │                    └─ a new epoch: superseded ───────── closed
                                   └─ retrain: requested ─ running ─ finished or failed, and still open

A monitor has at most one open review. Late labels can open one for an epoch that has ended, which gives way to any of
the current epoch.
"""

import getpass
from collections.abc import Sequence

import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.reviews.diagnose import new_findings
from calmonitor.reports.wording import format_time
from calmonitor.state import epochs, lease, notes, outbox, reviews
from calmonitor.state.documents import Payload, ReviewFindings, TrainerReport
from calmonitor.state.rows import EpochRow, NoteRow, RecordedDecision, RetrainingRow, ReviewRow
from calmonitor.stats.diagnosis.signals import Crossing

AUTOMATIC = "calmonitor"
# A retraining that nothing has picked up by then no longer stands in the way of another decision.
_REQUEST_SECONDS = 3600


def open_on_signal(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, signals: Sequence[Crossing]
) -> int | None:
    """After rows have been charted: the id of the epoch's open review, which the first of `signals` may open."""
    now, review = monitor.now(), reviews.open_review(connection, monitor.id)
    if review is None or review.epoch_id != epoch.id:
        has_ended = epoch.closed_at is not None
        # An ended epoch that had signalled before has had its review.
        if not signals or (has_ended and len(epoch.progress.latched) > len(signals)):
            return None
        if review and has_ended:
            _tell_of_ended_epoch(monitor, connection, epoch, signals[0], review)
            return None
        if review:
            decide(monitor, connection, review, "superseded", AUTOMATIC, "The current epoch has signalled too.")
        review = reviews.add(connection, epoch, signals[0], now)
        outbox.add(connection, monitor.id, "event", review.id, now)
        if monitor.settings.notify:
            outbox.add(connection, monitor.id, "notify", f"review {review.id}", now, Payload(review=review.id))
    # Every row since the change sharpens the diagnosis.
    outbox.add(connection, monitor.id, "diagnose", review.id, now)
    return review.id


def _tell_of_ended_epoch(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, signal: Crossing, review: ReviewRow
) -> None:
    now = monitor.now()
    text = (
        f"Late labels made epoch {epoch.number}, which has ended, signal on {signal.name} at step {signal.step:,}. "
        f"It has no review of its own, as review {review.id} was open. Its run in MLflow has the charts."
    )
    notes.put(connection, monitor.id, NoteRow("ended_epoch", text), now)
    if monitor.settings.notify:
        message = Payload(title=f"calmonitor: {monitor.name} signals in epoch {epoch.number}", body=text)
        outbox.add(connection, monitor.id, "notify", f"epoch {epoch.number}", now, message)


def diagnose(monitor: MonitorContext, review_id: int) -> None:
    """Bring the review's findings up to date, if they aren't."""
    with monitor.read() as connection:
        review = reviews.get(connection, review_id)
    if findings := new_findings(monitor, review):
        with monitor.commit() as connection:
            keep_findings(monitor, connection, review, findings)


def keep_findings(
    monitor: MonitorContext, connection: sa.Connection, review: ReviewRow, findings: ReviewFindings
) -> None:
    reviews.set_findings(connection, review.id, findings)
    publish(monitor, connection, review)


def undecided(monitor: MonitorContext, connection: sa.Connection, review_id: int) -> ReviewRow:
    """The review, if it can be decided now."""
    review = reviews.find(connection, monitor.id, review_id)
    if review is None:
        raise InputError(f"{monitor.name} has no review {review_id}. `calmonitor review list` shows those there are.")
    retraining = reviews.latest_retraining(connection, review_id)
    under_way = retraining is not None and retraining.state in ("requested", "running")
    if review.closed_at is not None or under_way:
        last = reviews.decisions_on(connection, review_id)[-1]
        raise InputError(
            f"Review {review_id} was already decided: {last.decision}, by {last.decided_by} at {format_time(last.at)}. "
            + ("Wait for the retraining to end." if review.closed_at is None else "Nothing was changed.")
        )
    return review


def decide(
    monitor: MonitorContext,
    connection: sa.Connection,
    review: ReviewRow,
    decision: RecordedDecision,
    by: str | None,
    reason: str | None,
) -> None:
    """`retrain` requests a retraining. Every other decision closes the review."""
    now = monitor.now()
    reviews.add_decision(connection, review.id, decision, by or _login_name(), reason or None, now)
    if decision == "retrain":
        retraining = reviews.add_retraining(connection, review.id, now)
        outbox.add(connection, monitor.id, "retrain", retraining.uid, now, Payload(review=review.id))
    else:
        reviews.close(connection, review.id, now)
    publish(monitor, connection, review)


def supersede(monitor: MonitorContext, connection: sa.Connection, cause: str) -> None:
    """An open review closes with the epoch that ends."""
    if review := reviews.open_review(connection, monitor.id):
        decide(monitor, connection, review, "superseded", AUTOMATIC, f"A new epoch began: {cause}.")


def start_retraining(monitor: MonitorContext, review_id: int) -> tuple[ReviewRow, RetrainingRow] | None:
    """Claim the retraining that was requested on this review. None if there is none to carry out."""
    with monitor.locked(), monitor.commit() as connection:
        review = reviews.open_review(connection, monitor.id)
        retraining = reviews.latest_retraining(connection, review_id)
        if retraining:
            outbox.cancel(connection, monitor.id, "retrain", retraining.uid)
        if review is None or review.id != review_id or retraining is None or retraining.state != "requested":
            return None
        reviews.save_retraining(connection, retraining._replace(state="running"))
        return review, retraining


def finish_retraining(
    monitor: MonitorContext,
    connection: sa.Connection,
    retraining: RetrainingRow,
    challenger_version: str | None,
    report: TrainerReport,
) -> None:
    ended = retraining._replace(state="finished", challenger_version=challenger_version, comparison=report)
    _end_retraining(monitor, connection, ended)


def fail_retraining(monitor: MonitorContext, retraining: RetrainingRow, error: str) -> None:
    with monitor.locked(), monitor.commit() as connection:
        _end_retraining(monitor, connection, retraining._replace(state="failed", error=error))


def fail_abandoned_retraining(monitor: MonitorContext) -> None:
    with monitor.read() as connection:
        review = reviews.open_review(connection, monitor.id)
        retraining = reviews.latest_retraining(connection, review.id) if review else None
        if retraining is None or lease.holder(connection, monitor.id, "retrain"):
            return
    if retraining.state == "running":
        fail_retraining(monitor, retraining, "Its process ended before it had finished.")
    elif retraining.state == "requested" and monitor.now() - retraining.requested_at > _REQUEST_SECONDS:
        fail_retraining(monitor, retraining, "No Prefect worker started it within an hour.")


def _end_retraining(monitor: MonitorContext, connection: sa.Connection, retraining: RetrainingRow) -> None:
    reviews.save_retraining(connection, retraining)
    outbox.cancel(connection, monitor.id, "retrain", retraining.uid)
    publish(monitor, connection, reviews.get(connection, retraining.review_id))


def publish(monitor: MonitorContext, connection: sa.Connection, review: ReviewRow) -> None:
    outbox.add(connection, monitor.id, "publish_review", review.id, monitor.now())
    # The current epoch's run shows the monitor's state.
    for epoch in (epochs.get(connection, review.epoch_id), epochs.current(connection, monitor.id)):
        if epoch:
            outbox.add(connection, monitor.id, "publish_epoch", epoch.id, monitor.now())


def _login_name() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError):
        # Containers often run under a user id that has no name.
        return "unknown"
