"""From classes to outcomes, and from a monitor's settings to its tables' rows."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import pandas as pd

from calmonitor.config.monitor import MonitorSettings
from calmonitor.inputs.tables.names import column_key
from calmonitor.inputs.tables.reader import read_table
from calmonitor.inputs.tables.rows import Rows


def outcome_of(label: str, classes: Sequence[str] | None, event: Sequence[str] | None) -> int | None:
    """What a class counts as on the chart: 1 or 0 for an event, or else its index. None if it isn't a class."""
    if classes is None or label not in classes:
        return None
    return classes.index(label) if event is None else int(label in event)


def label_text(label: str | None, outcome: int) -> str:
    return label if label is not None else str(outcome)


def read_rows(
    settings: MonitorSettings,
    source: str | pd.DataFrame,
    kind: Literal["predictions", "labels"],
    *,
    resume: dict[str, Any] | None = None,
    growing: bool = False,
    require_labels: bool = False,
) -> Iterator[Rows]:
    return read_table(
        source,
        kind=kind,
        settings=settings.table,
        classes=settings.classes,
        event=settings.event,
        multiclass=settings.multiclass,
        resume=resume,
        growing=growing,
        require_labels=require_labels,
    )


def labels_of(rows: Rows, classes: Sequence[str] | None) -> list[str | None]:
    return [classes[index] if classes and index >= 0 else None for index in rows.labels.tolist()]


def times_of(rows: Rows) -> list[float | None]:
    if rows.times is None:
        return [None] * len(rows.numbers)
    return [None if time != time else time for time in rows.times.tolist()]


def extras_of(rows: Rows) -> list[dict[str, str] | None]:
    if not rows.extras:
        return [None] * len(rows.numbers)
    return [
        {name: value for name, value in zip(rows.extras, values, strict=True) if value is not None} or None
        for values in zip(*rows.extras.values(), strict=True)
    ]


def segments_of(extras: Sequence[dict[str, str] | None], column: str | None) -> list[str | None] | None:
    if column is None:
        return None
    key = column_key(column)
    return [extra.get(key) if extra else None for extra in extras]
