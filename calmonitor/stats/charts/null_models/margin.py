"""How far to move a chart's null toward its alternative, given how uncertain the recalibration is.

Let the truth lie the fraction u of the way from the forecasts to the alternative, and let a weight have variance v.
The statistic is then close to a reflected Brownian motion of drift v·(u − ½), whose average run length to a limit h is

    L(u, h) = 2·(exp(θh) − θh − 1) / (v·θ²),   θ = 1 − 2u.

Estimation error makes u normal about 0. We find the h at which the chance of an alarm, averaged over u, is the
promised one; the margin is the u whose plain limit is that h. The limits themselves still come from the grid.
"""

import numpy as np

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
    rows = min(rows, _LARGEST_CHANCE / alpha)
    rates = 1 / _run_length(error * _ERRORS, _LIMITS[:, None], variance)
    alarm_chances = (-np.expm1(-rows * rates) * _ERROR_CHANCES).sum(axis=1)
    limit = np.interp(-np.log(-np.expm1(-rows * alpha)), -np.log(alarm_chances), _LIMITS)
    return float(np.interp(np.log(alpha), -np.log(_run_length(_MARGINS, limit, variance)), _MARGINS))


def _run_length(u: Floats, limit: Floats, variance: float) -> Floats:
    """A CUSUM's mean run length to `limit`, as Brownian motion with `variance` per step and drift variance·(u − ½)."""
    x = np.minimum((1 - 2 * u) * limit, 300)
    x = np.where(np.abs(x) < 1e-4, 1e-4, x)
    return 2 * limit**2 * (np.expm1(x) - x) / (variance * x**2)
