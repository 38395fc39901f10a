"""What the recalibrations of one event share, and the families among them that have two parameters."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from calmonitor.errors import InputError
from calmonitor.stats.log_odds import Floats, Integers, checked_scores, log_loss_terms
from calmonitor.stats.recalibration.interface import Fit, describe_estimate, wald_interval
from calmonitor.stats.recalibration.newton import Iterate
from calmonitor.stats.recalibration.sample import BinnedSample
from calmonitor.stats.special import expit
from calmonitor.stats.stored_arrays import ListedMatrix

# Scores that differ by less than this differ by rounding only.
SAME_SCORE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class BinaryFit(Fit):
    """A recalibration of one event, summarised by a shift δ and a scale γ. δ = γ = 1 changes nothing."""

    log_delta: float
    gamma: float
    covariance: ListedMatrix  # Of (log δ, γ). γ's row and column are 0 if predictions were constant.
    lrt: float
    degrees_of_freedom: int
    rows: int
    sample: BinnedSample  # The rows fitted on, by recalibrated log odds.

    @property
    def delta(self) -> float:
        return bounded_exp(self.log_delta)

    @property
    def delta_interval(self) -> tuple[float, float]:
        """95% Wald interval, taken on log δ."""
        low, high = wald_interval(self.log_delta, math.sqrt(self.covariance[0, 0]))
        return bounded_exp(low), bounded_exp(high)

    @property
    def delta_estimate(self) -> tuple[float, float, float]:
        return self.delta, *self.delta_interval

    @property
    def gamma_interval(self) -> tuple[float, float]:
        """95% Wald interval."""
        return wald_interval(self.gamma, math.sqrt(self.covariance[1, 1]))

    def apply(self, p: ArrayLike, *, log_odds: bool = False) -> Floats:
        """Recalibrate probabilities; with `log_odds=True`, take log odds and return log odds.

        Examples:
            >>> from calmonitor import fit_llo
            >>> fit_llo([0.1] * 4 + [0.9] * 4, [0, 0, 0, 1, 0, 1, 1, 1]).apply([0.5, 0.99]).round(3).tolist()
            [0.5, 0.909]
        """
        scores = self.apply_scores(checked_scores(p, log_odds=log_odds)).reshape(np.shape(p))
        return scores[()] if log_odds else expit(scores)

    def adjusted(self, adjustment: Floats) -> Self:
        shift, scale = float(adjustment[0]), 1 + float(adjustment[1])
        log_delta, gamma = shift + scale * self.log_delta, scale * self.gamma
        return replace(self, log_delta=log_delta, gamma=gamma, covariance=scale**2 * self.covariance)

    def summary(self) -> dict[str, float]:
        return {"delta": self.delta, "gamma": self.gamma, "lrt": self.lrt, "p_value": self.p_value}

    def _describe_parameters(self) -> str:
        return f"δ = {describe_estimate(self.delta, self.delta_interval)}, {super()._describe_parameters()}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BinaryFit) and self.to_dict() == other.to_dict()


class CurveFit(BinaryFit):
    """A family that is, on some scale, the straight line x → log δ + γ·x."""

    @staticmethod
    @abstractmethod
    def _to_line(scores: Floats) -> Floats:
        """From log odds to the scale on which this family is a straight line."""

    @staticmethod
    @abstractmethod
    def _from_line(x: Floats) -> Floats:
        """The inverse of `_to_line`."""

    @staticmethod
    @abstractmethod
    def _regress(features: Floats, outcomes: Integers, start: Floats) -> Iterate:
        """Maximum likelihood for log odds = _from_line(features @ parameters)."""

    @classmethod
    def curve(cls, scores: Floats, log_delta: float, gamma: float) -> Floats:
        """This family's map from log odds to log odds."""
        return cls._from_line(log_delta + gamma * cls._to_line(scores))

    @classmethod
    def fit(cls, scores: Floats, outcomes: Integers) -> Self:
        require_two_outcomes(outcomes)
        x = cls._to_line(scores)
        rate = outcomes.mean()
        flat = float(cls._to_line(np.log([rate / (1 - rate)]))[0])
        # The median, unlike the mean, stays among the rows that decide the fit when a few scores are huge.
        centre = float(np.median(x))
        if np.ptp(scores) < SAME_SCORE:
            point = cls._regress(np.ones((len(x), 1)), outcomes, np.array([flat]))
            log_delta, gamma = point.parameters[0] - centre, 1.0
            covariance = np.diag([point.covariance[0, 0], 0.0])
        else:
            _require_overlap(scores, outcomes)
            point = cls._regress(np.stack([np.ones(len(x)), x - centre]).T, outcomes, np.array([flat, 0.0]))
            uncentre = np.array([[1, -centre], [0, 1]])
            log_delta, gamma = uncentre @ point.parameters
            covariance = uncentre @ point.covariance @ uncentre.T
        lrt = 2 * (point.log_likelihood + log_loss_terms(scores, outcomes).sum())
        return cls(
            log_delta=float(log_delta),
            gamma=float(gamma),
            covariance=covariance,
            lrt=max(0.0, float(lrt)),
            degrees_of_freedom=len(point.parameters),
            rows=len(scores),
            sample=BinnedSample.of(cls.curve(scores, log_delta, gamma), outcomes),
        )

    def apply_scores(self, scores: Floats) -> Floats:
        return self.curve(scores, self.log_delta, self.gamma)


def bounded_exp(x: float) -> float:
    """exp(x), kept positive and finite so that it can be written as JSON."""
    return math.exp(min(max(x, -700), 700))


def require_two_outcomes(outcomes: Integers) -> None:
    if len(outcomes) == 0:
        raise InputError("There are no labelled rows to fit a recalibration on.")
    if np.ptp(outcomes) == 0:
        raise InputError(
            f"All {len(outcomes):,} rows have the same outcome, so no recalibration can be fitted. "
            "Give rows of every outcome, in the proportions that production will have."
        )


class SeparationError(InputError):
    """The likelihood has no maximum."""

    def __init__(self, rows: int, how: Literal["rightly", "backwards", "but_for_ties"]) -> None:
        super().__init__(rows, how)
        self.rows, self.how = rows, how

    def __str__(self) -> str:
        start = f"The predictions separate the outcomes of all {self.rows:,} rows perfectly"
        return {
            "rightly": f"{start}, so the best γ is infinite. Give more rows, unseen in training, until they include "
            "some of the model's mistakes.",
            "backwards": f"{start}, but the wrong way round. Check that the classes are in the order of the model's "
            "outputs.",
            "but_for_ties": f"{start} but for those at one value, so the best γ is infinite. Give more rows, of the "
            "rarer outcome above all.",
        }[self.how]


def _require_overlap(scores: Floats, outcomes: Integers) -> None:
    """The likelihood has a finite maximum exactly when the two outcomes' scores overlap."""
    events, others = scores[outcomes == 1], scores[outcomes == 0]
    if events.min() == others.max() or events.max() == others.min():
        raise SeparationError(len(scores), "but_for_ties")
    if events.min() > others.max() or events.max() < others.min():
        raise SeparationError(len(scores), "rightly" if events.min() > others.max() else "backwards")
