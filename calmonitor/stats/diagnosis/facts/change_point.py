"""When did calibration change? The posterior of a single change point, with the size of the change unknown.

Before the change the predictions follow an LLO map close to the identity, since the stored recalibration is only an
estimate; after it, any LLO map. Both maps are summed out over a grid, and every row up to the signal is equally likely
to be the first of the change, except the very first, which also stands for all earlier times. A posterior needs no
correction for the chart's stopping rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from calmonitor.stats.diagnosis.facts.questions import Question
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.special import expit, logsumexp

_RANGE_LEVEL = 0.95
# One chance in five that the change came before the first row given.
_ODDS_OF_OFF_FROM_THE_START = 0.25
# The chart's own alternative is one guess, where every other hypothesis is a mixture of hundreds.
_LOG_PRIOR_OF_CHART = np.log(0.05)

_SHIFT_SIZES = np.array([0.04, 0.1, 0.18, 0.3, 0.47, 0.7, 1.0, 1.5, 2.2, 3.2])
_SHIFTS = np.concatenate([-_SHIFT_SIZES[::-1], [0.0], _SHIFT_SIZES])
_SCALES = np.array([-1, -0.4, 0, 0.15, 0.3, 0.45, 0.6, 0.72, 0.82, 0.9, 0.96, 1, 1.04, 1.1, 1.2, 1.4, 1.7, 2.2, 3])
_SHIFT, _SCALE = (axis.ravel() for axis in np.meshgrid(_SHIFTS, _SCALES))
_IDENTITY = np.flatnonzero((_SHIFT == 0) & (_SCALE == 1))[0]

# Log odds are rounded, so that the likelihood of every map is one product of counts with a small table.
_LOG_ODDS_STEP = 0.1
_LOG_ODDS_BOUND = 20.0
# Each row near the signal is a candidate; further back they thin out to this share of their distance from it.
_CANDIDATE_SPACING = 0.006
_LEAST_ROWS_AFTER_SIGNAL = 500  # Taken in, where there are that many, to show the size of the change.


def _log_prior(shift_sd: float, scale_sd: float) -> Floats:
    """The log prior mass of each (shift, scale) of the log odds on the grid: normal about (0, 1), with these SDs."""
    cell_areas = np.outer(np.gradient(_SCALES), np.gradient(_SHIFTS)).ravel()
    log_mass = np.log(cell_areas) - ((_SHIFT / shift_sd) ** 2 + ((_SCALE - 1) / scale_sd) ** 2) / 2
    return log_mass - logsumexp(log_mass)


_PRIOR_BEFORE = _log_prior(0.12, 0.06)
_PRIOR_SINCE = _log_prior(1.0, 0.7)


@dataclass(frozen=True)
class ChangeEstimate:
    """The first changed row: its posterior median and equal-tailed 95% range."""

    index: int
    earliest: int
    latest: int
    signal_index: int


@dataclass(frozen=True)
class Hypothesis:
    """One way in which calibration may have changed: for one yes-or-no question, on all rows or on a subgroup."""

    question: Question
    applies: Mask | None = None
    """The rows that the question can be asked of, if not all."""
    among: Mask | None = None
    """The rows that changed, if not all."""
    is_new: bool = False
    """That subgroup is of a new kind, which may have begun to come with the change."""


def start_of_climb(weights: Floats, signal_index: int) -> int:
    """The row at which the CUSUM of `weights`, the rows' log likelihood ratios, last left zero before the signal."""
    return int(np.argmin(np.concatenate([[0.0], np.cumsum(weights[:signal_index])])))


def locate_change(hypotheses: Sequence[Hypothesis], weights: Floats, signal_index: int) -> ChangeEstimate:
    """Estimate the first changed row, averaging over the hypotheses and the chart's own alternative.

    `weights`, shape (n,), are each row's log likelihood ratio for that alternative.
    """
    # Rows long after the signal say little about the start, and may belong to a second change or a recovery.
    climb = start_of_climb(weights, signal_index)
    stop = min(len(weights), signal_index + 1 + max(_LEAST_ROWS_AFTER_SIGNAL, 2 * (signal_index - climb)))
    starts = _candidates(signal_index)
    factors = [_log_bayes_factors(hypothesis, starts, climb, stop) for hypothesis in hypotheses]
    factors.append(_LOG_PRIOR_OF_CHART + np.cumsum(weights[:stop][::-1])[::-1][starts])
    rows_stood_for = np.diff(starts, append=signal_index + 1)
    prior = rows_stood_for / (signal_index + 1) + _ODDS_OF_OFF_FROM_THE_START * (starts == 0)
    log_posterior = logsumexp(factors, axis=0) + np.log(prior)
    cumulative = np.cumsum(np.exp(log_posterior - logsumexp(log_posterior)))
    tail = (1 - _RANGE_LEVEL) / 2
    median, earliest, latest = np.searchsorted(cumulative, [0.5, tail, 1 - tail])
    # Where candidates are sparse, the range takes in the rows on either side that were not tried.
    first_row = starts[earliest - 1] + 1 if earliest else 0
    last_row = starts[latest] + rows_stood_for[latest] - 1
    return ChangeEstimate(int(starts[median]), int(first_row), int(last_row), signal_index)


def _candidates(signal_index: int) -> Integers:
    """The rows to try as the change point, in order: every one near the signal, and ever fewer further back."""
    distances = [0]
    while distances[-1] < signal_index:
        distances.append(min(signal_index, distances[-1] + max(1, int(distances[-1] * _CANDIDATE_SPACING))))
    return signal_index - np.array(distances[::-1])


def _log_bayes_factors(hypothesis: Hypothesis, starts: Integers, climb: int, stop: int) -> Floats:
    """For each row in `starts`, the log Bayes factor of the rows up to `stop` for a change of this kind just there.

    `climb` is the row at which the chart last left zero. The factor is against the rows from there on being calibrated,
    so that it compares with the chart's own weights.
    """
    masks = hypothesis.applies, hypothesis.among
    asked, among = (np.ones(stop, bool) if mask is None else mask[:stop] for mask in masks)
    rows = np.flatnonzero(asked & among)
    if len(rows) == 0 or rows[0] > starts[-1]:
        return np.full(len(starts), -np.inf)
    cells, log_likelihoods = _likelihood_table(hypothesis.question[:stop], asked)
    quiet, whole = (
        np.bincount(cells[:end][asked[:end]], minlength=len(log_likelihoods)) @ log_likelihoods for end in (climb, stop)
    )
    candidates = np.searchsorted(starts, rows, side="right") - 1
    counts = scipy.sparse.csr_array(
        (np.ones(len(rows)), (candidates, cells[rows])), shape=(len(starts), len(log_likelihoods))
    )
    since = np.cumsum((counts @ log_likelihoods)[::-1], axis=0)[::-1]
    factors = _log_sums(whole - since + _PRIOR_BEFORE) + _log_sums(since + _PRIOR_SINCE)
    if hypothesis.is_new:
        # The wait for the first such row is short if they came with the change. If not, it could have come anywhere.
        rate, waits = len(rows) / (stop - rows[0]), rows[0] - starts
        factors += np.where(waits >= 0, np.log(rate * stop) - rate * waits, 0)
    return factors - logsumexp(quiet + _PRIOR_BEFORE) - (whole - quiet)[_IDENTITY]


def _likelihood_table(question: Question, asked: Mask) -> tuple[Integers, Floats]:
    """Group rows by rounded log odds and outcome. Returns each row's group, (n,), and log likelihoods, (groups, maps).

    A map is one shift and scale of the log odds. The scaling is centred on the rows in the mask `asked`.
    """
    log_odds = np.clip(question.log_odds, -_LOG_ODDS_BOUND, _LOG_ODDS_BOUND)
    levels, level_of_row = np.unique(np.round(log_odds / _LOG_ODDS_STEP), return_inverse=True)
    # Scaling about the data's centre keeps shift and scale apart when the event is rare.
    centre = np.average(log_odds, weights=asked * expit(log_odds) * expit(-log_odds))
    mapped = _SHIFT + centre + np.outer(levels * _LOG_ODDS_STEP - centre, _SCALE)
    log_no = -np.logaddexp(0, mapped)
    return level_of_row + len(levels) * question.happened, np.concatenate([log_no, log_no + mapped])


def _log_sums(terms: Floats) -> Floats:
    """logsumexp along rows. SciPy's takes most of a diagnosis's time, on terms so small that they underflow."""
    largest = terms.max(axis=1)
    return largest + np.log(np.exp(np.maximum(terms - largest[:, None], -50)).sum(axis=1))
