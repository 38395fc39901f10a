"""Evidence that the model's answers are wrong more often, among the rows that a subclass counts.

The chart is a Bernoulli CUSUM: in a healthy stream every counted answer is wrong with one chance, the reference set's.
That chance is refined from the older half of the quiet stream, and a margin covers the error that is left. But it
never leaves the range that the reference set allows, so that a slow fall is not learned as the new normal.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from calmonitor.stats.accuracy import Accuracy, answers, mistakes
from calmonitor.stats.charts.chart import Chart
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.evidence.protocol import AlphaOf, Evidence, LabelledRows, Setup
from calmonitor.stats.charts.null_models.dependent import Dependence
from calmonitor.stats.charts.null_models.exact import Forecasts
from calmonitor.stats.charts.null_models.margin import margin
from calmonitor.stats.charts.null_models.schedule import LearningSchedule, rows_until
from calmonitor.stats.charts.statistic import Forecast
from calmonitor.stats.charts.stored import MistakeCount, StoredErrorRate, StoredEvidence
from calmonitor.stats.dependence import LagSums
from calmonitor.stats.log_odds import LOG_ODDS_CLIP, Floats, Integers, Mask
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.special import expit

# With no reference set, this many first rows stand in for one, and are not on the chart.
FIRST_ROWS = 500
# The range that the reference set allows, in its standard errors. A healthy stream's rate is almost never outside it.
_REFERENCE_RANGE = 3.0
_NO_ROWS = MistakeCount(0.0, 0.0)


@dataclass(frozen=True)
class ErrorRateChart(Chart):
    clause: str

    def meaning(self, event: Sequence[str] | None = None) -> str:
        return self.clause


class ErrorRate(Evidence):
    """One chart, for a rise of the error rate by `drop`. A subclass gives `name`, `meaning` and two methods."""

    counts_mistakes = True
    meaning: ClassVar[str]
    """What a signal says, as a clause."""

    @abstractmethod
    def counts(self, answers: Integers, outcomes: Integers) -> Mask:
        """Which rows are in the rate's denominator, given predicted and true classes (or 1 and 0) of the same shape."""

    @abstractmethod
    def in_reference(self, reference: Fit) -> Accuracy:
        """How often the answer was right, among the rows of the reference set that count."""

    def __init__(self, setup: Setup, one_part: float) -> None:
        self.charts = [ErrorRateChart(self.name, one_part, False, self.meaning)]
        self.drop, self.threshold = setup.design.drops[self.name], setup.design.threshold
        self._allows_for_error = setup.design.limits == "allow_for_error"
        self._reference, self._learned, self._margin = _NO_ROWS, _NO_ROWS, 0.0
        if setup.reference:
            known = self.in_reference(setup.reference)
            self._reference = MistakeCount((1 - known.right) * known.independent_rows, known.independent_rows)
        self._schedule = LearningSchedule(_NO_ROWS)
        # Mistakes come in runs where inputs do, however well calibrated the model is.
        self._dependence = Dependence.start(LagSums.empty())

    @classmethod
    def parts_of_budget(cls, design: ChartDesign) -> int:
        return 1

    def sees(self, rows: LabelledRows) -> Mask:
        return rows.fair

    def forecast(self, rows: LabelledRows, *, learning: bool) -> Iterator[tuple[Chart, Forecast]]:
        weights = np.outer(self._counted(rows) & self._has_reference, self._outcome_weights)
        chances = Forecasts(np.full(len(rows), self._log_odds)).moved(weights, self._margin)
        yield self.charts[0], Forecast(weights, chances, self._wrong(rows))

    def weights(self, chart: str, rows: LabelledRows) -> Floats:
        return self._outcome_weights[self._wrong(rows)] * self._counted(rows)

    def yes_or_no(self, rows: LabelledRows) -> tuple[Floats, Integers]:
        """Each row's in-control log odds of being a mistake in this rate, and 1 where it was one, each shape (n,)."""
        counted = self._counted(rows)
        return np.where(counted, self._log_odds, -LOG_ODDS_CLIP), self._wrong(rows) * counted

    def rows_to_window_end(self, ahead: LabelledRows) -> int:
        return rows_until(min(self._rows_left, self._dependence.schedule.rows_left), self._counted(ahead))

    def learn(self, rows: LabelledRows, alpha_of: AlphaOf) -> None:
        """Count the mistakes in quiet `rows`. When a window fills, learn from the one that is due and reset the margin.

        With no reference set, the first window of rows stands in for one.
        """
        wrong = self._wrong(rows)[self._counted(rows)]
        window = self._schedule.open = self._schedule.open.plus(MistakeCount(float(wrong.sum()), float(len(wrong))))
        if self._has_reference and len(wrong):
            self._dependence.observe(np.full(len(wrong), self._log_odds), wrong)
        if self._rows_left > 0:
            return
        if self._has_reference:
            discounted = MistakeCount(window.mistakes / self.design_effect, window.rows / self.design_effect)
            if (due := self._schedule.end_window(discounted)) and self._allows_for_error:
                self._learned = self._learned.plus(due)
        else:
            self._reference = window
        self._schedule.open = _NO_ROWS
        self.set_margins(alpha_of)

    def set_margins(self, alpha_of: AlphaOf) -> None:
        if self._allows_for_error and self._has_reference:
            known, rate = self._reference.plus(self._learned), expit(self._log_odds)
            gap = float(np.ptp(self._outcome_weights))
            variance = rate * (1 - rate) * gap**2
            self._margin = margin(_standard_error(known) / gap, variance, alpha_of(self.charts[0]), known.rows)

    def drop_recent(self) -> None:
        self._schedule.drop_recent(_NO_ROWS, learned_rows=int(self._learned.rows))
        self._dependence.drop_recent()

    def stored(self) -> StoredErrorRate:
        waiting = self._schedule.held, self._schedule.open, self._schedule.quiet_rows
        return StoredErrorRate(self._reference, self._learned, *waiting, self._margin, self._dependence.stored())

    def restore(self, stored: StoredEvidence) -> None:
        assert isinstance(stored, StoredErrorRate)
        self._reference, self._learned, self._margin = stored.reference, stored.learned, stored.margin
        self._schedule = LearningSchedule(stored.window, stored.held, stored.quiet_rows)
        self._dependence = Dependence.restored(stored.dependence)

    @property
    def design_effect(self) -> float:
        return self._dependence.learned.design_effect if self._allows_for_error else 1.0

    @property
    def _has_reference(self) -> bool:
        return self._reference.rows > 0

    @property
    def _rows_left(self) -> int:
        """How many more counted rows fill the learning window or, with no reference set yet, the baseline sample."""
        return self._schedule.rows_left if self._has_reference else FIRST_ROWS - int(self._schedule.open.rows)

    @property
    def _log_odds(self) -> float:
        """The log odds of a mistake in a healthy stream."""
        given, reach = _log_odds(self._reference), _REFERENCE_RANGE * _standard_error(self._reference)
        return min(max(_log_odds(self._reference.plus(self._learned)), given - reach), given + reach)

    @property
    def _outcome_weights(self) -> Floats:
        """The log likelihood ratios of a right answer and of a wrong one, shape (2,)."""
        return weights_for_a_drop(float(expit(self._log_odds)), self.drop)

    def _counted(self, rows: LabelledRows) -> Mask:
        """Which rows the error rate is taken over: those that were sampled at random and that `counts` accepts."""
        return self.sees(rows) & self.counts(answers(rows.scores, self.threshold), rows.outcomes)

    def _wrong(self, rows: LabelledRows) -> Integers:
        """1 where the predicted class is not the outcome and 0 where it is, shape (n,)."""
        return mistakes(rows.scores, rows.outcomes, self.threshold).astype(np.int64)


def weights_for_a_drop(error_rate: float, drop: float) -> Floats:
    """The log likelihood ratios of a right answer and of a wrong one, for a rise in the error rate by `drop`.

    The rise is at most half way to 1, which keeps both finite.
    """
    worse = min(error_rate + drop, (1 + error_rate) / 2)
    return np.log([(1 - worse) / (1 - error_rate), worse / error_rate])


def _log_odds(count: MistakeCount) -> float:
    """The log odds of a mistake, with half a row of each kind added to keep them finite."""
    return math.log((count.mistakes + 0.5) / (count.rows - count.mistakes + 0.5))


def _standard_error(count: MistakeCount) -> float:
    """The standard error of the log odds of a mistake."""
    return math.sqrt(1 / (count.mistakes + 0.5) + 1 / (count.rows - count.mistakes + 0.5))
