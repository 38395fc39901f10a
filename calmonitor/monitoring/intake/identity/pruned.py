"""Recognising predictions that `keep_for` has removed, so that reading them again doesn't count them again."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from calmonitor.inputs.batches import within
from calmonitor.inputs.ordering import stable_hash
from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring.intake.identity.by_id import same_predictions, same_times
from calmonitor.monitoring.intake.identity.fingerprints import has_made_up_id, top_probability
from calmonitor.monitoring.table_rows import times_of
from calmonitor.state import predictions, retention
from calmonitor.state.fingerprints import FingerprintArray
from calmonitor.state.rows import PredictionRow, PrunedRow, SourceRow
from calmonitor.stats.log_odds import Floats, Integers, Mask


def remember(connection: sa.Connection, source: SourceRow, rows: Sequence[PredictionRow]) -> None:
    """Store hashes of `rows`, one epoch's predictions about to be deleted for age, to know them if they come again."""
    scores = predictions.scores_of(rows)
    hashes, probabilities = stable_hash([row.key for row in rows]).tolist(), top_probability(scores).tolist()
    named = [index for index, row in enumerate(rows) if not has_made_up_id(source, row.key)]
    pruned = [PrunedRow(hashes[index], probabilities[index], rows[index].time) for index in named]
    retention.remember_ids(connection, source.monitor_id, pruned)
    if source.kind == "batch":
        in_source = [within(source.path, row.key) for row in rows]
    else:
        in_source = [_as_text(scores[i], row.time) for i, row in enumerate(rows) if has_made_up_id(source, row.key)]
    retention.remember_in_source(connection, source.id, stable_hash(in_source))


def repeats_by_id(
    connection: sa.Connection, monitor_id: int, ids: list[str], indices: list[int], rows: FingerprintArray
) -> Integers:
    """Those `indices` into `ids` and `rows` whose id, probability and time match a prediction deleted for its age."""
    pruned = retention.pruned_by_key(connection, monitor_id, [ids[index] for index in indices])
    met = np.array([index for index in indices if ids[index] in pruned], np.int64)
    probabilities, times = np.array([pruned[ids[index]][1:] for index in met], np.float64).reshape(-1, 2).T
    new = rows[met]
    old = np.where(np.isnan(probabilities), new["probability"], probabilities)
    return met[same_predictions(new["probability"], old, 2 * new["precision"]) & same_times(new["time"], times)]


def repeats_without_id(unclaimed: Counter[int], chunks: Sequence[Rows], among: Mask) -> Mask:
    """Mark the rows, of those in the mask `among`, (n,), that equal a prediction with no id deleted for its age.

    `unclaimed` counts the deleted predictions by a hash of their score and time. Each match lowers its count by one.
    """
    found = np.zeros(len(among), bool)
    if unclaimed:
        texts = [
            _as_text(score, time if rows.times_are_dates else None)
            for rows in chunks
            for score, time in zip(() if rows.scores is None else rows.scores, times_of(rows), strict=True)
        ]
        for index, each in enumerate(stable_hash(texts).tolist()):
            found[index] = among[index] and unclaimed[each] > 0
            unclaimed[each] -= int(found[index])
    return found


def _as_text(score: Floats, time: float | None) -> str:
    """A row's prediction and time as text, whose hash is stored in place of a removed row that has no id."""
    return f"{np.asarray(score, '<f4').tobytes().hex()}@{time}"
