"""`group_by`: which rows belong together."""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath

from calmonitor.inputs.ordering import group_numbers
from calmonitor.inputs.tables.columns.names import column_key
from calmonitor.inputs.tables.values.labels import class_index
from calmonitor.state.documents import Extras, StoredRecalibration
from calmonitor.state.rows import HasColumns
from calmonitor.stats.log_odds import Integers

FOLDER = "folder"


def group_names(
    group_by: str, extras: Sequence[Extras | None], paths: Sequence[str] | None, classes: Sequence[str] | None
) -> list[str | None]:
    """The value in that column. Failing that, for images, the name of the folder or a part of the file's name."""
    key = column_key(group_by)
    names = [extra.get(key) if extra else None for extra in extras]
    if paths is None:
        return names
    return [
        name or _in_path(group_by, PurePosixPath(path), classes or ()) for name, path in zip(names, paths, strict=True)
    ]


def groups_of(group_by: str, stored: StoredRecalibration, rows: Sequence[HasColumns]) -> Integers:
    """A number for each stored row's group. A row with no group is one by itself."""
    keys = [row.key for row in rows]
    names = group_names(group_by, [row.extras for row in rows], keys if stored.model else None, stored.classes)
    return group_numbers(names, keys)


def _in_path(group_by: str, path: PurePosixPath, classes: Sequence[str]) -> str | None:
    if group_by == FOLDER:
        # A class's folder would make a group of an outcome.
        return next((name for name in reversed(path.parent.parts) if class_index(name, classes) is None), None)
    found = re.search(group_by, path.name) if "(" in group_by else None
    return found and (found[1] if found.lastindex else found[0])
