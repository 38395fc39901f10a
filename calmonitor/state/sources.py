"""What has been read: batches of images, tables of predictions and tables of labels. And what was set aside."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa

from calmonitor.state import monitors, sql
from calmonitor.state.schema import predictions, quarantine, sources
from calmonitor.state.sql import Record, storable

SourceKind = Literal["batch", "table", "labels", "batch_labels"]


class Rejection(NamedTuple):
    item: str
    reason: str
    waiting_stamp: str | None = None


def stamps(connection: sa.Connection, monitor_id: int, kind: SourceKind) -> dict[str, str | None]:
    query = sa.select(sources.c.path, sources.c.stamp).where(sources.c.monitor_id == monitor_id, sources.c.kind == kind)
    return {row[0]: row[1] for row in connection.execute(query)}


def find(connection: sa.Connection, monitor_id: int, kind: SourceKind, path: str) -> Record | None:
    query = sa.select(sources).where(sources.c.monitor_id == monitor_id, sources.c.kind == kind, sources.c.path == path)
    return connection.execute(query).first()


def ensure(connection: sa.Connection, monitor_id: int, kind: SourceKind, path: str) -> Record:
    if found := find(connection, monitor_id, kind, path):
        return found
    first = (connection.scalar(sa.select(sa.func.max(predictions.c.id))) or 0) + 1
    return sql.insert(connection, sources, monitor_id=monitor_id, kind=kind, path=path, first_prediction=first)


def update(connection: sa.Connection, source_id: int, **values: Any) -> None:
    sql.update(connection, sources, source_id, **values)


def rename(connection: sa.Connection, source: Record, path: str, separator: str) -> None:
    """Follow a source to its new name, with the predictions whose ids start with its old one."""
    old = source.path + separator
    connection.execute(
        predictions.update()
        .where(*made_by(source), sa.func.substr(predictions.c.key, 1, len(old)) == old)
        .values(first_key=sa.func.coalesce(predictions.c.first_key, predictions.c.key))
        .values(key=sa.literal(path + separator) + sa.func.substr(predictions.c.key, len(old) + 1))
    )
    update(connection, source.id, path=path)


def reach_back(connection: sa.Connection, source_id: int, prediction_id: int) -> None:
    """The source has taken over an older prediction."""
    later = (sources.c.id == source_id, sources.c.first_prediction > prediction_id)
    connection.execute(sources.update().where(*later).values(first_prediction=prediction_id))


def made_by(source: Record) -> tuple[sa.ColumnElement[bool], ...]:
    return predictions.c.id >= source.first_prediction, predictions.c.source_id == source.id


def set_skipped(connection: sa.Connection, source: Record, skipped: Mapping[str, int]) -> None:
    """Record a source's skipped rows by reason, and keep the monitor's totals in step."""
    before = sql.get(connection, sources, source.id).skipped or {}
    change = {reason: skipped.get(reason, 0) - before.get(reason, 0) for reason in {*before, *skipped}}
    monitors.add_skipped(connection, source.monitor_id, change)
    update(connection, source.id, skipped=dict(skipped))


def waiting_stamps(connection: sa.Connection, source_id: int) -> dict[str, str | None]:
    """Each rejected item of a source, with its stamp if it is still given the benefit of the doubt."""
    query = sa.select(quarantine.c.item, quarantine.c.waiting_stamp).where(quarantine.c.source_id == source_id)
    return {row.item: row.waiting_stamp for row in connection.execute(query)}


def reject(connection: sa.Connection, source: Record, rejections: Iterable[Rejection], now: float) -> None:
    common = {"monitor_id": source.monitor_id, "source_id": source.id, "at": now}
    rows = [
        {**common, **each._asdict(), "item": storable(each.item), "reason": storable(each.reason)}
        for each in rejections
    ]
    if rows:
        connection.execute(quarantine.insert(), rows)


def clear_rejections(connection: sa.Connection, source_id: int, item: str | None = None) -> None:
    only = () if item is None else (quarantine.c.item == item,)
    connection.execute(quarantine.delete().where(quarantine.c.source_id == source_id, *only))


def count_quarantined(connection: sa.Connection, monitor_id: int) -> int:
    return sql.count(connection, quarantine, *_quarantined(monitor_id))


def quarantined_since(connection: sa.Connection, monitor_id: int, since: float, limit: int) -> list[Record]:
    query = sa.select(quarantine).where(*_quarantined(monitor_id), quarantine.c.at >= since)
    return list(connection.execute(query.order_by(quarantine.c.id.desc()).limit(limit)))[::-1]


def _quarantined(monitor_id: int) -> tuple[sa.ColumnElement[bool], ...]:
    return quarantine.c.monitor_id == monitor_id, quarantine.c.waiting_stamp.is_(None)
