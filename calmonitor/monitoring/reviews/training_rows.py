"""Which labelled rows a new recalibration or a new model may learn from, and which are kept to judge it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.inputs.ordering import stable_hash
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.label_bias import uneven_answers
from calmonitor.state import epochs, predictions
from calmonitor.state.rows import ChartedPrediction, EpochRow, ReviewRow
from calmonitor.stats.diagnosis.decision import Decision
from calmonitor.stats.weighting import effective_rows

LEAST_ROWS = 200
LEAST_OF_EACH_OUTCOME = 10
_LEAST_TO_COMPARE = 100
LEAST_TO_RETRAIN = LEAST_ROWS + _LEAST_TO_COMPARE + 100
_SHARE_TO_CALIBRATE = 0.25
_SHARE_TO_COMPARE = 0.15
_LOT, _WORTH_OF_A_REQUEST = 50, 0.55  # Part of a request is aimed, and worth less than a random row.
_NEARLY = 0.9
_MOST_ROWS = 200_000
_MOST_SCORES = 20_000_000
Rows = list[ChartedPrediction]


class TooFewLabelsError(InputError):
    """A decision needs about `more` further labels, most of them picked at random."""

    def __init__(self, message: str, more: int) -> None:
        super().__init__(message)
        self.more = more


@dataclass(frozen=True)
class Split:
    before_change: list[ChartedPrediction]
    train: list[ChartedPrediction]
    calibrate: list[ChartedPrediction]
    compare: list[ChartedPrediction]
    outside: list[ChartedPrediction]
    """For a review of answers that name no class, those rows. Only the user's own trainer can learn from them."""


def rows_since_change(connection: sa.Connection, review: ReviewRow) -> list[ChartedPrediction]:
    """The latest of them, if they are very many. A backfill isn't of that time."""
    return predictions.with_outcomes(_answers_since_change(connection, review))


def _answers_since_change(connection: sa.Connection, review: ReviewRow) -> list[ChartedPrediction]:
    epoch = epochs.get(connection, review.epoch_id)
    first = max(_change_step(review), epoch.charted - _most_rows(epoch) + 1)
    return [row for row in predictions.answers(connection, epoch.id, first, epoch.charted) if not row.backfilled]


def rows_before_change(connection: sa.Connection, review: ReviewRow, most: int) -> list[ChartedPrediction]:
    change, most = _change_step(review), min(most, _most_rows(epochs.get(connection, review.epoch_id)))
    return predictions.charted(connection, review.epoch_id, change - most, change - 1)


def rows_to_learn_from(connection: sa.Connection, review: ReviewRow) -> list[ChartedPrediction]:
    """Those since the change that a fit or a comparison can rest on."""
    rows = rows_since_change(connection, review)
    if uneven := uneven_answers(connection, review.epoch_id, rows):
        raise InputError(f"{uneven} The review stays open.")
    return weighable(epochs.get(connection, review.epoch_id), rows)


def weighable(epoch: EpochRow, rows: list[ChartedPrediction]) -> list[ChartedPrediction]:
    """Under `on_change`, or once a review has requested labels, the latest arrivals that are worth most together.

    Between such requests few rows are labelled, and their large weights would swamp any number of others.
    """
    by_arrival = sorted(rows, key=lambda row: -row.id)
    is_uneven = epoch.design.checks_changes or any(row.pick_reason == "review" for row in rows)
    if not is_uneven or (weights := predictions.weights_of(by_arrival)) is None:
        return rows
    worth = np.cumsum(weights) ** 2 / np.cumsum(weights**2)
    first = by_arrival[np.flatnonzero(worth > _NEARLY * worth.max())[-1]].id
    return [row for row in rows if row.id >= first]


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
        message = f"Too little has been labelled since the change to {verb}: {lacking} The review stays open."
        raise TooFewLabelsError(message, labels_lacking(rows, least))


def labels_lacking(rows: Sequence[ChartedPrediction], least: int) -> int:
    """About how many more labels it takes for these rows to count for `least`, with enough of each outcome."""
    weights, outcomes = predictions.weights_of(rows), predictions.latest_outcomes_of(rows)
    worth, rarer = (
        len(rows) if weights is None else effective_rows(weights),
        len(rows) - np.bincount(outcomes, minlength=1).max(),
    )
    for_outcomes = (LEAST_OF_EACH_OUTCOME - rarer) * len(rows) / max(rarer, 1)
    if rows and weights is None:
        return math.ceil(max(least - len(rows), for_outcomes, 1))
    needed = max(least - len(rows) + _LOT / 2, (least / 2 - worth) / _WORTH_OF_A_REQUEST, min(for_outcomes, least))
    return _LOT * max(1, math.ceil(needed / _LOT))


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


def refusals(
    monitor: MonitorContext, connection: sa.Connection, review: ReviewRow, *, retrain: bool
) -> dict[Decision, InputError]:
    """Why the labelled rows won't do yet to recalibrate or, if that is asked, to `retrain`."""
    found: dict[Decision, InputError] = {}
    rows = cache(lambda: rows_to_learn_from(connection, review))
    for decision in ("recalibrate", "retrain") if retrain else ("recalibrate",):
        try:
            if decision == "recalibrate":
                require_enough(monitor, rows(), LEAST_ROWS, decision)
            else:
                _hold_out(monitor, review, rows())
        except InputError as error:
            found[decision] = error
    return found


def split_for_retraining(monitor: MonitorContext, connection: sa.Connection, review: ReviewRow) -> Split:
    rows = rows_to_learn_from(connection, review)
    before, ids = rows_before_change(connection, review, max(4 * len(rows), 5000)), {row.id for row in rows}
    answers = _answers_since_change(connection, review)
    earlier = [row for row in predictions.with_outcomes(answers) if row.id not in ids]
    outside = [row for row in answers if row.latest_outcome < 0] if is_of_outside_answers(review) else []
    train, calibrate, compare = _hold_out(monitor, review, rows)
    return Split(before, [*earlier, *train], calibrate, compare, outside)


def _hold_out(monitor: MonitorContext, review: ReviewRow, rows: Rows) -> tuple[Rows, Rows, Rows]:
    """The rows to train, calibrate and compare on. The last two are drawn by a hash, from after the signal if they can.

    The rows that led up to the signal were selected for being bad for the champion, so they would flatter a challenger.
    """
    if not monitor.settings.model:
        return rows, [], []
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
        message = f"Too little can be held out to calibrate a challenger on: {lacking} The review stays open."
        raise TooFewLabelsError(message, max(_LEAST_TO_COMPARE, labels_lacking(calibrate, LEAST_ROWS)))
    return train, calibrate, compare


def is_of_outside_answers(review: ReviewRow) -> bool:
    return bool(review.findings and review.findings.diagnosis.outside)


def _change_step(review: ReviewRow) -> int:
    assert review.findings, "a review is diagnosed before it is decided"
    return review.findings.change.step


def _most_rows(epoch: EpochRow) -> int:
    return min(_MOST_ROWS, _MOST_SCORES // epoch.design.charts.scores_a_row)
