"""Gathering what an epoch's or a review's report shows. The work is bounded, however long the history."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.status import Status
from calmonitor.monitoring.progress import Progress
from calmonitor.monitoring.recalibration.stored import StoredRecalibration
from calmonitor.monitoring.reviews.review import actions_for, history_of, view
from calmonitor.reports.data import Action, Change, ChartSeries, Example, ReportData, ReportState
from calmonitor.reports.wording import counted, format_time
from calmonitor.scoring.images.thumbnails import thumbnail
from calmonitor.state import epochs, history, reviews
from calmonitor.state.sql import Record
from calmonitor.stats.diagnosis.diagnose import Diagnosis
from calmonitor.stats.hint import Hint

# The end of an epoch's chart is drawn from every value, and the rest from the thinned points.
_DETAILED_STEPS = 5000
_OVERVIEW_POINTS = 700
_LEAST_STEPS_BEFORE_CHANGE = 1000
_REPORT_STATES: dict[str, ReportState] = {"signal": "signal", "in_control": "in_control", "waiting": "no_data"}


def epoch_report(monitor: MonitorContext, connection: sa.Connection, epoch: Record, status: Status) -> ReportData:
    progress = Progress.from_dict(epoch.progress)
    stored = StoredRecalibration.of_epoch(connection, epoch)
    hint = (epoch.observations or {}).get("hint")
    report = ReportData(
        title=f"{monitor.name}, epoch {epoch.number}",
        state=_REPORT_STATES.get(status.state, "silent"),
        verdict=status.verdict,
        facts=_epoch_facts(epoch, stored, progress),
        charts=_series(connection, epoch, progress, epoch.charted - _DETAILED_STEPS, epoch.charted, with_past=True),
        restarts=progress.restarts,
        reliability=progress.reliability,
        multiclass=stored.multiclass,
        warnings=status.warnings,
        hint=hint and Hint.from_dict(hint),
    )
    if epoch.closed_at is not None:
        ended = f"{counted(epoch.charted, 'prediction')} and {counted(progress.signals, 'signal')}"
        verdict = f"This epoch ended at {format_time(epoch.closed_at)}, with {ended}."
        return replace(report, state="closed", verdict=verdict, warnings=(), hint=None)
    if review := reviews.open_review(connection, monitor.id):
        read_on = Action(
            "Read the review. Its report is in reviews/, beside this one", f"calmonitor review show {review.id}"
        )
        return replace(report, actions=[read_on], **_diagnosed(review))
    return report


def review_report(monitor: MonitorContext, connection: sa.Connection, review: Record) -> ReportData:
    epoch = epochs.get(connection, review.epoch_id)
    progress = Progress.from_dict(epoch.progress)
    stored = StoredRecalibration.of_epoch(connection, epoch)
    shown, found = view(monitor, connection, review), review.findings or {}
    change, last = shown.change_step or review.step, found.get("through_step", review.step)
    first = change - max(_LEAST_STEPS_BEFORE_CHANGE, 2 * (last - change))
    examples = [Example(**example) for example in found.get("examples", ())]
    if stored.model and monitor.settings.inbox:
        examples = [replace(each, jpeg=thumbnail(monitor.folder("inbox").url(each.id))) for each in examples]
    facts = [("Signal", f"{shown.chart} at step {review.step:,}; review opened at {format_time(review.opened_at)}")]
    facts += [("First row since the change", found["first_changed"])] if found else []
    return ReportData(
        title=f"{monitor.name}, review {review.id}",
        state="signal" if shown.open else "closed",
        verdict=shown.verdict,
        facts=[*facts, *(("History", line) for line in history_of(shown)), *_epoch_facts(epoch, stored, progress)],
        charts=_series(connection, epoch, progress, first, last, with_past=False),
        restarts=[step for step in progress.restarts if first <= step <= last],
        multiclass=stored.multiclass,
        examples=examples,
        warnings=(epoch.observations or {}).get("warnings", ()),
        actions=actions_for(monitor, shown),
        **_diagnosed(review),
    )


def _diagnosed(review: Record) -> dict:
    if not review.findings:
        return {}
    return {
        "diagnosis": Diagnosis.from_dict(review.findings["diagnosis"]),
        "change": Change(**review.findings["change"]),
    }


def _epoch_facts(epoch: Record, stored: StoredRecalibration, progress: Progress) -> list[tuple[str, str]]:
    rate = f"one in {epoch.design['charts']['false_alarm_every']:,.0f} predictions promised"
    if progress.attained_rate:
        rate += f"; attained: one in {1 / progress.attained_rate:,.0f}"
    return [
        *([("Model", str(stored.model))] if stored.model else []),
        ("Recalibration", stored.describe()),
        (f"Epoch {epoch.number}", f"began at {format_time(epoch.opened_at)}: {epoch.cause}"),
        ("Predictions", f"{epoch.scored:,} scored, {epoch.charted:,} charted"),
        ("False alarms", rate),
    ]


def _series(
    connection: sa.Connection, epoch: Record, progress: Progress, first: int, last: int, *, with_past: bool
) -> list[ChartSeries]:
    """Every stored value from `first` to `last`, and with `with_past` the thinned points before those."""
    parts = defaultdict(list)
    for name, *columns in history.stretches(connection, epoch.id, first, last):
        parts[name].append(np.column_stack(columns))
    past = defaultdict(list)
    for name, *values in history.overview(connection, epoch.id, 1 + last // _OVERVIEW_POINTS) if with_past else ():
        past[name].append(values)
    signals = [
        signal for signal in history.signals_of(connection, epoch.id) if with_past or first <= signal.step <= last
    ]
    series = []
    for name, meaning in progress.meanings.items():
        detail = np.concatenate([np.empty((0, 3)), *parts[name]])
        thinned = np.array(sorted(past[name])).reshape(-1, 3)
        values = np.concatenate([thinned[thinned[:, 0] < detail[0, 0]] if len(detail) else thinned, detail])
        if len(values):
            signal_steps = [signal.step for signal in signals if signal.chart == name]
            series.append(
                ChartSeries(name, meaning, values[:, 0].astype(np.int64), values[:, 1], values[:, 2], signal_steps)
            )
    return series
