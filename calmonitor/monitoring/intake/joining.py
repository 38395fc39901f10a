"""Joining labels to predictions, whichever came first."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from calmonitor.inputs import batches
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.outcomes import label_text, outcome_of
from calmonitor.monitoring.recalibrations import StoredRecalibration
from calmonitor.state import epochs, labels, monitors, outbox, predictions
from calmonitor.state.records import Record


@dataclass(frozen=True)
class Label:
    key: str
    label: str | None
    outcome: int
    extras: dict[str, str] | None
    received_at: float
    time: float | None = None
    time_is_date: bool = False


def find_keys(
    monitor: MonitorContext, connection: sa.Connection, scope: str, ids: Sequence[str]
) -> dict[str, str | None]:
    """The prediction that each id means, or None where it could mean several. Ids that mean none are left out."""
    if not monitor.settings.model:
        return {key: key for key in predictions.known_keys(connection, monitor.id, ids)}
    candidates = {text: batches.candidate_paths(scope, text) for text in ids}
    known = predictions.known_keys(connection, monitor.id, [path for paths in candidates.values() for path in paths])
    found: dict[str, str | None] = {
        text: path for text, paths in candidates.items() for path in reversed(paths) if path in known
    }
    bare = [text for text in candidates if text not in found and "/" not in text]
    hashes = batches.name_hashes(bare).tolist()
    by_name = predictions.keys_by_name(connection, monitor.id, hashes, scope)
    return found | {text: by_name[name] for text, name in zip(bare, hashes, strict=True) if name in by_name}


def attach(monitor: MonitorContext, connection: sa.Connection, matches: Sequence[tuple[str, Label]]) -> None:
    """Give each prediction its label. One that is already charted keeps the outcome that it was charted with."""
    stored = predictions.by_key(connection, monitor.id, [key for key, _ in matches])
    meanings = {
        epoch_id: StoredRecalibration.of_epoch(connection, epochs.get(connection, epoch_id)).document
        for epoch_id in {row.epoch_id for row in stored.values()}
    }
    updates: dict[str, dict[str, Any]] = {}
    changes = []
    for key, label in matches:
        row = stored[key]
        before = updates.get(key) or _columns(row)
        after = _with_label(before, label, meanings[row.epoch_id], charted=bool(row.step))
        if before["latest_outcome"] is not None and _differs(before, after):
            old, new = (label_text(columns["label"], columns["latest_outcome"]) for columns in (before, after))
            change = {"key": key, "old": old, "new": new, "already_charted": bool(row.step), "at": label.received_at}
            changes.append({"monitor_id": monitor.id, **change})
        if after != before:
            updates[key] = after
    predictions.set_labels(connection, list(updates.values()))
    labels.record_changes(connection, changes)
    if updates:
        monitors.update(connection, monitor.id, last_label_at=monitor.now())
        for epoch_id in {stored[key].epoch_id for key in updates}:
            outbox.add(connection, monitor.id, "publish_epoch", epoch_id, monitor.now())


def _columns(row: Record) -> dict[str, Any]:
    names = ("label", "outcome", "labelled_at", "extras", "time", "sort_time", "sort_batch")
    return {"row_id": row.id, "latest_outcome": row.latest_outcome, **{name: getattr(row, name) for name in names}}


def _with_label(before: dict[str, Any], label: Label, meaning: dict[str, Any], *, charted: bool) -> dict[str, Any]:
    # The prediction's own epoch says what the class counts as: `event` may have changed since.
    outcome = outcome_of(label.label, meaning["classes"], meaning["event"]) if label.label else None
    outcome = label.outcome if outcome is None else outcome
    after = before | {
        "label": label.label or (before["label"] if outcome == before["latest_outcome"] else None),
        "latest_outcome": outcome,
        "labelled_at": before["labelled_at"] or label.received_at,
        "extras": {**(before["extras"] or {}), **(label.extras or {})} or None,
    }
    if not charted:
        after["outcome"] = outcome
        if label.time is not None:
            after |= {"time": label.time if label.time_is_date else None, "sort_time": label.time, "sort_batch": 0}
    return after


def _differs(before: dict[str, Any], after: dict[str, Any]) -> bool:
    return before["latest_outcome"] != after["latest_outcome"] or before["label"] not in (None, after["label"])
