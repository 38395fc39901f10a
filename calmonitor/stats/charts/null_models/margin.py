"""How far to move a chart's null toward its alternative, given how uncertain the recalibration is.

Let the truth lie the fraction u of the way from the forecasts to the alternative, and let a weight have variance v.
The statistic is then close to a reflected Brownian motion of drift v·(u − ½), whose average run length to a limit h is

    L(u, h) = 2·(exp(θh) − θh − 1) / (v·θ²),   θ = 1 − 2u.

Estimation error makes u normal about 0. We find the h at which the chance of an alarm, averaged over u, is the
promised one; the margin is the u whose plain limit is that h. The limits themselves still come from the grid.
"""

import math

import numpy as np

from calmonitor.stats.compiled import compiled
from calmonitor.stats.log_odds import Floats

_ERRORS = np.linspace(-3, 8, 56)  # In standard errors. Alarms come from the upper tail.
_ERROR_CHANCES = np.exp(-(_ERRORS**2) / 2) / np.exp(-(_ERRORS**2) / 2).sum()
_LIMITS = np.geomspace(1e-2, 1e4, 128)
_MARGINS = np.linspace(0, 3, 301)
# Beyond this chance of a false alarm, averaging would let the worst fits hide behind the certainty of one.
_LARGEST_CHANCE = 0.1


def margin(error: float, variance: float, alpha: float, rows: float) -> float:
    """The fraction of the way to its alternative that a chart's null must move, to allow for a fit's estimation error.

    `error` is the fit's standard error on that scale, and is taken to hold for the next `rows` predictions. `variance`
    is that of a prediction's log likelihood ratio, and `alpha` is the chart's false-alarm rate per prediction.
    """
    rows = min(float(rows), _LARGEST_CHANCE / alpha)
    limit = _limit_allowing_for(float(error), float(variance), float(alpha), rows)
    return float(np.interp(math.log(alpha), _log_alarm_rates(limit, float(variance)), _MARGINS))


@compiled
def _limit_allowing_for(error: float, variance: float, alpha: float, rows: float) -> float:
    """The limit at which `rows` predictions alarm with the promised chance: by bisection, then interpolation."""
    promised, low, high = math.log(-math.expm1(-rows * alpha)), 0, len(_LIMITS) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if _log_alarm_chance(_LIMITS[middle], error, variance, rows) >= promised:
            low = middle
        else:
            high = middle
    at_low = _log_alarm_chance(_LIMITS[low], error, variance, rows)
    share = (at_low - promised) / (at_low - _log_alarm_chance(_LIMITS[high], error, variance, rows))
    return _LIMITS[low] + min(max(share, 0.0), 1.0) * (_LIMITS[high] - _LIMITS[low])


@compiled
def _log_alarm_chance(limit: float, error: float, variance: float, rows: float) -> float:
    """Of any alarm in `rows` predictions, averaged over the fit's error."""
    chance = 0.0
    for i in range(len(_ERRORS)):
        chance -= _ERROR_CHANCES[i] * math.expm1(-rows / _run_length(error * _ERRORS[i], limit, variance))
    return math.log(chance)


@compiled
def _log_alarm_rates(limit: float, variance: float) -> Floats:
    """Per prediction, with the truth at each of `_MARGINS`."""
    rates = np.empty(len(_MARGINS))
    for i in range(len(_MARGINS)):
        rates[i] = -math.log(_run_length(_MARGINS[i], limit, variance))
    return rates


@compiled
def _run_length(u: float, limit: float, variance: float) -> float:
    """A CUSUM's mean run length to `limit`, as Brownian motion with `variance` per step and drift variance·(u − ½)."""
    x = min((1 - 2 * u) * limit, 300.0)
    x = 1e-4 if abs(x) < 1e-4 else x
    return 2 * limit**2 * (math.expm1(x) - x) / (variance * x**2)
