"""Dynamic probability control limits, by propagating the statistic's distribution on a grid.

The limit h_t is the smallest value with P(S_t > h_t | no signal so far) ≤ α. A prediction is a discrete distribution
over weights: a row of `weights` and a row of `chances`, both of shape (n, outcomes). At each time point the
distribution of S is moved by those weights, what falls below 0 is folded into 0, and a tail of at most α is cut off.
"""

import math
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from calmonitor.documents import UNLESS_EMPTY, Document
from calmonitor.stats.charts.limits.batch_sums import new_sum_buffers, sum_weights
from calmonitor.stats.charts.limits.kernels import (
    PAD,
    REACH,
    clear,
    convolve,
    find_tail,
    likeliest_outcome,
    make_taps,
    new_taps,
    total,
)
from calmonitor.stats.compiled import compiled
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.stored_arrays import PackedFloats

# The cell doubles whenever a limit would pass the last of REACH cells, so state and cost have a fixed bound.
_FIRST_CELL = 2.0**-14
# A value that many paths share is spread over neighbouring cells. A limit this many cells up stays clear of it.
_TIE_MARGIN = 1.5
# The share of α that a time point of several predictions may set aside for outcomes too rare to follow.
_NEGLIGIBLE = 1e-3


@dataclass
class GridLimits(Document):
    """The distribution of an in-control statistic that has not signalled: relative masses at 0, cell, 2·cell..."""

    masses: PackedFloats = field(default_factory=lambda: np.ones(1))
    cell: float = _FIRST_CELL
    # The statistic and the chance of the path on which every prediction takes its likeliest outcome. With very sharp
    # predictions it holds most of the mass for long, and on the grid alone it would be smeared and then worn away.
    likeliest: PackedFloats = field(default_factory=lambda: np.array([0.0, 1.0]))
    # Single precision halves the work. Its seven digits are of each mass, however small, as nothing is subtracted.
    is_single_precision: Annotated[bool, UNLESS_EMPTY] = False

    def advance(self, weights: Floats, chances: Floats, sizes: Integers, alphas: Floats) -> tuple[Floats, Floats]:
        """Advance the distribution, and return each time point's control limit and the false-alarm chance it attains.

        `weights` and `chances`, (n, outcomes), are each outcome's log likelihood ratio and in-control probability.
        `sizes` and `alphas` give each time point's number of rows and the false-alarm chance that it is allowed.
        """
        limits = np.empty(len(sizes))
        attained = self._propagate(weights, chances, sizes, alphas, limits, False)
        return limits, attained

    def signal_chances(self, weights: Floats, chances: Floats, sizes: Integers, limits: Floats) -> Floats:
        """Like `advance`, with given `limits` and any true `chances`. Returns each P(S_t > limit | no signal yet)."""
        accuracy = np.full(len(sizes), 1e-7)
        return self._propagate(weights, chances, sizes, accuracy, np.array(limits, dtype=np.float64), True)

    def _propagate(
        self, weights: Floats, chances: Floats, sizes: Integers, alphas: Floats, limits: Floats, given: bool
    ) -> Floats:
        """Do the work of `signal_chances` if the limits are `given`, or else of `advance`, filling in `limits`."""
        weights, chances, alphas = (np.require(a, np.float64, ("C", "W")) for a in (weights, chances, alphas))
        sizes = np.require(sizes, np.int64, ("C", "W"))
        if (
            weights.shape != chances.shape
            or sizes.sum() != len(weights)
            or not len(sizes) == len(alphas) == len(limits)
        ):
            raise ValueError("weights, chances, sizes and the entries per time point don't match in shape")
        masses = self.masses.astype(np.float32 if self.is_single_precision else np.float64)
        self.masses, self.cell, attained = _propagate(
            masses, self.cell, self.likeliest, weights, chances, sizes, alphas, limits, given
        )
        return attained


@compiled
def _propagate(
    masses: Floats,
    cell: float,
    likeliest: Floats,
    weights: Floats,
    chances: Floats,
    sizes: Integers,
    alphas: Floats,
    limits: Floats,
    given: bool,
) -> tuple[Floats, float, Floats]:
    """Move a CUSUM's distribution, `masses` on cells of width `cell`, over time points with `sizes` rows each.

    `weights` (log likelihood ratios) and `chances` have shape (n, outcomes). Unless `given`, each of `limits` is set to
    meet its false-alarm chance in `alphas`. `likeliest`, the likeliest path's [statistic, chance], is updated in place.
    Returns the new masses and cell, and each time point's chance of a signal.
    """
    source, target = np.zeros(REACH + 2 * PAD, masses.dtype), np.zeros(REACH + 2 * PAD, masses.dtype)
    top, stale_top = PAD + len(masses), PAD
    for i in range(len(masses)):
        source[PAD + i] = masses[i]
    taps = new_taps(masses)
    buffers = new_sum_buffers(masses) if len(sizes) < len(weights) else (source, target)
    attained = np.empty(len(sizes))
    row = 0
    for t in range(len(sizes)):
        stop = row + sizes[t]
        _follow_likeliest(likeliest, weights, chances, row, stop)
        floor = likeliest[0] if likeliest[1] > alphas[t] else 0.0
        sum_cell = 0.0
        values, likelihoods = weights, chances
        if sizes[t] > 1:
            values, likelihoods, sum_cell = sum_weights(
                weights[row:stop], chances[row:stop], _NEGLIGIBLE * alphas[t], buffers, taps
            )
            row = 0
        while True:
            count = make_taps(values, likelihoods, row, 0.0, cell, 1 / total(source, PAD, top), taps)
            start, end = PAD + taps[0][0], top + taps[0][count - 1]
            convolve(source, PAD, top, target, 0, taps, count)
            clear(target, PAD, start)
            clear(target, end, stale_top)
            target[PAD] += total(target, start, PAD)
            clear(target, start, PAD)
            end = max(end, PAD + 1)
            if given:
                cut, tail = _tail_above(target, end, limits[t] / cell)
            else:
                cut, tail = find_tail(target, PAD, end, alphas[t])
                if floor / cell > cut - PAD:
                    cut, tail = _tail_above(target, end, floor / cell)
            clear(target, cut, end)
            if cut < PAD + REACH or (given and end < PAD + REACH):
                break
            stale_top, top, cell = cut, _halve(source, top), 2 * cell
        if given:
            cut = min(cut, end)
        else:
            limits[t] = (cut - 1 - PAD) * cell + _TIE_MARGIN * (cell + sum_cell)
        attained[t] = min(tail, 1.0)
        if tail > 1 - 1e-9:  # A signal is certain, and no path is left to follow: start again from 0.
            clear(target, PAD, cut)
            target[PAD], cut = 1.0, PAD + 1
        elif likeliest[1] > alphas[t]:
            likeliest[1] /= 1 - tail
        else:
            likeliest[0], likeliest[1] = 0.0, target[PAD]
        source, target, top, stale_top, row = target, source, cut, top, stop
    return source[PAD:top].copy(), cell, attained


@compiled
def _follow_likeliest(path: Floats, weights: Floats, chances: Floats, start: int, stop: int) -> None:
    """Update `path`, [CUSUM statistic, its chance], in place as rows start:stop each take their likeliest outcome."""
    for row in range(start, stop):
        outcome = likeliest_outcome(chances, row)
        path[0] += weights[row, outcome]
        path[1] *= chances[row, outcome]
    path[0] = max(path[0], 0.0)


@compiled
def _tail_above(masses: Floats, end: int, limit: float) -> tuple[int, float]:
    """The index of the first cell above `limit` (in cells from the 0 at index `PAD`), and its tail's mass to `end`."""
    cut = PAD + math.floor(min(max(limit, 0.0), REACH)) + 1
    return cut, total(masses, cut, end)


@compiled
def _halve(masses: Floats, top: int) -> int:
    """Regrid masses[PAD:top] in place onto cells twice as wide, keeping their mean. Returns the new end index."""
    size = (top - PAD) // 2 + 1
    for i in range(size):
        middle = PAD + 2 * i
        masses[PAD + i] = masses[middle] + 0.5 * (masses[middle + 1] + (masses[middle - 1] if i else 0.0))
    clear(masses, PAD + size, top)
    return PAD + size
