"""Which steps stand for a long chart. The choice rests on step numbers alone, never on how the stream was cut.

Steps fall into buckets, and each bucket is represented by its peak. Up to step 64 a bucket is one step. After that
the width doubles whenever the step number does, up to 2,048.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

_BUCKETS_A_DOUBLING = 32
_WIDEST = 2048
# A limit can be 0. Dividing by this instead keeps the ratio finite, and above 1 for any real crossing.
_LEAST_LIMIT = 1e-3


def bucket_widths(steps: ArrayLike) -> NDArray[np.int64]:
    _, exponent = np.frexp(np.maximum((np.asarray(steps) - 1) // _BUCKETS_A_DOUBLING, 1))
    return np.minimum(np.int64(1) << (exponent.astype(np.int64) - 1), _WIDEST)


def bucket_ends(steps: ArrayLike) -> NDArray[np.int64]:
    """The last step of each step's bucket. Steps count from 1."""
    widths = bucket_widths(steps)
    return -(-np.asarray(steps, dtype=np.int64) // widths) * widths


def limit_ratio(statistic: ArrayLike, limit: ArrayLike) -> NDArray[np.float64]:
    return np.asarray(statistic, dtype=np.float64) / np.maximum(limit, _LEAST_LIMIT)


def peak_indices(steps: NDArray[np.int64], ratios: NDArray[np.float64]) -> NDArray[np.intp]:
    """For each bucket that the ascending `steps` touch, where the ratio first reaches its highest value."""
    ends = bucket_ends(steps)
    starts = np.flatnonzero(np.diff(ends, prepend=0))
    highest = np.repeat(np.maximum.reduceat(ratios, starts), np.diff(starts, append=len(steps)))
    at_peak = np.flatnonzero(ratios == highest)
    return at_peak[np.searchsorted(at_peak, starts)]


def summary_steps(first: int, last: int) -> list[int]:
    """Where from `first` to `last` the costlier rolling figures are taken: one in 4 buckets, 64 or more apart."""
    steps = np.arange(-(-first // 64) * 64, last + 1, 64)
    return steps[steps % (4 * bucket_widths(steps)) == 0].tolist()
