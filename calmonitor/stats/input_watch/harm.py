"""Whether labels show a change in the inputs to be harmless. Showing that it is harmful is the charts' job."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calmonitor.stats.accuracy import Accuracy, chances_of_being_right, mistakes
from calmonitor.stats.log_odds import Floats, Integers, Mask, as_binary, log_loss_terms
from calmonitor.stats.special import pdtr

# Log likelihood ratios against a fault. Labels are looked at again on every pass, which such a ratio allows: a true
# fault is ever ruled out with a chance of 1 in 100 at most.
_RULED_OUT = math.log(100)
# A check rules out this factor in the odds, and on the new rows this one in a mistake's or, if more, these points.
CHECKED_ODDS, _CHECKED_MISTAKES, CHECKED_POINTS = 3, 2.2, 0.05
_FEWER = 0.85  # Of the promised mistakes.
_TWICE, _MOST = math.log(2), 0.6
_LEAST_LABELS = 50
_UNREACHED_LEVEL = 0.01
_SURE = 2.5  # In standard errors.


class Cleared(NamedTuple):
    """Which faults the labelled rows since a change rule out."""

    on_new_rows: bool
    """More mistakes on the rows that show the change, since a few bad rows hide among many."""
    overall: bool
    is_underconfident: bool = False

    @property
    def is_harmless(self) -> bool:
        return self.on_new_rows and self.overall


class Labelled(NamedTuple):
    """The labelled rows since a change. Arrays have shape (n,), or (n, K) for the scores of several classes."""

    scores: Floats
    outcomes: Integers
    shows_change: Mask
    design_effect: float = 1.0

    def rule_out_faults(self) -> Cleared:
        """Doubled or halved odds and log odds, and twice the odds of a mistake on the new rows."""
        faults = (self._against(shift, scale) for shift, scale in ((_TWICE, 1), (-_TWICE, 1), (0, 0.5), (0, 2)))
        return Cleared(self._against(_TWICE * self._toward_mistakes) > self._enough, min(faults) > self._enough)

    def rule_out_gross_faults(self, by_features: Mask) -> Cleared:
        """What the few labels of a check can. The rows that were picked `by_features` say nothing of the odds.

        Where those are most of them, few rows have changed, and the others need only not speak for a shift.
        """
        promised = 1 - chances_of_being_right(self.scores)[self.shows_change]
        worse = max(_CHECKED_MISTAKES, 1 + CHECKED_POINTS * len(promised) / (promised.sum() + 1e-3))
        # Fewer mistakes of one kind can hide more of the other. More of one class leans too, but has fewer in all.
        leans = min(self._against(way * _TWICE * self.shows_change) for way in (1, -1)) < -_RULED_OUT
        has_fewer = mistakes(self.scores, self.outcomes)[self.shows_change].sum() < _FEWER * promised.sum()
        shifts = min(self._against(way * math.log(CHECKED_ODDS) * ~by_features) for way in (1, -1))
        return Cleared(
            self._against(math.log(worse) * self._toward_mistakes) > self._enough and (has_fewer or not leans),
            self._against(0, 0.5) > self._enough and shifts > (0 if by_features.mean() > _MOST else self._enough),
            is_underconfident=self._against(0, 2) < -_RULED_OUT,
        )

    def _against(self, shift: ArrayLike, scale: float = 1.0) -> float:
        """The log likelihood ratio of no fault to this one, in the log odds of the event or of the top prediction."""
        log_odds, happened = as_binary(self.scores, self.outcomes)
        losses = log_loss_terms(np.add(shift, scale * log_odds), happened) - log_loss_terms(log_odds, happened)
        return float(losses.sum()) / self.design_effect

    @property
    def _toward_mistakes(self) -> Floats:
        return np.where(self.shows_change, -np.sign(self.scores) if self.scores.ndim == 1 else -1.0, 0.0)

    @property
    def _enough(self) -> float:
        return _RULED_OUT if len(self.scores) >= _LEAST_LABELS else math.inf


def labels_reach_all(kinds: Sequence[Iterable[Hashable]], is_labelled: Mask, chances: Floats) -> bool:
    """False if a kind of row has clearly under half its share of the labels, as a camera that nobody labels has.

    `kinds` has those that each row is of, such as the values of its columns. `chances` are of its being picked.
    """
    due, given = Counter[Hashable](), Counter[Hashable]()
    for own, labelled, chance in zip(kinds, is_labelled.tolist(), chances.tolist(), strict=True):
        due.update(dict.fromkeys(own, chance))
        given.update(dict.fromkeys(own, labelled))
    half = is_labelled.sum() / max(chances.sum(), 1e-12) / 2 * np.array(list(due.values()), float)
    return bool((pdtr([int(given[kind]) for kind in due], half) > _UNREACHED_LEVEL).all())


def has_not_fallen(before: Accuracy | None, since: Accuracy | None, drop: float) -> bool:
    """Whether accuracy, recall or precision is known on both sides of a change, and has surely not fallen by `drop`."""
    if not (before and before.rows and since):
        return False
    return before.right - since.right + _SURE * math.hypot(before.standard_error, since.standard_error) < drop
