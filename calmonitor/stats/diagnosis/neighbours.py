"""Could dependence between rows, rather than a change, have raised the signal?"""

from itertools import pairwise

import numpy as np

from calmonitor.stats.dependence import LagSums, Residuals
from calmonitor.stats.diagnosis.questions import Question
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.recalibration.newton import fit_logistic

# Lower than it takes to widen the limits: a caution costs less.
_STANDARD_ERRORS = 3.5
# Copies of a row needn't be next to it. Sorted by score within this many rows, they are.
_COPIES_WITHIN = 1000
_LEAST_EFFECT_OF_COPIES = 1.5
# About ten times a usual limit. Beyond it, the evidence is too much for dependence to explain.
_OVERWHELMING = 100
_LARGEST_LOG_ODDS = 15


def explaining_design_effect(question: Question, weights: Floats, change_index: int, known: float) -> float:
    """The design effect, if it could explain the signal, or else 1. `known` is what the charts had found before."""
    totals = np.cumsum(weights)
    statistic = totals - np.minimum.accumulate(np.minimum(totals, 0))
    # The start and the end of a change would pass for dependence, so each stretch is taken against its own fit.
    cuts = sorted({0, change_index, max(change_index, int(statistic.argmax()) + 1), len(weights)})
    refitted = np.concatenate([_refitted(question[start:stop]) for start, stop in pairwise(cuts)])
    by_score = np.lexsort((question.log_odds, np.arange(len(weights)) // _COPIES_WITHIN))
    in_order, of_copies = (
        LagSums.of(Residuals.of(refitted[rows], question.happened[rows])).design_effect_beyond(_STANDARD_ERRORS)
        for rows in (slice(None), by_score)
    )
    effect = max(known, in_order, of_copies if of_copies >= _LEAST_EFFECT_OF_COPIES else 1.0)
    return effect if statistic.max() / effect < _OVERWHELMING else 1.0


def _refitted(question: Question) -> Floats:
    log_odds = np.clip(question.log_odds, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
    features = np.column_stack([np.ones(len(log_odds)), log_odds])
    return log_odds + features @ fit_logistic(features, question.happened, offset=log_odds, precision=1).parameters
