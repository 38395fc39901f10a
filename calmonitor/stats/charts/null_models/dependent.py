"""The allowance for neighbouring rows that depend on each other: limits are multiplied by the design effect.

A statistic whose steps vary φ times as much, with the same drift, needs a limit φ times as high. φ is estimated from
the reference set and the quiet stream together, and is brought up to date at the end of each span.
"""

from dataclasses import dataclass, field
from typing import Self

from calmonitor.stats.charts.null_models.estimated import span_length
from calmonitor.stats.charts.stored import StoredDependence
from calmonitor.stats.dependence import LagSums, Residuals, no_totals
from calmonitor.stats.log_odds import Floats, Integers


@dataclass
class Dependence:
    learned: LagSums
    quiet_rows: int = 0
    span: LagSums = field(default_factory=LagSums.empty)
    totals: Floats = field(default_factory=no_totals)

    def stored(self) -> StoredDependence:
        return StoredDependence(learned=self.learned, quiet_rows=self.quiet_rows, span=self.span, totals=self.totals)

    @classmethod
    def restored(cls, stored: StoredDependence) -> Self:
        return cls(stored.learned, stored.quiet_rows, stored.span, stored.totals)

    @property
    def rows_to_span_end(self) -> int:
        return span_length(self.quiet_rows) - self.span.rows

    def observe(self, scores: Floats, outcomes: Integers) -> None:
        self.span, self.totals = self.span.extended(Residuals.of(scores, outcomes), self.totals)
        if self.rows_to_span_end <= 0:
            self.learned, self.quiet_rows = self.learned + self.span, self.quiet_rows + self.span.rows
            self.span = LagSums.empty()

    def drop_recent(self) -> None:
        """Forget the rows that led up to a signal."""
        self.span, self.totals = LagSums.empty(), no_totals()
