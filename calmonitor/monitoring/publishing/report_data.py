"""Gathering what an epoch's or a review's report shows. The work is bounded, however long the history."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.status import Standing, Status, sentence_on_inputs
from calmonitor.monitoring.health.upkeep import cost_status
from calmonitor.monitoring.publishing.performance import recent_performance
from calmonitor.monitoring.reviews.next_steps import actions_for, review_form
from calmonitor.monitoring.reviews.review import changed_inputs, history_of, retraining_news, view
from calmonitor.monitoring.step_names import axis_names
from calmonitor.reports.accuracy import accuracy_lately
from calmonitor.reports.data import Action, ChartSeries, Notice, ReportData, Thumbnail
from calmonitor.reports.wording import counted, format_period, format_time
from calmonitor.scoring.images.thumbnails import thumbnail
from calmonitor.state import epochs, history, recalibrations, reviews
from calmonitor.state.documents import Gallery, StoredRecalibration
from calmonitor.state.rows import EpochRow, ReviewRow
from calmonitor.stats.forecaster.cost import COST_SIGNAL
from calmonitor.stats.recalibration.familiarity import NoveltySource

# The end of an epoch's chart is drawn from every value, and the rest from the thinned points.
_DETAILED_STEPS = 5000
_OVERVIEW_POINTS = 700
_LEAST_STEPS_BEFORE_CHANGE = 1000


def epoch_report(monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, now: Standing) -> ReportData:
    stored, seen, status = recalibrations.of_epoch(connection, epoch), epoch.observations, now.status
    inputs = epoch.progress.inputs if epoch.closed_at is None else None
    is_untold = inputs and inputs.state == "changed"
    report = ReportData(
        title=f"{monitor.name}, epoch {epoch.number}",
        state=now.state,
        verdict=status.verdict,
        facts=[*_latest_facts(epoch, status), *_epoch_facts(epoch, stored)],
        charts=_series(connection, epoch, epoch.charted - _DETAILED_STEPS, epoch.charted, with_past=True),
        restarts=epoch.progress.restarts,
        reliability=epoch.progress.reliability,
        step_names=partial(axis_names, monitor, epoch.id),
        multiclass=stored.multiclass,
        notices=[*map(Notice, sentence_on_inputs(status) if is_untold else ()), *now.notices],
        hint=seen.hint if seen else None,
        unfamiliar=seen.unfamiliar if seen else None,
        gallery=_gallery(monitor, stored, inputs.gallery if inputs else None, ("Since the change", "Before it")),
        config=monitor.project.path,
        performance=recent_performance(monitor, connection, epoch),
        written_at=monitor.now(),
    )
    if epoch.closed_at is not None:
        ended = f"{counted(epoch.charted, 'prediction')} and {counted(epoch.progress.signals, 'signal')}"
        verdict = f"This epoch ended at {format_time(epoch.closed_at)}, with {ended}."
        return replace(report, state="closed", verdict=verdict, notices=(), hint=None)
    if review := reviews.open_review(connection, monitor.id):
        read = Action(
            "Read the review, which is also in its run's folder reviews", f"calmonitor review show {review.id}"
        )
        report = replace(report, actions=[read], decisions=retraining_news(monitor, review.id))
        return _with_diagnosis(report, review) if review.epoch_id == epoch.id else report
    return report


def review_report(monitor: MonitorContext, connection: sa.Connection, review: ReviewRow) -> ReportData:
    epoch = epochs.get(connection, review.epoch_id)
    stored = recalibrations.of_epoch(connection, epoch)
    shown, found = view(monitor, connection, review), review.findings
    change, last = (found.change.step, found.through_step) if found else (review.step, review.step)
    first = change - max(_LEAST_STEPS_BEFORE_CHANGE, 2 * (last - change))
    examples = found.examples if found else []
    if stored.model and monitor.settings.inbox:
        examples = [replace(each, jpeg=thumbnail(monitor.folder("inbox").url(each.id))) for each in examples]
    facts = [("Signal", f"{shown.chart} at step {review.step:,}; review opened at {format_time(review.opened_at)}")]
    facts += [("First row since the change", found.first_changed)] if found else []
    warnings = epoch.observations.warnings if epoch.observations and shown.open else ()
    report = ReportData(
        title=f"{monitor.name}, review {review.id}",
        state="signal" if shown.open else "closed",
        verdict=shown.verdict,
        facts=[*facts, *_epoch_facts(epoch, stored)],
        charts=_series(connection, epoch, first, last, with_past=False),
        restarts=[step for step in epoch.progress.restarts if first <= step <= last],
        step_names=partial(axis_names, monitor, epoch.id),
        multiclass=stored.multiclass,
        examples=examples,
        gallery=_gallery(monitor, stored, found.gallery if found else None, ("The least familiar", "Familiar")),
        notices=[Notice(text) for text in (*changed_inputs(connection, review), *warnings)],
        actions=actions_for(monitor, shown),
        config=monitor.project.path,
        review_form=review_form(monitor, review.id) if shown.open else None,
        decisions=history_of(shown),
    )
    return _with_diagnosis(report, review)


def _with_diagnosis(report: ReportData, review: ReviewRow) -> ReportData:
    found, report = review.findings, replace(report, is_signal_of_cost=review.chart == COST_SIGNAL)
    return replace(report, diagnosis=found.diagnosis, change=found.change) if found else report


def _gallery(
    monitor: MonitorContext, stored: StoredRecalibration, ids: Gallery | None, headings: tuple[str, str]
) -> list[tuple[str, list[Thumbnail]]]:
    if not (ids and stored.model and monitor.settings.inbox):
        return []
    inbox, rows = monitor.folder("inbox"), zip(headings, (ids.unfamiliar, ids.familiar), strict=True)
    return [(heading, [Thumbnail(key, thumbnail(inbox.url(key))) for key in keys]) for heading, keys in rows if keys]


def _latest_facts(epoch: EpochRow, status: Status) -> Iterator[tuple[str, str]]:
    if epoch.observations and epoch.observations.accuracy:
        yield "Accuracy", accuracy_lately(epoch.observations.accuracy)
    if epoch.closed_at is None and status.inputs["state"] != "changed":
        yield "Inputs", status.inputs["summary"]
    if status.skipped and epoch.closed_at is None:
        yield "Not charted, in all epochs", "; ".join(f"{rows:,} ({why})" for why, rows in status.skipped.items())
    if cost := cost_status(epoch):
        yield "Cost", cost["summary"]
    if status.adaptation and epoch.closed_at is None:
        yield "Served fit", status.adaptation["summary"]
    if epoch.design.picks and epoch.closed_at is None:
        yield "Labelling", f"only requested labels are charted; {counted(status.open_requests, 'request')} open"


def _epoch_facts(epoch: EpochRow, stored: StoredRecalibration) -> list[tuple[str, str]]:
    every, period = epoch.design.charts.false_alarm_every, epoch.design.charts.false_alarm_period
    unit = "labels" if epoch.design.picks else "predictions"
    rate = f"one every {format_period(period)} promised" if period else f"one in {every:,.0f} {unit} promised"
    if epoch.progress.attained_rate:
        rate += f"; attained: one in {1 / epoch.progress.attained_rate:,.0f}" + (f" {unit}" if period else "")
    return [
        *([("Model", str(stored.model))] if stored.model else []),
        ("Recalibration", stored.describe()),
        (f"Epoch {epoch.number}", f"began at {format_time(epoch.opened_at)}: {epoch.cause}"),
        *([("Novelty", _novelty(stored.familiarity.source, stored))] if stored.familiarity else []),
        ("Predictions", f"{epoch.scored:,} scored, {epoch.charted:,} charted"),
        ("False alarms", rate),
    ]


def _novelty(source: NoveltySource, stored: StoredRecalibration) -> str:
    if not source.neighbours:
        return f"the column {source.name}"
    own = "distance from the reference in " + ("the model's features" if stored.model else f"the column {source.name}")
    return f"{own} and those of {source.name}" if source.encoder else own


def _series(connection: sa.Connection, epoch: EpochRow, first: int, last: int, *, with_past: bool) -> list[ChartSeries]:
    """Every stored value from `first` to `last`, and with `with_past` the thinned points before those."""
    parts = defaultdict(list)
    for name, *columns in history.stretches(connection, epoch.id, first, last):
        parts[name].append(np.column_stack(columns))
    past = defaultdict(list)
    for name, *point in history.overview(connection, epoch.id, 1 + last // _OVERVIEW_POINTS) if with_past else ():
        past[name].append(point)
    signals = [
        signal for signal in history.signals_of(connection, epoch.id) if with_past or first <= signal.step <= last
    ]
    series = []
    for name, meaning in epoch.progress.meanings.items():
        detail = np.concatenate([np.empty((0, 3)), *parts[name]])
        thinned = np.array(sorted(past[name])).reshape(-1, 3)
        values = np.concatenate([thinned[thinned[:, 0] < detail[0, 0]] if len(detail) else thinned, detail])
        if len(values):
            signal_steps = [signal.step for signal in signals if signal.chart == name]
            series.append(
                ChartSeries(name, meaning, values[:, 0].astype(np.int64), values[:, 1], values[:, 2], signal_steps)
            )
    return series
