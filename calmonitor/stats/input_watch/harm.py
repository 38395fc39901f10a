"""Whether labels show a change in the inputs to be harmless. Showing that it is harmful is the charts' job."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from calmonitor.stats.accuracy import Accuracy
from calmonitor.stats.charts.design import DEFAULT_CHARTS
from calmonitor.stats.log_odds import Floats, Integers, Mask, as_binary, log_loss_terms
from calmonitor.stats.special import pdtr

# Log likelihood ratios against a fault. Labels are looked at again on every pass, which such a ratio allows: a true
# fault is ever ruled out with a chance of 1 in 100 at most.
_RULED_OUT = math.log(100)
_LEAST_LABELS = 50
_UNREACHED_LEVEL = 0.01
_SURE = 2.5  # In standard errors.


def is_still_calibrated(scores: Floats, outcomes: Integers, shows_change: Mask, design_effect: float) -> bool:
    """Whether the labelled rows since a change rule out doubled or halved odds and log odds.

    The rows that show the change must also rule out twice the odds of a mistake, since a few bad rows hide among many.
    """
    log_odds, happened = as_binary(scores, outcomes)
    faults = [math.log(chart.delta) + chart.gamma * log_odds for chart in DEFAULT_CHARTS]
    toward_mistake = -np.sign(log_odds) if scores.ndim == 1 else -1
    faults.append(log_odds + math.log(2) * toward_mistake * shows_change)
    served = log_loss_terms(log_odds, happened).sum()
    against = min(log_loss_terms(fault, happened).sum() - served for fault in faults)
    return len(scores) >= _LEAST_LABELS and bool(against > _RULED_OUT * design_effect)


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
