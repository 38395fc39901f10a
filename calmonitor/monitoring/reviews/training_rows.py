"""Which labelled rows a new recalibration or a new model may learn from, and which are kept to judge it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.inputs.ordering import stable_hash
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.label_bias import uneven_answers
from calmonitor.state import epochs, predictions
from calmonitor.state.rows import ChartedPrediction, EpochRow, ReviewRow
from calmonitor.stats.weighting import effective_rows

LEAST_ROWS = 200
LEAST_OF_EACH_OUTCOME = 10
_LEAST_TO_COMPARE = 100
LEAST_TO_RETRAIN = LEAST_ROWS + _LEAST_TO_COMPARE + 100
_SHARE_TO_CALIBRATE = 0.25
_SHARE_TO_COMPARE = 0.15
_MOST_ROWS = 200_000
_MOST_SCORES = 20_000_000


@dataclass(frozen=True)
class Split:
    before_change: list[ChartedPrediction]
    train: list[ChartedPrediction]
    calibrate: list[ChartedPrediction]
    compare: list[ChartedPrediction]


def rows_since_change(connection: sa.Connection, review: ReviewRow) -> list[ChartedPrediction]:
    """The latest of them, if they are very many. A backfill isn't of that time."""
    epoch = epochs.get(connection, review.epoch_id)
    first = max(_change_step(review), epoch.charted - _most_rows(epoch) + 1)
    return [row for row in predictions.charted(connection, epoch.id, first, epoch.charted) if not row.backfilled]


def rows_before_change(connection: sa.Connection, review: ReviewRow, most: int) -> list[ChartedPrediction]:
    change, most = _change_step(review), min(most, _most_rows(epochs.get(connection, review.epoch_id)))
    return predictions.charted(connection, review.epoch_id, change - most, change - 1)


def rows_to_learn_from(connection: sa.Connection, review: ReviewRow) -> list[ChartedPrediction]:
    rows = rows_since_change(connection, review)
    if uneven := uneven_answers(connection, review.epoch_id, rows):
        raise InputError(f"{uneven} The review stays open.")
    return rows


def after_signal_if_enough(
    monitor: MonitorContext, review: ReviewRow, rows: list[ChartedPrediction]
) -> list[ChartedPrediction]:
    """Those of `rows` that came after the signal or, if they are too few to fit on, all."""
    later = [row for row in rows if row.step > review.step]
    is_enough = later and not shortfall(
        later, labels_for_one(later) * LEAST_ROWS, multiclass=monitor.settings.multiclass
    )
    return later if is_enough else rows


def labels_for_one(rows: Sequence[ChartedPrediction]) -> float:
    """How many of these are needed in place of one row. Picked rows must be worth half as much as the usual number."""
    weights = predictions.weights_of(rows)
    return 1.0 if weights is None else max(1.0, len(rows) / effective_rows(weights) / 2)


def require_enough(monitor: MonitorContext, rows: Sequence[ChartedPrediction], least: int, verb: str) -> None:
    """Refuses the rows since the change if they count for fewer than `least`, or nearly all have one outcome."""
    if lacking := shortfall(rows, labels_for_one(rows) * least, multiclass=monitor.settings.multiclass):
        raise InputError(f"Too little has been labelled since the change to {verb}: {lacking} The review stays open.")


def shortfall(rows: Sequence[ChartedPrediction], needed: float, *, multiclass: bool) -> str | None:
    """Why these rows are too few to fit a recalibration on, with the number needed. None if they will do."""
    outcomes, needed = predictions.latest_outcomes_of(rows), math.ceil(needed)
    if len(outcomes) < needed:
        return f"there are {len(outcomes):,} rows and {needed:,} are needed, so {needed - len(outcomes):,} more."
    counts = np.bincount(outcomes, minlength=2)
    rarer = len(outcomes) - int(counts.max())
    if rarer >= LEAST_OF_EACH_OUTCOME:
        return None
    kind = "rows outside the commonest class" if multiclass else ("events", "non-events")[int(counts.argmax())]
    return f"there are {rarer} {kind} and {LEAST_OF_EACH_OUTCOME} are needed, so {LEAST_OF_EACH_OUTCOME - rarer} more."


def split_for_retraining(monitor: MonitorContext, connection: sa.Connection, review: ReviewRow) -> Split:
    """Held-out rows are drawn by a hash of their id, from after the signal as far as those go.

    The rows that led up to the signal were selected for being bad for the champion, so they would flatter a challenger.
    """
    rows = rows_to_learn_from(connection, review)
    before = rows_before_change(connection, review, max(4 * len(rows), 5000))
    if not monitor.settings.model:
        return Split(before, rows, [], [])
    require_enough(monitor, rows, LEAST_TO_RETRAIN, "retrain")
    scale = labels_for_one(rows)
    # Salted, because the plain hash is the order within a batch.
    order = np.lexsort(
        (stable_hash([f"hold out {row.key}" for row in rows]), np.array([row.step <= review.step for row in rows]))
    )
    to_compare = max(int(scale * _LEAST_TO_COMPARE), int(_SHARE_TO_COMPARE * len(rows)))
    held_out = to_compare + max(int(scale * LEAST_ROWS), int(_SHARE_TO_CALIBRATE * len(rows)))
    compare, calibrate, train = ([rows[i] for i in sorted(part)] for part in np.split(order, [to_compare, held_out]))
    if lacking := shortfall(calibrate, LEAST_ROWS, multiclass=monitor.settings.multiclass):
        raise InputError(f"Too little can be held out to calibrate a challenger on: {lacking} The review stays open.")
    return Split(before, train, calibrate, compare)


def _change_step(review: ReviewRow) -> int:
    assert review.findings, "a review is diagnosed before it is decided"
    return review.findings.change.step


def _most_rows(epoch: EpochRow) -> int:
    return min(_MOST_ROWS, _MOST_SCORES // epoch.design.charts.scores_a_row)
