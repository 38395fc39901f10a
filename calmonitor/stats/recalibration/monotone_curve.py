"""A monotone, piecewise linear curve that is a straight line unless the rows say otherwise.

The parameters are the curve's first value and its rise over each piece. Their normal prior leaves the common slope
free, and lets neighbouring pieces depart from it together, by some amount. The curve is fitted for each of several
amounts, the first of them next to none, and the fits are averaged by their posterior probabilities.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from calmonitor.documents import Document
from calmonitor.stats.log_odds import LOG_ODDS_CLIP, Floats, Integers
from calmonitor.stats.recalibration.curve_fit import SAME_SCORE
from calmonitor.stats.recalibration.newton import Iterate, maximise
from calmonitor.stats.special import softmax
from calmonitor.stats.stored_arrays import ListedFloats

# How far a piece's rise departs from the line's, as a share of it, with the prior probability of each.
_BENDS = {0.02: 0.6, 0.2: 0.1, 0.4: 0.1, 0.8: 0.1, 1.6: 0.1}
_NEIGHBOURS_CORRELATION = 0.5
# Departures are sized as if the curve rose by at least this in all, or a nearly flat line could never bend.
_TYPICAL_RISE = 6.0
# An exact 0 or 1 says only "beyond the rest". It is placed this far beyond them, give or take the second figure.
_SATURATED_GAP, _SATURATED_SPREAD = 2.0, 1.0
_WILD_RANGES = 10
_LEAST_RISE = 0.01  # As a share of the line's. It keeps the model's order.
_EXTRAPOLATED_STRAIGHT = 4.0
_PIECES = (6, 24)


@dataclass(frozen=True, eq=False)
class Curve(Document):
    """A map of scores that is linear between its knots. Beyond them, where no row was seen, it flattens like asinh."""

    knots: ListedFloats
    values: ListedFloats

    def __call__(self, scores: Floats) -> Floats:
        values = np.interp(scores, self.knots, self.values)
        slopes = np.diff(self.values) / np.diff(self.knots)
        for end, beyond in ((0, scores < self.knots[0]), (-1, scores > self.knots[-1])):
            distance = (scores[beyond] - self.knots[end]) / _EXTRAPOLATED_STRAIGHT
            values[beyond] += slopes[end] * _EXTRAPOLATED_STRAIGHT * np.arcsinh(distance)
        return values


@dataclass(frozen=True)
class Axis:
    """The range of the scores. `place` pulls exact 0s and 1s and far outliers in to just beyond the others."""

    inner: tuple[float, float]  # The range of the others.
    outer: tuple[float, float]
    saturated: tuple[bool, bool]

    @classmethod
    def of(cls, scores: Floats, *, top_may_saturate: bool = True) -> "Axis":
        low, high = float(scores.min()), float(scores.max())
        at_low, at_high = scores < low + SAME_SCORE, scores > high - SAME_SCORE
        saturated = _is_saturated(low, at_low.sum()), top_may_saturate and _is_saturated(high, at_high.sum())
        others = scores[~((at_low & saturated[0]) | (at_high & saturated[1]))]
        if not len(others):
            return cls((low, high), (low, high), (False, False))
        tenth, ninth = np.quantile(others[:: len(others) // 100_000 + 1], [0.1, 0.9])
        reach = _WILD_RANGES * max(ninth - tenth, 1)
        return cls((max(others.min(), tenth - reach), min(others.max(), ninth + reach)), (low, high), saturated)

    def place(self, scores: Floats) -> Floats:
        return np.clip(scores, self.inner[0] - _SATURATED_GAP, self.inner[1] + _SATURATED_GAP)

    def knots(self, scores: Floats, weights: Floats, rows: float) -> Floats:
        """The ends, and quantiles of `scores` between them: more of them for more rows."""
        levels = np.linspace(0, 1, int(np.clip(np.cbrt(rows), *_PIECES)) + 1)[1:-1]
        quantiles = np.quantile(scores, levels, weights=weights, method="inverted_cdf")
        knots = np.unique([*self.outer, *self.inner, *np.clip(quantiles, *self.inner)])
        return knots[np.diff(knots, prepend=-np.inf) >= SAME_SCORE]


def locate(scores: Floats, knots: Floats) -> tuple[Integers, Floats]:
    """Each score's piece, and how far along it the score lies."""
    pieces = np.clip(np.searchsorted(knots, scores, side="right") - 1, 0, len(knots) - 2)
    return pieces, (scores - knots[pieces]) / np.diff(knots)[pieces]


def sum_by(indices: Integers, terms: Floats, length: int) -> Floats:
    return np.bincount(indices.ravel(), terms.ravel(), length).astype(np.float64, copy=False)


def onto_knots(at: Floats, along: Floats) -> Floats:
    """Share the rows' weights w between the knots on either side: from shape (..., pieces) to (..., knots).

    `at` and `along` are each piece's sums of w and of w·t, where t is how far along the piece a row lies.
    """
    sums = np.zeros((*at.shape[:-1], at.shape[-1] + 1))
    sums[..., :-1] = at - along
    sums[..., 1:] += along
    return sums


def knot_products(at: Floats, along: Floats, along_squared: Floats) -> Floats:
    """Sums of w times two knots' shares of a row, shape (knots, knots), from each piece's sums of w, w·t and w·t²."""
    diagonal = np.append(at - 2 * along + along_squared, 0) + np.append(0, along_squared)
    return np.diag(diagonal) + np.diag(along - along_squared, 1) + np.diag(along - along_squared, -1)


def fit_curve(
    likelihood: Callable[[Floats], Iterate], axis: Axis, knots: Floats, *, intercept: float, slope: float, falling: bool
) -> Curve:
    """The posterior mean curve, given the `likelihood` of its values at `knots` and a rough line to start from."""
    places = axis.place(knots)
    lengths, sign = np.maximum(np.diff(places), SAME_SCORE), -1.0 if falling else 1.0
    rises = lengths * max(sign * slope, 0.1 / lengths.sum())
    line = np.append(sign * (intercept + slope * places.mean()) - rises.cumsum().sum() / len(knots), rises)
    to_values = sign * np.tri(len(knots))

    def posterior(precision: Floats, parameters: Floats) -> Iterate:
        point, away = likelihood(to_values @ parameters), parameters - line
        return Iterate(
            parameters,
            point.log_likelihood - float(away @ precision @ away) / 2,
            to_values.T @ point.gradient - precision @ away,
            to_values.T @ point.information @ to_values + precision,
        )

    fits, evidence, lowest = [line], [], np.append(-np.inf, _LEAST_RISE * np.minimum(rises, 1))
    for bend, chance in _BENDS.items():
        precision = np.linalg.inv(_prior_covariance(rises, bend, axis)).astype(np.float64)
        mode = maximise(partial(posterior, precision), fits[-1], tolerance=1e-6, lowest=lowest)
        occam = np.linalg.slogdet(precision).logabsdet - np.linalg.slogdet(mode.information).logabsdet
        fits.append(np.maximum(mode.parameters, lowest))
        evidence.append(np.log(chance) + mode.log_likelihood + occam / 2)
    return Curve(knots, to_values @ (softmax(evidence) @ fits[1:]))


def _prior_covariance(rises: Floats, bend: float, axis: Axis) -> Floats:
    pieces = np.arange(len(rises))
    sizes = bend * np.maximum(rises, _TYPICAL_RISE / len(rises))
    covariance = np.outer(sizes, sizes) * _NEIGHBOURS_CORRELATION ** np.abs(pieces - pieces[:, None])
    covariance += np.outer(rises, rises) * (3 + _TYPICAL_RISE / rises.sum()) ** 2
    for end, saturated in zip((0, -1), axis.saturated, strict=True):
        covariance[end, end] += saturated * _SATURATED_SPREAD**2
    return scipy.linalg.block_diag((30 + 3 * rises.sum()) ** 2, covariance)


def _is_saturated(extreme: float, ties: int) -> bool:
    return bool(ties > 1 or abs(abs(extreme) - LOG_ODDS_CLIP) < SAME_SCORE)
