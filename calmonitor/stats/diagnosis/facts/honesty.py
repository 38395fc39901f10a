"""When accuracy has fallen: did the probabilities say that it would?"""

import math
from typing import Literal

from calmonitor.stats.accuracy import AccuracyChange

Fall = Literal["honest", "miscalibrated"]
# The signal picked rows with many mistakes, so it takes more standard errors than usual to blame the probabilities.
_CLEAR = 3.0
# As shares of the fall: a shortfall that is too small to matter, and the least that an honest model foretells.
_NEGLIGIBLE_SHORTFALL, _LEAST_FORETOLD = 1 / 5, 1 / 4


def kind_of_fall(change: AccuracyChange) -> Fall | None:
    """Whether a fall in accuracy was foretold by the probabilities ("honest") or not. None if it has not fallen."""
    if change.before is None or change.fall <= 0:
        return None
    foretold, (unexplained, error) = change.before.implied - change.since.implied, _unexplained_drop(change)
    came_true = unexplained < max(_CLEAR * error, _NEGLIGIBLE_SHORTFALL * change.fall)
    return "honest" if came_true and foretold > _LEAST_FORETOLD * change.fall else "miscalibrated"


def is_surely_honest(change: AccuracyChange) -> bool:
    """Whether accuracy's shortfall from what the probabilities imply is over two standard errors below its fall."""
    unexplained, error = _unexplained_drop(change)
    return unexplained + 2 * error < change.fall


def _unexplained_drop(change: AccuracyChange) -> tuple[float, float]:
    """How far accuracy lies below what the probabilities promised, and the standard error if they were true."""
    since = change.since
    return since.implied - since.right, math.sqrt(since.implied * (1 - since.implied) / since.independent_rows)
