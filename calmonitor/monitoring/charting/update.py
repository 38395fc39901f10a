"""Recalibrating labelled predictions and putting them on their epoch's charts.

Each piece of the stream is one commit: the steps that predictions are given, the chart state, its values, signals,
the review and the outbox. A crash leaves all of a piece or none of it.
"""

from collections.abc import Callable, Sequence

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from calmonitor.monitoring.charting.metric_points import rolling_points, thinned_points
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.grouping import groups_of
from calmonitor.monitoring.table_rows import segments_of
from calmonitor.reports.wording import counted, format_time
from calmonitor.state import adjustments, epochs, history, monitors, notes, outbox, predictions, recalibrations
from calmonitor.state.documents import MetricPoint, StoredRecalibration
from calmonitor.state.history import Stretch
from calmonitor.state.rows import EpochRow, NoteRow, ReadyPrediction
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.dependence import order_follows_outcome
from calmonitor.stats.diagnosis.signals import Crossing, first_crossings
from calmonitor.stats.forecaster.cost import COST_SIGNAL, CostWatch
from calmonitor.stats.future_dates import last_credible
from calmonitor.stats.groups import GROUP_IS_CHARTED
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.picking import CHECK_REASONS
from calmonitor.stats.reliability import Reliability

ROWS_A_COMMIT = 10_000
NO_LABEL_IN_TIME = "no label within label_wait"
PASSED_OVER = "still waiting when label_wait was set"
_MOST_SCORES_A_COMMIT = 2_000_000
_PERIOD_SECONDS = {"hour": 3600, "day": 86_400}


# Told each piece's new signals, within its commit. Returns the id of the review that they belong to, if any.
OnCharted = Callable[[MonitorContext, sa.Connection, EpochRow, Sequence[Crossing]], int | None]


def chart(monitor: MonitorContext, on_charted: OnCharted) -> None:
    """Chart all that is ready, in whichever epoch scored it."""
    wait = monitor.settings.label_wait
    made_before = None if wait is None else monitor.now() - wait.total_seconds()
    with monitor.read() as connection:
        unfinished = [epoch for epoch in epochs.of_monitor(connection, monitor.id) if epoch.scored > epoch.charted]
    _follow_label_wait(monitor, [epoch for epoch in unfinished if not epoch.design.picks])
    with monitor.listener.progress("Charting") as advance:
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
        ready, sizes = _next_time_points(connection, epoch, made_before)
        if not ready:
            return 0
        stored = recalibrations.as_charted(connection, epoch)
        charts = ChartSet.from_bytes(epochs.chart_state(connection, epoch.id))
    rows, sizes = _one_of_each_group(epoch, stored, charts, ready, sizes)
    passed_over = list({row.id for row in ready} - {row.id for row in rows})
    progress = epoch.progress
    progress.rows_since_new_group = 0 if rows else progress.rows_since_new_group + len(ready)
    if not rows:
        with monitor.commit() as connection:
            _leave_out(monitor, connection, passed_over)
            epochs.save_charts(connection, epoch.id, charts.to_bytes(), progress, epoch.charted)
        return len(ready)
    scores, outcomes = stored.apply(predictions.scores_of(rows)), predictions.outcomes_of(rows)
    timestamps, weights = predictions.credible_times_of(rows, monitor.now()), predictions.weights_of(rows)
    # Earlier versions let a date in the future move the clock, which then stood still.
    charts.reset_clock_if_after(last_credible(monitor.now()))
    with monitor.read() as connection:
        rolling = rolling_points(connection, epoch, stored, scores, outcomes, weights, timestamps)

    column = epoch.design.segment_by
    segments = segments_of([row.extras for row in rows], column) if column else None
    unassigned = np.array([row.unassigned or 0.0 for row in rows])
    traces = charts.update(
        scores,
        outcomes,
        sizes=sizes,
        segments=segments,
        times=timestamps,
        unassigned=unassigned,
        unfamiliar=stored.unfamiliar(predictions.novelty_of(rows)),
        fair=predictions.fair_sample_of(rows),
        check=predictions.check_reasons_of(rows),
    )
    traces = [trace for trace in traces if len(trace.rows)]
    stretches = [
        Stretch(t.name, epoch.charted + 1 + np.asarray(t.rows, np.int64), t.statistic, t.limit) for t in traces
    ]

    crossings = first_crossings(traces, epoch.charted, progress.latched)
    if not monitor.settings.adapt:
        unrounded = charts.calibration.unrounded(scores)
        crossings = _with_cost(epoch, stored, crossings, unrounded, outcomes, weights, timestamps)
    progress.latched |= {crossing.name: crossing.step for crossing in crossings}
    signals = [
        MetricPoint(c.name, c.step, c.statistic, c.limit, timestamps.item(c.step - epoch.charted - 1))
        for c in crossings
    ]
    points = thinned_points(stretches, signals, progress, epoch.charted, timestamps)
    points += [*rolling, *_signal_counts(signals, rolling, progress.signals)]
    progress.signals += len(signals)
    progress.reliability += Reliability.of(scores, outcomes, weights)
    progress.meanings |= {trace.name: charts.charts[trace.chart].meaning() for trace in traces}
    untimed = np.array([row.sort_batch > 0 for row in rows])
    progress.seems_sorted |= bool(untimed.any() and order_follows_outcome(scores[untimed], outcomes[untimed]))
    progress.notes, progress.attained_rate = charts.notes(is_adapted=monitor.settings.adapt), charts.attained_rate()

    with monitor.commit() as connection:
        predictions.set_steps(connection, [row.id for row in rows], epoch.charted + 1)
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


def _with_cost(
    epoch: EpochRow,
    stored: StoredRecalibration,
    crossings: list[Crossing],
    scores: Floats,
    outcomes: Integers,
    weights: Floats | None,
    timestamps: Floats,
) -> list[Crossing]:
    """Bring the epoch's cost up to date. It joins the `crossings` if it passes its limit before any chart does."""
    progress = epoch.progress
    # An epoch that began without a watch on the cost must go on signalling as it would have.
    cost = progress.cost = progress.cost or CostWatch.start(epoch.design.charts.scores_a_row, stored.fit, None)
    found = cost.follow(scores, outcomes, np.ones(len(outcomes)) if weights is None else weights, timestamps)
    if found is None or progress.latched:
        return crossings
    step = epoch.charted + found.row + 1
    if crossings and crossings[0].step <= step:
        return crossings
    return [Crossing(COST_SIGNAL, COST_SIGNAL, None, step, found.statistic, found.limit), *crossings]


def _one_of_each_group(
    epoch: EpochRow,
    stored: StoredRecalibration,
    charts: ChartSet,
    rows: list[ReadyPrediction],
    sizes: NDArray[np.intp] | None,
) -> tuple[list[ReadyPrediction], NDArray[np.intp] | None]:
    if not epoch.design.group_by:
        return rows, sizes
    drawn = charts.draw_from_groups(groups_of(epoch.design.group_by, stored, rows))
    if sizes is not None:
        sizes = np.unique(np.repeat(np.arange(len(sizes)), sizes)[drawn], return_counts=True)[1]
    return [rows[index] for index in drawn.tolist()], sizes


def _leave_out(monitor: MonitorContext, connection: sa.Connection, ids: list[int]) -> None:
    predictions.leave_out(connection, ids)
    monitors.add_skipped(connection, monitor.id, {GROUP_IS_CHARTED: len(ids)})


def _next_time_points(
    connection: sa.Connection, epoch: EpochRow, made_before: float | None
) -> tuple[list[ReadyPrediction], NDArray[np.intp] | None]:
    """The next rows in order, with the sizes of their time points. A time point is never split."""
    unit = epoch.design.time_point
    limit = min(ROWS_A_COMMIT, _MOST_SCORES_A_COMMIT // epoch.design.charts.scores_a_row)
    while True:
        rows = predictions.ready(connection, epoch.id, made_before=made_before, limit=limit)
        if unit == "prediction" or not rows:
            return rows, None
        groups = [row.source_id if unit == "batch" else row.timestamp // _PERIOD_SECONDS[unit] for row in rows]
        ends = np.flatnonzero(np.diff(groups)) + 1
        saw_all = len(rows) < limit
        # An hour or a day is complete only once a later one has begun to arrive, or its epoch has ended.
        # A check waits for its own labels before it asks for any more.
        if saw_all and (unit == "batch" or epoch.closed_at is not None or rows[-1].pick_reason in CHECK_REASONS):
            ends = np.append(ends, len(rows))
        if len(ends) or saw_all:
            return rows[: ends[-1] if len(ends) else 0], np.diff(ends, prepend=0)
        limit *= 2


def _signal_counts(signals: Sequence[MetricPoint], rolling: Sequence[MetricPoint], before: int) -> list[MetricPoint]:
    """A running count. MLflow's UI samples points and can miss a spike, but not a count that stays up."""
    timestamps = {point.step: point.at for point in (*rolling, *signals)}
    return [
        MetricPoint("signals", step, before + sum(signal.step <= step for signal in signals), None, at)
        for step, at in sorted(timestamps.items())
    ]
