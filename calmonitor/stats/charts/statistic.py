"""One running chart: its statistic and its limits."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from calmonitor.stats.charts.compiled import compiled
from calmonitor.stats.charts.limits.computed import GridLimits
from calmonitor.stats.charts.limits.monte_carlo import MonteCarloLimits
from calmonitor.stats.log_odds import Floats, Integers


class Trace(NamedTuple):
    """What a chart drew, with an entry per time point. `signal` is true wherever the statistic is above the limit."""

    statistic: Floats
    limit: Floats
    signal: NDArray[np.bool_]


@dataclass
class ChartRun:
    limits: GridLimits | MonteCarloLimits
    statistic: float = 0.0
    spent: float = 0.0  # The sum of the time points' chances of a false alarm, as hazards: −log(1 − chance).

    def advance(self, weights: Floats, chances: Floats, outcomes: Integers, sizes: Integers, alphas: Floats) -> Trace:
        limit, spent = self.limits.advance(weights, chances, sizes, alphas)
        statistic, self.spent = _accumulate(self.statistic, self.spent, weights, outcomes, sizes, -np.log1p(-spent))
        self.statistic = float(statistic[-1])
        return Trace(statistic, limit, statistic > limit)

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "limits": self.limits.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], *, simulated: bool) -> Self:
        method = MonteCarloLimits if simulated else GridLimits
        return cls(**{**stored, "limits": method.from_dict(stored["limits"])})


@compiled
def _accumulate(
    statistic: float, spent: float, weights: Floats, outcomes: Integers, sizes: Integers, hazards: Floats
) -> tuple[Floats, float]:
    """S_t = max(0, S_{t−1} + W_t) at each time point, and `spent` plus the hazards, both summed in order."""
    statistics = np.empty(len(sizes))
    row = 0
    for t in range(len(sizes)):
        for _ in range(sizes[t]):
            statistic += weights[row, outcomes[row]]
            row += 1
        statistic = statistics[t] = max(0.0, statistic)
        spent += hazards[t]
    return statistics, spent
