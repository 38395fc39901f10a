"""`keep_for`: dropping old predictions and full-resolution chart values."""

from collections import defaultdict

from calmonitor.inputs.ordering import stable_hash
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.tables import identities
from calmonitor.monitoring.summaries import ROLLING_WINDOW
from calmonitor.state import epochs, monitors, records, retention, reviews
from calmonitor.state.records import Record
from calmonitor.state.schema import sources

NEVER_LABELLED = "no label within keep_for"
_PAGE = 10_000


def prune(monitor: MonitorContext) -> None:
    """An open review may need any of its epoch's rows, and rolling figures need the last few, so those stay."""
    if monitor.settings.keep_for is None:
        return
    before = monitor.now() - monitor.settings.keep_for.total_seconds()
    with monitor.read() as connection:
        all_epochs = {epoch.id: epoch for epoch in epochs.of_monitor(connection, monitor.id)}
        review = reviews.open_review(connection, monitor.id)

    def may_go(row: Record) -> bool:
        epoch = all_epochs[row.epoch_id]
        if row.arrived_at >= before or (review and review.epoch_id == epoch.id):
            return False
        if row.step is None:
            return row.outcome is None and monitor.settings.label_wait is None
        return row.step == 0 or epoch.closed_at is not None or row.step <= epoch.charted - ROLLING_WINDOW

    after_id = 0
    while True:
        with monitor.read() as connection:
            page = retention.oldest(connection, monitor.id, after_id=after_id, limit=_PAGE)
        if not page or page[0].arrived_at >= before or (review and page[0].epoch_id == review.epoch_id):
            break
        _remove(monitor, [row for row in page if may_go(row)])
        after_id = page[-1].id
    with monitor.commit() as connection:
        for epoch in all_epochs.values():
            retention.remove_traces(connection, epoch)
        retention.remove_notes(connection, monitor.id, before)


def _remove(monitor: MonitorContext, rows: list[Record]) -> None:
    by_source = defaultdict(list)
    for row in rows:
        by_source[row.source_id].append(row)
    with monitor.commit() as connection:
        for source_id, own in by_source.items():
            source = records.get(connection, sources, source_id)
            hashes = stable_hash(identities(source, own))
            retention.remove_predictions(connection, source_id, [row.id for row in own], hashes)
        monitors.add_skipped(connection, monitor.id, {NEVER_LABELLED: sum(row.step is None for row in rows)})
