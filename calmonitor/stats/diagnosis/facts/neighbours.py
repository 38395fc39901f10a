"""Could dependence between rows, rather than a change, have raised the signal?"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from calmonitor.stats.dependence import LagSums, Residuals
from calmonitor.stats.diagnosis.facts.questions import Question
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.recalibration.newton import fit_logistic

# Lower than it takes to widen the limits: a caution costs less.
_STANDARD_ERRORS = 3.5
# Copies of a row needn't be next to it. Sorted by score within this many rows, they are.
_COPIES_WITHIN = 1000
_LEAST_EFFECT_OF_COPIES = 1.5  # Less could be no more than rounded scores that tie.
# About ten times a usual limit. Beyond it, the evidence is too much for dependence to explain.
_OVERWHELMING = 100
_LARGEST_LOG_ODDS = 15  # So that one wild row can't decide the line.
_ROWS_OF_LIKE_SCORE = 100


def explaining_design_effect(question: Question, weights: Floats, change_index: int, known: float) -> float:
    """The factor by which dependence between rows inflates variance, if that could explain the signal, or else 1.

    `weights`, (n,), are the rows' log likelihood ratios on the chart, whose limits already allow for a factor `known`.
    """
    totals = np.cumsum(weights)
    statistic = totals - np.minimum.accumulate(np.minimum(totals, 0))
    effect = max(known, design_effect_of(question, [change_index, max(change_index, int(statistic.argmax()) + 1)]))
    return effect if statistic.max() / effect < _OVERWHELMING else 1.0


def design_effect_of(question: Question, changes: Iterable[int]) -> float:
    """The factor by which neighbours or copies among the rows clearly inflate variance.

    The starts and ends of faults, `changes`, would pass for dependence, so each stretch is taken against its own fit.
    """
    rows = len(question.happened)
    cuts = sorted({0, *(index for index in changes if 0 < index < rows), rows})
    stretches = [_residuals(question[start:stop]) for start, stop in pairwise(cuts)]
    values, variances = (np.hstack(parts) for parts in zip(*stretches, strict=True))
    by_score = np.lexsort((question.log_odds, np.arange(rows) // _COPIES_WITHIN))
    # Only rows of the very same score can be copies, and what like scores have in common is not dependence.
    ties = np.diff(question.log_odds[by_score], prepend=np.inf) == 0
    in_order = LagSums.of(Residuals(values, variances)).design_effect_beyond(_STANDARD_ERRORS)
    of_copies = 1.0
    if ties.mean() > 1 - 1 / _LEAST_EFFECT_OF_COPIES:
        sums = LagSums.of(Residuals(values[:, by_score], variances[:, by_score]))
        of_copies = sums.design_effect_beyond(_STANDARD_ERRORS)
    return max(in_order, of_copies if of_copies >= _LEAST_EFFECT_OF_COPIES else 1.0)


def _residuals(question: Question) -> Residuals:
    """Outcomes less what miscalibration explains: a fitted line, and then the mean among rows of like score."""
    log_odds = np.clip(question.log_odds, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
    features = np.column_stack([np.ones(len(log_odds)), log_odds])
    line = log_odds + features @ fit_logistic(features, question.happened, offset=log_odds, precision=1).parameters
    values, variances = Residuals.of(line, question.happened)
    edges = np.unique(np.sort(question.log_odds)[::_ROWS_OF_LIKE_SCORE])
    bins = np.searchsorted(edges, question.log_odds, side="right") - 1
    means = np.array([np.bincount(bins, each) / np.bincount(bins) for each in values])
    return Residuals(values - means[:, bins], variances)
