"""Which rows to ask labels for, to check whether a change in the inputs does harm. Nothing here sees an outcome.

    changed            of the kinds that have become more common
    changed/segment    at random from a segment that has changed
    changed/uncertain  by the score alone, from the whole stream
    changed/random     at random from the whole stream, so that every row has some chance

What chose a row decides which charts may see it: see charts/evidence/changed.py.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.picking import UNCERTAIN, CheckReason, Draw, Reason, bands_of, draw_systematically

# The share of a part that is aimed at the new rows: if next to none of the stream is new, and if all of it is.
_AIMED_AT_FEW, _AIMED_AT_ALL = 0.9, 0.15
_LEAST_RANDOM = 0.1
# Where those rows are cleared already, or accuracy is in question, the aimed share is cut to this much of itself.
_AIMED_AT_LENGTH = 0.4
# A row is wanted by this power of its excess, and not at all under this share of the largest.
_KEENNESS, _LEAST_EXCESS = 8, 0.5
# By band of log odds. A sure answer tells less on average, though most where it is wrong.
_TELLING = np.array([1, 1, 0.8, 0.6, 0.4, 0.3, 0.25, 0.25])
# The fair ones come first, as each draws from the rows that those before it have left.
_ORDER: tuple[CheckReason, ...] = ("changed/random", "changed/segment", "changed/uncertain", "changed")


class Target(NamedTuple):
    """One change, among the n rows to pick from."""

    excess: Floats
    """From `Difference.excess`, and 0 outside the change's stream. Shape (n,)."""
    segment: Mask | None
    """The rows of its segment. None for a change in the whole stream."""
    is_by_score: bool
    """Whether the `excess` follows from the score alone."""
    is_cleared: bool = False
    """Labels have ruled out harm on the new rows themselves."""
    needs_random_rows: bool = False
    """Only a fair sample can settle it, as when accuracy may have fallen."""


def draw_for_check(
    scores: Floats, targets: Sequence[Target], free: Mask, labels: int, random: np.random.Generator, *, by_doubt: bool
) -> Draw:
    """Pick up to so many `labels` among the `free` rows, in equal shares for the `targets`.

    The chances are for every row, as if it were free. Without `by_doubt`, uncertain rows are not favoured.
    """
    bands, parts = bands_of(scores), {reason: np.zeros(len(scores)) for reason in _ORDER}
    for target in targets:
        for reason, share, wants in _wishes(target, bands, by_doubt=by_doubt):
            parts[reason] += _scaled(wants, free, share * labels / len(targets))
    reached = 1 - np.cumprod([1 - part.clip(0, 1) for part in parts.values()], axis=0)
    picked, _ = draw_systematically(reached[-1] * free, random.random(), random)
    reasons: list[Reason | None] = [None] * len(scores)
    for row in picked[:labels].tolist():
        reasons[row] = _ORDER[int(np.searchsorted(reached[:, row], random.random() * reached[-1, row]))]
    return Draw(reached[-1], reasons)


def _wishes(target: Target, bands: Integers, *, by_doubt: bool) -> list[tuple[CheckReason, float, Floats]]:
    """Each reason, with its share of the labels and how much it wants each row."""
    everywhere, excess = np.ones(len(bands)), target.excess / max(target.excess.max(), 1e-12)
    share_new = float(np.average(target.excess**2, weights=target.segment))
    share = _AIMED_AT_FEW + (_AIMED_AT_ALL - _AIMED_AT_FEW) * share_new
    share *= _AIMED_AT_LENGTH if target.is_cleared or target.needs_random_rows else 1
    aimed: tuple[CheckReason, Floats] = "changed", excess**_KEENNESS * _TELLING[bands]
    if target.is_by_score:
        # All that is known of a row is its score. Of those that have grown, the unsure ones tell most.
        aimed = "changed/uncertain", excess * (UNCERTAIN[bands] if by_doubt else _TELLING[bands])
    broad: tuple[CheckReason, Floats] = "changed/random", everywhere
    if target.segment is not None:
        broad = "changed/segment", target.segment.astype(np.float64)
    elif by_doubt and not target.needs_random_rows:
        broad = "changed/uncertain", UNCERTAIN[bands]
    return [
        (aimed[0], share, aimed[1] * (excess > _LEAST_EXCESS)),
        (broad[0], 1 - share - _LEAST_RANDOM, broad[1]),
        ("changed/random", _LEAST_RANDOM, everywhere),
    ]


def _scaled(wants: Floats, free: Mask, labels: float) -> Floats:
    """Chances in proportion to `wants`, but at most 1, that add up to `labels` over the `free` rows if they can."""
    own = np.sort(wants[free & (wants > 0)])[::-1]
    if not len(own):
        return 0 * wants
    # With the k most wanted rows taken for certain, the scale that spends the rest. The right k gives the largest.
    scales = (labels - np.arange(len(own))) / np.cumsum(own[::-1])[::-1]
    return np.minimum(scales.max() * wants, 1)
