"""The figures of a monitor's report, as MLflow metrics."""

from collections.abc import Iterator

from calmonitor.monitoring.context import MonitorContext
from calmonitor.reports.performance import FIGURES, Performance
from calmonitor.reports.periods import DAY, Period, day_of
from calmonitor.state import days, input_changes
from calmonitor.state.rows import DayRow
from calmonitor.stats.tally import Tally
from calmonitor.tracking.runs import Measure, Run, metric_key

_DAYS_A_COMMIT = 100
# Each is a series in MLflow, whose UI grows slow with hundreds.
_MOST_CLASSES = 20


def publish_days(monitor: MonitorContext, run: Run, epoch_id: int, class_names: list[str]) -> None:
    """A day is logged once it is over, and again if late labels change it. Its step is its number since 1970."""
    while True:
        with monitor.read() as connection:
            if not (rows := days.unpublished(connection, epoch_id, day_of(monitor.now()), _DAYS_A_COMMIT)):
                return
            period = Period(min(row.day for row in rows), max(row.day for row in rows))
            changes = input_changes.between(connection, [epoch_id], *period.times)
        for_days = (
            (row, any(Period(row.day, row.day).overlaps(each.began_at, each.last_seen_at) for each in changes))
            for row in rows
        )
        run.log_measures(each for row, is_changed in for_days for each in _of_day(row, class_names, is_changed))
        with monitor.commit() as connection:
            days.set_published(connection, epoch_id, [row.day for row in rows])


def headline_measures(performance: Performance, step: int, at: float) -> Iterator[Measure]:
    """Those at the top of the report."""
    for figure in performance.figures:
        if found := performance.total.whole.figure(figure.name):
            yield Measure(f"report/{figure.name}", step, found.value, at)


def _of_day(row: DayRow, class_names: list[str], is_changed: bool) -> Iterator[Measure]:
    whole, classes = row.figures.whole, row.figures.classes
    figures = {"predictions": whole.predictions, "labelled": whole.labelled, "inputs_changed": float(is_changed)}
    for name in (each.name for each in FIGURES):
        if found := whole.figure(name):
            figures |= {name: found.value, f"{name}_low": found.low, f"{name}_high": found.high}
    for segment, tally in row.figures.segments.items():
        figures |= {f"{name}_by_{metric_key(f'segment/{segment}')}": value for name, value in _of_segment(tally)}
    for index, class_name in enumerate(class_names if 2 < len(class_names) <= _MOST_CLASSES else ()):
        if classes and (recall := classes.figures(index).recall):
            figures[metric_key(f"recall_by_class/{class_name}")] = recall.value
    # Of a step's points, MLflow takes the one with the latest time for its value.
    at = row.day * DAY + min(whole.predictions + whole.labelled, 1000 * (DAY - 1)) / 1000
    return (Measure(f"daily/{name}", row.day, float(value), at) for name, value in figures.items())


def _of_segment(tally: Tally) -> Iterator[tuple[str, float]]:
    yield "predictions", tally.predictions
    if found := tally.figure("accuracy"):
        yield "accuracy", found.value
