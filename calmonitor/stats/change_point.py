"""When did calibration change? The posterior of a single change point, with the size of the change unknown.

Before the change the predictions follow an LLO map close to the identity, since the stored recalibration is only an
estimate; after it, any LLO map. Both maps are summed out over a grid, and every row up to the signal is equally likely
to be the first of the change. A posterior needs no correction for the chart's stopping rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit, logsumexp

from calmonitor.stats.questions import Question

RANGE_LEVEL = 0.9

_SHIFT_SIZES = np.array([0.04, 0.1, 0.18, 0.3, 0.47, 0.7, 1.0, 1.5, 2.2, 3.2])
_SHIFTS = np.concatenate([-_SHIFT_SIZES[::-1], [0.0], _SHIFT_SIZES])
_SCALES = np.array([-1, -0.4, 0, 0.15, 0.3, 0.45, 0.6, 0.72, 0.82, 0.9, 0.96, 1, 1.04, 1.1, 1.2, 1.4, 1.7, 2.2, 3])
_SHIFT, _SCALE = (axis.ravel() for axis in np.meshgrid(_SHIFTS, _SCALES))

# Log odds are rounded, so that the likelihood of every map is one product of counts with a small table.
_LOG_ODDS_STEP = 0.05
_LOG_ODDS_BOUND = 20.0
# Each row near the signal is a candidate; further back they thin out to this share of their distance from it.
_CANDIDATE_SPACING = 0.002
_LEAST_ROWS_AFTER_SIGNAL = 500


def _log_prior(shift_sd: float, scale_sd: float) -> np.ndarray:
    cell_areas = np.outer(np.gradient(_SCALES), np.gradient(_SHIFTS)).ravel()
    log_mass = np.log(cell_areas) - ((_SHIFT / shift_sd) ** 2 + ((_SCALE - 1) / scale_sd) ** 2) / 2
    return log_mass - logsumexp(log_mass)


_PRIOR_BEFORE = _log_prior(0.12, 0.06)
_PRIOR_SINCE = _log_prior(1.0, 0.7)


@dataclass(frozen=True)
class ChangePoint:
    """The first changed row: its posterior median and equal-tailed 90% range."""

    index: int
    earliest: int
    latest: int


def start_of_climb(weights: np.ndarray, signal_index: int) -> int:
    """The row at which the chart last left zero: the classical estimate, right for the change it was tuned to."""
    return int(np.argmin(np.concatenate([[0.0], np.cumsum(weights[:signal_index])])))


def locate_change(questions: Sequence[Question], weights: np.ndarray, signal_index: int) -> ChangePoint:
    """Pool the evidence of the questions and of the chart's own weights, each as one account of the change."""
    # Rows long after the signal say little about the start, and may belong to a second change or a recovery.
    climb = signal_index - start_of_climb(weights, signal_index)
    stop = min(len(weights), signal_index + 1 + max(_LEAST_ROWS_AFTER_SIGNAL, 2 * climb))
    starts = _candidates(signal_index)
    accounts = [_log_bayes_factors(question[:stop], starts) for question in questions]
    accounts.append(np.cumsum(weights[:stop][::-1])[::-1][starts])
    rows_stood_for = np.diff(starts, append=signal_index + 1)
    log_posterior = logsumexp(accounts, axis=0) + np.log(rows_stood_for)
    cumulative = np.cumsum(np.exp(log_posterior - logsumexp(log_posterior)))
    tail = (1 - RANGE_LEVEL) / 2
    median, earliest, latest = np.searchsorted(cumulative, [0.5, tail, 1 - tail])
    return ChangePoint(int(starts[median]), int(starts[earliest]), int(starts[latest] + rows_stood_for[latest] - 1))


def _candidates(signal_index: int) -> np.ndarray:
    distances = [0]
    while distances[-1] < signal_index:
        distances.append(min(signal_index, distances[-1] + max(1, int(distances[-1] * _CANDIDATE_SPACING))))
    return signal_index - np.array(distances[::-1])


def _log_bayes_factors(question: Question, starts: np.ndarray) -> np.ndarray:
    """For a change at each of `starts`, against no change."""
    log_odds = np.clip(question.log_odds, -_LOG_ODDS_BOUND, _LOG_ODDS_BOUND)
    levels, level_of_row = np.unique(np.round(log_odds / _LOG_ODDS_STEP), return_inverse=True)
    # Scaling about the data's centre keeps shift and scale apart when the event is rare.
    centre = np.average(log_odds, weights=expit(log_odds) * expit(-log_odds))
    mapped = _SHIFT + centre + np.outer(levels * _LOG_ODDS_STEP - centre, _SCALE)
    log_likelihoods = -np.logaddexp(0, np.concatenate([mapped, -mapped]))
    span_of_row = np.searchsorted(starts, np.arange(len(log_odds)), side="right") - 1
    counts = sparse.csr_array(
        (np.ones(len(log_odds)), (span_of_row, level_of_row + len(levels) * question.happened)),
        shape=(len(starts), 2 * len(levels)),
    )
    since = np.cumsum((counts @ log_likelihoods)[::-1], axis=0)[::-1]
    whole = since[0]
    changed = logsumexp(whole - since + _PRIOR_BEFORE, axis=1) + logsumexp(since + _PRIOR_SINCE, axis=1)
    return changed - logsumexp(whole + _PRIOR_BEFORE)
