"""Dynamic probability control limits by the paper's simulation, for those who must follow it to the letter.

At each time point, M in-control paths draw their outcomes and move. The limit is their (1 − α) quantile, and the next
time point's M paths are drawn with replacement from those that stayed within it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from calmonitor.documents import Document
from calmonitor.errors import InputError
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.stored_arrays import PackedFloats, StoredGenerator

# The paper's number in its simulation study. Its case study takes 1/α, the fewest that can place the quantile.
USUAL_DRAWS = 5_000
# The paths are the chart's state, at 8 bytes each, and every step handles them all.
MOST_DRAWS = 2_000_000
# Paths that are equal but for the order of their sums must not differ in whether they signal.
_ROUNDING = 1e-9


@dataclass
class MonteCarloLimits(Document):
    """In-control paths that have not signalled. Time points use the generator in turn, however calls are cut."""

    paths: PackedFloats
    generator: StoredGenerator

    @classmethod
    def start(cls, seed: int | Sequence[int], draws: int | None, alpha: float) -> Self:
        """Start `draws` simulated paths at 0 (None: enough for `alpha`, the smallest false-alarm chance to be met)."""
        return cls(np.zeros(checked_draws(draws, alpha)), np.random.Generator(np.random.PCG64(seed)))

    def advance(self, weights: Floats, chances: Floats, sizes: Integers, alphas: Floats) -> tuple[Floats, Floats]:
        """Simulate the paths onward, and return each time point's control limit and the share of paths above it.

        `weights` and `chances`, (n, outcomes), are each outcome's log likelihood ratio and in-control probability.
        `sizes` and `alphas` give each time point's number of rows and the false-alarm chance that it is allowed.
        """
        limits, attained = np.empty(len(sizes)), np.empty(len(sizes))
        thresholds = np.cumsum(chances[:, :-1], axis=1)
        draws, first = len(self.paths), 0
        for t, (size, alpha) in enumerate(zip(sizes, alphas, strict=True)):
            for row in range(first, first + size):
                self.paths += weights[row].take(self._outcomes(thresholds[row]))
            first += size
            np.maximum(self.paths, 0, out=self.paths)
            limits[t] = _upper_quantile(self.paths, alpha) * (1 + _ROUNDING) + _ROUNDING
            within = self.paths[self.paths <= limits[t]]
            attained[t] = 1 - len(within) / draws
            self.paths = within.take(self.generator.integers(len(within), size=draws))
        return limits, attained

    def _outcomes(self, thresholds: Floats) -> Integers:
        """Draw an outcome for each path. `thresholds` are one row's cumulative chances, less the last."""
        uniforms = self.generator.random(len(self.paths))
        if len(thresholds) == 1:
            return (uniforms >= thresholds[0]).astype(np.int64)
        return np.searchsorted(thresholds, uniforms, side="right")


def checked_draws(draws: int | None, alpha: float) -> int:
    """The number of paths to simulate: `draws`, or a default. Raises InputError if under 1/`alpha` or too many."""
    fewest = math.ceil((1 - _ROUNDING) / alpha)
    if fewest > MOST_DRAWS:
        raise InputError(
            f"Monte Carlo limits for a chart at α = {alpha:.3g} need {fewest:,} draws, and the most is {MOST_DRAWS:,}. "
            "Use the computed limits, or allow more false alarms."
        )
    if draws is None:
        return max(USUAL_DRAWS, fewest)
    if draws < fewest:
        raise InputError(
            f"{draws:,} draws are too few for a chart at α = {alpha:.3g}: not one path would lie above the limit. "
            f"Give at least {fewest:,}, or use the computed limits."
        )
    if draws > MOST_DRAWS:
        raise InputError(f"draws is {draws:,}, and the most is {MOST_DRAWS:,}. The computed limits need none.")
    return int(draws)


def _upper_quantile(values: Floats, alpha: float) -> float:
    """np.quantile(values, 1 − alpha), but several times quicker."""
    position = (len(values) - 1) * (1 - alpha)
    below = min(int(position), len(values) - 2)
    ordered = np.partition(values, below)
    return float(ordered[below] + (position - below) * (ordered[below + 1 :].min() - ordered[below]))
