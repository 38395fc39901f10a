"""Reading tables of labels, and keeping those that have no prediction yet."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import pandas as pd
import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.inputs import batches
from calmonitor.inputs.folders import File, Folder
from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake import deduplication
from calmonitor.monitoring.intake.label_matching import attach, find_keys
from calmonitor.monitoring.intake.reading import RowWriter, WriterFactory, take_frame, take_table
from calmonitor.monitoring.table_rows import extras_of, labels_of, times_of
from calmonitor.state import labels
from calmonitor.state.labels import Label, Unmatched
from calmonitor.state.rows import SourceKind, SourceRow, UnmatchedLabelRow
from calmonitor.state.sources import Rejection
from calmonitor.state.sql import storable


def take_labels(monitor: MonitorContext, files: Sequence[File]) -> None:
    if files:
        folder = monitor.folder("labels")
        with monitor.listener.progress("Reading labels", len(files)) as advance:
            for file in files:
                take_label_table(monitor, folder, file, "labels")
                advance(1)


def take_label_frame(monitor: MonitorContext, frame: pd.DataFrame) -> None:
    take_frame(monitor, frame, "labels", _label_writer(monitor, "", use_times=False))


def take_label_table(monitor: MonitorContext, folder: Folder, file: File, kind: SourceKind) -> bool:
    beside_images = kind == "batch_labels"
    scope = storable(batches.scope_of(file)) if beside_images else ""
    return take_table(monitor, folder, file, kind, _label_writer(monitor, scope, use_times=beside_images))


def _label_writer(monitor: MonitorContext, scope: str, *, use_times: bool) -> WriterFactory:
    """A time in a table of late labels is likely the label's own, so only one beside the images is used."""

    def new_writer(source: SourceRow, _again: bool) -> RowWriter:
        return lambda connection, rows: _take_rows(monitor, connection, source, scope, rows, use_times)

    return new_writer


def join_waiting_labels(monitor: MonitorContext) -> None:
    after_id = 0
    while True:
        with monitor.read() as connection:
            page = labels.unmatched_after(connection, monitor.id, after_id)
        if not page:
            return
        by_scope = defaultdict(list)
        for row in page:
            by_scope[row.scope].append(row)
        with monitor.commit() as connection:
            for scope, waiting in by_scope.items():
                found = find_keys(monitor, connection, scope, [row.key for row in waiting])
                matches = [(key, _label_of(row)) for row in waiting if (key := found.get(row.key))]
                attach(monitor, connection, matches)
                labels.forget(connection, monitor.id, scope, [label.key for _, label in matches])
        after_id = page[-1].id


def _label_of(row: UnmatchedLabelRow) -> Label:
    return Label(
        row.key, row.label, row.outcome, row.extras, row.received_at, row.source_id, row.time, row.time_is_date
    )


def _take_rows(
    monitor: MonitorContext, connection: sa.Connection, source: SourceRow, scope: str, rows: Rows, use_times: bool
) -> tuple[list[Rejection], Counter[str]]:
    now = monitor.now()
    inbox = monitor.folder("inbox") if monitor.settings.model else None
    columns = (labels_of(rows, monitor.settings.classes), rows.outcomes.tolist(), extras_of(rows), times_of(rows))
    numbered, refused = [], []
    for number, text, label, outcome, extras, time in zip(rows.numbers.tolist(), rows.ids or (), *columns, strict=True):
        try:
            key = batches.image_id(text, inbox) if inbox else text
        except InputError as error:
            refused.append(Rejection(f"{source.path}, row {number}", str(error)))
            continue
        if outcome >= 0:
            when = (time, rows.times_are_dates) if use_times else ()
            numbered.append((number, Label(key, label, outcome, extras, now, source.id, *when)))

    ids = [label.key for _, label in numbered]
    found = find_keys(monitor, connection, scope, ids)
    attach(monitor, connection, [(match, label) for _, label in numbered if (match := found.get(label.key))])
    missing = [path for key in ids if key not in found for path in {key, scope + key}]
    pruned = deduplication.pruned_keys(connection, monitor.id, missing)
    unmatched = {
        label.key: Unmatched(label, number, ambiguous=label.key in found)
        for number, label in numbered
        if not found.get(label.key) and pruned.isdisjoint((label.key, scope + label.key))
    }
    labels.forget(connection, monitor.id, scope, ids)
    labels.keep(connection, monitor.id, scope, list(unmatched.values()))
    return refused, Counter()
