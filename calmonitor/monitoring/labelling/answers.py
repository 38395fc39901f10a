"""Settling requests: which labels count as their answers, and which requests have lapsed.

Labels that nobody asked for tend to come because of their outcome, as complaints do, and a few of them fall on picked
rows. Charted while the other requests are unanswered, they would make a healthy model signal. answer_tables.py takes a
labeller's table as answers. Any other label on a picked row counts at once if none or nearly all of the unpicked rows
have labels. Otherwise it is held until nearly all the requests made with it have one, so that no outcome chose it.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby

import sqlalchemy as sa

from calmonitor.config.monitor import MonitorSettings
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.labelling.daily_budget import DAY
from calmonitor.state import epochs, monitors, outbox, requests
from calmonitor.state.requests import NOT_PICKED, ROWS_A_DRAW
from calmonitor.state.rows import EpochRow, RequestRow

LAPSED = "a request for a label that lapsed"
_LAPSE_SECONDS = 14 * DAY  # Time for labellers to answer, after which an answer would be charted far out of order.
_NEARLY_ALL = (
    0.9  # With this share labelled, the outcome can have done little choosing, and a few gaps hold nothing up.
)
_LEAST_TOGETHER = 10  # Fewer requests than this could all have an unasked label by chance.


def lapse_seconds(settings: MonitorSettings) -> float:
    """How long a request for a label stays open."""
    return settings.label_wait.total_seconds() if settings.label_wait else _LAPSE_SECONDS


def settle_requests(monitor: MonitorContext) -> None:
    """Release answered requests to the chart, and give up on those that have been open too long."""
    with monitor.read() as connection:
        picking = [epoch for epoch in epochs.of_monitor(connection, monitor.id) if epoch.design.picks]
    for epoch in picking:
        with monitor.commit() as connection:
            requests.take_as_answered(connection, _answered(connection, epoch, monitor.now()))
            lapsed = requests.lapse(connection, epoch.id, monitor.now() - lapse_seconds(monitor.settings))
            undrawn = requests.leave_out_undrawn(connection, epoch.id) if epoch.closed_at is not None else 0
            monitors.add_skipped(connection, monitor.id, {LAPSED: lapsed, NOT_PICKED: undrawn})
            if lapsed:
                outbox.add(connection, monitor.id, "publish_epoch", epoch.id, monitor.now())


def _answered(connection: sa.Connection, epoch: EpochRow, now: float) -> list[RequestRow]:
    """The open label requests that can be charted: they have a label, and their outcome can't be why it was given."""
    since = requests.first_unsettled(connection, epoch.id)
    if since is None:
        return []
    made = requests.made_between(connection, epoch.id, since, max(now, since))
    unpicked, unasked = requests.count_unpicked(connection, epoch.id, min(row.id for row in made) - ROWS_A_DRAW)
    if 0 < unasked < _NEARLY_ALL * unpicked:
        made = [row for together in _nearly_all_labelled(made) for row in together]
    return [row for row in made if requests.is_open(row) and row.latest_outcome is not None]


def _nearly_all_labelled(made: Sequence[RequestRow]) -> Iterator[list[RequestRow]]:
    """Yield the still open requests of each group of the label requests `made`, if 90% or more of them have a label.

    A group is the requests of consecutive runs, ten or more. A last group with fewer has to wait.
    """
    together: list[RequestRow] = []
    for _, of_a_run in groupby(made, key=lambda row: row.requested_at):
        together += of_a_run
        if len(together) >= _LEAST_TOGETHER:
            waiting = list(filter(requests.is_open, together))
            if sum(row.latest_outcome is not None for row in waiting) >= _NEARLY_ALL * len(waiting):
                yield waiting
            together = []
