"""Whether the classes are listed in another order than the model's outputs."""

from typing import NamedTuple

import numpy as np

from calmonitor.stats.log_odds import Integers
from calmonitor.stats.special import bdtrc

_LEVEL = 1e-6
_FAR_BETTER = 2  # Times as many right answers, on the classes that move.
_MOST_CLASSES = 3000  # Beyond it, the table of confusions would fill the memory.


class Reordering(NamedTuple):
    classes: Integers
    """For each output, the listed class that it seems to stand for."""
    right_as_listed: float
    right_reordered: float


def better_order(answers: Integers, labels: Integers, classes: int) -> Reordering | None:
    """From each row's highest output and its class. None unless another order fits far better.

    The order is chosen on half of the rows and judged on the rest, since some order fits any few rows of many classes.
    """
    if classes > _MOST_CLASSES or not len(labels) or not (moved := _best_order(answers, labels, classes))[1]:
        return None
    half, reordered = np.random.default_rng(0).random(len(labels)) < 0.5, answers.copy()
    for part in (half, ~half):
        reordered[part] = _best_order(answers[~part], labels[~part], classes)[0][answers[part]]
    order, was_right, is_right = moved[0], answers == labels, reordered == labels
    gained, lost = int((is_right & ~was_right).sum()), int((was_right & ~is_right).sum())
    # Each class counts alike. Otherwise a model that always gives one answer would do better under any commoner name.
    weights = (order[labels] != labels) / np.bincount(labels)[labels]
    if (
        not gained
        or bdtrc(gained - 1, gained + lost, 0.5) > _LEVEL
        or weights @ is_right < _FAR_BETTER * (weights @ was_right)
    ):
        return None
    return Reordering(order, float(was_right.mean()), float(np.mean(order[answers] == labels)))


def _best_order(answers: Integers, labels: Integers, classes: int) -> tuple[Integers, bool]:
    """The order with the most right answers, and whether it is another. A tie leaves a class where it is."""
    counts = np.bincount(answers * classes + labels, minlength=classes**2).reshape(classes, -1) + np.eye(classes) / 4
    listed = np.arange(classes)
    if (counts.argmax(axis=1) == listed).all():
        return listed, False
    from scipy.optimize import linear_sum_assignment

    order = linear_sum_assignment(counts, maximize=True)[1]
    return order, bool((order != listed).any())
