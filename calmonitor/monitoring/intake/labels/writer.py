"""Writing a table of labels or metadata: each row goes to its prediction, or is kept until that arrives."""

from collections.abc import Container
from itertools import compress
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.inputs import batches
from calmonitor.inputs.tables.values.labels import NO_LABEL
from calmonitor.monitoring.intake.identity.fingerprints import label_id_hashes
from calmonitor.monitoring.intake.identity.label_news import ClassifiedLabels, chance_of_agreement
from calmonitor.monitoring.intake.identity.memory import TableMemory
from calmonitor.monitoring.intake.labels.confirmations import record_confirmations
from calmonitor.monitoring.intake.labels.matching import likenesses, match_ids
from calmonitor.monitoring.intake.labels.updates import attach_labels, attach_metadata, repeats
from calmonitor.monitoring.intake.reading import Why
from calmonitor.monitoring.table_rows import extras_of, labels_of, times_of
from calmonitor.state import labels, predictions, retention
from calmonitor.state.fingerprints import FingerprintArray
from calmonitor.state.labels import Label, Unmatched
from calmonitor.state.sources import Rejection

REMOVED = "a label for a prediction that keep_for has removed"
_MOST_WITHDRAWN = 0.5  # A file that loses more than this share of its rows was written over, and not edited.
_LEAST_OF_CHANCE = 0.5  # Halfway between a corrected file, where few labels differ, and one about other predictions.


class _Row(NamedTuple):
    number: int
    label: Label
    is_news: bool
    is_correction: bool


_Match = tuple[str, _Row]  # With the id of its prediction.


def write_labels(
    connection: sa.Connection, memory: TableMemory, chunk: ClassifiedLabels
) -> tuple[list[Rejection], dict[str, int]]:
    """Put each label on its prediction, or store it to wait. Returns rows to quarantine, and skip counts by reason."""
    monitor, scope = memory.monitor, memory.reading.scope
    read, refused = _rows_to_join(memory, chunk)
    if memory.source.kind == "batch_labels":
        _write_metadata(connection, memory, read)
    given = [row for row in read if not row.label.is_metadata]
    found = match_ids(monitor, connection, scope, [row.label.key for row in given])
    matched = [(key, row) for row in given if (key := found.get(row.label.key))]
    to_apply, outdated = _labels_to_apply(connection, memory, matched)
    # A review's answers may be all that a rewritten file holds, or all that is new in a long one.
    for rows in (matched, to_apply) if len(to_apply) < len(matched) else (matched,):
        record_confirmations(monitor, connection, [(key, row.label) for key, row in rows])
    attach_labels(monitor, connection, [(key, row.label) for key, row in to_apply], are_answers=chunk.rows.are_answers)

    unmatched = [row for row in given if not found.get(row.label.key)]
    waiting = _rows_to_keep(connection, memory, unmatched, found)
    labels.forget(connection, monitor.id, scope, [row.label.key for row in given if row.is_news])
    labels.keep(connection, monitor.id, scope, list(waiting.values()))
    memory.remember(connection, chunk.fingerprints[chunk.fingerprints["label"] > 0])
    return refused, {REMOVED: outdated + sum(row.is_news and row.label.key not in waiting for row in unmatched)}


def _write_metadata(connection: sa.Connection, memory: TableMemory, read: list[_Row]) -> None:
    """Put the time and columns of the rows that have no label on their images, or store them to wait for those."""
    monitor, given = memory.monitor, [row for row in read if row.label.is_metadata]
    found = match_ids(monitor, connection, memory.reading.scope, [row.label.key for row in given])
    attach_metadata(monitor, connection, [(key, row.label) for row in given if (key := found.get(row.label.key))])
    waiting = _rows_to_keep(connection, memory, [row for row in given if not found.get(row.label.key)], found)
    labels.forget(connection, monitor.id, memory.source.path, [row.label.key for row in read])
    labels.keep(connection, monitor.id, memory.source.path, list(waiting.values()))


def _rows_to_keep(
    connection: sa.Connection, memory: TableMemory, unmatched: list[_Row], ambiguous: Container[str]
) -> dict[str, Unmatched]:
    """By id, the last of the `unmatched` rows, unless `keep_for` has removed its prediction."""
    scope, keys = memory.reading.scope, [row.label.key for row in unmatched]
    missing = [path for key in keys if key not in ambiguous for path in {key, scope + key}]
    pruned = retention.pruned_by_key(connection, memory.monitor.id, missing).keys()
    return {
        key: Unmatched(row.label, row.number, key in ambiguous, likeness)
        for key, row, likeness in zip(keys, unmatched, likenesses(keys), strict=True)
        if pruned.isdisjoint((key, scope + key))
    }


def forget_withdrawn_labels(connection: sa.Connection, memory: TableMemory, deleted: FingerprintArray) -> None:
    """Drop the labels still awaiting a prediction whose rows were `deleted` from their file, unless over half were."""
    if 0 < len(deleted) <= _MOST_WITHDRAWN * np.count_nonzero(memory.own["number"]):
        keys = [row.key for row in labels.unmatched_of(connection, memory.source)]
        gone = np.isin(label_id_hashes(keys), deleted["key"])
        labels.forget(connection, memory.source.monitor_id, memory.reading.scope, list(compress(keys, gone)))


def _rows_to_join(memory: TableMemory, chunk: ClassifiedLabels) -> tuple[list[_Row], list[Rejection]]:
    """The chunk's rows that have a label or metadata, and quarantine records for ids that point outside the inbox."""
    monitor, rows = memory.monitor, chunk.rows
    now, inbox = monitor.now(), monitor.folder("inbox") if monitor.settings.model else None
    names, outcomes = labels_of(rows, monitor.settings.classes), rows.outcomes.tolist()
    is_news, is_correction, may_be_old = chunk.is_news.tolist(), chunk.is_correction.tolist(), memory.lacks_fingerprints
    extras, times, given, refused = extras_of(rows), times_of(rows), [], []
    for index, (number, text) in enumerate(zip(rows.numbers.tolist(), rows.ids or (), strict=True)):
        try:
            key = batches.image_id(text, inbox, may_be_address=rows.has_addresses) if inbox else text
        except InputError as error:
            refused.append(Rejection(memory.reading.row_name(number), str(error)))
            continue
        if outcomes[index] != NO_LABEL or extras[index] or times[index] is not None:
            when = times[index], rows.times_are_dates
            label = Label(key, names[index], outcomes[index], extras[index], now, memory.source.id, *when, may_be_old)
            given.append(_Row(number, label, is_news[index], is_correction[index]))
    return given, refused


def _labels_to_apply(connection: sa.Connection, memory: TableMemory, matched: list[_Match]) -> tuple[list[_Match], int]:
    """Choose the `matched` (prediction id, label row) pairs to apply: new labels, and any for unlabelled predictions.

    Also returns how many were dropped as meant for an earlier prediction with that id, since deleted for its age.
    """
    if all(row.is_news and not row.is_correction for _, row in matched):
        return matched, 0
    stored = predictions.by_key(connection, memory.monitor.id, [key for key, _ in matched])
    # A frame that is given again after every one of its labels was changed takes those changes back.
    if memory.reading.why is Why.RESENT and not any(repeats(row.label, stored[key]) for key, row in matched):
        return matched, 0
    # An id that the file had before, and whose prediction has no label, has been reused since `keep_for` freed it.
    reused = [r for key, r in matched if stored[key].latest_outcome is None and (r.is_correction or not r.is_news)]
    are_old = memory.monitor.settings.keep_for is not None and not _are_for_new_rows(reused)
    outdated = {row.number for row in reused if are_old}
    wanted = [(key, row) for key, row in matched if row.is_news or stored[key].latest_outcome is None]
    return [(key, row) for key, row in wanted if row.number not in outdated], len(outdated)


def _are_for_new_rows(reused: list[_Row]) -> bool:
    """Whether labels for `reused` ids are about new predictions: they changed at least half as often as by chance."""
    changed, outcomes = sum(row.is_correction for row in reused), np.array([row.label.outcome for row in reused])
    return changed > 0 and changed >= _LEAST_OF_CHANCE * len(reused) * (1 - chance_of_agreement(outcomes))
