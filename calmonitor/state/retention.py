"""Removing old detail. Epochs, thinned points, signals, reviews and decisions stay."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np
import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.rows import EpochRow
from calmonitor.state.schema import LabelChanges, Predictions, Pruned, PrunedIds, Quarantine, Traces, UnmatchedLabels
from calmonitor.stats.log_odds import Integers


def remove_predictions(connection: sa.Connection, ids: Sequence[int]) -> None:
    for some in sql.in_slices(ids):
        sql.delete(connection, Predictions, Predictions.id.in_(some))


def remember_ids(connection: sa.Connection, monitor_id: int, hashes: Sequence[int]) -> None:
    sql.insert_many(connection, {PrunedIds.monitor_id: repeat(monitor_id), PrunedIds.hash: hashes}, unless_there=True)


def has_pruned_ids(connection: sa.Connection, monitor_id: int) -> bool:
    return bool(connection.scalar(sa.select(sa.exists().where(PrunedIds.monitor_id == monitor_id))))


def pruned_among(connection: sa.Connection, monitor_id: int, hashes: Sequence[int]) -> set[int]:
    query = sa.select(PrunedIds.hash).where(PrunedIds.monitor_id == monitor_id)
    return {found for (found,) in sql.among(connection, query, PrunedIds.hash, hashes)}


def remember_in_source(connection: sa.Connection, source_id: int, hashes: Integers) -> None:
    if len(hashes):
        sql.insert(connection, {Pruned.source_id: source_id, Pruned.hashes: hashes.astype("<i8").tobytes()})


def pruned_hashes(connection: sa.Connection, source_id: int) -> list[int]:
    blobs = connection.scalars(sa.select(Pruned.hashes).where(Pruned.source_id == source_id))
    return np.frombuffer(b"".join(blobs), "<i8").tolist()


def remove_traces(connection: sa.Connection, epoch: EpochRow) -> None:
    """Chart values go when the predictions behind them have gone."""
    charted = Predictions.epoch_id == epoch.id, Predictions.step > 0
    first_kept = connection.scalar(sa.select(sa.func.min(Predictions.step)).where(*charted)) or epoch.charted + 1
    sql.delete(connection, Traces, Traces.epoch_id == epoch.id, Traces.last_step < first_kept)


def remove_notes(connection: sa.Connection, monitor_id: int, before: float) -> None:
    for table, timestamp in (
        (Quarantine, Quarantine.at),
        (LabelChanges, LabelChanges.at),
        (UnmatchedLabels, UnmatchedLabels.received_at),
    ):
        sql.delete(connection, table, table.monitor_id == monitor_id, timestamp < before)
