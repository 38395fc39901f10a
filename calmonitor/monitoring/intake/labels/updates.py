"""Putting labels and metadata on stored predictions, and recording the labels that change."""

from collections.abc import Sequence

import sqlalchemy as sa

from calmonitor.inputs.tables.rows import TOP_ANSWER
from calmonitor.monitoring import daily_figures
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.labelling.answer_tables import take_answers
from calmonitor.monitoring.table_rows import label_text, outcome_of
from calmonitor.reports.wording import counted
from calmonitor.state import (
    epochs,
    labels,
    monitors,
    notes,
    outbox,
    predictions,
    recalibrations,
    requests,
    reviews,
    sources,
)
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.labels import Label, LabelChange
from calmonitor.state.rows import NoteRow, PredictionRow
from calmonitor.stats.outside import OUTSIDE, UNSURE

FOREIGN_LABEL = "a label that its prediction's epoch has no class for"
ANSWERED_UNSURE = "a request that was answered unsure"


def attach_labels(
    monitor: MonitorContext,
    connection: sa.Connection,
    matches: Sequence[tuple[str, Label]],
    *,
    are_answers: bool = False,
) -> None:
    """Store each (prediction id, label), log the labels that change, and queue the publishing that follows.

    A charted prediction keeps the outcome it was charted with. A labeller's table also closes its label requests,
    and one whose labels `are_answers` is known to be such a table.
    """
    if not matches:
        return
    stored = predictions.by_key(connection, monitor.id, [key for key, _ in matches])
    own_epochs = [epochs.get(connection, epoch_id) for epoch_id in {row.epoch_id for row in stored.values()}]
    fits = {epoch.id: recalibrations.of_epoch(connection, epoch) for epoch in own_epochs}
    picking = {epoch.id for epoch in own_epochs if epoch.design.picks}
    updates: dict[str, PredictionRow] = {}
    changes, foreign = [], set()
    last = dict(matches)
    _close_unsure(monitor, connection, [stored[key] for key in last if last[key].outcome == UNSURE])
    for key, label in matches:
        if UNSURE in (label.outcome, last[key].outcome):
            continue
        before = updates.get(key) or stored[key]
        outcome = _outcome_in_epoch(monitor, label, before, fits[before.epoch_id])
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
    _store(monitor, connection, [(stored[key], row) for key, row in updates.items()])
    take_answers(connection, list(stored.values()), are_answers=are_answers)
    labels.record_changes(connection, monitor.id, changes)
    if any(change.already_charted for change in changes) and (review := reviews.open_review(connection, monitor.id)):
        outbox.add(connection, monitor.id, "diagnose", review.id, monitor.now())
    left_out = [stored[key].id for key in foreign - updates.keys()]
    predictions.leave_out(connection, left_out)
    monitors.add_skipped(connection, monitor.id, {FOREIGN_LABEL: len(left_out)})
    # A label that `label_wait` has given up on is never charted, so it doesn't end a silence.
    if any(stored[key].step != predictions.LEFT_OUT for key in updates):
        monitors.record_labels(connection, monitor.id, monitor.now())
    for epoch_id in {stored[key].epoch_id for key in updates}:
        outbox.add(connection, monitor.id, "publish_epoch", epoch_id, monitor.now())


def attach_metadata(monitor: MonitorContext, connection: sa.Connection, matches: Sequence[tuple[str, Label]]) -> None:
    """Store the time and columns of each (prediction id, row of one table), and warn if they are too late to chart."""
    stored = predictions.by_key(connection, monitor.id, [key for key, _ in matches])
    described = dict(stored)
    for key, metadata in matches:
        described[key] = _with_metadata(described[key], metadata)
    _store(monitor, connection, [(stored[key], row) for key, row in described.items() if row != stored[key]])
    lack_time = {key for key, metadata in matches if metadata.time is not None and stored[key].sort_batch}
    late = sum(row != stored[key] or key in lack_time for key, row in described.items() if row.step)
    if late and (source_id := matches[0][1].source_id):
        text = (
            f"{sources.get(connection, source_id).path} came too late for {counted(late, 'image')}, charted without "
            "its segments, groups and times. Deliver metadata no later than the labels."
        )
        notes.put(connection, monitor.id, NoteRow("late_metadata", text), monitor.now())


def _store(
    monitor: MonitorContext, connection: sa.Connection, changed: Sequence[tuple[PredictionRow, PredictionRow]]
) -> None:
    """Each row is given before and after."""
    predictions.set_labels(connection, [after for _, after in changed])
    daily_figures.recount(monitor, connection, changed)


def _close_unsure(monitor: MonitorContext, connection: sa.Connection, rows: Sequence[PredictionRow]) -> None:
    """Close the open requests of these rows, and chart nothing. On any other row, `unsure` is no label."""
    if asked := [row for row in rows if row.requested_at is not None and requests.is_open(row)]:
        requests.close_as_unsure(connection, [row.id for row in asked])
        monitors.add_skipped(connection, monitor.id, {ANSWERED_UNSURE: len(asked)})
        monitors.record_labels(connection, monitor.id, monitor.now())
        outbox.add(connection, monitor.id, "publish_epoch", asked[0].epoch_id, monitor.now())


def repeats(label: Label, row: PredictionRow) -> bool:
    """Whether the row has this label already."""
    if label.label and TOP_ANSWER in (row.extras or {}):
        return row.label == label.label
    return row.latest_outcome == label.outcome


def _is_outranked(label: Label, row: PredictionRow) -> bool:
    """Whether `row` keeps its label from a label table, as `label` came with a prediction or from an older table."""
    if row.label_source_id is None:
        return False
    return label.source_id is None or (label.may_be_old and label.source_id < row.label_source_id)


def _outcome_in_epoch(
    monitor: MonitorContext, label: Label, row: PredictionRow, fit: StoredRecalibration
) -> int | None:
    """The label's outcome under the classes and event of `fit`, its prediction's recalibration, or None if unknown."""
    settings, classes, event = monitor.settings, fit.classes, fit.event
    if settings.answers and label.label is not None and (answer := (row.extras or {}).get(TOP_ANSWER)):
        return int(label.label == answer)
    if label.label is not None and classes and label.label in classes:
        return outcome_of(label.label, classes, event)
    if label.outcome == OUTSIDE:
        return OUTSIDE
    is_binary = bool(event) or not classes
    same_event = is_binary and not settings.multiclass and set(event or ()) == set(settings.event or ())
    return label.outcome if same_event else None


def _with_label(row: PredictionRow, label: Label, outcome: int) -> PredictionRow:
    """A copy of `row` with the label and its metadata. If not yet charted, it takes its outcome too."""
    row = row._replace(
        label=label.label or (row.label if outcome == row.latest_outcome else None),
        latest_outcome=outcome,
        outcome=row.outcome if row.step else outcome,
        label_source_id=label.source_id,
        labelled_at=row.labelled_at or label.received_at,
    )
    return _with_metadata(row, label)


def _with_metadata(row: PredictionRow, label: Label) -> PredictionRow:
    """A copy of `row` with the extra columns of `label` and, if not yet charted, its time."""
    row = row._replace(extras={**(row.extras or {}), **(label.extras or {})} or None)
    if row.step or label.time is None:
        return row
    return row._replace(time=label.time if label.time_is_date else None, sort_time=label.time, sort_batch=0)
