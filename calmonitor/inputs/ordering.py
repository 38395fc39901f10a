"""The order in which predictions enter a chart. It must never depend on their outcomes."""

import hashlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_ROWS_OF_LIKE_SCORE = 10


def stable_hash(ids: Sequence[str]) -> NDArray[np.int64]:
    """The 8-byte BLAKE2b digest of each id's UTF-8, as a little-endian signed integer. Stored order rests on it."""
    digests = bytearray()
    for text in ids:
        digests += hashlib.blake2b(text.encode("utf-8", "surrogatepass"), digest_size=8).digest()
    return np.frombuffer(digests, dtype="<i8").astype(np.int64)


def order_follows_outcome(scores: NDArray[np.float64], outcomes: NDArray[np.integer]) -> bool:
    """Whether rows come in long runs of one outcome, as when a table or each of its batches was sorted by label.

    The outcome's changes from row to row are counted, and again after shuffling outcomes among rows of like score.
    That keeps miscalibration and an order by score out of it. Drift does lower the count, but not to a quarter
    unless it makes outcomes all but certain.
    """
    if len(outcomes) < 2:
        return False
    random = np.random.default_rng(0)
    keys = (scores,) if scores.ndim == 1 else (scores.max(axis=1), scores.argmax(axis=1))
    by_score = np.lexsort((random.random(len(outcomes)), *keys))
    within_groups = np.argsort(np.arange(len(outcomes)) // _ROWS_OF_LIKE_SCORE + random.random(len(outcomes)))
    shuffled = np.empty_like(outcomes)
    shuffled[by_score] = outcomes[by_score[within_groups]]
    seen, expected = np.count_nonzero(np.diff(outcomes)), np.count_nonzero(np.diff(shuffled))
    # Changes come in pairs, so a count's variance is about twice its mean.
    return bool(seen < expected / 4 and expected - seen > 3 * np.sqrt(2 * (expected + seen)))
