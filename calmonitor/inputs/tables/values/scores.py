"""Columns of probabilities or log odds, as the scores that the statistics take."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy.special import log_softmax

from calmonitor.inputs.tables.cells import is_missing
from calmonitor.inputs.tables.request import Request, quoted
from calmonitor.inputs.tables.rows import Sieve
from calmonitor.inputs.tables.values.numbers import parse_numbers
from calmonitor.stats.log_odds import (
    LARGEST_SCORE,
    LOG_ODDS_CLIP,
    OVERSHOOT,
    event_log_odds,
    from_probabilities,
    rounding_slack,
)

_ROWS_TO_JUDGE_A_COLUMN = 10


def read_values(
    cells: pa.Array, names: list[str], sieve: Sieve, request: Request, *, log_odds: bool, decimal: str | None
) -> NDArray[np.float64]:
    """The numbers in `cells`, which holds the columns `names` end to end, with shape (rows, columns)."""
    rows = len(sieve.kept)
    values = parse_numbers(cells, decimal).reshape(len(names), rows).T

    def reject(wrong: NDArray[np.bool_], why: str) -> None:
        def describe(row: int) -> str:
            column = int(wrong[row].argmax())
            return f"{quoted(cells[column * rows + row].as_py())} in column {quoted(names[column])} {why}"

        sieve.reject(wrong.sum(axis=1) > 0, describe)

    if np.isnan(values).any():
        missing = is_missing(cells).reshape(len(names), rows).T
        reject(np.isnan(values) & ~missing, "is not a number")
        sieve.skip(missing.sum(axis=1) > 0, "missing prediction")
    if log_odds:
        reject(np.isfinite(values) & (np.abs(values) > LARGEST_SCORE), "is too large to be log odds")
        if len(names) > 1:
            reject(np.isposinf(values) | np.isneginf(values).all(axis=1, keepdims=True), "is not a finite logit")
        return values
    outside = (values < -OVERSHOOT) | (values > 1 + OVERSHOOT)
    wrong_rows = outside.any(axis=1) & sieve.kept
    if wrong_rows.sum() >= max(_ROWS_TO_JUDGE_A_COLUMN, sieve.kept.sum() / 2):
        # The rest lie between 0 and 1 by chance, and must not be charted as probabilities.
        row = int(wrong_rows.argmax())
        column = int(outside[row].argmax())
        raise request.error(
            f"{values[row, column]:g} in column {quoted(names[column])}, like most of it, is not between 0 and 1. "
            f"For log odds use {request.option('log_odds')}; percentages need their sign, as in 87%.",
            sieve.numbers[row],
        )
    reject(outside, "is not a probability between 0 and 1")
    if len(names) > 1:
        totals = values.sum(axis=1)
        # Each may have been rounded to a whole percent.
        slack = np.maximum(min(0.005 * len(names), 0.05), rounding_slack(values)) + OVERSHOOT
        sieve.reject(np.abs(totals - 1) > slack, lambda row: f"its probabilities add up to {totals[row]:.4g}, not 1")
    return values


def unassigned(values: NDArray[np.float64], *, log_odds: bool) -> NDArray[np.float64] | None:
    """What each row of class probabilities lacks of 1. Scores don't keep it, and it bounds what the zeros stand for."""
    return None if log_odds or values.shape[1] == 1 else 1 - values.clip(0, 1).sum(axis=1)


def to_scores(
    values: NDArray[np.float64], event_indices: list[int], *, log_odds: bool
) -> tuple[NDArray[np.float64], int]:
    """Scores for checked values, and how many were certainties that had to be clipped."""
    several = values.shape[1] > 1
    if not len(values):
        return np.empty((0, values.shape[1]) if several and not event_indices else 0), 0
    if not log_odds:
        values = values.clip(0, 1)
        scores, clipped = from_probabilities(values / values.sum(axis=1, keepdims=True) if several else values[:, 0])
    else:
        # Infinite log odds are probabilities of exactly 0 and 1, and get the same bound.
        clipped = int(np.isinf(values).any(axis=1).sum())
        if several:
            scores = log_softmax(
                np.where(np.isinf(values), values.max(axis=1, keepdims=True) - LOG_ODDS_CLIP, values), axis=1
            )
        else:
            scores = np.nan_to_num(values[:, 0], posinf=LOG_ODDS_CLIP, neginf=-LOG_ODDS_CLIP)
    return (event_log_odds(scores, event_indices) if several and event_indices else scores), clipped
