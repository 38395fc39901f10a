"""Prelec's function as a recalibration: g(p) = exp(−(−ln p)^γ / δ).

It is a straight line in x = −ln(−ln p). Prelec's own parameters are α = γ and β = 1/δ; ours make δ and γ act as in
LLO, which this family approaches as p nears 1.
"""

from typing import Self

import numpy as np

from calmonitor.stats.log_odds import LARGEST_SCORE, Floats, Integers
from calmonitor.stats.recalibration.adjustment import adjust
from calmonitor.stats.recalibration.curve_fit import CurveFit
from calmonitor.stats.recalibration.newton import Iterate, maximise
from calmonitor.stats.special import expit, exprel, log_expit

# Above this, x equals the log odds to the last bit, and the direct formula would underflow.
_STRAIGHT = 40.0


class PrelecFit(CurveFit):
    """A fitted Prelec function. It has the attributes of `LloFit`."""

    family = "prelec"

    @staticmethod
    def _to_line(scores: Floats) -> Floats:
        return np.where(scores > _STRAIGHT, scores, -np.log(-log_expit(np.minimum(scores, _STRAIGHT))))

    @staticmethod
    def _from_line(x: Floats) -> Floats:
        x, surprise = _bounded(x)
        return x - surprise - np.log(exprel(-surprise))

    def adjusted(self, adjustment: Floats) -> Self:
        """No Prelec function is exactly that, so this is the nearest on scores like those that it was fitted on."""
        held = self.sample.counts > 0
        # A score to either side, so that a single one gives a line too.
        scores, counts = (
            np.add.outer([-0.1, 0.1], self.sample.scores[held]).ravel(),
            np.tile(self.sample.counts[held], 2),
        )
        target = adjust(scores, adjustment)
        weights = np.sqrt(counts * expit(target) * expit(-target) + 1e-12)
        scale, shift = np.polyfit(self._to_line(scores), self._to_line(target), 1, w=weights)
        return super().adjusted(np.array([shift, scale - 1]))

    @staticmethod
    def _regress(features: Floats, outcomes: Integers, start: Floats) -> Iterate:
        happened = outcomes == 1

        def evaluate(parameters: Floats) -> Iterate:
            x, surprise = _bounded(features @ parameters)
            ratio = exprel(-surprise)  # (1 − g) / −ln g
            hazard = np.exp(-surprise) / ratio  # Minus the slope of ln(1 − g) in x.
            log_likelihood = np.where(happened, -surprise, np.log(ratio) - x).sum()
            slopes = np.where(happened, surprise, -hazard)
            curvatures = np.where(happened, surprise, hazard * np.maximum(surprise + hazard - 1, 0))
            return Iterate(parameters, float(log_likelihood), slopes @ features, (features.T * curvatures) @ features)

        return maximise(evaluate, start)


def _bounded(x: Floats) -> tuple[Floats, Floats]:
    """x and −ln g = exp(−x), bounded so that scores stay finite."""
    x = np.maximum(x, -np.log(LARGEST_SCORE))
    return x, np.exp(-x)
