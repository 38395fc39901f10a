"""The chance of a mistake in a healthy stream, or in one segment of it.

It starts from a baseline: the reference set's rows or, where those are too few, the first rows of the stream too. It is
refined from the older half of the quiet stream, and a margin covers the error that is left. But it never leaves the
range that the baseline allows, so that a slow fall is not learned as the new normal.
"""

import math

import numpy as np

from calmonitor.stats.accuracy import Accuracy
from calmonitor.stats.charts.null_models.margin import margin
from calmonitor.stats.charts.null_models.schedule import LearningSchedule
from calmonitor.stats.charts.stored import MistakeCount, StoredRate
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.special import expit

# The range that the baseline allows, in its standard errors. A healthy stream's rate is almost never outside it.
_BASELINE_RANGE = 3.0
# With no reference set, this many first rows stand in for one, and are not on the chart.
FIRST_ROWS = 500
# A baseline of fewer can be off by more than the drop, where `margin` stops growing. Its margin is at least this many
# standard errors, less this. They were set by the false alarms of 20 segments, and of precision with 4% events.
_SCARCE_ERRORS, _SCARCE_SLACK = 2.0, 0.3
_NO_ROWS = MistakeCount(0.0, 0.0)


class HealthyRate:
    """An error rate, as well as it is known, for a chart that looks for a rise of `drop` in it.

    The baseline takes rows from the stream until it has `first_rows`. Only with `allows_for_error` is it then refined.
    """

    def __init__(self, reference: Accuracy | None, drop: float, first_rows: int, *, allows_for_error: bool) -> None:
        self._drop, self._first_rows, self._allows_for_error = drop, first_rows, allows_for_error
        self._baseline, self._learned, self.margin = _NO_ROWS, _NO_ROWS, 0.0
        self._schedule = LearningSchedule(_NO_ROWS)
        if reference:
            rows = reference.independent_rows
            self._schedule.open = MistakeCount((1 - reference.right) * rows, rows)

    @property
    def is_known(self) -> bool:
        """Whether the baseline is complete. Until then nothing is charted."""
        return self._baseline.rows > 0

    @property
    def baseline(self) -> Accuracy | None:
        """The share of right answers that it started from, which a healthy model's probabilities also promise."""
        mistakes, rows = self._baseline
        return Accuracy(1 - mistakes / rows, 1 - mistakes / rows, round(rows), rows) if rows else None

    @property
    def log_odds(self) -> float:
        """Of a mistake."""
        given, reach = _log_odds(self._baseline), _BASELINE_RANGE * _standard_error(self._baseline)
        return min(max(_log_odds(self._baseline.plus(self._learned)), given - reach), given + reach)

    @property
    def weights(self) -> Floats:
        """The log likelihood ratios of a right answer and of a wrong one, shape (2,)."""
        return weights_for_a_drop(float(expit(self.log_odds)), self._drop)

    @property
    def rows_left(self) -> int:
        """How many more rows fill the open window: one to learn from or, at first, the baseline."""
        return self._schedule.rows_left if self.is_known else self._first_rows - int(self._schedule.open.rows)

    @property
    def is_half_full(self) -> bool:
        return self._schedule.open.rows >= self.rows_left

    def start_from(self, baseline: Accuracy) -> bool:
        """Take this as the baseline, unless it has one. Returns whether it did."""
        if self.is_known:
            return False
        rows = min(baseline.independent_rows, FIRST_ROWS)
        self._baseline, self._schedule.open = MistakeCount((1 - baseline.right) * rows, rows), _NO_ROWS
        return True

    def count(self, wrong: Integers) -> None:
        """Add quiet rows to the open window: 1 for each mistake and 0 for each right answer."""
        self._schedule.open = self._schedule.open.plus(MistakeCount(float(wrong.sum()), float(len(wrong))))

    def end_window(self, design_effect: float = 1.0) -> None:
        """Make the open window the baseline if there is none. Or else hold it back, and learn from one that is due."""
        window = self._schedule.open
        if self.is_known:
            discounted = MistakeCount(window.mistakes / design_effect, window.rows / design_effect)
            if (due := self._schedule.end_window(discounted)) and self._allows_for_error:
                self._learned = self._learned.plus(due)
        else:
            self._baseline = window
        self._schedule.open = _NO_ROWS

    def set_margin(self, alpha: float) -> None:
        """`alpha` is the chart's false-alarm chance for each row that counts."""
        if self._allows_for_error and self.is_known:
            known, rate, gap = self._baseline.plus(self._learned), expit(self.log_odds), float(np.ptp(self.weights))
            error = _standard_error(known) / gap
            least = _SCARCE_ERRORS * error - _SCARCE_SLACK if self._first_rows < FIRST_ROWS else 0.0
            self.margin = max(margin(error, rate * (1 - rate) * gap**2, alpha, known.rows), least)

    def drop_recent(self) -> None:
        self._schedule.drop_recent(_NO_ROWS, learned_rows=int(self._learned.rows))

    def stored(self) -> StoredRate:
        waiting = self._schedule.held, self._schedule.open, self._schedule.quiet_rows
        return StoredRate(self._baseline, self._learned, *waiting, self.margin)

    def restore(self, stored: StoredRate) -> None:
        self._baseline, self._learned, self.margin = stored.reference, stored.learned, stored.margin
        self._schedule = LearningSchedule(stored.window, stored.held, stored.quiet_rows)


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
