"""Settling requests: which labels count as their answers, and which requests have lapsed.

Labels that nobody asked for tend to come because of their outcome, as complaints do, and a few of them fall on picked
rows. Charted while the other requests are unanswered, they would make a healthy model signal. A table of labels that
are nearly all for requests is taken as answers when it is read. Any other label on a picked row counts if no unasked
labels are about, or once nearly all the open requests made with it have a label, so that the outcome can't have chosen
it. Until then it is held, and has the same chance of going with each table of answers as the requests beside it.
"""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from itertools import compress, groupby

import sqlalchemy as sa

from calmonitor.config.monitor import MonitorSettings
from calmonitor.inputs.ordering import stable_hash
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.labelling.daily_budget import DAY
from calmonitor.monitoring.labelling.draws import NOT_PICKED, ROWS_A_DRAW
from calmonitor.state import epochs, monitors, outbox, requests
from calmonitor.state.rows import EpochRow, PredictionRow, RequestRow

LAPSED = "a request for a label that lapsed"
_LAPSE_SECONDS = 14 * DAY
_NEARLY_ALL = 0.9
# Fewer requests than this could all have an unasked label by chance.
_LEAST_TOGETHER = 10
# Fewer labels could all be for requests by chance.
_LEAST_ANSWERS = 5
_LEAST_SHARE_REQUESTED = 0.8


def lapse_seconds(settings: MonitorSettings) -> float:
    return settings.label_wait.total_seconds() if settings.label_wait else _LAPSE_SECONDS


def take_answers(connection: sa.Connection, rows: Sequence[PredictionRow]) -> None:
    """These rows, given as they were before, have just had labels stored together."""
    requested = [row for row in rows if row.requested_at is not None]
    if len(requested) < max(_LEAST_ANSWERS, _LEAST_SHARE_REQUESTED * sum(row.pick_chance is not None for row in rows)):
        return
    answered = {row.id for row in requested if _is_open(row)}
    fresh = {row.id for row in requested if row.id in answered and row.latest_outcome is None}
    for epoch_id in {row.epoch_id for row in requested}:
        times = [row.requested_at or 0 for row in requested if row.epoch_id == epoch_id]
        waiting = list(filter(_is_open, requests.made_between(connection, epoch_id, min(times), max(times))))
        # Mostly held labels: they were answers all along, and have now been sent by themselves.
        are_resent = 2 * len(fresh) < len(answered)
        taken = [row for row in waiting if row.id in answered] if are_resent else _with_held_ones(waiting, fresh)
        requests.take_as_answered(connection, [row for row in taken if row.latest_outcome is not None])


def _is_open(row: PredictionRow | RequestRow) -> bool:
    return row.step is None and row.outcome is None


def _with_held_ones(waiting: Sequence[RequestRow], fresh: Container[int]) -> Iterator[RequestRow]:
    """A labeller may or may not pass over rows that have a label, so lots decide which of those go with the answers."""
    alike = defaultdict(list)
    for row in waiting:
        alike[row.requested_at, row.pick_reason].append(row)
    for rows in alike.values():
        answers = [row for row in rows if row.id in fresh]
        held = [row for row in rows if row.id not in fresh and row.latest_outcome is not None]
        yield from answers
        if answers and held:
            unlabelled = len(rows) - len(held)
            lots = stable_hash([f"{row.key} among {unlabelled}" for row in held]) % unlabelled
            yield from compress(held, lots < len(answers))


def settle(monitor: MonitorContext) -> None:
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
    since = requests.first_unsettled(connection, epoch.id)
    if since is None:
        return []
    made = requests.made_between(connection, epoch.id, since, max(now, since))
    unpicked, unasked = requests.count_unpicked(connection, epoch.id, min(row.id for row in made) - ROWS_A_DRAW)
    if 0 < unasked < _NEARLY_ALL * unpicked:
        made = [row for together in _nearly_all_labelled(made) for row in together]
    return [row for row in made if _is_open(row) and row.latest_outcome is not None]


def _nearly_all_labelled(made: Sequence[RequestRow]) -> Iterator[list[RequestRow]]:
    together: list[RequestRow] = []
    for _, of_a_run in groupby(made, key=lambda row: row.requested_at):
        together += of_a_run
        if len(together) >= _LEAST_TOGETHER:
            waiting = list(filter(_is_open, together))
            if sum(row.latest_outcome is not None for row in waiting) >= _NEARLY_ALL * len(waiting):
                yield waiting
            together = []
