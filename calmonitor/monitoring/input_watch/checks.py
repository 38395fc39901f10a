"""`labelling.on_change`: requesting the labels that tell whether a change in the inputs does harm."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from calmonitor.inputs.ordering import stable_hash
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.grouping import groups_of
from calmonitor.monitoring.input_watch.changes import Change, Rows, WatchedEpoch, inputs_of
from calmonitor.monitoring.labelling.draws import record_later_draw
from calmonitor.state import epochs, input_watches, predictions, recalibrations
from calmonitor.state.rows import EpochRow
from calmonitor.stats.input_watch.check import MOST_ROWS, Check
from calmonitor.stats.input_watch.picks import Target, draw_for_check
from calmonitor.stats.log_odds import Mask
from calmonitor.stats.picking import Draw, knows_uncertain_rows

MOST_AT_ONCE = 3  # Changes that share a request, and that get sentences of their own.
# A rate is in question once the model's own probabilities say that it has fallen by this share of its drop.
_IN_QUESTION = 0.7


class Request(NamedTuple):
    """Labels to ask for. `draw` is over the `rows`."""

    rows: Rows
    draw: Draw

    @property
    def size(self) -> int:
        return sum(map(bool, self.draw.reasons))


def next_request(monitor: MonitorContext, changes: Sequence[Change], check: Check, now: float) -> Request | None:
    """The next part or lot for those of the `changes` that are sure, if one is due. `check` then counts it."""
    budget, sure = monitor.settings.labelling.on_change, [each for each in changes if each.found.is_sure]
    if not (budget and sure and (allowed := check.allowed(budget, (epoch := sure[0].of.epoch).scored, now))):
        return None
    rows = MOST_ROWS if check.has_parts_left(budget) else min(MOST_ROWS, epoch.scored - check.scored)
    request = _pick(monitor, sure, allowed, rows, for_a_decision=False)
    if not (request and check.is_worth_asking(request.size, allowed)):
        return None
    charts = sure[0].of.charts
    for change in sure:
        for rate in change.promised_falls:
            if promised := change.promised_before(rate):
                charts.start_rate_from(rate, change.segment, promised)
    check.first_step = check.first_step or epoch.charted + 1
    check.record(request.size, budget, epoch.scored, now)
    return request


def make_request(
    monitor: MonitorContext, connection: sa.Connection, of: WatchedEpoch, made: Request, now: float
) -> None:
    record_later_draw(monitor, connection, of.epoch, made.rows, made.draw, now)
    epochs.save_charts(connection, of.epoch.id, of.charts.to_bytes(), of.epoch.progress, of.epoch.charted)


def request_from_changed_inputs(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, labels: int
) -> int:
    """Request so many more `labels` for a decision, on top of `on_change`. Returns how many: 0 with no such change."""
    if not ((seen := epoch.progress.inputs) and seen.check and seen.state == "changed"):
        return 0
    stored, watch = recalibrations.of_epoch(connection, epoch), input_watches.of_epoch(connection, epoch)
    of = WatchedEpoch(connection, epoch, stored, watch, seen, monitor.settings.threshold)
    changes = [Change(of, segment) for segment in watch.apart[:MOST_AT_ONCE]]
    if made := _pick(monitor, changes, labels, MOST_ROWS, for_a_decision=True):
        make_request(monitor, connection, of, made, monitor.now())
    return made.size if made else 0


def _pick(
    monitor: MonitorContext, changes: Sequence[Change], labels: int, rows: int, *, for_a_decision: bool
) -> Request | None:
    """From so many of the latest `rows`. A refit or a comparison needs a fair sample of the whole stream."""
    of = changes[0].of
    window = of.arrived(range(min(each.found.start.row for each in changes), of.seen.next_id), rows)
    if not window:
        return None
    inputs, eligible, targets = inputs_of(of.stored, window), _stand_for_their_groups(of, window), []
    for change in changes:
        own = change.members(window) & (np.array([row.id for row in window]) >= change.found.start.row)
        in_question = any(fall > _IN_QUESTION for fall in change.promised_falls.values())
        targets.append(
            Target(
                change.difference.excess(inputs) * own * eligible,
                None if change.segment is None or for_a_decision or not own.any() else own,
                change.difference.is_led_by_scores and change.segment is None,
                change.cleared.on_new_rows,
                needs_random_rows=in_question or for_a_decision,
            )
        )
    free = eligible & np.array([row.pick_reason is None for row in window])
    random = np.random.default_rng([monitor.settings.seed, of.epoch.scored, int(free.sum())])
    by_doubt = knows_uncertain_rows(of.stored.accuracy(0.5))
    draw = draw_for_check(
        of.stored.apply(predictions.scores_of(window)), targets, free, labels, random, by_doubt=by_doubt
    )
    return Request(window, draw._replace(chances=draw.chances * eligible))


def _stand_for_their_groups(of: WatchedEpoch, rows: Rows) -> Mask:
    """One row of each group, and always the same: the one that a draw has met, or else one by lot."""
    if not of.epoch.design.group_by:
        return np.ones(len(rows), bool)
    groups = groups_of(of.epoch.design.group_by, of.stored, rows)
    order = np.lexsort(
        (stable_hash([f"check {row.key}" for row in rows]), np.array([not row.pick_chance for row in rows]))
    )
    return np.isin(np.arange(len(rows)), order[np.unique(groups[order], return_index=True)[1]])
