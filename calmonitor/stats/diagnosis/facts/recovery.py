"""Is the trouble over? Judged on the rows after the signal, which it did not select."""

from collections.abc import Sequence

import numpy as np

from calmonitor.stats.diagnosis.facts.change_point import ChangeEstimate
from calmonitor.stats.diagnosis.facts.miscalibration import refit
from calmonitor.stats.diagnosis.facts.questions import Question
from calmonitor.stats.log_odds import Floats, log_loss_terms
from calmonitor.stats.recalibration.newton import fit_logistic

# Dismissing a real fault is the costly error, so the later rows must be many, speak strongly against it, and pass
# the test of calibration at a level that turns away one healthy stream in ten.
_LEAST_ROWS = 200
_LOG_ODDS_AGAINST = np.log(1000)
_LEAST_P_VALUE = 0.1


def has_passed(questions: Sequence[Question], weights: Floats, change: ChangeEstimate) -> bool:
    """Whether the fault is over: the rows after the signal look calibrated, and also speak against the change.

    Each of `questions` is the rows as binary predictions. `weights`, (n,), are the chart's log likelihood ratios.
    """
    climb, fresh = slice(change.index, change.signal_index + 1), slice(change.signal_index + 1, None)
    if len(weights[fresh]) < _LEAST_ROWS or weights[fresh].sum() > -_LOG_ODDS_AGAINST:
        return False
    fits = [refit(question.log_odds[fresh], question.happened[fresh]) for question in questions]
    if any(fit is None or fit.p_value < _LEAST_P_VALUE for fit in fits):
        return False
    departures = [(question, _departure(question[climb])) for question in questions]
    question, departure = max(departures, key=lambda pair: _log_likelihood_ratio(pair[0][climb], pair[1]))
    # Half of it, since the rows that led up to a signal exaggerate.
    return bool(_log_likelihood_ratio(question[fresh], departure / 2) < -_LOG_ODDS_AGAINST)


def evidence_elsewhere(here: Question, elsewhere: Question) -> float:
    """The log likelihood ratio, on the rows `elsewhere`, of the miscalibration fitted `here` against none."""
    return _log_likelihood_ratio(elsewhere, _departure(here))


def _departure(question: Question) -> Floats:
    """Fit the shift and the extra slope of the log odds, (log δ, γ − 1), kept finite by a standard normal prior."""
    return fit_logistic(_features(question), question.happened, offset=question.log_odds, precision=1).parameters


def _log_likelihood_ratio(question: Question, departure: Floats) -> float:
    """The log likelihood ratio of miscalibration by `departure`, the log odds' (shift, extra slope), against none."""
    moved = question.log_odds + _features(question) @ departure
    return float(
        np.sum(log_loss_terms(question.log_odds, question.happened) - log_loss_terms(moved, question.happened))
    )


def _features(question: Question) -> Floats:
    """A constant and the log odds, shape (n, 2)."""
    return np.column_stack([np.ones(len(question.log_odds)), question.log_odds])
