"""`report`: a monitor's page for any period, as one file."""

from dataclasses import replace

from calmonitor.errors import InputError
from calmonitor.monitoring import daily_figures
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.status import standing
from calmonitor.monitoring.publishing.performance import performance_in
from calmonitor.monitoring.publishing.report_data import epoch_report
from calmonitor.reports.data import ReportData
from calmonitor.reports.periods import ALWAYS, Period, day_of
from calmonitor.state import days, epochs


def period_report(monitor: MonitorContext, asked: Period) -> ReportData:
    """A period that has ended leads with its own figures. One that goes on also has the present state and charts."""
    daily_figures.catch_up(monitor)
    now, today = standing(monitor), day_of(monitor.now())
    with monitor.read() as connection:
        history, spans = epochs.of_monitor(connection, monitor.id), days.spans(connection, monitor.id).values()
        if not spans:
            raise InputError(f"{monitor.name} has no predictions to report on. `calmonitor run` takes them in.")
        known = Period(min(each[0] for each in spans), max(each[1] for each in spans))
        if asked.first > known.last or asked.last < known.first:
            raise InputError(f"{monitor.name} has no predictions in that period. They are of {known}.")
        first = known.first if asked.first == ALWAYS.first else asked.first
        period = Period(first, known.last if asked.last == ALWAYS.last else min(asked.last, max(today, known.last)))
        found = performance_in(monitor, connection, period, history, incidents_until=min(asked.last, today))
        title = f"{monitor.name}, {period}"
        if asked.last >= today:
            return replace(epoch_report(monitor, connection, history[-1], now), title=title, performance=found)
    return ReportData(title, "period", found.summary(), written_at=monitor.now(), performance=found)
