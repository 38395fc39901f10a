"""Sharing a monitor's false alarms among its charts and their time points."""

import math
from dataclasses import dataclass

import numpy as np

from calmonitor.stats.charts.chart import Chart
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.segments import Stream
from calmonitor.stats.charts.time_budget import TimeBudget
from calmonitor.stats.log_odds import Floats

# Caps alpha at a huge time point, so that the no-signal distribution keeps some mass.
_LARGEST_ALPHA = 0.99


@dataclass
class FalseAlarmBudget:
    """Gives each chart its alpha: the chance of a false alarm that its limit may allow at a time point.

    With segments, half of a chart's share goes to the whole stream. The other half goes with each prediction to its own
    segment, so it need not be divided by their number, and a value may first appear at any time.
    """

    design: ChartDesign
    usable: float
    """The share of the promised false alarms that the charts may spend."""
    per_time_point: bool
    in_time: TimeBudget | None
    rows: int = 0
    time_points: int = 0

    def alpha(self, chart: Chart) -> float:
        """The false-alarm chance that `chart` is allowed per prediction or, with `per_time_point`, per time point."""
        if self.in_time:
            return self._share(chart) * self.in_time.rate
        return self._share(chart) / self.design.false_alarm_every

    def alpha_per_row(self, chart: Chart) -> float:
        """A chart's alpha for one prediction, taking time points to have their mean size so far."""
        return self.alpha(chart) * (self.time_points / self.rows if self.per_time_point and self.rows else 1.0)

    def alphas(self, chart: Chart, stream: Stream, rates: Floats | None) -> Floats:
        """The false-alarm chance that `chart` is allowed at each time point of `stream`, shape (time points,).

        For a budget in time, `rates` has the monitor's false alarms per prediction at each row. Otherwise it is None.
        """
        sizes = stream.sizes
        if self.per_time_point:
            return np.full(len(sizes), self.alpha(chart))
        if rates is None:
            hazards = -sizes * math.log1p(-self.alpha(chart))
        else:
            hazards = self._share(chart) * np.add.reduceat(rates[stream.rows], np.cumsum(sizes) - sizes)
        return np.minimum(-np.expm1(-hazards), _LARGEST_ALPHA)

    def _share(self, chart: Chart) -> float:
        """A chart's share of the promised false alarms, halved if its segments' charts take the other half."""
        return self.usable * chart.share / (2 if chart.is_segmented else 1)
