"""The open requests, for whoever labels them. Nothing here tells the model's answer."""

from pathlib import PurePosixPath
from urllib.parse import quote, urlsplit
from xml.sax.saxutils import quoteattr

import pandas as pd
import sqlalchemy as sa

from calmonitor.errors import InputError, redact
from calmonitor.inputs.ordering import stable_hash
from calmonitor.inputs.tables.columns.layouts import LOCAL_FILES, REQUEST_COLUMNS, TASK_ID
from calmonitor.inputs.tables.rows import TOP_ANSWER
from calmonitor.inputs.tables.values.labels import class_index
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.labelling.answers import lapse_seconds
from calmonitor.monitoring.table_rows import logged_path
from calmonitor.state import epochs, predictions, requests, reviews
from calmonitor.state.rows import PredictionRow, RequestRow
from calmonitor.stats.outside import OTHER_NAME, UNSURE_NAME


def open_requests(monitor: MonitorContext) -> pd.DataFrame:
    """The id, path and reason of each row to label: oldest run first, shuffled within it, so stopping early is fair.

    The rows that a review wants labelled again come first.
    """
    with monitor.read() as connection:
        rows = requests.open_ones(connection, monitor.id, monitor.now() - lapse_seconds(monitor.settings))
        doubted = _doubted_rows(monitor, connection)
    if not rows and not doubted and not monitor.settings.labelling.has_budget:
        raise InputError(
            f"{monitor.name} has no labelling budget, so it asks for no labels. "
            "Set `labelling: {on_change: 300}`, `labelling: {share: 0.02}` or `labelling: {per_day: 200}`."
        )
    shuffled = zip(rows, stable_hash([f"to label {row.key}" for row in rows]).tolist(), strict=True)
    rows = [row for row, _ in sorted(shuffled, key=lambda pair: (pair[0].requested_at, pair[1]))]
    inbox = monitor.folder("inbox") if monitor.settings.model else None
    asked: list[tuple[RequestRow | PredictionRow, str | None]] = [(row, "again") for row in doubted]
    # All of a check's rows look alike, so that a labeller can't favour some.
    asked += [(row, row.pick_reason.partition("/")[0]) for row in rows]
    records = [
        (row.key, redact(inbox.url(row.key)) if inbox else logged_path(row.extras), reason) for row, reason in asked
    ]
    return pd.DataFrame(records, columns=list(REQUEST_COLUMNS), dtype=object)


def _doubted_rows(monitor: MonitorContext, connection: sa.Connection) -> list[PredictionRow]:
    """The rows whose second labels the open review still waits for."""
    review = reviews.open_review(connection, monitor.id)
    doubt = review.findings.diagnosis.wrong_labels if review and review.findings else None
    keys = (doubt.unanswered or ()) if doubt and doubt.is_open else ()
    return sorted(predictions.by_key(connection, monitor.id, keys).values(), key=lambda row: row.id)


def label_studio_tasks(monitor: MonitorContext, table: pd.DataFrame) -> list[dict[str, dict[str, str]]]:
    """A Label Studio task for each request in `table`. A local image's address starts at the inbox's parent folder."""
    inbox = _local_inbox(monitor)
    return [
        {"data": {"image": LOCAL_FILES + quote(f"{inbox.name}/{key}") if inbox else path or "", TASK_ID: key}}
        for key, path in zip(table["id"], table["path"], strict=True)
    ]


def label_studio_setup(monitor: MonitorContext, table: pd.DataFrame) -> str:
    """Instructions for setting up a Label Studio project that can show the requests in `table`."""
    classes = [*dict.fromkeys(monitor.settings.listed_classes or _answers_seen(monitor) or ("1", "0"))]
    names = [*classes, *(name for name in (OTHER_NAME, UNSURE_NAME) if class_index(name, classes) is None)]
    choices = "".join(f"<Choice value={quoteattr(name)}/>" for name in names)
    has_images = monitor.settings.model or table["path"].notna().any()
    shown = '<Image name="item" value="$image"/>' if has_images else f'<Text name="item" value="${TASK_ID}"/>'
    text = f'Its labelling interface:\n<View>{shown}<Choices name="label" toName="item">{choices}</Choices></View>'
    if inbox := _local_inbox(monitor):
        text += (
            "\nStart it with LABEL_STUDIO_LOCAL_FILES_SERVING_ENABLED=true and "
            f"LABEL_STUDIO_LOCAL_FILES_DOCUMENT_ROOT={inbox.parent}, and add {inbox} to the project as local storage, "
            "without syncing it."
        )
    return text


def _answers_seen(monitor: MonitorContext) -> list[str]:
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        rows = predictions.latest(connection, epoch, 10_000) if epoch and monitor.settings.answers else []
    return sorted({answer for row in rows if (answer := (row.extras or {}).get(TOP_ANSWER))})


def _local_inbox(monitor: MonitorContext) -> PurePosixPath | None:
    """The inbox, if it holds images and is on this machine. A scheme of one letter is a Windows drive."""
    location = monitor.folder("inbox").location.replace("\\", "/") if monitor.settings.model else None
    return PurePosixPath(location) if location and len(urlsplit(location).scheme) < 2 else None
