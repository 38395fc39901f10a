"""The linear-log-odds (LLO) recalibration, z → log δ + γ·z, and its test of calibration."""

import warnings

from numpy.typing import ArrayLike

from calmonitor.stats.log_odds import Floats, Integers, checked_rows
from calmonitor.stats.recalibration.curve_fit import CurveFit
from calmonitor.stats.recalibration.newton import Iterate, fit_logistic


class LloFit(CurveFit):
    """A fitted LLO map, g(p) = δ·p^γ / (δ·p^γ + (1 − p)^γ). Made by `fit_llo`.

    Attributes:
        delta, gamma: The shift and the scale. δ > 1: the event is more common than predicted. γ < 1: overconfidence.
        delta_interval, gamma_interval: Their 95% intervals.
        covariance: Of (log δ, γ), shape (2, 2).
        lrt, p_value: The likelihood-ratio test of δ = γ = 1.
        prob_calibrated: The posterior probability of δ = γ = 1.
        rows: How many predictions it was fitted on.
    """

    family = "llo"
    is_linear_in_log_odds = True

    @staticmethod
    def _to_line(scores: Floats) -> Floats:
        return scores

    @staticmethod
    def _from_line(x: Floats) -> Floats:
        return x

    @staticmethod
    def _regress(features: Floats, outcomes: Integers, start: Floats) -> Iterate:
        return fit_logistic(features, outcomes, start=start)


def fit_llo(p: ArrayLike, y: ArrayLike, *, log_odds: bool = False) -> LloFit:
    """Test predictions for calibration, and fit the LLO map that fixes them, by maximum likelihood.

    Args:
        p: Probabilities of the event, shape (n,). An exact 0 or 1 counts as 1e-16 away from it.
        y: 1 where the event happened and 0 where not, shape (n,).
        log_odds: `p` holds log odds. Prefer them for a neural network, whose probabilities round to 1.

    Raises:
        InputError: (a ValueError) if `y` has one outcome only or `p` separates the outcomes perfectly.

    Warns:
        UserWarning: if the fitted γ is not positive.

    Examples:
        >>> fit = fit_llo([0.1] * 4 + [0.9] * 4, [0, 0, 0, 1, 0, 1, 1, 1])
        >>> round(fit.gamma, 3), fit.apply([0.1, 0.9]).round(3).tolist()
        (0.5, [0.25, 0.75])
    """
    fit = LloFit.fit(*checked_rows(p, y, log_odds=log_odds))
    if fit.gamma <= 0:
        warnings.warn(fit.warnings[0], stacklevel=2)
    return fit
