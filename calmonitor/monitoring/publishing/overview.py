"""The overview in MLflow. Each monitor keeps its own row in a tag, so sites that share an MLflow share the page."""

import json
from contextlib import suppress

import numpy as np
import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.status import shown_state, status
from calmonitor.monitoring.publishing.mlflow_runs import links_of
from calmonitor.reports.overview import OverviewRow, overview, small_chart, tally
from calmonitor.reports.wording import counted
from calmonitor.state import epochs, history, monitors
from calmonitor.state.rows import EpochRow
from calmonitor.stats.thinning import limit_ratio
from calmonitor.tracking import runs
from calmonitor.tracking.environment import OVERVIEW_FILE
from calmonitor.tracking.runs import Run

_ROW_TAG = "calmonitor.row."
_STRETCHES = 48
_LONGEST_VERDICT = 600
# Another monitor may write between this one's reading of the rows and its writing of the page.
_TRIES = 3


def publish_overview(monitor: MonitorContext) -> Run:
    with monitor.read() as connection:
        sites = monitors.sites_by_name(connection)
    run, site = runs.find_or_create(monitor.tracking, None, uid="overview", name="overview"), sites[monitor.name] or ""
    row = row_of(monitor, site, _chart(monitor, run, site))
    run.describe(tags={_tag(monitor.name, site): json.dumps(row.to_dict())})
    # Its row from before its first pass, and the rows of monitors that have left the configuration.
    outdated = {_tag(monitor.name, "")} - {_tag(monitor.name, site)}
    outdated |= {_tag(name, each or "") for name, each in sites.items() if name not in monitor.project.names()}
    for key in outdated & run.tags().keys():
        run.drop_tag(key)
    written = None
    for _ in range(_TRIES):
        if (rows := _rows(run)) == written:
            break
        run.log_file(OVERVIEW_FILE, overview(written := rows, monitor.tracking.ui_address))
        summary = f"{tally(rows)}. [Open the overview]({run.link(OVERVIEW_FILE, relative=True)})"
        run.describe(tags={runs.DESCRIPTION_TAG: summary})
        run.describe_experiment({runs.DESCRIPTION_TAG: tally(rows)})
    run.finish()
    return run


def _tag(name: str, site: str) -> str:
    return _ROW_TAG + runs.metric_key(f"{name}-{site}")


def _rows(run: Run) -> list[OverviewRow]:
    rows = []
    for key, text in sorted(run.tags().items()):
        # A row from a newer calmonitor, or an edited one, must not cost the others their page.
        with suppress(InputError, ValueError):
            rows += [OverviewRow.from_dict(json.loads(text))] if key.startswith(_ROW_TAG) else []
    return rows


def _chart(monitor: MonitorContext, run: Run, site: str) -> str | None:
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        if not (epoch and epoch.charted):
            return None
        nearness = _nearness(connection, epoch)
    path = f"charts/{runs.metric_key(f'{monitor.name}-{site}')}.png"
    run.log_file(path, small_chart(nearness))
    return run.file_address(path)


def row_of(monitor: MonitorContext, site: str, chart: str | None) -> OverviewRow:
    current = status(monitor)
    with monitor.read() as connection:
        last_run = monitors.get(connection, monitor.id).last_pass_at
    picks = monitor.settings.labelling.has_budget
    waiting = counted(current.open_requests, "request") if picks else f"{current.awaiting_labels:,}"
    verdict, links = current.verdict[:_LONGEST_VERDICT], links_of(monitor, current, relative=True)
    return OverviewRow(monitor.name, site, shown_state(current), verdict, chart, waiting, last_run, links)


def _nearness(connection: sa.Connection, epoch: EpochRow) -> list[float]:
    """The highest ratio of statistic to limit in each stretch of the epoch."""
    width = -(-epoch.charted // _STRETCHES)
    points = [point[1:] for point in history.overview(connection, epoch.id, max(1, width // 4))]
    points += [(each.step, each.value, each.control_limit or 0.0) for each in epoch.progress.latest.values()]
    highest = np.zeros(-(-epoch.charted // width))
    # Limits start from nothing, so against its own an early statistic would always look close.
    usual = float(np.median([limit for _, _, limit in points]))
    for step, statistic, limit in points:
        place = min(max(step - 1, 0) // width, len(highest) - 1)
        limit = limit if statistic > limit else max(limit, usual)
        highest[place] = max(highest[place], float(limit_ratio(statistic, limit)))
    return highest.clip(0, 2).tolist()
