"""A budget of false alarms in time, as a rate for each prediction.

A row's rate is the mean gap between the rows up to it, over the period. Time and rows are both discounted, with a
memory of a hundredth of the period. Summed over any pattern of volume, the rates then come to the periods that have
passed, plus a hundredth of the log of the factor by which the volume has grown.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calmonitor.documents import Document
from calmonitor.stats.charts.design import RAREST_FALSE_ALARM
from calmonitor.stats.compiled import compiled
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.stored_arrays import PackedFloats

_MEMORY = 0.01  # In periods.
# The clock is the median of this many latest times, so that a mistyped date doesn't move it.
_CLOCK_ROWS = 9


@dataclass
class TimeBudget(Document):
    """Discounted totals of time, in periods, and of rows. They start above 0, so that the first rows get a rate."""

    latest: float | None = None
    elapsed: float = _MEMORY / 10
    rows: float = 100.0
    recent: PackedFloats = field(default_factory=lambda: np.empty(0))

    @property
    def rate(self) -> float:
        """The false-alarm chance now allowed per prediction: the recent time per row, in periods of one false alarm."""
        return max(self.elapsed / self.rows, 1 / RAREST_FALSE_ALARM)

    def rates(self, times: Floats) -> Floats:
        """Advance the clock over `times`, (n,), in periods between false alarms. Returns each row's allowed rate."""
        known = np.concatenate([self.recent, times])
        self.recent, clock = known[1 - _CLOCK_ROWS :], np.full(len(times), -np.inf)
        if (read := len(known) + 1 - _CLOCK_ROWS) > 0:
            clock[-read:] = np.median(sliding_window_view(known, _CLOCK_ROWS), axis=1)
        latest = -np.inf if self.latest is None else self.latest
        rates, latest, self.elapsed, self.rows = _rates(clock, latest, self.elapsed, self.rows)
        self.latest = latest if np.isfinite(latest) else None
        return np.maximum(rates, 1 / RAREST_FALSE_ALARM)


@compiled
def _rates(times: Floats, latest: float, elapsed: float, rows: float) -> tuple[Floats, float, float, float]:
    """Each row's false-alarm rate, `elapsed` / `rows`, and then the new values of `latest`, `elapsed` and `rows`.

    Those are the latest time seen and discounted totals of time and of rows. Time is in periods between false alarms.
    """
    rates = np.empty(len(times))
    for row in range(len(times)):
        kept = math.exp((latest - times[row]) / _MEMORY) if -np.inf < latest < times[row] else 1.0
        latest, elapsed, rows = max(latest, times[row]), kept * elapsed + (1 - kept) * _MEMORY, kept * rows + 1
        rates[row] = elapsed / rows
    return rates, latest, elapsed, rows
