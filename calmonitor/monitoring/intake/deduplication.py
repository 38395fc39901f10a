"""How a prediction is recognised when it is met again: moved, read twice, or already removed by retention."""

from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from calmonitor.inputs.batches import within
from calmonitor.inputs.ordering import stable_hash
from calmonitor.state import predictions, retention
from calmonitor.state.rows import PredictionContent, PredictionRow, SourceRow

# Scores this close are the same prediction, apart from rounding on another device or in another file.
_SAME_SCORE = 1e-5


def same_scores(first: NDArray[np.float64], second: NDArray[np.float64]) -> bool:
    return np.shape(first) == np.shape(second) and bool(np.abs(first - second).max() < _SAME_SCORE)


def content(score: NDArray[np.float64], time: float | None) -> str:
    """What stands for a row with no id. In single precision, since a spreadsheet may drop the last digits."""
    return f"{np.asarray(score, '<f4').tobytes().hex()}@{time}"


def stored_content(row: PredictionRow | PredictionContent) -> str:
    return content(predictions.scores_of([row])[0], row.time)


def has_made_up_id(source: SourceRow, key: str) -> bool:
    return source.kind == "table" and key.startswith(f"{source.path}#")


def remember(connection: sa.Connection, source: SourceRow, rows: Sequence[PredictionRow]) -> None:
    """Keep what it takes to recognise rows that are about to be removed."""
    named = [row.key for row in rows if not has_made_up_id(source, row.key)]
    retention.remember_ids(connection, source.monitor_id, stable_hash(named).tolist())
    if source.kind == "batch":
        in_source = [within(source.path, key) for key in named]
    else:
        in_source = [stored_content(row) for row in rows if has_made_up_id(source, row.key)]
    retention.remember_in_source(connection, source.id, stable_hash(in_source))


def pruned_keys(connection: sa.Connection, monitor_id: int, keys: Sequence[str]) -> set[str]:
    if not retention.has_pruned_ids(connection, monitor_id):
        return set()
    hashes = stable_hash(keys).tolist()
    pruned = retention.pruned_among(connection, monitor_id, hashes)
    return {key for key, each in zip(keys, hashes, strict=True) if each in pruned}
