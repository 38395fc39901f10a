"""Finding the prediction that a label's id means."""

from collections import defaultdict
from collections.abc import Sequence

import sqlalchemy as sa

from calmonitor.inputs import batches
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.identity.by_id import keys_by_number
from calmonitor.monitoring.intake.labels.updates import attach_labels, attach_metadata
from calmonitor.state import labels, monitors, predictions
from calmonitor.state.labels import Label


def match_ids(
    monitor: MonitorContext, connection: sa.Connection, scope: str, ids: Sequence[str]
) -> dict[str, str | None]:
    """Map each label's id to its prediction's id, or to None if it could mean several. Ids with no match are left out.

    For images, `scope` is the folder of the table of labels, or "", under which paths and bare file names are sought.
    """
    if not monitor.settings.model:
        return _match_rows(connection, monitor.id, ids)
    # An image goes by its path, else by its path before a move, else by its bare name under the folder `scope`.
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


def _match_rows(connection: sa.Connection, monitor_id: int, ids: Sequence[str]) -> dict[str, str | None]:
    """Match ids to stored rows by their exact text, else by the number that they spell, such as 7.0 for 7."""
    exact = predictions.known_keys(connection, monitor_id, ids)
    by_number = keys_by_number(connection, monitor_id, [text for text in ids if text not in exact])
    found: dict[str, str | None] = {key: key for key in exact}
    # Where 7 and 007 both have a label, they are two rows.
    return found | {
        text: keys[0] if len(keys) == 1 else None for text, keys in by_number.items() if not exact.issuperset(keys)
    }


def join_waiting_labels(monitor: MonitorContext) -> None:
    """Try the labels and metadata that have matched nothing again, if predictions have come or been renamed since."""
    with monitor.read() as connection:
        if monitors.get(connection, monitor.id).labels_tried:
            return
    after_id = 0
    while True:
        with monitor.read() as connection:
            page = labels.unmatched_after(connection, monitor.id, after_id)
        if not page:
            break
        by_scope = defaultdict(list)
        for row in page:
            when = row.time, row.time_is_date
            by_scope[row.scope].append(
                Label(row.key, row.label, row.outcome, row.extras, row.received_at, row.source_id, *when)
            )
        with monitor.commit() as connection:
            for scope, waiting in by_scope.items():
                found = match_ids(monitor, connection, batches.scope_of(scope), [label.key for label in waiting])
                matches = [(key, label) for label in waiting if (key := found.get(label.key))]
                attach = attach_metadata if waiting[0].is_metadata else attach_labels
                attach(monitor, connection, matches)
                labels.forget(connection, monitor.id, scope, [label.key for _, label in matches])
        after_id = page[-1].id
    with monitor.commit() as connection:
        monitors.set_labels_tried(connection, monitor.id, True)
