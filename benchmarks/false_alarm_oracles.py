"""Three ways to find how often given limits raise a false alarm. They share no code with the charts.

Each takes `weights` and `chances` of shape (n, outcomes), the time points' `sizes`, and their `limits`.
"""

import numba
import numpy as np
from scipy.special import log_expit, log_softmax

from calmonitor.stats.log_odds import Floats, Integers


def llo_steps(scores: Floats, delta: float, gamma: float) -> tuple[Floats, Floats]:
    """The weights and chances of a chart on log odds, or of a scale chart on log probabilities of shape (n, K)."""
    if scores.ndim == 2:
        return log_softmax(gamma * scores, axis=1) - scores, np.exp(scores)
    null, alternative = (log_expit(np.outer(z, [-1, 1])) for z in (scores, np.log(delta) + gamma * scores))
    return alternative - null, np.exp(null)


def enumerate_alarms(weights: Floats, chances: Floats, sizes: Integers, limits: Floats) -> Floats:
    """The exact chance of an alarm by each time point, from every value that the statistic can take."""
    values, masses = np.zeros(1), np.ones(1)
    alarms, row = [], 0
    for size, limit in zip(sizes, limits, strict=True):
        for index in range(row, row + size):
            values, masses = np.add.outer(values, weights[index]), np.outer(masses, chances[index])
            values, masses = _merge(values.ravel(), masses.ravel())
        row += size
        above = values > limit
        alarms.append(masses[above].sum())
        values, masses = _merge(np.maximum(values[~above], 0), masses[~above])
    return np.cumsum(alarms)


def _merge(values: Floats, masses: Floats) -> tuple[Floats, Floats]:
    possible = masses > 1e-20
    _, first, groups = np.unique(values[possible].round(8), return_index=True, return_inverse=True)
    return values[possible][first], np.bincount(groups, masses[possible])


def simulate_rate(
    weights: Floats, chances: Floats, sizes: Integers, limits: Floats, paths: int, seed: int
) -> tuple[float, float]:
    """False alarms per time point at risk, and its standard error, by running healthy streams to their first alarm."""
    alarms, at_risk = _run_paths(weights, chances.cumsum(axis=1), np.cumsum(sizes), limits, paths, seed)
    return alarms / at_risk, np.sqrt(alarms) / at_risk


def tilted_rate(
    weights: Floats, chances: Floats, sizes: Integers, limits: Floats, paths: int, seed: int
) -> tuple[float, float]:
    """The same by importance sampling, which reaches any α.

    Wherever a healthy path is at 0, a second one sets out under the alternative until it signals or is back at 0.
    A signal at height S counts as its likelihood ratio, exp(−S).
    """
    tilted = np.exp(np.log(np.maximum(chances, 1e-300)) + weights)
    cumulative = chances.cumsum(axis=1), tilted.cumsum(axis=1)
    counts, at_risk = _run_tilted(weights, *cumulative, np.cumsum(sizes), limits, paths, seed)
    rate = counts.sum() / at_risk.sum()
    return rate, np.linalg.norm(counts - rate * at_risk) / at_risk.sum()


@numba.njit(inline="always")
def _step(statistic: float, weights: Floats, cumulative: Floats, ends: Integers, t: int) -> float:
    for row in range(ends[t - 1] if t else 0, ends[t]):
        u, low, high = np.random.random(), 0, weights.shape[1] - 1  # noqa: NPY002 (Numba's own generator)
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if cumulative[row, middle] <= u else (low, middle)
        statistic += weights[row, low]
    return max(statistic, 0.0)


@numba.njit(cache=True)
def _run_paths(weights: Floats, null: Floats, ends: Integers, limits: Floats, paths: int, seed: int) -> tuple[int, int]:
    np.random.seed(seed)  # noqa: NPY002
    alarms = at_risk = 0
    for _ in range(paths):
        statistic = 0.0
        for t in range(len(ends)):
            statistic = _step(statistic, weights, null, ends, t)
            at_risk += 1
            if statistic > limits[t]:
                alarms += 1
                break
    return alarms, at_risk


@numba.njit(cache=True)
def _run_tilted(
    weights: Floats, null: Floats, tilted: Floats, ends: Integers, limits: Floats, paths: int, seed: int
) -> tuple[Floats, Floats]:
    np.random.seed(seed)  # noqa: NPY002
    counts, at_risk = np.zeros(paths), np.zeros(paths)
    for path in range(paths):
        healthy = 0.0
        for start in range(len(ends)):
            statistic = 0.0
            for t in range(start, len(ends) if healthy == 0 else start):
                statistic = _step(statistic, weights, tilted, ends, t)
                if statistic > limits[t]:
                    counts[path] += np.exp(-statistic)
                if statistic > limits[t] or statistic == 0:
                    break
            healthy = _step(healthy, weights, null, ends, start)
            at_risk[path] += 1
            if healthy > limits[start]:
                break
    return counts, at_risk
