"""Has accuracy, recall or precision fallen by as much as the user asked to be told of, against its long-run value?"""

import math
from typing import NamedTuple

from calmonitor.stats.accuracy import Accuracy, Rate

_SURE = 2.0  # In standard errors.


class LastingFall(NamedTuple):
    long_run: Accuracy
    lately: Accuracy
    """On the rows after the signal, once there are enough of them."""
    drop: float
    """The setting `accuracy_drop`, or that of another `rate`."""
    rate: Rate = "accuracy"
    refitted: Accuracy | None = None
    """For recall and precision, which a shift of the probabilities moves: `lately`, had they been recalibrated."""

    @property
    def reaches_drop(self) -> bool:
        return self.long_run.right - self.lately.right >= self.drop

    def is_sure(self, design_effect: float) -> bool:
        """Whether the fall is on its side of `drop` by more than chance explains."""
        return abs(self.long_run.right - self.lately.right - self.drop) > self._chance(self.lately, design_effect)

    def outlasts_a_refit(self, design_effect: float, *, surely: bool = False) -> bool:
        """Whether over half of the fall would be left after recalibrating."""
        if self.refitted is None:
            return False
        half_way = (self.long_run.right + self.lately.right) / 2
        return half_way - self.refitted.right > (self._chance(self.refitted, design_effect) if surely else 0)

    def _chance(self, found: Accuracy, design_effect: float) -> float:
        """The most that chance makes of a difference between `found` and the long run."""
        return _SURE * math.hypot(self.long_run.standard_error, found.standard_error) * design_effect**0.5


def long_run_accuracy(start: Accuracy | None, since_then: Accuracy | None) -> Accuracy | None:
    """Pool the accuracy that the model started with and that of later healthy rows.

    The later rows never outweigh the first, so that a slow fall doesn't become the long run.
    """
    if not (start and since_then):
        return start or since_then
    share = min(since_then.independent_rows / (start.independent_rows + since_then.independent_rows), 1 / 2)
    right, implied = (
        (1 - share) * first + share * second
        for first, second in ((start.right, since_then.right), (start.implied, since_then.implied))
    )
    return Accuracy(right, implied, start.rows + since_then.rows, start.independent_rows / (1 - share))
