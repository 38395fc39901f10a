"""Removing old detail. Epochs, thinned points, signals, reviews and decisions stay."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np
import sqlalchemy as sa

from calmonitor.inputs.ordering import stable_hash
from calmonitor.state import sql
from calmonitor.state.rows import EpochRow, PrunedRow
from calmonitor.state.schema import LabelChanges, Predictions, Pruned, PrunedIds, Quarantine, Traces, UnmatchedLabels
from calmonitor.stats.log_odds import Integers


def remove_predictions(connection: sa.Connection, ids: Sequence[int]) -> None:
    for some in sql.in_slices(ids):
        sql.delete(connection, Predictions, Predictions.id.in_(some))


_PRUNED = sql.RowReader(PrunedIds, PrunedRow)


def remember_ids(connection: sa.Connection, monitor_id: int, rows: Sequence[PrunedRow]) -> None:
    """An id that has come round again stands for its latest prediction."""
    for some in sql.in_slices([row.hash for row in rows]):
        sql.delete(connection, PrunedIds, PrunedIds.monitor_id == monitor_id, PrunedIds.hash.in_(some))
    columns = sql.values_in(rows, PrunedIds.hash, PrunedIds.probability, PrunedIds.time)
    sql.insert_many(connection, columns | {PrunedIds.monitor_id: repeat(monitor_id)}, unless_there=True)


def pruned_by_key(connection: sa.Connection, monitor_id: int, keys: Sequence[str]) -> dict[str, PrunedRow]:
    if not connection.scalar(sa.select(sa.exists().where(PrunedIds.monitor_id == monitor_id))):
        return {}
    by_hash = dict(zip(stable_hash(keys).tolist(), keys, strict=True))
    found = _PRUNED.among(connection, PrunedIds.hash, list(by_hash), PrunedIds.monitor_id == monitor_id)
    return {by_hash[row.hash]: row for row in found}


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
