"""Estimating the multiclass recalibration's scale γ and shifts b.

The shifts share a normal prior whose spread is estimated from the data. So a class with few rows or none keeps a finite
shift, and a thousand noisy shifts don't add miscalibration of their own. Two classes need no prior and get the LLO fit.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.curve_fit import SAME_SCORE, SeparationError
from calmonitor.stats.recalibration.llo import LloFit
from calmonitor.stats.recalibration.newton import Iterate, maximise

# The test of calibration fixes the prior's spread: narrow enough that rare classes keep its χ² approximation.
TEST_SPREAD = 0.3
SPREAD_RANGE = (0.05, 3.0)
CELLS_PER_CHUNK = 500_000


class SoftmaxFit(NamedTuple):
    gamma: float
    gamma_error: float
    shifts: Floats
    shift_errors: Floats
    lrt: float
    degrees_of_freedom: float


def fit_softmax(scores: Floats, outcomes: Integers) -> SoftmaxFit:
    if scores.shape[1] == 2:
        return _fit_two_classes(scores[:, 1] - scores[:, 0], outcomes)
    likelihood = _Likelihood(scores, outcomes)
    as_given = likelihood.at(np.zeros(likelihood.size))
    spread = TEST_SPREAD
    point = likelihood.maximise(spread, likelihood.start())
    lrt, degrees_of_freedom = _test(likelihood, as_given, point)
    for _ in range(10):
        previous, spread = spread, _best_spread(likelihood, point)
        point = likelihood.maximise(spread, point.parameters)
        if abs(math.log(spread / previous)) < 0.2:
            break
    posterior = point.penalised(likelihood.precision(spread))
    classes = scores.shape[1]
    return SoftmaxFit(
        gamma=1 + float(point.parameters[classes:].sum()),
        gamma_error=math.sqrt(np.diag(posterior.covariance)[classes:].sum()),
        shifts=point.parameters[:classes],
        shift_errors=1 / np.sqrt(np.diag(posterior.information)[:classes]),
        lrt=lrt,
        degrees_of_freedom=degrees_of_freedom,
    )


def in_chunks(scores: Floats) -> list[Floats]:
    """The rows of `scores`, shape (n, K), in runs small enough to keep temporary arrays within bounds."""
    rows = max(1, CELLS_PER_CHUNK // scores.shape[1])
    return [scores[first : first + rows] for first in range(0, len(scores), rows)]


def _fit_two_classes(log_odds: Floats, outcomes: Integers) -> SoftmaxFit:
    fit = LloFit.fit(log_odds, outcomes)
    # The variance of the line's height at the score where that is least.
    (intercept, both), (_, slope) = fit.covariance
    height = intercept - both**2 / slope if slope else intercept
    shifts, errors = np.array([-0.5, 0.5]) * fit.log_delta, np.full(2, math.sqrt(max(height, 0)))
    return SoftmaxFit(fit.gamma, math.sqrt(slope), shifts, errors, fit.lrt, fit.degrees_of_freedom)


class _Likelihood:
    """The log likelihood of (b_1 … b_K, γ − 1). The last is left out if predictions are constant and can't fix it."""

    def __init__(self, scores: Floats, outcomes: Integers) -> None:
        self.scores, self.outcomes, self.classes = scores, outcomes, scores.shape[1]
        self.chosen = scores[np.arange(len(scores)), outcomes]
        self.has_scale = bool(np.ptp(scores, axis=0).max() >= SAME_SCORE)
        self.size = self.classes + self.has_scale
        self._latest: Iterate | None = None
        if self.has_scale:
            for backwards, extreme in (False, scores.max(axis=1)), (True, scores.min(axis=1)):
                if np.array_equal(self.chosen, extreme):
                    raise SeparationError(len(scores), "backwards" if backwards else "rightly")

    def start(self) -> Floats:
        """No shifts, and a scale at which the average surprise is no worse than guessing: huge logits stall Newton."""
        gamma = min(1.0, math.log(self.classes) / max(-self.chosen.mean(), SAME_SCORE))
        return np.append(np.zeros(self.classes), gamma - 1)[: self.size]

    def precision(self, spread: float) -> Floats:
        return np.append(np.full(self.classes, spread**-2), 0.0)[: self.size]

    def maximise(self, spread: float, start: Floats) -> Iterate:
        """The posterior mode. Its log likelihood, gradient and information leave the prior out."""
        precision = self.precision(spread)
        mode = maximise(lambda parameters: self.at(parameters).penalised(precision), start, tolerance=1e-6)
        return self.at(mode.parameters)

    def at(self, parameters: Floats) -> Iterate:
        if self._latest is None or not np.array_equal(parameters, self._latest.parameters):
            self._latest = self._evaluate(parameters)
        return self._latest

    def _evaluate(self, parameters: Floats) -> Iterate:
        classes = self.classes
        shifts, gamma = parameters[:classes], 1 + parameters[classes:].sum()
        log_likelihood = gamma * self.chosen.sum() + shifts[self.outcomes].sum()
        expected = np.zeros(classes + 1)
        information = np.zeros((classes + 1, classes + 1))
        for scores in in_chunks(self.scores):
            q = gamma * scores + shifts
            top = q.max(axis=1, keepdims=True)
            q -= top
            # The floor keeps products out of the subnormal numbers, which are very slow.
            np.exp(np.maximum(q, -300, out=q), out=q)
            totals = q.sum(axis=1, keepdims=True)
            q /= totals
            log_likelihood -= (top + np.log(totals)).sum()
            means = np.einsum("ik,ik->i", q, scores)
            centred = scores - means[:, None]
            weighted = q * centred
            expected += np.append(q.sum(axis=0), means.sum())
            information[:classes, :classes] -= q.T @ q
            information[classes] += np.append(weighted.sum(axis=0), np.vdot(weighted, centred))
        information[:, classes] = information[classes]
        # Each row of the shifts' block sums to 0. Taking the diagonal from that avoids cancellation when q is near 1.
        block = information[:classes, :classes]
        np.fill_diagonal(block, 0)
        np.fill_diagonal(block, -block.sum(axis=1))
        gradient = np.append(np.bincount(self.outcomes, minlength=classes), self.chosen.sum()) - expected
        return Iterate(parameters, float(log_likelihood), gradient[: self.size], information[: self.size, : self.size])

    def of_shifts(self, point: Iterate) -> tuple[Floats, Floats]:
        """The shifts' gradient and information once γ is profiled out."""
        k = self.classes
        gradient, information = point.gradient[:k], point.information[:k, :k]
        if self.has_scale:
            slope = point.information[k, :k] / point.information[k, k]
            return gradient - slope * point.gradient[k], information - np.outer(slope, point.information[k, :k])
        return gradient, information


def _test(likelihood: _Likelihood, as_given: Iterate, mode: Iterate) -> tuple[float, float]:
    """The penalised likelihood ratio, scaled to the χ² that has its mean and variance under calibration."""
    gain = mode.penalised(likelihood.precision(TEST_SPREAD)).log_likelihood - as_given.log_likelihood
    information = np.maximum(np.linalg.eigvalsh(likelihood.of_shifts(as_given)[1]), 0)
    # Under calibration twice the gain is a sum of χ²(1) variables with these weights.
    weights = np.append(information / (information + TEST_SPREAD**-2), float(likelihood.has_scale))
    scale = (weights @ weights) / weights.sum()
    return max(0.0, float(2 * gain / scale)), float(weights.sum() / scale)


def _best_spread(likelihood: _Likelihood, point: Iterate) -> float:
    """The prior's spread that makes the data most likely, taking the likelihood as normal around `point`."""
    gradient, information = likelihood.of_shifts(point)
    strengths, directions = np.linalg.eigh(information)
    strengths = np.maximum(strengths, 0)
    pulls = directions.T @ (gradient + information @ point.parameters[: likelihood.classes])

    def deviance(log_spread: float) -> float:
        variance = math.exp(2 * log_spread)
        fit = np.sum(np.log1p(strengths * variance) - pulls**2 / (strengths + 1 / variance))
        # As if two more shifts, of ±1, had been seen: a few classes say little about the spread, and are hardly shrunk.
        return float(fit) + 2 * (2 * log_spread + 1 / variance)

    return math.exp(scipy.optimize.minimize_scalar(deviance, bounds=np.log(SPREAD_RANGE), method="bounded").x)
