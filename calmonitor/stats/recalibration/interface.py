"""What every fitted recalibration answers for itself, so that no other code asks which class it is."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self

from numpy.typing import ArrayLike

from calmonitor.documents import Document
from calmonitor.stats.dependence import LagSums
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.sample import BinnedSample
from calmonitor.stats.special import chdtrc, expit

Z_95 = 1.959963984540054


class ClassEstimates(NamedTuple):
    """How well a fit of K classes knows each of them, and their common scale."""

    rows: Integers  # Of each class, shape (K,).
    shift_errors: Floats  # Standard error of each class's recalibrated log odds against the rest, shape (K,).
    relative_gamma_error: float  # Standard error of γ, over γ.


class Fit(Document, ABC, name="recalibration", format=1):
    """The base of every family. The defaults are those of a rigid map of one event, fitted on independent rows.

    Users see only the part of it that `Recalibration` names.
    """

    family: ClassVar[str]
    is_flexible: ClassVar[bool] = False  # Its map can bend to any monotone shape, and so copes with rounded scores.
    is_linear_in_log_odds: ClassVar[bool] = False

    rows: int
    gamma: float
    lrt: float  # Likelihood-ratio statistic against the predictions as given.
    degrees_of_freedom: float
    sample: BinnedSample

    @abstractmethod
    def apply(self, p: ArrayLike, *, log_odds: bool = False) -> Floats:
        """Check a user's probabilities or log odds, and recalibrate them."""

    @abstractmethod
    def apply_scores(self, scores: Floats) -> Floats:
        """Recalibrate log odds, shape (n,), or log probabilities, shape (n, K)."""

    @abstractmethod
    def adjusted(self, adjustment: Floats) -> Self:
        """A fit of this family whose map is this one's and then `adjustment`, as nearly as the family allows.

        What it says of the rows that it was fitted on stays as it is.
        """

    @abstractmethod
    def summary(self) -> dict[str, float]:
        """The main figures, by name."""

    @property
    @abstractmethod
    def gamma_interval(self) -> tuple[float, float]:
        """95% Wald interval."""

    @property
    def delta_estimate(self) -> tuple[float, float, float] | None:
        """δ, and the ends of its 95% interval. None for a fit of all classes."""
        return None

    @property
    def class_estimates(self) -> ClassEstimates | None:
        """None for a fit of one event."""
        return None

    @property
    def class_count(self) -> int:
        """0 for a fit of one event."""
        return len(self.class_estimates.rows) if self.class_estimates else 0

    @property
    def scale_sums(self) -> tuple[Floats, Floats] | None:
        """For a flexible fit of all classes: the rows' information on `scale_features`, and observed less expected."""
        return None

    @property
    def effective_rows(self) -> float:
        """How many independent rows those fitted on are worth."""
        return self.rows

    @property
    def dependence(self) -> LagSums | None:
        """How neighbouring rows depended on each other. None if the family doesn't measure it."""
        return None

    @property
    def design_effect(self) -> float:
        """How many neighbouring rows are worth one independent row."""
        return self.dependence.design_effect if self.dependence else 1.0

    @property
    def p_value(self) -> float:
        """The p-value of the hypothesis that the predictions were calibrated as given."""
        return float(chdtrc(self.degrees_of_freedom, self.lrt))

    @property
    def prob_calibrated(self) -> float:
        """Posterior probability of that hypothesis, from even prior odds and the BIC's Bayes factor."""
        return float(expit((self.degrees_of_freedom * math.log(self.rows or 1) - self.lrt) / 2))

    @property
    def warnings(self) -> list[str]:
        return _scale_warnings(self.gamma, self.gamma_interval) if self.rows else []

    def describe(self) -> str:
        return self._describe_parameters() + (f", from {self.rows:,} rows" if self.rows else "")

    def _describe_parameters(self) -> str:
        return f"γ = {describe_estimate(self.gamma, self.gamma_interval)}"

    @classmethod
    def _header(cls) -> dict[str, int | str]:
        return super()._header() | {"family": cls.family}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.describe()}>"


def wald_interval(estimate: float, error: float) -> tuple[float, float]:
    return estimate - Z_95 * error, estimate + Z_95 * error


def describe_estimate(estimate: float, interval: tuple[float, float]) -> str:
    low, high = interval
    return f"{estimate:.3g} (not estimated)" if low == high else f"{estimate:.3g} (95%: {low:.3g} to {high:.3g})"


def _scale_warnings(gamma: float, interval: tuple[float, float]) -> list[str]:
    low, high = interval
    if low == high:
        return ["Every prediction is the same, so only the shift was fitted and γ was left at 1."]
    if gamma <= 0:
        return [
            f"The fitted γ is {gamma:.3g}: higher predictions came true no more often than lower ones, and the "
            "recalibration reverses or erases their order. Check that the classes are in the order of the model's "
            "outputs and that the labels belong to these rows."
        ]
    if low <= 0:
        return [
            f"The interval for γ ({low:.3g} to {high:.3g}) includes 0: these rows are too few, or the predictions "
            "too weak, to fix the scale."
        ]
    return []
