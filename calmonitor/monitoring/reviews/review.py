"""Reviews as people and programs read them."""

from dataclasses import asdict, dataclass
from typing import Any

import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.status import iso_time
from calmonitor.monitoring.reviews.diagnose import chart_name, verdict
from calmonitor.monitoring.reviews.training_rows import LEAST_ROWS, LEAST_TO_RETRAIN
from calmonitor.reports import wording
from calmonitor.reports.data import Action
from calmonitor.state import epochs, reviews
from calmonitor.state.sql import Record
from calmonitor.stats.diagnosis.diagnose import Diagnosis


@dataclass(frozen=True)
class Review:
    """A signal, what was found about it, and what was decided. docs/commands.md lists the fields."""

    id: int
    monitor: str
    epoch: int
    open: bool
    opened_at: str | None
    chart: str
    step: int
    verdict: str
    change_step: int | None
    change_time: str | None
    recommendation: str | None
    findings: list[str]
    decisions: list[dict[str, Any]]
    retraining: dict[str, Any] | None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def list_reviews(monitor: MonitorContext) -> list[Review]:
    with monitor.read() as connection:
        return [view(monitor, connection, review) for review in reviews.of_monitor(connection, monitor.id)]


def get_review(monitor: MonitorContext, review_id: int) -> Review:
    with monitor.read() as connection:
        return view(monitor, connection, reviews.get(connection, review_id))


def view(monitor: MonitorContext, connection: sa.Connection, review: Record) -> Review:
    found = review.findings
    diagnosis = Diagnosis.from_dict(found["diagnosis"]) if found else None
    retraining = reviews.latest_retraining(connection, review.id)
    return Review(
        id=review.id,
        monitor=monitor.name,
        epoch=epochs.get(connection, review.epoch_id).number,
        open=review.closed_at is None,
        opened_at=iso_time(review.opened_at),
        chart=chart_name(review),
        step=review.step,
        verdict=verdict(review),
        change_step=found and found["change"]["step"],
        change_time=found and iso_time(found["changed_at"]),
        recommendation=diagnosis.recommendation if diagnosis else None,
        findings=wording.findings(diagnosis) if diagnosis else [],
        decisions=[
            {"decision": each.decision, "by": each.decided_by, "at": iso_time(each.at), "reason": each.reason}
            for each in reviews.decisions_on(connection, review.id)
        ],
        retraining=retraining
        and {
            "state": retraining.state,
            "error": retraining.error,
            "challenger_version": retraining.challenger_version and int(retraining.challenger_version),
            "comparison": retraining.comparison,
        },
    )


def history_of(review: Review) -> list[str]:
    """What has been decided and done, a sentence each."""
    sentences = [
        f"Decision: {each['decision']}, by {each['by']} at {each['at']}."
        + (f" Reason: {each['reason']}" if each["reason"] else "")
        for each in review.decisions
    ]
    if retraining := review.retraining:
        if retraining["comparison"]:
            sentences.append(retraining["comparison"]["summary"])
        elif retraining["error"]:
            sentences.append(f"Retraining failed: {retraining['error']}")
        else:
            sentences.append(f"Retraining is {retraining['state']}.")
    return sentences


def actions_for(monitor: MonitorContext, review: Review) -> list[Action]:
    if not review.open:
        return []
    purposes = {
        "retrain": "Train a challenger on the labelled data",
        "recalibrate": "Fit a new recalibration on the data since the change",
        "dismiss": "Restart the charts, and change nothing",
    }
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
    rows = epoch.charted - review.change_step + 1 if epoch and review.change_step else 0
    for name, needed in (("recalibrate", LEAST_ROWS), ("retrain", LEAST_TO_RETRAIN if monitor.settings.model else 0)):
        if rows < needed:
            purposes[name] += f", once {needed - rows:,} more rows are labelled"
    if not monitor.settings.can_retrain:
        del purposes["retrain"]
    actions = [
        Action(purpose, f"calmonitor review resolve {review.id} {name}", name) for name, purpose in purposes.items()
    ]
    actions.sort(key=lambda action: action.decision != review.recommendation)
    promote = f"calmonitor review promote {monitor.name}"
    if not monitor.settings.model:
        return [*actions, Action("Start a new epoch, once a new model is making the predictions", promote)]
    if review.retraining and review.retraining["state"] == "finished":
        return [Action("Make the challenger the champion", promote), *(Action(a.purpose, a.command) for a in actions)]
    return actions
