"""Every recalibration that a monitor has fitted or fetched."""

import sqlalchemy as sa

from calmonitor.state import adjustments, sql
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.rows import EpochRow, RecalibrationRow
from calmonitor.state.schema import NeighbourSets, Recalibrations
from calmonitor.stats.novelty import Neighbours

_RECALIBRATIONS = sql.RowReader(Recalibrations, RecalibrationRow)


def add(connection: sa.Connection, monitor_id: int, stored: StoredRecalibration) -> RecalibrationRow:
    return _RECALIBRATIONS.insert(
        connection,
        {
            Recalibrations.monitor_id: monitor_id,
            Recalibrations.digest: stored.digest,
            Recalibrations.basis: stored.basis,
            Recalibrations.created_at: stored.created_at,
            Recalibrations.document: stored,
            Recalibrations.input_watch: stored.input_watch,
        },
    )


def get(connection: sa.Connection, recalibration_id: int) -> StoredRecalibration:
    return _RECALIBRATIONS.one(connection, Recalibrations.id == recalibration_id).document


def of_epoch(connection: sa.Connection, epoch: EpochRow) -> StoredRecalibration:
    return get(connection, epoch.recalibration_id)


def as_served(connection: sa.Connection, epoch: EpochRow, at: float | None = None) -> StoredRecalibration:
    """The epoch's, with the adjustment that `adapt` served at that time, or else its latest."""
    found = adjustments.in_force(connection, epoch.id, at)
    return of_epoch(connection, epoch).with_adjustment(found.adjustment if found else None)


def as_charted(connection: sa.Connection, epoch: EpochRow) -> StoredRecalibration:
    """The epoch's, with the adjustment that was served when its charts were last restarted."""
    number = epoch.progress.charted_adjustment
    return of_epoch(connection, epoch).with_adjustment(
        adjustments.get(connection, number).adjustment if number else None
    )


def latest(connection: sa.Connection, monitor_id: int, bases: list[str]) -> RecalibrationRow | None:
    own = Recalibrations.monitor_id == monitor_id, Recalibrations.basis.in_(bases)
    return _RECALIBRATIONS.first(connection, *own, order=[Recalibrations.id.desc()])


def add_neighbours(connection: sa.Connection, monitor_id: int, neighbours: Neighbours) -> None:
    columns: dict[sql.Column, list[object]] = {
        NeighbourSets.monitor_id: [monitor_id],
        NeighbourSets.digest: [neighbours.digest],
        NeighbourSets.packed: [neighbours.to_bytes()],
    }
    sql.insert_many(connection, columns, unless_there=True)


def neighbours_of(connection: sa.Connection, monitor_id: int, stored: StoredRecalibration) -> Neighbours | None:
    if not (stored.familiarity and stored.familiarity.source.neighbours):
        return None
    own = NeighbourSets.monitor_id == monitor_id, NeighbourSets.digest == stored.familiarity.source.neighbours
    return Neighbours.from_bytes(connection.execute(sa.select(NeighbourSets.packed).where(*own)).scalar_one())
