"""Recalibration of K classes: one scale γ on all log probabilities, and a shift per class.

log q_k = γ·log p_k + b_k − log(normaliser)
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from calmonitor.errors import InputError
from calmonitor.stats.log_odds import Floats, Integers, as_binary, checked_class_scores
from calmonitor.stats.recalibration.adjustment import class_shifts
from calmonitor.stats.recalibration.curve_fit import require_two_outcomes
from calmonitor.stats.recalibration.interface import ClassEstimates, Fit, wald_interval
from calmonitor.stats.recalibration.sample import BinnedSample
from calmonitor.stats.recalibration.softmax_fit import fit_softmax
from calmonitor.stats.special import log_softmax
from calmonitor.stats.stored_arrays import ListedFloats, ListedIntegers


@dataclass(frozen=True, eq=False, repr=False)
class AllClassesFit(Fit):
    """A recalibration of K classes, summarised by one scale γ on the log probabilities and a shift for each class."""

    gamma: float
    gamma_error: float  # Standard error; 0 if predictions were constant and γ was left at 1.
    shifts: ListedFloats  # b, shape (K,), summing to 0.
    shift_errors: ListedFloats  # Standard error of each class's recalibrated log odds against the rest, shape (K,).
    class_counts: ListedIntegers
    lrt: float
    degrees_of_freedom: int | float  # A whole number stays one, since the digest of a fit is taken of its JSON.
    rows: int
    sample: BinnedSample  # The rows fitted on, recalibrated. See `class_sample`.

    @property
    def gamma_interval(self) -> tuple[float, float]:
        return wald_interval(self.gamma, self.gamma_error)

    @property
    def class_estimates(self) -> ClassEstimates:
        return ClassEstimates(self.class_counts, self.shift_errors, self.gamma_error / (self.gamma or 1))

    def apply(self, p: ArrayLike, *, log_odds: bool = False) -> Floats:
        """Recalibrate probabilities, shape (n, K); with `log_odds=True`, take logits and return log probabilities.

        Examples:
            >>> p = np.array([[0.9, 0.1]] * 4 + [[0.1, 0.9]] * 4)
            >>> MulticlassFit.fit(np.log(p), np.array([0, 0, 0, 1, 0, 1, 1, 1])).apply([[0.9, 0.1]]).round(3).tolist()
            [[0.75, 0.25]]
        """
        scores = self.apply_scores(checked_class_scores(p, log_odds=log_odds)).reshape(np.shape(p))
        return scores if log_odds else np.exp(scores)

    def apply_scores(self, scores: Floats) -> Floats:
        if scores.shape[1:] != self.shifts.shape:
            raise InputError(
                f"This recalibration is for {len(self.shifts)} classes, but the predictions have shape {scores.shape}."
            )
        return self._map(scores)

    @abstractmethod
    def _map(self, scores: Floats) -> Floats:
        """`apply_scores`, once the shape is known to be right."""

    def adjusted(self, adjustment: Floats) -> Self:
        scale = 1 + float(adjustment[-1])
        shifts = scale * self.shifts + class_shifts(adjustment)
        return replace(
            self, gamma=scale * self.gamma, gamma_error=scale * self.gamma_error, shifts=shifts - shifts.mean()
        )

    def summary(self) -> dict[str, float]:
        largest = float(np.abs(self.shifts).max())
        return {"gamma": self.gamma, "largest_shift": largest, "lrt": self.lrt, "p_value": self.p_value}

    def _describe_parameters(self) -> str:
        shifts = f"shifts of {len(self.shifts):,} classes from {self.shifts.min():+.2f} to {self.shifts.max():+.2f}"
        return f"{super()._describe_parameters()}, {shifts}"


class MulticlassFit(AllClassesFit):
    """A fitted recalibration of all classes: one scale `gamma` on the log probabilities, and `shifts`, one a class."""

    family = "multiclass"

    @classmethod
    def fit(cls, scores: Floats, outcomes: Integers) -> "MulticlassFit":
        require_two_outcomes(outcomes)
        estimate = fit_softmax(scores, outcomes)
        recalibrated = log_softmax(estimate.gamma * scores + estimate.shifts, axis=1)
        counts, sample = np.bincount(outcomes, minlength=scores.shape[1]), class_sample(recalibrated, outcomes)
        return cls(**estimate._asdict(), class_counts=counts, rows=len(scores), sample=sample)

    def _map(self, scores: Floats) -> Floats:
        return log_softmax(self.gamma * scores + self.shifts, axis=1)


def class_sample(scores: Floats, outcomes: Integers) -> BinnedSample:
    """Rows of log probabilities, shape (n, K), binned by the log odds of the top class or, of two, the second."""
    if scores.shape[1] == 2:
        return BinnedSample.of(scores[:, 1] - scores[:, 0], outcomes)
    return BinnedSample.of(*as_binary(scores, outcomes))
