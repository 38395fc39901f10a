"""From classes to outcomes, and from a monitor's settings to its tables' rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from calmonitor.config.monitor import MonitorSettings
from calmonitor.inputs.image_names import IMAGE_SUFFIXES
from calmonitor.inputs.ordering import stable_hash
from calmonitor.inputs.tables.columns.names import column_key
from calmonitor.inputs.tables.formats.records import Records
from calmonitor.inputs.tables.reader import Outline, outline, read_table, table_name
from calmonitor.inputs.tables.request import Request, quoted
from calmonitor.inputs.tables.resume import ResumePoint
from calmonitor.inputs.tables.rows import Rows
from calmonitor.inputs.tables.values.labels import class_index
from calmonitor.state.documents import Extras
from calmonitor.state.rows import SourceKind
from calmonitor.state.sql import storable
from calmonitor.stats.outside import OUTSIDE
from calmonitor.stats.recalibration.pooled import class_of_each_output, pooled

# In characters. PostgreSQL indexes up to 2,700 bytes.
_LONGEST_ID = 600
_PATH_COLUMNS = ("path", "image", "image_path", "file", "filepath", "file_path", "filename", "url")


def outcome_of(label: str, classes: Sequence[str], event: Sequence[str] | None) -> int:
    """What a name counts as on the chart: 1 or 0 for an event, or else its index. `OUTSIDE` if it isn't a class."""
    if label not in classes:
        return OUTSIDE
    return list(dict.fromkeys(classes)).index(label) if event is None else int(label in event)


def label_text(label: str | None, outcome: int) -> str:
    return label if label is not None else str(outcome)


def read_rows(
    settings: MonitorSettings,
    source: str | pd.DataFrame | Records,
    kind: SourceKind,
    *,
    resume: ResumePoint | None = None,
    growing: bool = False,
    require_labels: bool = False,
    beside_images: bool = False,
    is_reference: bool = False,
    name: str | None = None,
) -> Iterator[Rows]:
    """A table's rows, in chunks. One that lies `beside_images` may give their metadata alone, with no labels."""
    request = _request(settings, kind, name or table_name(source), require_labels=require_labels)
    request = replace(request, may_be_metadata=beside_images, takes_outside_answers=not is_reference)
    for rows in read_table(source, request, resume=resume, growing=growing):
        if beside_images and rows.ids and not rows.before and "label" not in rows.columns:
            _require_metadata(settings, request, rows)
        yield _storable_rows(_by_class(rows, settings))


def outline_of(
    settings: MonitorSettings,
    source: str | pd.DataFrame | Records,
    kind: SourceKind,
    name: str,
    *,
    afresh: bool = False,
) -> Outline:
    """`afresh`, the table may have top answers though the monitor's have had none."""
    request = _request(settings, kind, name)
    return outline(source, replace(request, answers="as found") if afresh else request)


def _require_metadata(settings: MonitorSettings, request: Request, rows: Rows) -> None:
    """Refuse a table with no column of labels if its first `rows` describe no image, or seem to be labels after all."""
    names_images = any(text.lower().endswith(tuple(IMAGE_SUFFIXES)) for text in rows.ids or ())
    if not names_images or not (rows.extras or "time" in rows.columns):
        raise request.error(
            "it has neither labels nor metadata of images. Give it a column of their file names, such as 001.jpg, "
            "beside one of labels, times or other values. Or move it out of this folder."
        )
    named = (settings.segment_by, settings.group_by, *(settings.table.extras or ()))
    for column in sorted(rows.extras.keys() - {column_key(name) for name in named if name}):
        values = set(filter(None, rows.extras[column]))
        if values and all(class_index(value, settings.classes or ()) is not None for value in values):
            raise request.error(
                f"column {quoted(column)} holds names of classes. If they are the labels, name it with "
                f"{request.option('label')}. If not, list the columns to keep in {request.option('extras')}."
            )


def _request(settings: MonitorSettings, kind: SourceKind, name: str, *, require_labels: bool = False) -> Request:
    return Request(
        name=name,
        kind="predictions" if kind == "table" else "labels",
        settings=settings.table,
        classes=settings.listed_classes or None,
        event=None if settings.answers else settings.event or None,
        answers=settings.answers or "never",
        multiclass=settings.multiclass,
        require_labels=require_labels,
        style="yaml",
        group_by=settings.group_by,
        late_labels=bool(settings.labels) and not require_labels,
        # A time in a table of late labels is likely the label's own.
        uses_times=kind != "labels",
        novelty=settings.novelty_column if kind == "table" else None,
        embedding=settings.table.embedding if kind == "table" else None,
    )


def _by_class(rows: Rows, settings: MonitorSettings) -> Rows:
    """The reader goes by the model's outputs, several of which may be one class."""
    if not (settings.multiclass and settings.classes) or settings.classes == settings.distinct_classes:
        return rows
    outcomes = np.where(
        rows.outcomes >= 0, class_of_each_output(settings.classes)[rows.outcomes.clip(0)], rows.outcomes
    )
    return replace(
        rows, outcomes=outcomes, scores=None if rows.scores is None else pooled(rows.scores, settings.classes)
    )


def reading_digest(settings: MonitorSettings) -> str:
    return _request(settings, "table", "").digest


def _storable_rows(rows: Rows) -> Rows:
    """SQLite takes any text, but one NUL or one huge id would stop a monitor on PostgreSQL for good."""
    ids = rows.ids and [_storable_id(each) for each in rows.ids]
    extras = {name: [value and _storable_id(value) for value in values] for name, values in rows.extras.items()}
    return replace(rows, ids=ids, extras=extras)


def _storable_id(text: str) -> str:
    if len(text) > _LONGEST_ID:
        text = f"{text[: _LONGEST_ID - 20]}...{int(stable_hash([text])[0]) % 2**64:016x}"
    return text if text.isprintable() else storable(text)


def labels_of(rows: Rows, classes: Sequence[str] | None) -> list[str | None]:
    pairs = zip(rows.labels.tolist(), rows.label_codes.tolist(), strict=True)
    return [classes[index] if classes and index >= 0 else rows.label_names.get(code) for index, code in pairs]


def is_label(outcome: int) -> bool:
    """Whether a row with this outcome, as a table gave it, has something to chart."""
    return outcome >= 0 or outcome == OUTSIDE


def times_of(rows: Rows) -> list[float | None]:
    if rows.times is None:
        return [None] * len(rows.numbers)
    return [None if time != time else time for time in rows.times.tolist()]


def extras_of(rows: Rows) -> list[Extras | None]:
    if not rows.extras:
        return [None] * len(rows.numbers)
    return [
        {name: value for name, value in zip(rows.extras, values, strict=True) if value is not None} or None
        for values in zip(*rows.extras.values(), strict=True)
    ]


def segments_of(extras: Sequence[Extras | None], column: str | None) -> list[str | None] | None:
    if column is None:
        return None
    key = column_key(column)
    return [extra.get(key) if extra else None for extra in extras]


def logged_path(extras: Extras | None) -> str | None:
    """Where a row's file is, if its table of predictions had a column for that."""
    return next(filter(None, map((extras or {}).get, _PATH_COLUMNS)), None)
