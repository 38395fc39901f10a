"""Finding the prediction that a label's id means."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import sqlalchemy as sa

from calmonitor.inputs import batches
from calmonitor.inputs.image_names import closest, has_image_suffix, loose_name, sure_matches
from calmonitor.inputs.ordering import stable_hash
from calmonitor.inputs.tables.values.numbers import plain_number
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.identity.by_id import keys_by_number
from calmonitor.monitoring.intake.labels.updates import attach_labels, attach_metadata
from calmonitor.state import labels, monitors, predictions
from calmonitor.state.labels import Label
from calmonitor.state.rows import UnmatchedLabelRow


def match_ids(
    monitor: MonitorContext, connection: sa.Connection, scope: str, ids: Sequence[str]
) -> dict[str, str | None]:
    """Map each label's id to its prediction's id, or to None if it could mean several. Ids with no match are left out.

    For images, `scope` is the folder of the table of labels, or "", under which paths and bare file names are sought.
    """
    if not monitor.settings.model:
        return _match_rows(connection, monitor.id, ids)
    # An image goes by its path, else by its path before a move, else by its name under the folder `scope`.
    candidates = {text: batches.candidate_paths(scope, text) for text in ids}
    known = predictions.known_keys(connection, monitor.id, [path for paths in candidates.values() for path in paths])
    found: dict[str, str | None] = {
        text: path for text, paths in candidates.items() for path in reversed(paths) if path in known
    }
    former = {path: text for text, paths in candidates.items() if text not in found for path in paths}
    moved = predictions.keys_by_first_key(connection, monitor.id, list(former))
    found |= {former[path]: key for path, key in moved.items()}
    rest = [text for text in candidates if text not in found]
    hashes = {*batches.name_hashes(rest).tolist(), *batches.former_name_hashes(rest).tolist()}
    namesakes = _by_loose_name(predictions.keys_by_name(connection, monitor.id, list(hashes), scope))
    likeliest = {text: batches.likeliest_images(text, namesakes[loose_name(text)]) for text in rest}
    return found | sure_matches(likeliest, found.values())


def _match_rows(connection: sa.Connection, monitor_id: int, ids: Sequence[str]) -> dict[str, str | None]:
    """Match ids by their exact text, else by the number that they spell, else whatever their case and image suffix."""
    exact = predictions.known_keys(connection, monitor_id, ids)
    by_number = keys_by_number(connection, monitor_id, [text for text in ids if text not in exact])
    found: dict[str, str | None] = {key: key for key in exact}
    # Where 7 and 007 both have a label, they are two rows.
    found |= {
        text: keys[0] if len(keys) == 1 else None for text, keys in by_number.items() if not exact.issuperset(keys)
    }
    rest = {text: loose_name(text) for text in ids if text not in exact and text not in by_number}
    plain = list({each for text, name in rest.items() for each in (text.casefold(), name)})
    stored = predictions.known_keys(connection, monitor_id, [each for each in plain if each not in rest])
    namesakes = _by_loose_name(
        {*stored, *predictions.keys_by_name(connection, monitor_id, stable_hash(plain).tolist())}
    )
    likeliest = {
        text: closest(text, [key for key in namesakes[name] if _may_be_one_id(text, key)])
        for text, name in rest.items()
        if name in namesakes
    }
    return found | sure_matches(likeliest, found.values())


def _may_be_one_id(text: str, key: str) -> bool:
    """Only the names of images have folders to leave out. Two URLs may differ in nothing but their queries."""
    is_an_image = has_image_suffix(text) or has_image_suffix(key)
    return text.casefold() == key.casefold() or (is_an_image and not ("://" in text and "://" in key))


def _by_loose_name(keys: Iterable[str]) -> dict[str, list[str]]:
    found = defaultdict(list)
    for key in keys:
        found[loose_name(key)].append(key)
    return found


def likenesses(ids: Sequence[str]) -> list[int]:
    """Hashes that are equal for any two ids that can match. They are stored with the labels that wait."""
    return stable_hash([plain_number(name) or name for name in map(loose_name, ids)]).tolist()


def join_waiting_labels(monitor: MonitorContext) -> None:
    """Try again the labels and metadata that may match the new predictions, or all of them after a renaming."""
    with monitor.read() as connection:
        record, next_id = monitors.get(connection, monitor.id), predictions.next_id(connection)
        first_new = record.labels_tried_before if record.labels_tried else None
        if first_new is not None and not predictions.keys_from(connection, monitor.id, first_new, 1):
            return
        waiting = labels.count_unmatched(connection, monitor.id)
        new = predictions.keys_from(connection, monitor.id, first_new or 0, waiting if first_new else 0)
        alike = labels.unmatched_like(connection, monitor.id, list(set(likenesses(new)))) if len(new) < waiting else []
    for page in [alike] if first_new and len(new) < waiting else _all_waiting(monitor):
        _try_again(monitor, page)
    with monitor.commit() as connection:
        monitors.set_labels_tried(connection, monitor.id, before=next_id)


def _all_waiting(monitor: MonitorContext) -> Iterator[list[UnmatchedLabelRow]]:
    after_id = 0
    while True:
        with monitor.read() as connection:
            page = labels.unmatched_after(connection, monitor.id, after_id)
        if not page:
            return
        yield page
        after_id = page[-1].id


def _try_again(monitor: MonitorContext, rows: Sequence[UnmatchedLabelRow]) -> None:
    by_scope = defaultdict(list)
    for row in rows:
        when = row.time, row.time_is_date
        by_scope[row.scope].append(
            Label(row.key, row.label, row.outcome, row.extras, row.received_at, row.source_id, *when)
        )
    with monitor.commit() as connection:
        old = [row for row in rows if row.likeness is None]
        labels.set_likenesses(connection, old, likenesses([row.key for row in old]))
        for scope, waiting in by_scope.items():
            found = match_ids(monitor, connection, batches.scope_of(scope), [label.key for label in waiting])
            matches = [(key, label) for label in waiting if (key := found.get(label.key))]
            if not waiting[0].is_metadata:
                # Where ab and AB both have a label, they are two rows.
                stored = predictions.by_key(connection, monitor.id, [key for key, label in matches if key != label.key])
                taken = {key for key, row in stored.items() if row.label_source_id is not None}
                matches = [(key, label) for key, label in matches if key == label.key or key not in taken]
            attach = attach_metadata if waiting[0].is_metadata else attach_labels
            attach(monitor, connection, matches)
            labels.forget(connection, monitor.id, scope, [label.key for _, label in matches])
