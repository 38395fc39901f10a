"""One running chart: its statistic and its limits."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from calmonitor.documents import Document
from calmonitor.stats.charts.limits.computed import GridLimits
from calmonitor.stats.charts.limits.monte_carlo import MonteCarloLimits
from calmonitor.stats.compiled import compiled
from calmonitor.stats.log_odds import Floats, Integers, Mask


class Forecast(NamedTuple):
    """What n rows can add to one chart's statistic, and what they did."""

    weights: Floats
    """Shape (n, outcomes): each outcome's log likelihood ratio. All 0 for a row that the chart doesn't see."""
    chances: Floats
    """Shape (n, outcomes): each outcome's chance in a healthy stream. The limits follow from these."""
    happened: Integers
    """Shape (n,): the column of the outcome that occurred."""


class Trace(NamedTuple):
    """What a chart drew, with an entry per time point. `signal` is true wherever the statistic is above the limit."""

    statistic: Floats
    limit: Floats
    signal: Mask


@dataclass
class ChartRun(Document):
    limits: GridLimits | MonteCarloLimits
    statistic: float = 0.0
    hazard: Annotated[float, Field(alias="spent")] = 0.0
    """The sum over time points of −log(1 − the attained chance of a false alarm)."""

    def advance(self, forecast: Forecast, sizes: Integers, alphas: Floats, design_effect: float) -> Trace:
        """Advance the statistic and its limits over the forecast's rows, and return them with any signals.

        `sizes` and `alphas` give each time point's number of rows and the false-alarm chance that it is allowed. The
        limits are multiplied by `design_effect`, the variance inflation from dependent rows.
        """
        weights, chances, outcomes = forecast
        limit, attained = self.limits.advance(weights, chances, sizes, alphas)
        limit = design_effect * limit
        statistic, self.hazard = _accumulate(
            self.statistic, self.hazard, weights, outcomes, sizes, -np.log1p(-attained)
        )
        self.statistic = float(statistic[-1])
        return Trace(statistic, limit, statistic > limit)


@compiled
def _accumulate(
    statistic: float, hazard: float, weights: Floats, outcomes: Integers, sizes: Integers, hazards: Floats
) -> tuple[Floats, float]:
    """The CUSUM S_t = max(0, S_{t−1} + W_t) at each time point, from `statistic`, and `hazard` + sum(`hazards`).

    W_t sums weights[row, outcomes[row]] over the `sizes[t]` rows of time point t.
    """
    statistics = np.empty(len(sizes))
    row = 0
    for t in range(len(sizes)):
        for _ in range(sizes[t]):
            statistic += weights[row, outcomes[row]]
            row += 1
        statistic = statistics[t] = max(0.0, statistic)
        hazard += hazards[t]
    return statistics, hazard
