"""Dates that can't be right, as they have not come yet. They are from a clock that is ahead, or a mistyped year."""

import numpy as np

from calmonitor.stats.log_odds import Floats

_LEEWAY_SECONDS = 86_400  # A local time that was read as UTC is ahead by less than this.


def last_credible(now: float) -> float:
    """The latest time that a prediction whose outcome is known by `now` can have."""
    return now + _LEEWAY_SECONDS


def credible_times(times: Floats, arrivals: Floats, now: float) -> Floats:
    """`times`, (n,), with each one in the future replaced by the latest of the others, or with none by its arrival.

    The others come first because a backlog arrives long after it was made, and its clock must not leap to today.
    """
    is_credible = times <= last_credible(now)
    return np.where(is_credible, times, times[is_credible].max() if is_credible.any() else arrivals)
