"""Tables of labels whose columns are known: a filled-in table from `to-label`, and Label Studio's exports."""

import base64
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from calmonitor.inputs.tables.cells import Block, strings
from calmonitor.inputs.tables.columns.names import squeezed
from calmonitor.inputs.tables.writing import as_typed
from calmonitor.stats.log_odds import Mask

REQUEST_COLUMNS = ("id", "path", "reason")
# Label Studio numbers its tasks as `id`, so ours has another name there.
TASK_ID = "calmonitor_id"
LOCAL_FILES = "/data/local-files/?d="
_UPLOADED = re.compile(r"(?:https?://[^/]+)?/data/upload/\d+/(?:[0-9a-f]{8}-)?")
_FROM_STORAGE = re.compile(r"/tasks/\d+/(?:resolve|presign)/\?fileuri=([^&]+)")


class Layout(NamedTuple):
    """Names are as `squeezed` gives them."""

    ids: Sequence[str]
    """The first of these that is there."""
    ignored: Sequence[str]
    extras: Sequence[str]
    read_id: Callable[[str], str]
    remedy: str


def _task_id(text: str) -> str:
    """A task that `to-label` didn't make has only its image's address, which ends in its path or its name."""
    if uploaded := _UPLOADED.match(text):
        return unquote(text[uploaded.end() :])
    if local := re.match(rf"(?:https?://[^/]+)?{re.escape(LOCAL_FILES)}", text):
        return "/" + unquote(text[local.end() :]).replace("\\", "/").lstrip("/")
    if (proxied := _FROM_STORAGE.search(text)) and (address := _decoded(unquote(proxied[1]))):
        return address
    return text


def _decoded(text: str) -> str | None:
    try:
        return base64.urlsafe_b64decode(text).decode()
    except ValueError:
        return None


_REQUESTS = Layout(["id"], ["path", "reason"], [], as_typed, "it should have one column called label.")
LABEL_STUDIO = Layout(
    [squeezed(TASK_ID), "image"],
    ["id", "image", "text", "annotationid", "createdat", "updatedat", "leadtime", "agreement"],
    ["annotator"],
    _task_id,
    f"an export from Label Studio needs `{TASK_ID}` or `image` in its tasks, and choices called label.",
)


def known_layout(names: Sequence[str], named_id: str | None) -> Layout | None:
    """A table that has the column which the user named for ids is one of their own, unless it is clearly ours."""
    keys, named = set(map(squeezed, names)), squeezed(named_id or "")
    is_theirs = bool(named) and named in keys
    if squeezed(TASK_ID) in keys or ({"annotationid", "annotator", "image"} <= keys and not is_theirs):
        return LABEL_STUDIO
    return _REQUESTS if keys.issuperset(REQUEST_COLUMNS) and (named == "id" or not is_theirs) else None


def is_from_to_label(layout: Layout, names: Sequence[str]) -> bool:
    return layout is _REQUESTS or squeezed(TASK_ID) in map(squeezed, names)


def superseded(block: Block, ids: list[str], is_labelled: Mask) -> Mask:
    """Of a task's annotations, all but the latest. Exports list them in no fixed order."""
    times = [
        strings(column)
        for name, column in zip(block.names, block.columns, strict=True)
        if squeezed(name) == "updatedat"
    ]
    by_time = sorted(np.flatnonzero(is_labelled).tolist(), key=lambda row: times[0][row] if times else "")
    return is_labelled & ~np.isin(np.arange(len(ids)), list({ids[row]: row for row in by_time}.values()))


def is_task(record: object) -> bool:
    """Of Label Studio's full JSON export."""
    return (
        isinstance(record, dict)
        and isinstance(record.get("data"), dict)
        and isinstance(record.get("annotations"), list)
    )


def as_task(record: object) -> object:
    """Label Studio's target storage writes each annotation to a file of its own, with its task inside."""
    if isinstance(record, dict) and "result" in record and isinstance(task := record.get("task"), dict):
        return task | {"annotations": [record]}
    return record


def fiftyone_rows(document: dict) -> list[dict[str, object]] | None:
    """FiftyOne's labels.json maps each file's stem to a class, its place in `classes`, or an object with a `label`."""
    if document.keys() != {"classes", "labels"} or not isinstance(document["labels"], dict):
        return None
    names = {str(place): name for place, name in enumerate(document["classes"] or ())}
    labels = (each.get("label") if isinstance(each, dict) else each for each in document["labels"].values())
    return [
        {"id": key, "label": names.get(str(label), label)}
        for key, label in zip(document["labels"], labels, strict=True)
    ]


def annotation_rows(task: dict) -> Iterator[dict[str, object]]:
    """A task as the rows of a CSV export. The model's `predictions` in it are never labels."""
    for annotation in [each for each in task["annotations"] if not each.get("was_cancelled")] or [{}]:
        annotator = annotation.get("completed_by")
        row = {**task["data"], "annotation_id": annotation.get("id"), "updated_at": annotation.get("updated_at")}
        row["annotator"] = annotator.get("id") if isinstance(annotator, dict) else annotator
        for result in annotation.get("result") or ():
            if choices := result.get("value", {}).get("choices"):
                row[result.get("from_name", "label")] = " and ".join(map(str, choices))
        yield row
