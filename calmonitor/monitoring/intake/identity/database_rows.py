"""Recognising the rows of a user's database by hashes of the columns that matter.

A hash has two parts. Its upper bits say which row it is, and its lower bits which version of it: see `RowKey`.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from calmonitor.config.monitor import MonitorSettings
from calmonitor.inputs.databases import Row, SqlTable
from calmonitor.monitoring.intake.identity.fingerprints import occurrences
from calmonitor.state.documents import RowKey
from calmonitor.stats.log_odds import Integers, Mask

# Not the label: naming its column would switch off the check that it isn't the model's own answer.
_KEPT_ROLES = ("id", "time")
_VERSION_BITS = 24
_NEARLY_ALL = 0.99


def key_for(table: SqlTable, roles: Mapping[str, Sequence[str]]) -> RowKey:
    """`roles` has the names of the id and of the charted columns."""
    charted = tuple(sorted({name for names in roles.values() for name in names}))
    found = {"id": "none"} | {role: roles[role][0] for role in _KEPT_ROLES if len(roles.get(role, ())) == 1}
    if "id" not in roles and "label" in roles and table.has_serial_cursor():
        return RowKey((table.cursor_name,), charted, is_serial=True, roles=tuple(found.items()))
    return RowKey(charted, (table.cursor_name,), roles=tuple(found.items()))


def as_first_read(settings: MonitorSettings, table: SqlTable, key: RowKey | None) -> MonitorSettings:
    """The settings, with those roles of the `key` that they leave open and whose columns are still there."""
    kept = {
        role: name
        for role, name in (key.roles if key else ())
        if not getattr(settings.table, role) and name in ("none", *table.columns)
    }
    return settings.model_copy(update={"table": settings.table.model_copy(update=kept)})


def hashes_of(table: SqlTable, rows: Sequence[Row], key: RowKey | None) -> Integers:
    """With no `key`, as they were before schema 0008: of all the columns."""
    if key is None:
        return table.hashes(rows, table.columns)
    mask = (1 << _VERSION_BITS) - 1
    return table.hashes(rows, key.identity) & ~mask | table.hashes(rows, key.version) & mask


def identities(hashes: Integers) -> Integers:
    return hashes >> _VERSION_BITS


def are_among(hashes: Integers, others: Integers) -> Mask:
    """Rows with no id may be alike in every way, so each of the `others` stands for one row alone."""
    in_order = np.sort(others)
    return occurrences(hashes) < np.searchsorted(in_order, hashes, "right") - np.searchsorted(in_order, hashes)


def departed(before: Integers, now: Integers) -> Integers:
    """The identities of the rows that have left a range, which may turn up under a later cursor.

    Those ahead of the first that is still there may have been purged for their age. They count only where rows are so
    unlike each other that no new one would be taken for them.
    """
    is_there, own = are_among(before, now), identities(before)
    are_distinct = len(np.unique(own)) >= _NEARLY_ALL * len(own)
    return own[~is_there & (are_distinct | np.logical_or.accumulate(is_there))]


def replacements(before: Integers, now: Integers) -> Mask:
    """Which rows of `now` are those of `before`, or stand where one of those stood. Both are in the cursor's order.

    It is for hashes of all the columns, which any update changes.
    """
    stays, is_known = are_among(before, now), are_among(now, before)
    vanished = np.bincount(np.cumsum(stays)[~stays], minlength=stays.sum() + 1)
    gaps = np.cumsum(is_known, dtype=np.int64)[~is_known]
    found = is_known.copy()
    found[~is_known] = occurrences(gaps) < vanished[gaps]
    return found
