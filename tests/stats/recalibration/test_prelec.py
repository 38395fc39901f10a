import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logit

from calmonitor.errors import InputError
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.prelec import PrelecFit


def prelec(p, delta, gamma):
    return np.exp(-((-np.log(p)) ** gamma) / delta)


def test_the_curve_is_prelecs_function():
    p = np.linspace(0.001, 0.999, 50)
    assert expit(PrelecFit.curve(logit(p), np.log(2), 0.6)) == pytest.approx(prelec(p, 2, 0.6))


def test_the_identity_holds_at_any_log_odds():
    z = np.array([-1000, -50, -1, 0, 1, 39.9, 40.1, 1000.0])
    assert PrelecFit.curve(z, 0, 1) == pytest.approx(z, abs=1e-9)


def test_the_fit_agrees_with_a_general_optimiser():
    rng = np.random.default_rng(0)
    p = rng.uniform(0.001, 0.999, 4000)
    y = rng.random(4000) < prelec(p, 1.3, 0.6)

    def loss(parameters):
        g = prelec(p, np.exp(parameters[0]), parameters[1])
        return -np.log(np.where(y, g, 1 - g)).sum()

    best = minimize(loss, [0, 1], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    fit = fit_recalibration(logit(p), y, family="prelec")
    assert (fit.log_delta, fit.gamma) == pytest.approx(best.x, abs=1e-5)
    assert fit.lrt == pytest.approx(2 * (loss([0, 1]) - best.fun))
    steps = 1e-3 * np.eye(2)
    curvature = [
        [(loss(best.x + a + b) - loss(best.x + a - b) - loss(best.x - a + b) + loss(best.x - a - b)) for a in steps]
        for b in steps
    ]
    assert fit.covariance == pytest.approx(np.linalg.inv(np.array(curvature) / 4e-6), rel=1e-3)


def test_it_is_for_one_event_only():
    with pytest.raises(InputError, match="for one event"):
        fit_recalibration(np.zeros((4, 3)), np.arange(4) % 3, family="prelec")
