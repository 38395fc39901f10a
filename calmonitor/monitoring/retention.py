"""`keep_for`: dropping old predictions and full-resolution chart values."""

from collections import defaultdict

from calmonitor.monitoring.charting.metric_points import ROLLING_WINDOW
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.identity.pruned import remember
from calmonitor.state import epochs, monitors, predictions, retention, reviews, sources
from calmonitor.state.rows import EpochRow, PredictionRow, ReviewRow

NEVER_LABELLED = "no label within keep_for"
_PAGE = 5000


def prune(monitor: MonitorContext) -> None:
    """Rows stay while their epoch has a signal to diagnose. So do the last few, which rolling figures need."""
    if monitor.settings.keep_for is None:
        return
    before = monitor.now() - monitor.settings.keep_for.total_seconds()
    with monitor.read() as connection:
        review = reviews.open_review(connection, monitor.id)
        all_epochs = [e for e in epochs.of_monitor(connection, monitor.id) if not _is_in_question(e, review)]
    for epoch in all_epochs:
        while rows := _expired(monitor, epoch, before):
            _remove(monitor, rows)
    with monitor.commit() as connection:
        for epoch in all_epochs:
            retention.remove_traces(connection, epoch)
        retention.remove_notes(connection, monitor.id, before)


def _is_in_question(epoch: EpochRow, review: ReviewRow | None) -> bool:
    return bool((review and review.epoch_id == epoch.id) or (epoch.progress.held_signal and not epoch.closed_at))


def _expired(monitor: MonitorContext, epoch: EpochRow, before: float) -> list[PredictionRow]:
    with monitor.read() as connection:
        return predictions.expired(
            connection,
            epoch.id,
            arrived_before=before,
            up_to_step=epoch.charted - (0 if epoch.closed_at else ROLLING_WINDOW),
            # With label_wait, an unlabelled row's fate is that setting's to decide.
            unlabelled=monitor.settings.label_wait is None,
            limit=_PAGE,
        )


def _remove(monitor: MonitorContext, rows: list[PredictionRow]) -> None:
    by_source = defaultdict(list)
    for row in rows:
        by_source[row.source_id].append(row)
    with monitor.commit() as connection:
        for source_id, own in by_source.items():
            remember(connection, sources.get(connection, source_id), own)
        retention.remove_predictions(connection, [row.id for row in rows])
        monitors.add_skipped(connection, monitor.id, {NEVER_LABELLED: sum(row.step is None for row in rows)})
