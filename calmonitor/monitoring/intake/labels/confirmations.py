"""Labels that come again unchanged. They are repeats, unless a review has asked for them: then they are its answers."""

from collections.abc import Sequence

import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.labels.updates import repeats
from calmonitor.monitoring.table_rows import label_text
from calmonitor.state import labels, outbox, predictions, reviews
from calmonitor.state.labels import Label, LabelChange

_LEAST_SHARE_LISTED = 0.5  # An export that overlaps the last one repeats other rows too, and nobody has looked again.


def record_confirmations(
    monitor: MonitorContext, connection: sa.Connection, matches: Sequence[tuple[str, Label]]
) -> None:
    """Log those of a table's (prediction id, label) pairs that confirm a doubted label. Call it before storing them."""
    review = reviews.open_review(connection, monitor.id)
    doubt = review.findings.diagnosis.wrong_labels if review and review.findings else None
    if review is None or doubt is None or set(doubt.unanswered or ()).isdisjoint(key for key, _ in matches):
        return
    stored = predictions.by_key(connection, monitor.id, [key for key, _ in matches])
    again = {key: label for key, label in matches if repeats(label, stored[key])}
    if len(again.keys() & doubt.listed) < _LEAST_SHARE_LISTED * len(again):
        return
    same = {key: label_text(label.label, label.outcome) for key, label in again.items() if key in doubt.listed}
    entries = [LabelChange(key, text, text, already_charted=True, at=monitor.now()) for key, text in same.items()]
    labels.record_changes(connection, monitor.id, entries)
    outbox.add(connection, monitor.id, "diagnose", review.id, monitor.now())
