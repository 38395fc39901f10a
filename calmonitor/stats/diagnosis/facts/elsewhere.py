"""Do other rows share a miscalibration that was found in some?"""

import numpy as np

from calmonitor.stats.diagnosis.facts.questions import Question
from calmonitor.stats.log_odds import Floats, log_loss_terms
from calmonitor.stats.recalibration.newton import fit_logistic


def evidence_elsewhere(here: Question, elsewhere: Question) -> float:
    """The log likelihood ratio, on the rows `elsewhere`, of the miscalibration fitted `here` against none.

    That is a shift and an extra slope of the log odds, kept finite by a standard normal prior.
    """
    departure = fit_logistic(_features(here), here.happened, offset=here.log_odds, precision=1).parameters
    moved, happened = elsewhere.log_odds + _features(elsewhere) @ departure, elsewhere.happened
    return float(np.sum(log_loss_terms(elsewhere.log_odds, happened) - log_loss_terms(moved, happened)))


def _features(question: Question) -> Floats:
    """A constant and the log odds, shape (n, 2)."""
    return np.column_stack([np.ones(len(question.log_odds)), question.log_odds])
