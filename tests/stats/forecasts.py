"""Simulated scores for the tests of fits, and the tolerance for a simulated share."""

import numpy as np
from scipy.special import log_softmax


def class_scores(rng, rows, classes, spread=3.0):
    return log_softmax(rng.normal(0, spread, (rows, classes)), axis=1)


def share_margin(share, trials):
    """3.5 standard errors of a simulated share."""
    return 3.5 * np.sqrt(share * (1 - share) / trials)
