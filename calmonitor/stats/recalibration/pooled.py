"""Outputs that share a name, such as ImageNet's two cranes, are one class."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calmonitor.errors import InputError
from calmonitor.stats.log_odds import Floats, Integers, checked_class_scores
from calmonitor.stats.recalibration.interface import Fit


def class_of_each_output(names: Sequence[str]) -> Integers:
    places: dict[str, int] = {}
    return np.array([places.setdefault(name, len(places)) for name in names])


def pooled(scores: Floats, names: Sequence[str]) -> Floats:
    """From log probabilities of the outputs to those of the classes."""
    classes = class_of_each_output(names)
    if classes[-1] == len(names) - 1:
        return scores
    order = np.argsort(classes, kind="stable")
    return np.logaddexp.reduceat(scores[:, order], np.flatnonzero(np.diff(classes[order], prepend=-1)), axis=1)


class FitOfOutputs:
    """A fit whose `apply` takes the model's outputs. Those of one class share its probability as they did before."""

    def __init__(self, fit: Fit, names: Sequence[str]) -> None:
        self._fit, self._names = fit, names

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_fit"), name)

    def apply(self, p: ArrayLike, *, log_odds: bool = False) -> Floats:
        scores = checked_class_scores(p, log_odds=log_odds)
        if scores.shape[1] != len(self._names):
            raise InputError(f"This recalibration is for {len(self._names)} outputs, but p has shape {np.shape(p)}.")
        together = pooled(scores, self._names)
        change = self._fit.apply_scores(together) - together
        scores = (scores + change[:, class_of_each_output(self._names)]).reshape(np.shape(p))
        return scores if log_odds else np.exp(scores)
