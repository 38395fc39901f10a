"""The overview in MLflow. Each monitor keeps its own row in a tag, so sites that share an MLflow share the page."""

import json
import textwrap
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.silence import deadlines
from calmonitor.monitoring.health.status import standing
from calmonitor.monitoring.publishing.mlflow_runs import links_of
from calmonitor.monitoring.reviews.review import retraining_news
from calmonitor.reports.overview import OverviewRow, overview, small_chart, small_chart_text, tally
from calmonitor.reports.wording import counted
from calmonitor.state import epochs, history, monitors
from calmonitor.state.rows import EpochRow, MonitorRow
from calmonitor.state.sql import storable
from calmonitor.stats.thinning import limit_ratio
from calmonitor.tracking import runs
from calmonitor.tracking.environment import OVERVIEW_FILE
from calmonitor.tracking.runs import Run

_ROW_TAG = "calmonitor.row."
_STRETCHES = 48
# A row must fit in a tag, even if each character is escaped.
_LONGEST_VERDICT, _LONGEST_WARNING = 500, 160
# Another monitor may write between this one's reading of the rows and its writing of the page.
_TRIES = 3


def publish_overview(monitor: MonitorContext) -> tuple[Run, list[OverviewRow]]:
    """Returns its run, and its rows as their monitors last wrote them."""
    with monitor.read() as connection:
        known, own = monitors.ever_known(connection), monitors.get(connection, monitor.id)
        nearness = _nearness(connection, epoch) if (epoch := epochs.current(connection, monitor.id)) else []
    run = runs.find_or_create(monitor.tracking, None, uid="overview", name="overview")
    row = row_of(monitor, own)
    if nearness:
        run.log_file(path := f"charts/{runs.metric_key(f'{own.name}-{own.site}')}.png", small_chart(nearness))
        row = replace(row, chart=run.file_address(path), chart_text=small_chart_text(nearness))
    run.describe(tags={_tag(own.name, own.site): json.dumps(row.to_dict())})
    # Its row from before its first pass, and the rows of monitors that have left the configuration.
    outdated = {_tag(own.name, None)} - {_tag(own.name, own.site)}
    outdated |= {_tag(each.name, each.site) for each in known if _has_left(monitor, each)}
    for key in outdated & run.tags().keys():
        run.drop_tag(key)
    written = None
    for _ in range(_TRIES):
        if (rows := _rows(run)) == written:
            break
        written, shown = rows, [each.as_of(monitor.now()) for each in rows]
        run.log_file(OVERVIEW_FILE, overview(shown, monitor.now(), monitor.tracking.ui_address))
        summary = f"{tally(shown)}. [Open the overview]({run.link(OVERVIEW_FILE, relative=True)})"
        run.describe(tags={runs.DESCRIPTION_TAG: summary})
        run.describe_experiment({runs.DESCRIPTION_TAG: tally(shown)})
    run.finish()
    return run, rows


def _has_left(monitor: MonitorContext, other: MonitorRow) -> bool:
    """Whether it was taken out of this monitor's file. One that has run since the last edit has a file of its own."""
    file = monitor.project.path
    was_in_it = other.name not in monitor.project.names() and other.config == storable(str(file))
    return was_in_it and file.exists() and (other.last_pass_at or 0) <= file.stat().st_mtime


def _tag(name: str, site: str | None) -> str:
    return _ROW_TAG + runs.metric_key(f"{name}-{site or ''}")


def _rows(run: Run) -> list[OverviewRow]:
    rows = []
    for key, text in sorted(run.tags().items()):
        # A row from a newer calmonitor, or an edited one, must not cost the others their page.
        with suppress(InputError, ValueError):
            rows += [OverviewRow.from_dict(json.loads(text))] if key.startswith(_ROW_TAG) else []
    return rows


def row_of(monitor: MonitorContext, own: MonitorRow) -> OverviewRow:
    current, state, notices = standing(monitor)
    with monitor.read() as connection:
        silent_from = min((due for _, due in deadlines(monitor, connection)), default=None)
    picks = monitor.settings.labelling.has_budget
    return OverviewRow(
        monitor=monitor.name,
        site=own.site or "",
        state=state,
        verdict=_shortened(
            " ".join([*retraining_news(monitor, current.open_review), current.verdict]), _LONGEST_VERDICT
        ),
        chart=None,
        labels_waiting=counted(current.open_requests, "request") if picks else f"{current.awaiting_labels:,}",
        last_run=own.last_pass_at,
        links=links_of(monitor, current, relative=True),
        warnings=len(notices),
        worst_warning=_shortened(notices[0].text, _LONGEST_WARNING) if notices else "",
        silent_from=silent_from,
    )


def _shortened(text: str, length: int) -> str:
    return textwrap.shorten(text, length, placeholder=" …")


def _nearness(connection: sa.Connection, epoch: EpochRow) -> list[float]:
    """The highest ratio of statistic to limit in each stretch of the steps since the charts were last restarted."""
    start = max(epoch.progress.restarts, default=0)
    if not (width := -(-(epoch.charted - start) // _STRETCHES)):
        return []
    unfinished = [*epoch.progress.peaks.values(), *epoch.progress.latest.values()]
    by_chart = defaultdict(list)
    for name, *point in history.overview(connection, epoch.id, max(1, width // 4), after=start):
        by_chart[name].append(point)
    for each in unfinished:
        by_chart[each.name] += [[each.step, each.value, each.control_limit or 0.0]] if each.step > start else []
    highest = np.zeros(-(-(epoch.charted - start) // width))
    for steps, statistic, limit in (np.array(sorted(points)).T for points in by_chart.values() if points):
        # Limits start from nothing, so against its own an early statistic would always look close.
        ratio = limit_ratio(statistic, np.where(statistic > limit, limit, np.maximum(limit, np.median(limit))))
        places, own = (steps.astype(int) - start - 1) // width, np.zeros(len(highest))
        np.maximum.at(own, places, ratio.clip(0, 2))
        # The points are thinned, so a stretch with none is drawn between its neighbours.
        filled = np.unique(places)
        highest = np.maximum(highest, np.interp(np.arange(len(own)), filled, own[filled], left=0))
    return highest.tolist()
