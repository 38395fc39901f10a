"""A chart's alternative, and what each outcome of a prediction weighs under it."""

import math

import numpy as np

from calmonitor.stats.charts.design import ChartSpec
from calmonitor.stats.compiled import compiled
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.families import CURVES
from calmonitor.stats.special import log_softmax


class Forecasts:
    """Scores as a distribution over outcomes: `logs` and `chances` have shape (n, 2), or (n, K) for K classes."""

    def __init__(self, scores: Floats) -> None:
        self.scores = scores
        self.logs = _log_chances(scores)
        self.chances = np.exp(self.logs)

    def weights(self, spec: ChartSpec) -> Floats:
        """Each outcome's log likelihood ratio for `spec`, shaped like `chances`. Over K classes, only γ applies."""
        if self.scores.ndim == 2:
            alternative = log_softmax(spec.gamma * self.scores, axis=1)
        else:
            alternative = CURVES[spec.family].curve(self.scores, math.log(spec.delta), spec.gamma)
        return _log_chances(alternative) - self.logs

    def moved(self, weights: Floats, margin: float) -> Floats:
        """The chances moved the fraction `margin` of the way to the alternative of log likelihood ratios `weights`."""
        if margin == 0:
            return self.chances
        logs = self.logs + margin * weights
        return np.exp(log_softmax(logs, axis=1) if self.scores.ndim == 2 else _log_chances(logs[:, 1] - logs[:, 0]))


def observed(weights: Floats, outcomes: Integers) -> Floats:
    """Each row's entry of `weights`, (n, outcomes), for the outcome that happened, shape (n,)."""
    return weights[np.arange(len(outcomes)), outcomes]


def _log_chances(scores: Floats) -> Floats:
    """Each outcome's log probability, shape (n, outcomes)."""
    if scores.ndim == 2:
        return scores
    return _both_outcomes(np.array(scores), np.log1p(np.exp(-np.abs(scores))))


@compiled
def _both_outcomes(log_odds: Floats, surprise: Floats) -> Floats:
    """log(1 − p) and log p, shape (n, 2), with no loss of digits. `surprise` is −log of the larger of the two."""
    logs = np.empty((len(log_odds), 2))
    for row in range(len(log_odds)):
        logs[row, 0] = min(-log_odds[row], 0.0) - surprise[row]
        logs[row, 1] = min(log_odds[row], 0.0) - surprise[row]
    return logs
