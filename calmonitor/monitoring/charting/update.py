"""Recalibrating labelled predictions and putting them on their epoch's charts.

Each piece of the stream is one commit: the steps that predictions are given, the chart state, its values, signals,
the review and the outbox. A crash leaves all of a piece or none of it.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from calmonitor.monitoring import daily_figures
from calmonitor.monitoring.charting import next_rows
from calmonitor.monitoring.charting.metric_points import rolling_points, thinned_points
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.table_rows import segments_of
from calmonitor.reports.wording import counted, format_time
from calmonitor.state import adjustments, epochs, history, monitors, notes, outbox, predictions, recalibrations
from calmonitor.state.documents import MetricPoint, Progress, StoredRecalibration
from calmonitor.state.history import Stretch
from calmonitor.state.rows import EpochRow, NoteRow, ReadyPrediction
from calmonitor.stats.charts.ensemble import ChartSet, ChartTrace
from calmonitor.stats.dependence import order_follows_outcome
from calmonitor.stats.diagnosis.signals import Crossing, first_crossings
from calmonitor.stats.forecaster.cost import COST_SIGNAL, CostWatch
from calmonitor.stats.future_dates import last_credible
from calmonitor.stats.groups import GROUP_IS_CHARTED
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.outside import OUTSIDE_CHART, OUTSIDE_MEANING
from calmonitor.stats.reliability import Reliability

NO_LABEL_IN_TIME = "no label within label_wait"
PASSED_OVER = "still waiting when label_wait was set"


# Told each piece's new signals, within its commit. Returns the id of the review that they belong to, if any.
OnCharted = Callable[[MonitorContext, sa.Connection, EpochRow, Sequence[Crossing]], int | None]


class _Known(NamedTuple):
    """The rows of a piece that have an outcome, with their indices in it. The others' answers are of no class."""

    rows: list[ReadyPrediction]
    sizes: next_rows.Sizes
    places: Integers
    timestamps: Floats


def chart(monitor: MonitorContext, on_charted: OnCharted) -> None:
    """Chart all that is ready, in whichever epoch scored it."""
    wait = monitor.settings.label_wait
    made_before = None if wait is None else monitor.now() - wait.total_seconds()
    with monitor.read() as connection:
        unfinished = [epoch for epoch in epochs.of_monitor(connection, monitor.id) if epoch.scored > epoch.charted]
    _follow_label_wait(monitor, [epoch for epoch in unfinished if not epoch.design.picks])
    with monitor.progress("Charting") as advance:
        for epoch in unfinished:
            if made_before is not None and not epoch.design.picks:
                _stop_waiting(monitor, epoch, made_before)
            while rows := _chart_next_piece(monitor, epoch.id, made_before, on_charted):
                advance(rows)


def restart_charts(connection: sa.Connection, epoch: EpochRow) -> None:
    charts = ChartSet.from_bytes(epochs.chart_state(connection, epoch.id))
    charts.restart()
    progress = epoch.progress
    progress.latched, progress.seems_sorted = {}, False
    progress.latest = {name: point._replace(value=0.0) for name, point in progress.latest.items()}
    progress.restarts.append(epoch.charted)
    if progress.cost:
        progress.cost.restart()
    if progress.outside:
        progress.outside.restart()
    # Left as they were, the charts would signal again at once on what `adapt` has already put right. But they can allow
    # for rounded probabilities only as those were given.
    served = adjustments.in_force(connection, epoch.id) if not charts.calibration.rounding_step else None
    progress.held_signal, progress.charted_adjustment = None, served.id if served and served.adjustment.any() else None
    epochs.save_charts(connection, epoch.id, charts.to_bytes(), progress, epoch.charted)


def _follow_label_wait(monitor: MonitorContext, unfinished: Sequence[EpochRow]) -> None:
    """Without a wait, the quick labels of a period were charted. The slow ones alone would be as unfair a sample."""
    waits = monitor.settings.label_wait is not None
    with monitor.read() as connection:
        waited = monitors.get(connection, monitor.id).had_label_wait
    if waited == waits:
        return
    with monitor.commit() as connection:
        if waited is False:
            rows = sum(predictions.leave_out_passed_over(connection, epoch.id) for epoch in unfinished)
            monitors.add_skipped(connection, monitor.id, {PASSED_OVER: rows})
        monitors.set_had_label_wait(connection, monitor.id, waits)


def _stop_waiting(monitor: MonitorContext, epoch: EpochRow, made_before: float) -> None:
    as_non_events = monitor.settings.unlabelled == "non_event" and epoch.design.charts.classes is None
    with monitor.commit() as connection:
        overdue = predictions.stop_waiting(connection, epoch.id, made_before=made_before, as_non_events=as_non_events)
        if not as_non_events:
            monitors.add_skipped(connection, monitor.id, {NO_LABEL_IN_TIME: overdue})


def _chart_next_piece(monitor: MonitorContext, epoch_id: int, made_before: float | None, on_charted: OnCharted) -> int:
    """Returns how many rows were dealt with."""
    with monitor.read() as connection:
        epoch = epochs.get(connection, epoch_id)
        ready, sizes = next_rows.next_time_points(connection, epoch, made_before)
        if not ready:
            return 0
        stored = recalibrations.as_charted(connection, epoch)
        charts = ChartSet.from_bytes(epochs.chart_state(connection, epoch.id))
    rows, sizes = next_rows.one_of_each_group(epoch, stored, charts, ready, sizes)
    passed_over = list({row.id for row in ready} - {row.id for row in rows})
    progress = epoch.progress
    progress.rows_since_new_group = 0 if rows else progress.rows_since_new_group + len(ready)
    if not rows:
        with monitor.commit() as connection:
            _leave_out(monitor, connection, passed_over)
            epochs.save_charts(connection, epoch.id, charts.to_bytes(), progress, epoch.charted)
        return len(ready)
    timestamps, is_outside = predictions.credible_times_of(rows, monitor.now()), predictions.outcomes_of(rows) < 0
    # Earlier versions let a date in the future move the clock, which then stood still.
    charts.reset_clock_if_after(last_credible(monitor.now()))
    places = np.flatnonzero(~is_outside)
    known = _Known(*next_rows.among(rows, sizes, places), places, timestamps[places])
    traces, rolling = _chart_outcomes(monitor, epoch, stored, charts, known) if known.rows else ([], [])
    cost, losses = _follow_cost(monitor, epoch, stored, charts, known, len(rows))
    traces += _chart_outside(progress, is_outside)
    stretches = [Stretch(t.name, epoch.charted + 1 + t.rows, t.statistic, t.limit) for t in traces]
    crossings = first_crossings(traces, epoch.charted, progress.latched)
    if cost and not progress.latched and not (crossings and crossings[0].step <= cost.step):
        crossings.insert(0, cost)
    progress.latched |= {crossing.name: crossing.step for crossing in crossings}
    signals = [
        MetricPoint(c.name, c.step, c.statistic, c.limit, timestamps.item(c.step - epoch.charted - 1))
        for c in crossings
    ]
    points = thinned_points(stretches, signals, progress, epoch.charted, timestamps)
    points += [*rolling, *_signal_counts(signals, rolling, progress.signals)]
    progress.signals += len(signals)

    with monitor.commit() as connection:
        predictions.set_steps(connection, [row.id for row in rows], epoch.charted + 1)
        daily_figures.count_charted(monitor, connection, epoch, rows, losses)
        _leave_out(monitor, connection, passed_over)
        epochs.save_charts(connection, epoch.id, charts.to_bytes(), progress, epoch.charted + len(rows))
        _note_future_dates(
            monitor, connection, [row for row, at in zip(rows, timestamps, strict=True) if at < row.timestamp]
        )
        if times := [at for row, at in zip(rows, timestamps, strict=True) if row.time is not None]:
            # The median, and never the future, since one mistyped year would make a backfill of all that follows.
            monitors.advance_charted_through(connection, monitor.id, min(float(np.median(times)), monitor.now()))
        history.add_stretches(connection, epoch.id, stretches)
        history.add_points(connection, epoch.id, points)
        review_id = on_charted(monitor, connection, epoch, crossings)
        for signal in signals:
            history.add_signal(connection, epoch.id, review_id, signal)
        outbox.add(connection, monitor.id, "publish_epoch", epoch.id, monitor.now())
    return len(ready)


def _note_future_dates(monitor: MonitorContext, connection: sa.Connection, rows: Sequence[ReadyPrediction]) -> None:
    if rows:
        text = (
            f"Dated in the future: {counted(len(rows), 'labelled prediction')}, such as {rows[-1].key} "
            f"({format_time(rows[-1].timestamp)}). They are charted as if made with the others. Check their clock."
        )
        notes.put(connection, monitor.id, NoteRow("future_dates", text), monitor.now())


def _chart_outcomes(
    monitor: MonitorContext, epoch: EpochRow, stored: StoredRecalibration, charts: ChartSet, known: _Known
) -> tuple[list[ChartTrace], list[MetricPoint]]:
    """Update `charts` and the epoch's progress. Returns the traces and the rolling metrics."""
    rows, progress, column = known.rows, epoch.progress, epoch.design.segment_by
    scores, outcomes = stored.apply(predictions.scores_of(rows)), predictions.outcomes_of(rows)
    weights, check, steps = (
        predictions.weights_of(rows),
        predictions.check_reasons_of(rows),
        epoch.charted + 1 + known.places,
    )
    with monitor.read() as connection:
        rolling = rolling_points(connection, epoch, stored, steps, scores, outcomes, weights, known.timestamps)
    traces = charts.update(
        scores,
        outcomes,
        sizes=known.sizes,
        segments=segments_of([row.extras for row in rows], column) if column else None,
        times=known.timestamps,
        unassigned=np.array([row.unassigned or 0.0 for row in rows]),
        unfamiliar=stored.unfamiliar(predictions.novelty_of(rows)),
        fair=predictions.fair_sample_of(rows),
        check=check,
    )
    traces = [trace._replace(rows=known.places[trace.rows]) for trace in traces if len(trace.rows)]
    progress.reliability += Reliability.of(scores, outcomes, weights)
    progress.meanings |= {trace.name: charts.charts[trace.chart].meaning() for trace in traces}
    untimed = np.array([row.sort_batch > 0 for row in rows]) & (check < 0)
    progress.seems_sorted |= bool(untimed.any() and order_follows_outcome(scores[untimed], outcomes[untimed]))
    progress.notes, progress.attained_rate = charts.notes(is_adapted=monitor.settings.adapt), charts.attained_rate()
    return traces, rolling


def _follow_cost(
    monitor: MonitorContext, epoch: EpochRow, stored: StoredRecalibration, charts: ChartSet, known: _Known, size: int
) -> tuple[Crossing | None, Floats]:
    """Returns any signal of the cost, and the two log losses of each of the piece's rows. A check's rows have none."""
    own, losses, progress = predictions.check_reasons_of(known.rows) < 0, np.zeros((2, size)), epoch.progress
    if monitor.settings.adapt or not own.any():
        return None, losses
    rows, places = list(compress(known.rows, own)), known.places[own]
    scores, weights = (
        charts.calibration.unrounded(stored.apply(predictions.scores_of(rows))),
        predictions.weights_of(rows),
    )
    # An epoch that began without a watch on the cost must go on signalling as it would have.
    cost = progress.cost = progress.cost or CostWatch.start(epoch.design.charts.scores_a_row, stored.fit, None)
    weights = np.ones(len(rows)) if weights is None else weights
    found, losses[:, places] = cost.follow(scores, predictions.outcomes_of(rows), weights, known.timestamps[own])
    if found is None:
        return None, losses
    step = epoch.charted + 1 + int(places[found.row])
    return Crossing(COST_SIGNAL, COST_SIGNAL, None, step, found.statistic, found.limit), losses


def _chart_outside(progress: Progress, is_outside: Mask) -> list[ChartTrace]:
    """The trace of the answers outside the classes, once there has been one."""
    if not (progress.outside and len(statistic := progress.outside.follow(is_outside))):
        return []
    progress.meanings[OUTSIDE_CHART] = OUTSIDE_MEANING
    rows, limit = np.arange(len(is_outside))[-len(statistic) :], np.full(len(statistic), progress.outside.limit)
    return [ChartTrace(OUTSIDE_CHART, OUTSIDE_CHART, None, rows, statistic, limit, statistic > limit)]


def _leave_out(monitor: MonitorContext, connection: sa.Connection, ids: list[int]) -> None:
    predictions.leave_out(connection, ids)
    monitors.add_skipped(connection, monitor.id, {GROUP_IS_CHARTED: len(ids)})


def _signal_counts(signals: Sequence[MetricPoint], rolling: Sequence[MetricPoint], before: int) -> list[MetricPoint]:
    """A running count. MLflow's UI samples points and can miss a spike, but not a count that stays up."""
    timestamps = {point.step: point.at for point in (*rolling, *signals)}
    return [
        MetricPoint("signals", step, before + sum(signal.step <= step for signal in signals), None, at)
        for step, at in sorted(timestamps.items())
    ]
