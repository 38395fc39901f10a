"""Under `adapt`, a signal is held and diagnosed first. It opens a review only if no recalibration can fix its fault."""

from collections.abc import Sequence

import sqlalchemy as sa

from calmonitor.monitoring.charting.update import restart_charts
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.reviews import lifecycle
from calmonitor.monitoring.reviews.diagnose import new_findings
from calmonitor.state import epochs, history, outbox, reviews
from calmonitor.state.documents import HeldSignal
from calmonitor.state.rows import EpochRow, ReviewRow
from calmonitor.stats.diagnosis.decide import AdaptOutcome, outcome_under_adapt
from calmonitor.stats.diagnosis.signals import Crossing

_AFTER_EVERY_ID = 2**31


def hold_or_open(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, signals: Sequence[Crossing]
) -> int | None:
    """After rows have been charted: the id of the epoch's open review, as `lifecycle.open_on_signal` gives it."""
    review, progress = reviews.open_review(connection, monitor.id), epoch.progress
    if not monitor.settings.adapt or epoch.closed_at is not None or (review and review.epoch_id == epoch.id):
        return lifecycle.open_on_signal(monitor, connection, epoch, signals)
    # A newer signal may be of a newer fault, so it takes the place of one that has been found wanting.
    if signals and (progress.held_signal is None or progress.held_signal.diagnosed_through):
        progress.held_signal = HeldSignal(signals[0])
        epochs.set_progress(connection, epoch.id, progress)
    return None


def settle_held_signal(monitor: MonitorContext) -> AdaptOutcome | None:
    """Diagnose the held signal, if there is one, and open its review if it needs one. To absorb it, call `absorb`."""
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
    if not (epoch and (held := epoch.progress.held_signal)):
        return None
    if held.diagnosed_through == epoch.charted and monitor.settings.adapt:
        return "wait"
    signal, now = held.signal, monitor.now()
    unopened = ReviewRow(
        _AFTER_EVERY_ID, monitor.id, epoch.id, signal.chart, signal.segment, signal.step, now, None, None
    )
    findings = new_findings(monitor, unopened)
    assert findings
    found = findings.diagnosis
    outcome = outcome_under_adapt(found) if monitor.settings.adapt else "review"
    if outcome == "absorb":
        return outcome
    with monitor.commit() as connection:
        waiting = HeldSignal(signal, epoch.charted, found.doubts_labels or found.one_outcome)
        epoch.progress.held_signal = waiting if outcome == "wait" else None
        epochs.set_progress(connection, epoch.id, epoch.progress)
        if outcome == "review" and (review := lifecycle.open_on_signal(monitor, connection, epoch, [signal])):
            history.give_signals_to(connection, epoch.id, review, signal.step)
            lifecycle.keep_findings(monitor, connection, reviews.get(connection, review), findings)
    return outcome


def absorb(monitor: MonitorContext) -> None:
    """Restart the charts on the fit that is now served."""
    with monitor.commit() as connection:
        epoch = epochs.current(connection, monitor.id)
        assert epoch
        epoch.progress.absorbed += 1
        restart_charts(connection, epoch)
        outbox.add(connection, monitor.id, "publish_epoch", epoch.id, monitor.now())
