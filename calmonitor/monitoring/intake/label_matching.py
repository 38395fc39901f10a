"""Joining labels to predictions, whichever came first."""

from collections.abc import Sequence

import sqlalchemy as sa

from calmonitor.inputs import batches
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.answer_tables import take_answers
from calmonitor.monitoring.intake.deduplication import keys_by_number
from calmonitor.monitoring.table_rows import label_text, outcome_of
from calmonitor.state import epochs, labels, monitors, outbox, predictions, recalibrations, reviews
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.labels import Label, LabelChange
from calmonitor.state.rows import PredictionRow

FOREIGN_LABEL = "a label that its prediction's epoch has no class for"


def find_keys(
    monitor: MonitorContext, connection: sa.Connection, scope: str, ids: Sequence[str]
) -> dict[str, str | None]:
    """The prediction that each id means, or None where it could mean several. Ids that mean none are left out."""
    if not monitor.settings.model:
        return _rows_by_id(connection, monitor.id, ids)
    candidates = {text: batches.candidate_paths(scope, text) for text in ids}
    known = predictions.known_keys(connection, monitor.id, [path for paths in candidates.values() for path in paths])
    found: dict[str, str | None] = {
        text: path for text, paths in candidates.items() for path in reversed(paths) if path in known
    }
    former = {path: text for text, paths in candidates.items() if text not in found for path in paths}
    moved = predictions.keys_by_first_key(connection, monitor.id, list(former))
    found |= {former[path]: key for path, key in moved.items()}
    bare = [text for text in candidates if text not in found and "/" not in text]
    hashes = batches.name_hashes(bare).tolist()
    by_name = predictions.keys_by_name(connection, monitor.id, hashes, scope)
    return found | {text: by_name[name] for text, name in zip(bare, hashes, strict=True) if name in by_name}


def _rows_by_id(connection: sa.Connection, monitor_id: int, ids: Sequence[str]) -> dict[str, str | None]:
    """By the exact text first, and by number only where that is unique."""
    exact = predictions.known_keys(connection, monitor_id, ids)
    by_number = keys_by_number(connection, monitor_id, [text for text in ids if text not in exact])
    found: dict[str, str | None] = {key: key for key in exact}
    # Where 7 and 007 both have a label, they are two rows.
    return found | {
        text: keys[0] if len(keys) == 1 else None for text, keys in by_number.items() if not exact.issuperset(keys)
    }


def attach(monitor: MonitorContext, connection: sa.Connection, matches: Sequence[tuple[str, Label]]) -> None:
    """Give each prediction its label. One that is already charted keeps the outcome that it was charted with."""
    if not matches:
        return
    stored = predictions.by_key(connection, monitor.id, [key for key, _ in matches])
    own_epochs = [epochs.get(connection, epoch_id) for epoch_id in {row.epoch_id for row in stored.values()}]
    meanings = {epoch.id: recalibrations.of_epoch(connection, epoch) for epoch in own_epochs}
    picking = {epoch.id for epoch in own_epochs if epoch.design.picks}
    updates: dict[str, PredictionRow] = {}
    changes, foreign = [], set()
    for key, label in matches:
        before = updates.get(key) or stored[key]
        outcome = _outcome_in_epoch(monitor, label, meanings[before.epoch_id])
        if outcome is None and before.step is None and before.outcome is None:
            foreign.add(key)
        if outcome is None or _is_outranked(label, before):
            continue
        after = _with_label(before, label, outcome)
        if before.epoch_id in picking and before.outcome is None:
            after = after._replace(outcome=None)
        if before.latest_outcome is not None and (
            before.latest_outcome != outcome or before.label not in (None, after.label)
        ):
            old, new = label_text(before.label, before.latest_outcome), label_text(after.label, outcome)
            changes.append(LabelChange(key, old, new, already_charted=bool(before.step), at=label.received_at))
        if after != before:
            updates[key] = after
    predictions.set_labels(connection, list(updates.values()))
    take_answers(connection, list(stored.values()))
    labels.record_changes(connection, monitor.id, changes)
    if any(change.already_charted for change in changes) and (review := reviews.open_review(connection, monitor.id)):
        outbox.add(connection, monitor.id, "diagnose", review.id, monitor.now())
    left_out = [stored[key].id for key in foreign - updates.keys()]
    predictions.leave_out(connection, left_out)
    monitors.add_skipped(connection, monitor.id, {FOREIGN_LABEL: len(left_out)})
    # Labels that come after label_wait has passed them over keep nothing under watch.
    if any(stored[key].step != predictions.LEFT_OUT for key in updates):
        monitors.record_labels(connection, monitor.id, monitor.now())
    for epoch_id in {stored[key].epoch_id for key in updates}:
        outbox.add(connection, monitor.id, "publish_epoch", epoch_id, monitor.now())


def _is_outranked(label: Label, row: PredictionRow) -> bool:
    """A table of labels wins over the label that came with the prediction. Otherwise the latest does."""
    if row.label_source_id is None:
        return False
    return label.source_id is None or (label.may_be_old and label.source_id < row.label_source_id)


def _outcome_in_epoch(monitor: MonitorContext, label: Label, meaning: StoredRecalibration) -> int | None:
    """What the label counts as in its prediction's own epoch, whose `classes` or `event` may have been different."""
    settings, classes, event = monitor.settings, meaning.classes, meaning.event
    if label.label is not None and classes and label.label in classes:
        return outcome_of(label.label, classes, event)
    is_binary = bool(event) or not classes
    same_event = is_binary and not settings.multiclass and set(event or ()) == set(settings.event or ())
    return label.outcome if same_event else None


def _with_label(row: PredictionRow, label: Label, outcome: int) -> PredictionRow:
    row = row._replace(
        label=label.label or (row.label if outcome == row.latest_outcome else None),
        latest_outcome=outcome,
        outcome=row.outcome if row.step else outcome,
        label_source_id=label.source_id,
        labelled_at=row.labelled_at or label.received_at,
        extras={**(row.extras or {}), **(label.extras or {})} or None,
    )
    if row.step or label.time is None:
        return row
    return row._replace(time=label.time if label.time_is_date else None, sort_time=label.time, sort_batch=0)
