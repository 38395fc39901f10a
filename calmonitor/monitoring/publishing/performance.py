"""Gathering how a monitor's model did over a period, and what happened in it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.reviews.review import history_of, reviews_during, view
from calmonitor.reports.performance import Incident, InputSpell, Performance
from calmonitor.reports.periods import Period, day_of, format_day, period_of
from calmonitor.reports.wording import format_time
from calmonitor.state import days, epochs, input_changes, recalibrations
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.rows import EpochRow, InputChangeRow
from calmonitor.stats.accuracy import TOP_ANSWER_IS_RIGHT
from calmonitor.stats.tally import Breakdown

# With these, a monitor's own report always holds the last two or three whole months.
_DAYS_BACK = 85


def recent_performance(monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow) -> Performance | None:
    """Of the latest months with predictions: across epochs for the current one, and its own for one that has ended."""
    history = [epoch] if epoch.closed_at else epochs.of_monitor(connection, monitor.id)
    spans = days.spans(connection, monitor.id)
    if not (own := [spans[each.id] for each in history if each.id in spans]):
        return None
    first, last = min(each[0] for each in own), max(each[1] for each in own)
    period = Period(max(first, period_of(last - _DAYS_BACK, "month").first), last)
    return performance_in(monitor, connection, period, history, incidents_until=day_of(monitor.now()))


def performance_in(
    monitor: MonitorContext,
    connection: sa.Connection,
    period: Period,
    history: Sequence[EpochRow],
    incidents_until: int | None = None,
) -> Performance:
    """Over the epochs in `history`. Classes are given for those that have the classes of the period's last."""
    rows = days.between(connection, [each.id for each in history], *period)
    with_days = {row.epoch_id for row in rows}
    shown = [each for each in history if each.id in with_days]
    names = {each.id: class_names(recalibrations.of_epoch(connection, each)) for each in shown}
    latest = shown[-1] if shown else None
    by_day: dict[int, Breakdown] = defaultdict(Breakdown)
    for day, epoch_id, figures in rows:
        by_day[day] += (
            figures if latest and names[epoch_id] == names[latest.id] != [] else replace(figures, classes=None)
        )
    changes = input_changes.between(connection, [each.id for each in history], *period.times)
    listed = Period(period.first, max(period.last, incidents_until or period.last))
    incidents = [
        *_epochs(history, days.spans(connection, monitor.id), listed),
        *map(_input_change, changes),
        *_reviews(monitor, connection, history, listed),
    ]
    return Performance(
        period,
        dict(by_day),
        incidents=sorted(incidents, key=lambda each: each.day)[::-1],
        spells=[
            InputSpell(c.segment, day_of(c.began_at), day_of(c.last_seen_at), c.ending == "harmless") for c in changes
        ],
        class_names=names[latest.id] if latest else (),
        segment_by=latest and latest.design.segment_by,
        watches_events=any(each.design.charts.drops.keys() - {"accuracy"} for each in shown),
        is_weighted=any(each.design.picks for each in shown),
    )


def class_names(stored: StoredRecalibration) -> list[str]:
    """None where only the top answers are known."""
    classes, event = list(dict.fromkeys(stored.classes or ())), stored.event or ()
    if stored.multiclass or TOP_ANSWER_IS_RIGHT in event:
        return classes if stored.multiclass else []
    others = [name for name in classes if name not in event]
    return [others[0] if len(others) == 1 else "no event", " or ".join(event) or "the event"]


def _epochs(history: Sequence[EpochRow], spans: dict[int, tuple[int, int]], period: Period) -> Iterator[Incident]:
    """Each is dated by its first predictions, or by the last of the epoch before it if those are later."""
    for before, epoch in zip([None, *history], history, strict=False):
        first = spans[epoch.id][0] if epoch.id in spans else day_of(epoch.opened_at)
        day = max(first, spans[before.id][1]) if before and before.id in spans else first
        if day in period.days:
            is_new_model = epoch.model_version and not (before and before.model_version == epoch.model_version)
            version = f", with model version {epoch.model_version}" if epoch.model_version else ""
            began = f"It began at {format_time(epoch.opened_at)}: {epoch.cause}."
            mark = f"v{epoch.model_version}" if is_new_model else f"e{epoch.number}" if before else None
            yield Incident(day, f"Epoch {epoch.number}{version}", [began], mark)


def _input_change(change: InputChangeRow) -> Incident:
    last = format_day(day_of(change.last_seen_at))
    ending = {None: [f"It was last seen on {last}."], "ended": [f"It ended after {last}."], "harmless": []}
    return Incident(day_of(change.began_at), "The inputs changed", [change.summary, *ending[change.ending]])


def _reviews(
    monitor: MonitorContext, connection: sa.Connection, history: Sequence[EpochRow], period: Period
) -> Iterator[Incident]:
    for review, signalled_at in reviews_during(monitor, connection, period):
        if any(each.id == review.epoch_id for each in history):
            shown = view(monitor, connection, review)
            lines = [shown.verdict, f"It opened at {format_time(review.opened_at)}.", *history_of(shown)]
            title = f"Review {review.id}, " + ("open" if shown.open else "closed")
            yield Incident(day_of(signalled_at), title, lines, f"R{review.id}", is_review=True)
