"""Simulated outcomes for the tests of fits, and the tolerance for a simulated share."""

import numpy as np
from scipy.special import expit, log_softmax


def draw_outcomes(rng, true_scores):
    if true_scores.ndim == 2:
        return (true_scores + rng.gumbel(size=true_scores.shape)).argmax(axis=1)
    return (rng.random(len(true_scores)) < expit(true_scores)).astype(np.int64)


def class_scores(rng, rows, classes, spread=3.0):
    return log_softmax(rng.normal(0, spread, (rows, classes)), axis=1)


def share_margin(share, trials):
    """3.5 standard errors of a simulated share."""
    return 3.5 * np.sqrt(share * (1 - share) / trials)
