"""Evidence that accuracy, recall or precision has fallen. Each is the share of right answers among some of the rows.

The chart is a Bernoulli CUSUM: in a healthy stream every counted answer is wrong with one chance, a `HealthyRate`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from calmonitor.stats.accuracy import Accuracy, Rate, answers, counts_toward, mistakes
from calmonitor.stats.charts.chart import Chart
from calmonitor.stats.charts.evidence.protocol import AlphaOf, Evidence, LabelledRows, Setup
from calmonitor.stats.charts.null_models.dependent import Dependence
from calmonitor.stats.charts.null_models.exact import Forecasts
from calmonitor.stats.charts.null_models.healthy_rate import FIRST_ROWS, HealthyRate
from calmonitor.stats.charts.null_models.schedule import rows_until
from calmonitor.stats.charts.statistic import Forecast
from calmonitor.stats.charts.stored import StoredErrorRate, StoredEvidence
from calmonitor.stats.dependence import LagSums
from calmonitor.stats.log_odds import LOG_ODDS_CLIP, Floats, Integers, Mask
from calmonitor.stats.recalibration.families import accuracy_of

# A rare event's rows, or one segment's, come too slowly to wait for `FIRST_ROWS`. The margin covers the larger error.
FIRST_SCARCE_ROWS = 50


@dataclass(frozen=True)
class ErrorRateChart(Chart):
    def meaning(self, event: Sequence[str] | None = None) -> str:
        return "the model is right less often than it was" if self.name == "accuracy" else f"{self.name} has fallen"


class ErrorRate(Evidence):
    """One chart, for a fall in `rate` by the design's drop."""

    rate: Rate
    _is_of_a_segment = False

    def __init__(self, setup: Setup, one_part: float, rate: Rate) -> None:
        self.name = self.rate = rate
        self.charts = [ErrorRateChart(rate, one_part, False)]
        self.drop, self.threshold = setup.design.drops[rate], setup.design.threshold
        self._allows_for_error = setup.design.limits == "allow_for_error"
        reference = accuracy_of(setup.reference, self.threshold, rate) if setup.reference else None
        self.healthy = self._new_rate(reference, FIRST_ROWS if rate == "accuracy" else FIRST_SCARCE_ROWS)
        if reference and (rate == "accuracy" or self.healthy.rows_left <= 0):
            self.healthy.end_window()
        self._counted = None
        if rate != "accuracy":
            self._counted = (reference.rows, setup.reference.rows) if reference and setup.reference else (0, 0)
        # Mistakes come in runs where inputs do, however well calibrated the model is.
        self._dependence = Dependence.start(LagSums.empty())

    def sees(self, rows: LabelledRows) -> Mask:
        return rows.fair | rows.picked_as("changed/segment") if self._is_of_a_segment else rows.fair

    def counted(self, rows: LabelledRows) -> Mask:
        """Which rows the rate is taken over: those that count toward it, of the ones sampled at random."""
        return self.sees(rows) & counts_toward(self.rate, answers(rows.scores, self.threshold), rows.outcomes)

    def forecast(self, rows: LabelledRows, *, learning: bool) -> Iterator[tuple[Chart, Forecast]]:
        weights = np.outer(self.counted(rows) & self.healthy.is_known, self.healthy.weights)
        chances = Forecasts(np.full(len(rows), self.healthy.log_odds)).moved(weights, self.healthy.margin)
        return ((chart, Forecast(weights, chances, self._wrong(rows))) for chart in self.charts)

    def weights(self, chart: str, rows: LabelledRows) -> Floats:
        return self.healthy.weights[self._wrong(rows)] * (self.counted(rows) & self.healthy.is_known)

    def yes_or_no(self, rows: LabelledRows) -> tuple[Floats, Integers]:
        """Each row's in-control log odds of being a mistake in this rate, and 1 where it was one, each shape (n,)."""
        counted = self.counted(rows)
        return np.where(counted, self.healthy.log_odds, -LOG_ODDS_CLIP), self._wrong(rows) * counted

    def rows_to_window_end(self, ahead: LabelledRows) -> int:
        return rows_until(min(self.healthy.rows_left, self._dependence.schedule.rows_left), self._taught(ahead))

    def learn(self, rows: LabelledRows, alpha_of: AlphaOf) -> None:
        wrong = self._wrong(rows)[self._taught(rows)]
        self.healthy.count(wrong)
        self._counted = self._counted and (self._counted[0] + len(wrong), self._counted[1] + len(rows))
        if self.healthy.is_known and len(wrong):
            self._dependence.observe(np.full(len(wrong), self.healthy.log_odds), wrong)
        if self.healthy.rows_left <= 0:
            self.healthy.end_window(self.design_effect)
            self._set_margin(alpha_of)

    def set_margins(self, alpha_of: AlphaOf) -> None:
        self._set_margin(alpha_of)

    def drop_recent(self) -> None:
        self.healthy.drop_recent()
        self._dependence.drop_recent()
        self._counted = self._counted and (0, 0)

    def stored(self) -> StoredErrorRate:
        return StoredErrorRate(
            **vars(self.healthy.stored()), dependence=self._dependence.stored(), counted=self._counted
        )

    def restore(self, stored: StoredEvidence) -> None:
        assert isinstance(stored, StoredErrorRate)
        self.healthy.restore(stored)
        self._dependence, self._counted = Dependence.restored(stored.dependence), stored.counted

    @property
    def baseline(self) -> Accuracy | None:
        return self.healthy.baseline

    @property
    def design_effect(self) -> float:
        return self._dependence.learned.design_effect if self._allows_for_error else 1.0

    def start_from(self, promised: Accuracy, segment: str | None, alpha_of: AlphaOf) -> None:
        if segment is None and self.healthy.start_from(promised):
            self._set_margin(alpha_of)

    def _taught(self, rows: LabelledRows) -> Mask:
        """The rows that it learns from. Those of a check are under suspicion."""
        return self.counted(rows) & ~rows.checks

    def _set_margin(self, alpha_of: AlphaOf) -> None:
        # Each row that counts has the false alarms of those that don't to spend too.
        counted, rows = self._counted or (1, 1)
        self.healthy.set_margin(alpha_of(self.charts[0]) * rows / max(counted, 1))
        if self.healthy.is_known:
            self._counted = self._counted and (0, 0)

    def _new_rate(self, reference: Accuracy | None, first_rows: int) -> HealthyRate:
        # With no margin, a small baseline's error would pass for a fall.
        first_rows = first_rows if self._allows_for_error else FIRST_ROWS
        return HealthyRate(reference, self.drop, first_rows, allows_for_error=self._allows_for_error)

    def _wrong(self, rows: LabelledRows) -> Integers:
        """1 where the predicted class is not the outcome and 0 where it is, shape (n,)."""
        return mistakes(rows.scores, rows.outcomes, self.threshold).astype(np.int64)
