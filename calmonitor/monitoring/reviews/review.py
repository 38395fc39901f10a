"""Reviews as people and programs read them."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Required, TypedDict, cast

import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.reviews.training_rows import (
    LEAST_ROWS,
    LEAST_TO_RETRAIN,
    labels_for_one,
    labels_lacking,
    rows_since_change,
    weighable,
)
from calmonitor.reports.data import Action
from calmonitor.reports.findings import name_of_signal, sentences
from calmonitor.reports.input_changes import CHECK_FIRST
from calmonitor.reports.wording import iso_time
from calmonitor.state import epochs, recalibrations, reviews
from calmonitor.state.rows import RecordedDecision, RetrainingRow, RetrainingState, ReviewRow
from calmonitor.stats.challenge import Contender
from calmonitor.stats.charts.segments import chart_name
from calmonitor.stats.diagnosis.decision import Decision


class DecisionMade(TypedDict):
    decision: RecordedDecision
    by: str
    at: str
    reason: str | None


class RetrainingResult(TypedDict, total=False):
    """A monitor with no `model` has only the summary. Each model has `log_loss`, `brier` and `accuracy`."""

    summary: Required[str]
    rows: int
    champion: dict[str, float]
    recalibrated_champion: dict[str, float]
    challenger: dict[str, float]
    gain: float
    gain_interval: list[float]
    better: bool
    gain_over_recalibrated_interval: list[float]
    preferred: Contender


class Retraining(TypedDict):
    state: RetrainingState
    error: str | None
    challenger_version: int | None
    comparison: RetrainingResult | None


@dataclass(frozen=True)
class Review:
    """A signal, what was found about it, and what was decided. docs/reference/commands.md lists the fields."""

    id: int
    monitor: str
    epoch: int
    open: bool
    opened_at: str
    chart: str
    step: int
    verdict: str
    change_step: int | None
    change_time: str | None
    recommendation: Decision | None
    findings: list[str]
    decisions: list[DecisionMade]
    retraining: Retraining | None
    firm: bool = False
    expected_gain: float | None = None
    labels_needed: int | None = None

    def to_dict(self) -> dict[str, Any]:
        """As `calmonitor review show --json` gives it."""
        return asdict(self)


def list_reviews(monitor: MonitorContext) -> list[Review]:
    with monitor.read() as connection:
        return [view(monitor, connection, review) for review in reviews.of_monitor(connection, monitor.id)]


def get_review(monitor: MonitorContext, review_id: int) -> Review:
    with monitor.read() as connection:
        return view(monitor, connection, reviews.get(connection, review_id))


def view(monitor: MonitorContext, connection: sa.Connection, review: ReviewRow) -> Review:
    found, retraining = review.findings, reviews.latest_retraining(connection, review.id)
    return Review(
        id=review.id,
        monitor=monitor.name,
        epoch=epochs.get(connection, review.epoch_id).number,
        open=review.closed_at is None,
        opened_at=iso_time(review.opened_at),
        chart=chart_name(review.chart, review.segment),
        step=review.step,
        verdict=verdict(review),
        change_step=found.change.step if found else None,
        change_time=iso_time(found.changed_at) if found else None,
        recommendation=found.diagnosis.recommendation if found else None,
        findings=_findings(connection, review),
        decisions=[
            DecisionMade(decision=each.decision, by=each.decided_by, at=iso_time(each.at), reason=each.reason)
            for each in reviews.decisions_on(connection, review.id)
        ],
        retraining=_retraining(retraining) if retraining else None,
        firm=bool(found and found.diagnosis.firm),
        expected_gain=found.diagnosis.expected_gain if found else None,
        labels_needed=found.diagnosis.labels_needed if found and review.closed_at is None else None,
    )


def verdict(review: ReviewRow) -> str:
    if review.findings:
        return review.findings.headline
    signal = name_of_signal(chart_name(review.chart, review.segment))
    return f"{signal.capitalize()[0]}{signal[1:]} signalled at step {review.step:,}."


def brief_findings(monitor: MonitorContext, review_id: int) -> list[str]:
    with monitor.read() as connection:
        return _findings(connection, reviews.get(connection, review_id), brief=True)


def changed_inputs(connection: sa.Connection, review: ReviewRow) -> list[str]:
    """A sentence for an open review, if the inputs have changed too. No refit or new model mends a dead camera."""
    epoch = epochs.get(connection, review.epoch_id)
    seen = epoch.progress.inputs if review.closed_at is None and epoch.closed_at is None else None
    return [f"{CHECK_FIRST} {seen.summary}"] if seen and seen.state == "changed" else []


def _findings(connection: sa.Connection, review: ReviewRow, *, brief: bool = False) -> list[str]:
    found = sentences(review.findings.diagnosis, brief=brief) if review.findings else []
    return found and [found[0], *changed_inputs(connection, review), *found[1:]]


def history_of(review: Review) -> list[str]:
    """What has been decided and done, a sentence each."""
    lines = [
        f"Decision: {each['decision']}, by {each['by']} at {each['at']}."
        + (f" Reason: {each['reason']}" if each["reason"] else "")
        for each in review.decisions
    ]
    if retraining := review.retraining:
        if comparison := retraining["comparison"]:
            lines.append(comparison["summary"])
        elif retraining["error"]:
            lines.append(f"Retraining failed: {retraining['error']}")
        else:
            lines.append(f"Retraining is {retraining['state']}.")
    return lines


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
        can_be_tuned = epoch is None or recalibrations.of_epoch(connection, epoch).can_be_tuned
        row, picked = reviews.get(connection, review.id), None
        can_be_tuned &= not (row.findings and row.findings.diagnosis.outside)
        if epoch and epoch.design.picks and review.change_step:
            picked = weighable(epoch, rows_since_change(connection, row))
    if epoch and epoch.number != review.epoch:
        return [Action("Close this review", f"calmonitor review resolve {review.id} dismiss", "dismiss")]
    rows = epoch.charted - review.change_step + 1 if epoch and review.change_step else 0
    rows, scale = (rows, 1.0) if picked is None else (len(picked), labels_for_one(picked))
    seen = epoch and epoch.progress.inputs
    for name, least in (("recalibrate", LEAST_ROWS), ("retrain", LEAST_TO_RETRAIN if monitor.settings.model else 0)):
        if rows < (needed := math.ceil(scale * least)):
            if seen and seen.check and seen.state == "changed":
                purposes[name] += f". Run now, it requests the {labels_lacking(picked or (), least):,} labels it lacks"
            else:
                purposes[name] += f", once {needed - rows:,} more rows are labelled"
        elif not review.firm:
            purposes[name] += ", best once the advice is firm"
    if not (monitor.settings.retrain.has_trainer or (monitor.settings.model and can_be_tuned)):
        del purposes["retrain"]
    actions = [
        Action(purpose, f"calmonitor review resolve {review.id} {name}", name) for name, purpose in purposes.items()
    ]
    actions.sort(key=lambda action: action.decision != review.recommendation)
    promote = f"calmonitor review promote {monitor.name}"
    if (
        row.findings
        and row.findings.diagnosis.outside
        and "retrain" not in purposes
        and review.recommendation == "retrain"
    ):
        export = Action(
            "List the labelled rows, to train a model that has the new class",
            f"calmonitor export {monitor.name}",
            "retrain",
        )
        actions = [export, *actions]
    if not monitor.settings.model:
        return [*actions, Action("Start a new epoch, once a new model is making the predictions", promote)]
    if review.retraining and review.retraining["state"] == "finished":
        version, comparison = review.retraining["challenger_version"], review.retraining["comparison"]
        take = Action(f"Make the challenger, version {version}, the champion", promote)
        if (watched := monitor.settings.model_reference).version:
            challenger = f"models:/{watched.name}/{version}"
            take = Action(f"Set `model` to {challenger}, the challenger, and then", f"calmonitor run {monitor.name}")
        # The comparison now says what comes first. With no decision, a report doesn't sort them by the diagnosis.
        preferred = comparison and comparison.get("preferred", "challenger" if comparison.get("better") else None)
        instead = "dismiss" if preferred == "champion" else "recalibrate"
        first, *rest = (Action(a.purpose, a.command) for a in sorted(actions, key=lambda a: a.decision != instead))
        return [take, first, *rest] if preferred == "challenger" else [first, take, *rest]
    return actions


def _retraining(row: RetrainingRow) -> Retraining:
    return Retraining(
        state=row.state,
        error=row.error,
        challenger_version=int(row.challenger_version) if row.challenger_version else None,
        comparison=cast(RetrainingResult, row.comparison.to_dict()) if row.comparison else None,
    )
