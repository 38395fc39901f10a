"""The losses of calibration for which a design's delays are estimated."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from calmonitor.stats.charts.chart import View
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.null_models.exact import Forecasts
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.recalibration.families import CURVES
from calmonitor.stats.special import softmax

DELTAS = (1.25, 1.5, 2, 4, 0.8, 2 / 3, 0.5, 0.25)
GAMMAS = (0.8, 0.5, 0.25, 1.25, 2, 4)
BOTH = ((2, 0.5), (0.5, 0.5))


@dataclass(frozen=True)
class Shift:
    """A miscalibration by δ and γ. Among several classes, δ multiplies the odds of the outcome `target`."""

    delta: float
    gamma: float
    family: str
    target: View
    tuned: bool
    words: str

    def chances(self, scores: Floats, views: Iterable[View]) -> dict[View, Floats]:
        """The true chances of each view's outcomes under this shift, shape (n, outcomes), for predictions `scores`."""
        if self.target.kind == "event":
            log_odds, _ = self.target.select(scores, np.zeros(len(scores), np.int64))
            truth = CURVES[self.family].curve(log_odds, math.log(self.delta), self.gamma)
            return {self.target: Forecasts(truth).chances}
        rows, tops = np.arange(len(scores)), scores.argmax(axis=1)
        logits = self.gamma * scores
        logits[rows, tops if self.target.kind == "top" else self.target.index] += math.log(self.delta)
        by_class = softmax(logits, axis=1)

        def seen_by(view: View) -> Floats:
            if view.kind == "classes":
                return by_class
            happens = by_class[rows, tops if view.kind == "top" else view.index]
            return np.column_stack([1 - happens, happens])

        return {view: seen_by(view) for view in views}


def plan_shifts(design: ChartDesign, scores: Floats) -> list[Shift]:
    """The miscalibrations to estimate delays for: several sizes in each direction, and the charts' own alternatives."""
    target, subject = _target(design, scores)
    tuned = [(spec.delta, spec.gamma, spec.family) for spec in design.specs]
    pairs = [*((delta, 1) for delta in DELTAS), *((1, gamma) for gamma in GAMMAS), *BOTH]
    shifts = []
    for delta, gamma, family in dict.fromkeys([*((float(d), float(g), "llo") for d, g in pairs), *tuned]):
        parts = [f"{subject} × {delta:.3g}"] if delta != 1 else []
        if gamma != 1:
            parts.append(f"{'overconfident' if gamma < 1 else 'underconfident'}, γ = {gamma:.3g}")
        words = "; ".join(parts) + ("" if family == "llo" else f" ({family})")
        shifts.append(Shift(delta, gamma, family, target, (delta, gamma, family) in tuned, words))
    return shifts


def _target(design: ChartDesign, scores: Floats) -> tuple[View, str]:
    """The outcome whose odds a shift multiplies (the event, a typical class or the top prediction), and its label."""
    classes = design.classes or ()
    if len(classes) <= 2:
        return View("event"), f"odds of {classes[1]}" if classes else "odds"
    if not design.watch_classes:
        return View("top"), "odds that the top prediction is right"
    shares = np.exp(scores).mean(axis=0)
    watched = sorted((classes.index(name) for name in design.watch_classes), key=lambda index: shares[index])
    middle = watched[len(watched) // 2]
    return View("class", middle), f"odds of {classes[middle]}"
