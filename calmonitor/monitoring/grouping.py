"""`group_by`: which rows belong together."""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath

from calmonitor.inputs.tables.columns.names import column_key
from calmonitor.inputs.tables.values.labels import class_index
from calmonitor.state.documents import Extras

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


def _in_path(group_by: str, path: PurePosixPath, classes: Sequence[str]) -> str | None:
    if group_by == FOLDER:
        # A class's folder would make a group of an outcome.
        return next((name for name in reversed(path.parent.parts) if class_index(name, classes) is None), None)
    found = re.search(group_by, path.name) if "(" in group_by else None
    return found and (found[1] if found.lastindex else found[0])
