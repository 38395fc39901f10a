"""How each chart stands against its limit, and which ones deserve the reader's attention."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calmonitor.reports.data import ChartSeries


@dataclass(frozen=True)
class ChartSummary:
    """A chart that has at least one point, with its latest values."""

    chart: ChartSeries
    statistic: float
    limit: float
    first_signal: int | None

    @property
    def nearness(self) -> float:
        return self.statistic / max(self.limit, 1e-9)


def by_urgency(charts: Sequence[ChartSeries]) -> list[ChartSummary]:
    """Those that signalled, earliest first; then the others, nearest to their limit first."""
    summaries = [
        ChartSummary(
            chart,
            float(np.asarray(chart.statistic)[-1]),
            float(np.asarray(chart.limit)[-1]),
            int(min(chart.signal_steps)) if len(chart.signal_steps) else None,
        )
        for chart in charts
        if np.size(chart.steps)
    ]
    return sorted(summaries, key=lambda each: (each.first_signal is None, each.first_signal or 0, -each.nearness))
