"""Each day's figures, by the date of the predictions. They outlast the predictions themselves."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice, repeat

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.rows import DayRow
from calmonitor.state.schema import Days, Epochs
from calmonitor.stats.tally import Breakdown

MOST_SEGMENTS = 100  # A day keeps the first that it meets, since a column may have any number of values.
_DAYS = sql.RowReader(Days, DayRow)


def add(connection: sa.Connection, epoch_id: int, changes: Mapping[int, Breakdown]) -> None:
    """Add to what these days hold."""
    own = Days.epoch_id == epoch_id
    known = {row.day: row.figures for row in _DAYS.among(connection, Days.day, list(changes), own)}
    for some in sql.in_slices(list(known)):
        sql.delete(connection, Days, own, Days.day.in_(some))
    totals = {day: _trimmed(known.get(day, Breakdown()) + change) for day, change in changes.items()}
    kept = {day: total.to_dict() for day, total in totals.items() if total.whole.predictions}
    sql.insert_many(
        connection,
        {
            Days.epoch_id: repeat(epoch_id),
            Days.day: kept,
            Days.figures: kept.values(),
            Days.is_published: repeat(False),
        },
    )


def _trimmed(figures: Breakdown) -> Breakdown:
    present = (each for each in figures.segments.items() if each[1].predictions > 0)
    return replace(figures, segments=dict(islice(present, MOST_SEGMENTS)))


def between(connection: sa.Connection, epoch_ids: Sequence[int], first: int, last: int) -> list[DayRow]:
    return sorted(_DAYS.among(connection, Days.epoch_id, epoch_ids, Days.day.between(first, last)), key=lambda r: r[:2])


def spans(connection: sa.Connection, monitor_id: int) -> dict[int, tuple[int, int]]:
    """The first and the last day of each epoch that has predictions, by its id."""
    query = sa.select(Days.epoch_id, sa.func.min(Days.day), sa.func.max(Days.day)).join(Epochs)
    found = connection.execute(query.where(Epochs.monitor_id == monitor_id).group_by(Days.epoch_id))
    return {epoch_id: (first, last) for epoch_id, first, last in found}


def unpublished(connection: sa.Connection, epoch_id: int, before: int, limit: int) -> list[DayRow]:
    return _DAYS.all(connection, Days.epoch_id == epoch_id, Days.day < before, ~Days.is_published, limit=limit)


def set_published(connection: sa.Connection, epoch_id: int, days: Sequence[int]) -> None:
    sql.update(connection, {Days.is_published: True}, Days.epoch_id == epoch_id, Days.day.in_(days))


def publish_again(connection: sa.Connection, epoch_id: int, first: int | None = None) -> None:
    """All of the epoch's days, or those from the `first`."""
    since = () if first is None else (Days.day >= first,)
    sql.update(connection, {Days.is_published: False}, Days.epoch_id == epoch_id, *since)
