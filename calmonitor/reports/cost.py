"""What a fault costs, and what `adapt` does about it, in words."""

import math
from collections.abc import Sequence

import numpy as np

from calmonitor.stats.log_odds import Floats

_LEAST_SHARE_TOLD = 0.005


def cost_sentence(share: float, when: str, subject: str = "A fit kept up to date") -> str:
    """`share` is of the log loss, and `when` is a phrase such as "since 3 March 2026"."""
    return f"{subject} would have {saving(share)} {when}."


def saving(share: float) -> str:
    """To follow "would have" or "has"."""
    if abs(share) <= _LEAST_SHARE_TOLD:
        return "saved next to no log loss"
    return f"{'cut' if share > 0 else 'raised'} log loss by {abs(share):.0%}"


def movement(adjustment: Floats, classes: Sequence[str] | None) -> str:
    """How far `adapt` has moved a fit, such as "odds × 1.42, log odds × 0.95"."""
    if len(adjustment) == 2:
        return f"odds × {math.exp(adjustment[0]):.2f}, log odds × {1 + adjustment[1]:.2f}"
    shifts = adjustment[:-1] - adjustment[:-1].mean()
    furthest = int(np.abs(shifts).argmax())
    name = list(dict.fromkeys(classes or ()))[furthest]
    return (
        f"odds × {math.exp(shifts[furthest]):.2f} for {name}, which moved most, and log odds × {1 + adjustment[-1]:.2f}"
    )
