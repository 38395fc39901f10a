"""Reviews as people and programs read them."""

from dataclasses import asdict, dataclass
from datetime import datetime
from itertools import chain
from typing import Any, Required, TypedDict, cast

import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.reports.findings import name_of_signal, sentences
from calmonitor.reports.input_changes import CHECK_FIRST
from calmonitor.reports.periods import DAY, Period
from calmonitor.reports.wording import format_time, iso_time
from calmonitor.state import days, epochs, history, reviews
from calmonitor.state.rows import RecordedDecision, RetrainingRow, RetrainingState, ReviewRow
from calmonitor.stats.challenge import Challenge, Contender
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
    is_explained = review.findings and review.findings.diagnosis.is_new_mix
    return [f"{CHECK_FIRST} {seen.summary}"] if seen and seen.state == "changed" and not is_explained else []


def _findings(connection: sa.Connection, review: ReviewRow, *, brief: bool = False) -> list[str]:
    found = sentences(review.findings.diagnosis, brief=brief) if review.findings else []
    return found and [found[0], *changed_inputs(connection, review), *found[1:]]


def reviews_during(monitor: MonitorContext, connection: sa.Connection, period: Period) -> list[tuple[ReviewRow, float]]:
    """Those that were open in it, each with the time of the row that signalled.

    A backlog's dates are not the clock's, so one also belongs to the days from its change to its last predictions.
    """
    found, signal_times = [], history.first_signal_times(connection, monitor.id)
    spans = days.spans(connection, monitor.id)
    for review in reviews.of_monitor(connection, monitor.id):
        began_at = last_at = signalled_at = signal_times.get(review.id, review.opened_at)
        if review.findings:
            began_at = min(review.findings.changed_at, signalled_at)
            last_at = history.time_reached(connection, review.epoch_id, review.findings.through_step) or last_at
        # One that is open, or that closed with its epoch, has seen all of the epoch's predictions.
        is_dismissed = review.closed_at and reviews.decisions_on(connection, review.id)[-1].decision == "dismiss"
        if review.epoch_id in spans and not is_dismissed:
            last_at = spans[review.epoch_id][1] * DAY
        was_open = period.overlaps(review.opened_at, review.closed_at or monitor.now())
        if was_open or period.overlaps(began_at, max(last_at, signalled_at)):
            found.append((review, signalled_at))
    return found


def history_of(review: Review) -> list[str]:
    """What has been decided and done, a sentence each. The latest decision comes first."""
    decisions = [
        [f"Decision: {each['decision']}, by {each['by']} at {_in_words(each['at'])}."]
        + ([f"Reason: {each['reason']}"] if each["reason"] else [])
        for each in reversed(review.decisions)
    ]
    result = []
    if retraining := review.retraining:
        if comparison := retraining["comparison"]:
            result = [comparison["summary"]]
        else:
            result = [_unfinished_retraining(retraining["state"], retraining["error"])]
    return [*chain(*decisions[:1], result, *decisions[1:])]


def _in_words(time: str) -> str:
    return format_time(datetime.fromisoformat(time).timestamp())


def retraining_news(monitor: MonitorContext, review_id: int | None) -> list[str]:
    """A sentence on where the retraining of an open review stands, if there is one."""
    with monitor.read() as connection:
        found = reviews.latest_retraining(connection, review_id) if review_id else None
    if found is None:
        return []
    if found.state != "finished":
        return [_unfinished_retraining(found.state, found.error)]
    if not (found.challenger_version and isinstance(found.comparison, Challenge)):
        return ["Retraining has finished, and waits for a decision."]
    how = "better" if found.comparison.better else "not clearly better"
    return [f"A challenger waits for a decision: version {found.challenger_version}, which is {how}."]


def _retraining(row: RetrainingRow) -> Retraining:
    return Retraining(
        state=row.state,
        error=row.error,
        challenger_version=int(row.challenger_version) if row.challenger_version else None,
        comparison=cast(RetrainingResult, row.comparison.to_dict()) if row.comparison else None,
    )


def _unfinished_retraining(state: str, error: str | None) -> str:
    return f"Retraining failed: {error}" if error else f"Retraining is {state}."
