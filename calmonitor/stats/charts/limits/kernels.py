"""Kernels for a distribution held as masses on evenly spaced cells.

Adding a random weight to it is a convolution with *taps*: whole-cell offsets in rising order, each with a chance.
Buffers hold zeros for `PAD` cells on either side of the masses, so that the loops need no edge cases. Indices are
unsigned where speed matters, which spares Numba its test for negative ones and lets the loops be vectorised.
"""

import math

import numpy as np
from numpy import uint64

from calmonitor.stats.compiled import compiled, compiled_sum
from calmonitor.stats.log_odds import Floats, Integers

REACH = 2048  # The furthest that a tap moves mass, in cells.
PAD = 2 * REACH + 8
_FEW_OUTCOMES = 8


@compiled
def new_taps(masses: Floats) -> tuple[Integers, Floats, Floats]:
    """Empty arrays for one row's taps: their offsets in cells, chances in the precision of `masses`, and scratch."""
    return np.empty(PAD, np.int64), np.empty(PAD, masses.dtype), np.zeros(PAD)


@compiled
def make_taps(weights: Floats, chances: Floats, row: int, origin: float, cell: float, scale: float, taps: tuple) -> int:
    """Fill `taps` with a convolution kernel for one row: offsets in grid cells and their chances. Returns how many.

    An outcome's offset is (weights[row, outcome] − origin) / cell, capped at ±`REACH`, and its chance is
    chances[row, outcome] × scale. A fractional offset is split over the two nearest cells, so that its mean is kept.
    """
    offsets, shares, scratch = taps
    count, lowest, highest = 0, REACH, -REACH
    few = weights.shape[1] <= _FEW_OUTCOMES
    for outcome in range(weights.shape[1]):
        chance = chances[row, outcome] * scale
        if chance == 0:
            continue
        position = min(max((weights[row, outcome] - origin) / cell, -REACH), REACH)
        below = math.floor(position)
        for offset, share in ((below, chance * (below + 1 - position)), (below + 1, chance * (position - below))):
            if share == 0:
                continue
            if few:
                place = count
                while place > 0 and offsets[place - 1] > offset:
                    offsets[place], shares[place] = offsets[place - 1], shares[place - 1]
                    place -= 1
                offsets[place], shares[place] = offset, share
                count += 1
            else:
                scratch[REACH + offset] += share
                lowest, highest = min(lowest, offset), max(highest, offset)
    for offset in range(lowest, highest + 1):
        if scratch[REACH + offset] > 0:
            offsets[count], shares[count] = offset, scratch[REACH + offset]
            scratch[REACH + offset] = 0
            count += 1
    for spare in range(count, count + 3):  # `convolve` takes taps in fours.
        offsets[spare], shares[spare] = offsets[count - 1], 0
    return count


@compiled
def convolve(source: Floats, low: int, high: int, target: Floats, shift: int, taps: tuple, count: int) -> None:
    """Convolve the masses source[low:high] with a kernel, and write the result to `target`, `shift` cells further on.

    The kernel is the first `count` offsets and chances in `taps`. Cells that it can't reach are left as they were.
    """
    offsets, shares, _ = taps
    for tap in range(0, count, 4):
        start, length = low + offsets[tap], high - low + offsets[tap + 3] - offsets[tap]
        to = uint64(start + shift)
        a, b = uint64(start - offsets[tap]), uint64(start - offsets[tap + 1])
        c, d = uint64(start - offsets[tap + 2]), uint64(start - offsets[tap + 3])
        p, q, r, s = shares[tap], shares[tap + 1], shares[tap + 2], shares[tap + 3]
        if tap == 0:
            for i in range(uint64(length)):
                target[to + i] = (p * source[a + i] + q * source[b + i]) + (r * source[c + i] + s * source[d + i])
            clear(target, start + shift + length, high + offsets[count - 1] + shift)
        else:
            for i in range(uint64(length)):
                target[to + i] += (p * source[a + i] + q * source[b + i]) + (r * source[c + i] + s * source[d + i])


@compiled
def clear(masses: Floats, start: int, stop: int) -> None:
    """Set masses[start:stop] to 0."""
    for i in range(uint64(max(stop - start, 0))):
        masses[uint64(start) + i] = 0


@compiled_sum
def total(masses: Floats, start: int, stop: int) -> float:
    """The sum of masses[start:stop], in double precision so that a processor's order of adding hardly shows."""
    mass = 0.0
    for i in range(uint64(max(stop - start, 0))):
        mass += masses[uint64(start) + i]
    return mass


@compiled
def find_tail(masses: Floats, start: int, stop: int, budget: float) -> tuple[int, float]:
    """Where the longest tail of masses[start + 1 : stop] that holds at most `budget` begins, and its mass."""
    tail = 0.0
    for stride in (128, 16, 1):
        while stop - stride > start:
            more = tail + total(masses, stop - stride, stop)
            if more > budget:
                break
            tail, stop = more, stop - stride
    return stop, tail


@compiled
def likeliest_outcome(chances: Floats, row: int) -> int:
    """The argmax of chances[row], where `chances` has shape (n, outcomes)."""
    best = 0
    for outcome in range(1, chances.shape[1]):
        if chances[row, outcome] > chances[row, best]:
            best = outcome
    return best
