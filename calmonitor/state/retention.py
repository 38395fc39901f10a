"""Removing old detail. Epochs, thinned points, signals, reviews and decisions stay."""

from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from calmonitor.state.schema import label_changes, predictions, pruned, pruned_ids, quarantine, traces, unmatched_labels
from calmonitor.state.sql import Record, among, execute_many, in_slices

_p = predictions.c


def remove_predictions(connection: sa.Connection, ids: Sequence[int]) -> None:
    for some in in_slices(ids):
        connection.execute(predictions.delete().where(_p.id.in_(some)))


def remember_ids(connection: sa.Connection, monitor_id: int, hashes: Sequence[int]) -> None:
    statement = "INSERT INTO pruned_ids (monitor_id, hash) VALUES (?, ?) ON CONFLICT DO NOTHING"
    execute_many(connection, statement, [(monitor_id, each) for each in hashes])


def has_pruned_ids(connection: sa.Connection, monitor_id: int) -> bool:
    return bool(connection.scalar(sa.select(sa.exists().where(pruned_ids.c.monitor_id == monitor_id))))


def pruned_among(connection: sa.Connection, monitor_id: int, hashes: Sequence[int]) -> set[int]:
    query = sa.select(pruned_ids.c.hash).where(pruned_ids.c.monitor_id == monitor_id)
    return {row.hash for row in among(connection, query, pruned_ids.c.hash, hashes)}


def remember_in_source(connection: sa.Connection, source_id: int, hashes: NDArray[np.int64]) -> None:
    if len(hashes):
        connection.execute(pruned.insert().values(source_id=source_id, hashes=hashes.astype("<i8").tobytes()))


def pruned_hashes(connection: sa.Connection, source_id: int) -> list[int]:
    blobs = connection.scalars(sa.select(pruned.c.hashes).where(pruned.c.source_id == source_id))
    return np.frombuffer(b"".join(blobs), "<i8").tolist()


def remove_traces(connection: sa.Connection, epoch: Record) -> None:
    """Chart values go when the predictions behind them have gone."""
    first_kept = connection.scalar(sa.select(sa.func.min(_p.step)).where(_p.epoch_id == epoch.id, _p.step > 0))
    connection.execute(
        traces.delete().where(traces.c.epoch_id == epoch.id, traces.c.last_step < (first_kept or epoch.charted + 1))
    )


def remove_notes(connection: sa.Connection, monitor_id: int, before: float) -> None:
    for table, timestamp in ((quarantine, "at"), (label_changes, "at"), (unmatched_labels, "received_at")):
        connection.execute(table.delete().where(table.c.monitor_id == monitor_id, table.c[timestamp] < before))
