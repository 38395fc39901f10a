"""The allowance for neighbouring rows that depend on each other: limits are multiplied by the design effect.

A statistic whose steps vary φ times as much, with the same drift, needs a limit φ times as high. φ is estimated from
the reference set and the quiet stream together, at the end of each learning window. No window is held back, since a
lasting miscalibration cancels out of that estimate.
"""

from dataclasses import dataclass
from typing import Self

from calmonitor.stats.charts.null_models.schedule import LearningSchedule
from calmonitor.stats.charts.stored import StoredDependence
from calmonitor.stats.dependence import LagSums, Residuals, no_totals
from calmonitor.stats.log_odds import Floats, Integers


@dataclass
class Dependence:
    """A running estimate of how much neighbouring rows' outcomes depend on each other."""

    learned: LagSums
    schedule: LearningSchedule[LagSums]
    totals: Floats
    """Running totals of the latest residuals, which the next rows are compared with."""

    @classmethod
    def start(cls, reference: LagSums) -> Self:
        """An estimate from the `reference` set alone, given as sums of products of neighbouring rows' residuals."""
        return cls.restored(StoredDependence(reference, 0, LagSums.empty(), no_totals()))

    def stored(self) -> StoredDependence:
        return StoredDependence(self.learned, self.schedule.quiet_rows, self.schedule.open, self.totals)

    @classmethod
    def restored(cls, stored: StoredDependence) -> Self:
        schedule = LearningSchedule(stored.window, [], stored.quiet_rows, windows_held_back=0)
        return cls(stored.learned, schedule, stored.totals)

    def observe(self, scores: Floats, outcomes: Integers) -> None:
        """Add rows that raised no signal, `scores` (n,) or (n, K). The estimate moves when a learning window fills."""
        schedule = self.schedule
        schedule.open, self.totals = schedule.open.extended(Residuals.of(scores, outcomes), self.totals)
        if schedule.rows_left <= 0 and (due := schedule.end_window(schedule.open)):
            self.learned, schedule.open = self.learned + due, LagSums.empty()

    def drop_recent(self) -> None:
        """Forget the rows of the unfinished learning window, as they may have led up to a signal."""
        self.schedule.drop_recent(LagSums.empty(), learned_rows=self.schedule.quiet_rows)
        self.totals = no_totals()
