"""Maximum likelihood by damped Newton steps, and logistic regression on top of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from calmonitor.errors import InputError
from calmonitor.stats.log_odds import Floats

MAX_STEPS = 200
MAX_HALVINGS = 200  # A start where the likelihood is nearly linear gives a first step that is far too long.


@dataclass(frozen=True)
class Iterate:
    """Parameters, with the log likelihood there, its gradient and its information (minus the Hessian)."""

    parameters: Floats
    log_likelihood: float
    gradient: Floats
    information: Floats

    @property
    def covariance(self) -> Floats:
        inverse = _solve(self.information, np.eye(len(self.parameters)))
        return (inverse + inverse.T) / 2

    def penalised(self, precision: Floats) -> "Iterate":
        """The same point under independent normal priors around 0 on the parameters."""
        return Iterate(
            self.parameters,
            self.log_likelihood - float(precision @ self.parameters**2) / 2,
            self.gradient - precision * self.parameters,
            self.information + np.diag(precision),
        )


def maximise(
    evaluate: Callable[[Floats], Iterate], start: Floats, *, tolerance: float = 1e-12, lowest: Floats | None = None
) -> Iterate:
    """Climb a concave log likelihood until a full step would gain less than `tolerance`.

    A step is halved until it doesn't lose, as a full one can overshoot without bound. No parameter goes below its
    entry in `lowest`, which `start` must respect.
    """
    point = evaluate(start)
    for _ in range(MAX_STEPS):
        step = _solve(point.information, point.gradient)
        if lowest is not None and (point.parameters + step < lowest).any():
            step = _bounded_step(point, lowest)
        if step @ point.gradient / 2 < tolerance:
            return point
        rounding = 1e-13 * (1 + abs(point.log_likelihood))
        for _ in range(MAX_HALVINGS):
            trial = evaluate(point.parameters + step)
            if trial.log_likelihood >= point.log_likelihood - rounding:
                break
            step = step / 2
        else:
            break
        if np.array_equal(trial.parameters, point.parameters):
            return trial
        point = trial
    raise InputError("The fit did not converge. Look for a few absurdly large scores, or give more rows.")


def fit_logistic(
    features: Floats,
    events: ArrayLike,
    counts: ArrayLike = 1.0,
    *,
    offset: Floats | float = 0.0,
    precision: ArrayLike = 0.0,
    start: Floats | None = None,
) -> Iterate:
    """Fit log odds = offset + features @ parameters, where row i saw events[i] events in counts[i] trials.

    `features` has shape (n, d). `precision` (one number, or d) is that of a normal prior around 0 on each parameter;
    any positive value keeps the fit finite on separated or one-class data. The result includes that prior.
    """
    columns = np.ascontiguousarray(features.T)
    happened = np.asarray(events, dtype=np.float64)
    trials = np.asarray(counts, dtype=np.float64)
    missed = trials - happened
    prior = np.broadcast_to(np.asarray(precision, dtype=np.float64), len(columns))

    def evaluate(parameters: Floats) -> Iterate:
        log_odds = offset + parameters @ columns
        # All terms come from the rarer outcome's odds, which neither overflow nor round to 1.
        distances = np.abs(log_odds)
        odds = np.exp(-distances)
        rarer = odds / (1 + odds)
        likely = log_odds > 0
        surprises = np.where(likely, missed, happened)
        log_likelihood = -(trials * np.log1p(odds) + surprises * distances).sum()
        expected = trials * rarer
        residuals = np.where(likely, -1.0, 1.0) * (surprises - expected)
        information = (columns * (expected * (1 - rarer))) @ columns.T
        return Iterate(parameters, float(log_likelihood), columns @ residuals, information).penalised(prior)

    return maximise(evaluate, np.zeros(len(columns)) if start is None else start)


def _bounded_step(point: Iterate, lowest: Floats) -> Floats:
    """The best step for the quadratic approximation among those that keep to the bounds."""
    scale = 1 / np.sqrt(np.diag(point.information))
    root = np.linalg.cholesky(point.information * np.outer(scale, scale) + 1e-12 * np.eye(len(scale)))
    target = scipy.linalg.solve_triangular(root, scale * point.gradient, lower=True)
    bounds = (lowest - point.parameters) / scale, np.inf
    return scale * scipy.optimize.lsq_linear(root.T, target, bounds, method="bvls").x


def _solve(information: Floats, right: Floats) -> Floats:
    """Solve with the diagonal scaled to 1 and slightly raised, so that a flat direction still gives a finite answer."""
    scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-40))
    scaled = information * (scale[:, None] * scale)
    scaled.flat[:: len(scale) + 1] = 1 + 1e-12
    # For systems this small, the checks of `cho_factor` and `cho_solve` take ten times as long as LAPACK.
    _, solution, failed = scipy.linalg.lapack.dposv(scaled, (scale * right.T).T)
    if failed or not np.isfinite(solution).all():
        raise np.linalg.LinAlgError("The information matrix is not positive definite")
    return (scale * solution.T).T
