"""The distribution of the summed weight of a time point's predictions, on a grid of its own.

Such sums often lie on a lattice: a shift chart's always do. A lattice point that was smeared over many cells could end
up above the limit with much of its mass counted below it. So the grid's origin follows each prediction's likeliest
weight exactly, and its cell divides the lattice's spacing where there is one.
"""

import math

import numpy as np

from calmonitor.stats.charts.limits.kernels import PAD, REACH, clear, convolve, find_tail, likeliest_outcome, make_taps
from calmonitor.stats.compiled import compiled
from calmonitor.stats.log_odds import Floats

_WIDTH = 16 * REACH
_FINEST_CELL = 2.0**-20
# The chance, over a whole time point, that is moved up from the far lower tail. That can only raise a limit.
_LOWER_TAIL = 1e-4


@compiled
def new_sum_buffers(masses: Floats) -> tuple[Floats, Floats]:
    """Two zeroed arrays in the precision of `masses`, as scratch space for `sum_weights`."""
    return np.zeros(_WIDTH + 4 * PAD, masses.dtype), np.zeros(_WIDTH + 4 * PAD, masses.dtype)


@compiled
def sum_weights(
    weights: Floats, chances: Floats, negligible: float, buffers: tuple, taps: tuple
) -> tuple[Floats, Floats, float]:
    """The distribution of n rows' summed log likelihood ratios: values and chances, each (1, m), and the grid's step.

    `weights` (those ratios) and `chances` have shape (n, outcomes). `buffers` and `taps` are scratch space. Rare
    outcomes and an upper tail, with a total chance of about `negligible` at most, are given an infinite value.
    """
    rows = len(weights)
    allowed = negligible / (2 * rows)
    kept, bases, cell, lost = _choose_grid(weights, chances, allowed / weights.shape[1])
    source, target = buffers
    source[PAD] = 1
    low, high, origin = PAD, PAD + 1, 0.0
    for row in range(rows):
        count = make_taps(weights, kept, row, bases[row], cell, 1.0, taps)
        first, last = taps[0][0], taps[0][count - 1]
        convolve(source, low, high, target, PAD - low - first, taps, count)
        clear(source, low, high)
        origin += bases[row] + (low - PAD + first) * cell
        source, target = target, source
        end = PAD + high - low + last - first
        high, tail = find_tail(source, PAD, end, allowed)
        low, raised = PAD, 0.0
        while low < high - 1 and (raised + source[low] < _LOWER_TAIL / rows or high - low > _WIDTH):
            raised += source[low]
            low += 1
        source[low] += raised
        clear(source, PAD, low)
        clear(source, high, end)
        lost += tail
    values, masses = np.empty((1, high - low + 1)), np.empty((1, high - low + 1))
    for i in range(high - low):
        values[0, i], masses[0, i] = origin + (low - PAD + i) * cell, source[low + i]
    values[0, -1], masses[0, -1] = np.inf, lost
    clear(source, low, high)
    return values, masses, cell


@compiled
def _choose_grid(weights: Floats, chances: Floats, rare: float) -> tuple[Floats, Floats, float, float]:
    """Choose the grid on which to add up n rows' `weights`, which like their `chances` have shape (n, outcomes).

    Returns the chances with those under `rare` set to 0, each row's likeliest weight, the cell's width, and the total
    chance that was set to 0.
    """
    rows, outcomes = weights.shape
    kept, bases = np.zeros((rows, outcomes)), np.empty(rows)
    variance, longest, lost, spacing, likeliest_jump = 0.0, 0.0, 0.0, 0.0, 0.0
    for row in range(rows):
        bases[row] = weights[row, likeliest_outcome(chances, row)]
        mean, square = 0.0, 0.0
        for outcome in range(outcomes):
            chance, jump = chances[row, outcome], weights[row, outcome] - bases[row]
            if chance <= rare:
                lost += chance
                continue
            kept[row, outcome] = chance
            mean, square, longest = mean + chance * jump, square + chance * jump**2, max(longest, abs(jump))
            if chance * jump**2 > likeliest_jump:
                spacing, likeliest_jump = abs(jump), chance * jump**2
        variance += max(square - mean**2, 0.0)
    # Each prediction's split adds variance, so more predictions need more cells to a standard deviation.
    cells_per_deviation = min(max(64.0, 2 * math.sqrt(rows)), 512.0)
    widest = max(math.sqrt(variance) / cells_per_deviation, 2 * longest / REACH, _FINEST_CELL)
    spacing = _common_spacing(weights, kept, bases, spacing, widest) if spacing > 0 else widest
    return kept, bases, spacing * 2.0 ** math.floor(math.log2(widest / spacing)), lost


@compiled
def _common_spacing(weights: Floats, chances: Floats, bases: Floats, spacing: float, smallest: float) -> float:
    """The greatest common divisor of `spacing` and the distances of each row's possible weights from its base.

    `weights` and `chances` have shape (n, outcomes), and `bases` (n,). If the divisor would fall below `smallest`, the
    search stops and returns the one found so far.
    """
    for row in range(len(weights)):
        for outcome in range(weights.shape[1]):
            if chances[row, outcome] > 0:
                divisor, remainder = spacing, abs(weights[row, outcome] - bases[row])
                while remainder > 1e-6 * spacing:  # Euclid's algorithm, to within rounding.
                    if remainder < smallest:
                        return spacing
                    divisor, remainder = remainder, abs(divisor - remainder * np.rint(divisor / remainder))
                spacing = divisor
    return spacing
