"""What has been read: batches of images, tables of predictions and tables of labels. And what was set aside."""

from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import NamedTuple

import sqlalchemy as sa

from calmonitor.inputs.tables.resume import ResumePoint
from calmonitor.state import monitors, sql
from calmonitor.state.rows import KnownSource, QuarantineRow, SourceKind, SourceRow
from calmonitor.state.schema import Predictions, Quarantine, Sources

_SOURCES = sql.RowReader(Sources, SourceRow)
_KNOWN = sql.RowReader(Sources, KnownSource)
_QUARANTINE = sql.RowReader(Quarantine, QuarantineRow)


class Rejection(NamedTuple):
    item: str
    reason: str
    waiting_signature: str | None = None


def known(connection: sa.Connection, monitor_id: int, kind: SourceKind) -> dict[str, KnownSource]:
    return {row.path: row for row in _KNOWN.all(connection, Sources.monitor_id == monitor_id, Sources.kind == kind)}


def set_gone(connection: sa.Connection, source_ids: Sequence[int], at: float | None) -> None:
    for some in sql.in_slices(source_ids):
        sql.update(connection, {Sources.gone_at: at}, Sources.id.in_(some))


def get(connection: sa.Connection, source_id: int) -> SourceRow:
    return _SOURCES.one(connection, Sources.id == source_id)


def ensure(connection: sa.Connection, monitor_id: int, kind: SourceKind, path: str) -> SourceRow:
    name: dict[sql.Column, object] = {Sources.monitor_id: monitor_id, Sources.kind: kind, Sources.path: path}
    if found := _SOURCES.first(connection, *(column == value for column, value in name.items())):
        return found
    first = (connection.scalar(sa.select(sa.func.max(Predictions.id))) or 0) + 1
    return _SOURCES.insert(connection, {**name, Sources.first_prediction: first, Sources.has_fingerprints: True})


def set_signature(
    connection: sa.Connection, source_id: int, signature: str | None, sample: dict[str, str | None] | None
) -> None:
    """With no signature, the next pass reads the source again."""
    sql.update(connection, {Sources.signature: signature, Sources.sample: sample}, Sources.id == source_id)


def set_resume(connection: sa.Connection, source_id: int, resume: ResumePoint | None) -> None:
    sql.update(connection, {Sources.resume: resume}, Sources.id == source_id)


def set_read_with(connection: sa.Connection, source_id: int, settings: str) -> None:
    sql.update(connection, {Sources.read_with: settings}, Sources.id == source_id)


def rename(connection: sa.Connection, source: SourceRow, path: str) -> None:
    """Follow a source to its new name, with the predictions whose ids start with its old one."""
    separator = "/" if source.kind == "batch" else "#"
    old = source.path + separator
    sql.update(
        connection,
        {
            Predictions.first_key: sa.func.coalesce(Predictions.first_key, Predictions.key),
            Predictions.key: sa.literal(path + separator) + sa.func.substr(Predictions.key, len(old) + 1),
        },
        *made_by(source),
        sa.func.substr(Predictions.key, 1, len(old)) == old,
    )
    sql.update(connection, {Sources.path: path}, Sources.id == source.id)
    monitors.set_labels_tried(connection, source.monitor_id, before=None)


def reach_back(connection: sa.Connection, source_id: int, prediction_id: int) -> None:
    """The source has taken over an older prediction."""
    later = Sources.id == source_id, Sources.first_prediction > prediction_id
    sql.update(connection, {Sources.first_prediction: prediction_id}, *later)


def made_by(source: SourceRow) -> tuple[sql.Condition, ...]:
    return Predictions.id >= source.first_prediction, Predictions.source_id == source.id


def set_skipped(connection: sa.Connection, source: SourceRow, skipped: Mapping[str, int]) -> None:
    """Record a source's skipped rows by reason, and keep the monitor's totals in step."""
    before = get(connection, source.id).skipped or {}
    change = {reason: skipped.get(reason, 0) - before.get(reason, 0) for reason in {*before, *skipped}}
    monitors.add_skipped(connection, source.monitor_id, change)
    sql.update(connection, {Sources.skipped: dict(skipped)}, Sources.id == source.id)


def waiting_signatures(connection: sa.Connection, source_id: int) -> dict[str, str | None]:
    """Each rejected item of a source, with its signature if it may still be being written."""
    query = sa.select(Quarantine.item, Quarantine.waiting_signature).where(Quarantine.source_id == source_id)
    return dict(connection.execute(query).all())


def reject(connection: sa.Connection, source: SourceRow, rejections: Sequence[Rejection], now: float) -> None:
    sql.insert_many(
        connection,
        {
            Quarantine.monitor_id: repeat(source.monitor_id),
            Quarantine.source_id: repeat(source.id),
            Quarantine.item: [sql.storable(each.item) for each in rejections],
            Quarantine.reason: [sql.storable(each.reason) for each in rejections],
            Quarantine.waiting_signature: [each.waiting_signature for each in rejections],
            Quarantine.at: repeat(now),
        },
    )


def clear_rejections(connection: sa.Connection, source_id: int, item: str | None = None) -> None:
    only = () if item is None else (Quarantine.item == item,)
    sql.delete(connection, Quarantine, Quarantine.source_id == source_id, *only)


def count_quarantined(connection: sa.Connection, monitor_id: int, since: float | None = None) -> int:
    return sql.count(connection, *_quarantined(monitor_id), *(() if since is None else (Quarantine.at >= since,)))


def quarantined_since(connection: sa.Connection, monitor_id: int, since: float, limit: int) -> list[QuarantineRow]:
    recent = *_quarantined(monitor_id), Quarantine.at >= since
    return _QUARANTINE.all(connection, *recent, order=[Quarantine.id.desc()], limit=limit)[::-1]


def _quarantined(monitor_id: int) -> tuple[sql.Condition, ...]:
    return Quarantine.monitor_id == monitor_id, Quarantine.waiting_signature.is_(None)
