"""Probabilities of exactly 0, which rounding makes, and how to tell the user of them."""

import math

import numpy as np
from numpy.typing import NDArray

from calmonitor.stats.log_odds import LOG_ODDS_CLIP, Floats
from calmonitor.stats.special import expit

_MOST_CLASSES_SUMMED = 1000
_COARSEST_STEP = 0.11


def exact_zeros(scores: Floats) -> NDArray[np.bool_]:
    """Shape (n, outcomes): which were given a probability of 0. An event's may be the sum of several classes' zeros."""
    logs = scores if scores.ndim == 2 else np.column_stack([-scores, scores])
    zeros = logs < math.log(_MOST_CLASSES_SUMMED) - LOG_ODDS_CLIP
    summed = np.exp(logs[zeros] + LOG_ODDS_CLIP)
    zeros[zeros] = np.abs(summed - np.maximum(np.round(summed), 1)) < 1e-6
    return zeros


def step_of(scores: Floats) -> float | None:
    """The smallest probability but 0, at the ends of the scale where some are exactly 0. None if it says nothing."""
    zeros = exact_zeros(scores)
    chances = np.where(zeros, 1, np.exp(scores) if scores.ndim == 2 else expit(np.column_stack([-scores, scores])))
    smallest = chances.min(axis=0)[zeros.any(axis=0)]
    step = float(smallest.min() if scores.ndim == 2 else smallest.max()) if len(smallest) else 1.0
    return step if step <= _COARSEST_STEP else None


def describe_rounding(step: float, treatment: str) -> str:
    decimals = round(-math.log10(step))
    # A row's probabilities have been scaled to add up to 1, which moves a step slightly.
    in_decimals = 1 <= decimals <= 6 and math.isclose(step, 10**-decimals, rel_tol=0.06)
    unit = "decimal" if decimals == 1 else "decimals"
    resolution = f"{10**-decimals:.{decimals}f} ({decimals} {unit})" if in_decimals else f"about {step:.2g}"
    return f"The probabilities seem rounded, to a resolution of {resolution}. An exact 0 or 1 is {treatment}."
