"""Would a refit pay? It is tried on rows after the signal, each part with a refit to the rows before that part."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.log_odds import Floats, Integers, log_loss_terms
from calmonitor.stats.recalibration.adjustment import (
    adjust,
    as_blocks,
    fit_adjustment,
    plain_scores,
    slopes,
    vague_precision,
)
from calmonitor.stats.special import chdtrc

_REFITS = 6
_CLEARLY_BETTER = math.log(20)
# Scores in a fit: a thousand classes by twenty thousand rows would keep a review waiting.
_MOST_SCORES_FITTED = 300_000
_BATCHES, _LEAST_BATCH = 10, 20


class WeightedRows(NamedTuple):
    """Recalibrated scores and their outcomes, with 1 / each row's chance of being labelled."""

    scores: Floats
    outcomes: Integers
    weights: Floats

    def part(self, start: int, stop: int | None = None) -> "WeightedRows":
        """Those rows as an adjustment takes them. Their weights add up to the random rows that they are worth."""
        weights = self.weights[start:stop]
        worth = weights.sum() / (weights @ weights) if len(weights) else 1
        return WeightedRows(plain_scores(self.scores[start:stop]), self.outcomes[start:stop], worth * weights)

    def latest(self, start: int, stop: int) -> "WeightedRows":
        """As `part`, but no more rows than can be fitted quickly."""
        return self.part(max(start, stop - _MOST_SCORES_FITTED // self.scores[0].size), stop)


@dataclass(frozen=True)
class Misfit(Document):
    """How much better the best adjustment fits some rows than none does."""

    nats: float
    parameters: float
    """How many the rows could fit. A class with few rows counts for less than one."""

    @classmethod
    def of(cls, rows: WeightedRows) -> "Misfit":
        best = fit_adjustment(*rows)
        fitted, prior = slopes(*rows, best), as_blocks(vague_precision(best))
        parameters = np.trace(np.linalg.solve(fitted.information + prior, fitted.information), axis1=1, axis2=2).sum()
        return cls(float(slopes(*rows, 0 * best).loss - fitted.loss), max(float(parameters), 1.0))

    def p_value(self, design_effect: float) -> float:
        return float(chdtrc(self.parameters, 2 * max(self.nats, 0) / design_effect))


@dataclass(frozen=True)
class RefitTrial(Document):
    """The sums are over the rows after the signal, in nats. `saved` is a log likelihood ratio, of refit against fit."""

    served: float
    saved: float
    saved_error: float
    """Its standard error, were the rows independent."""
    steady_gain: float
    """The share of the log loss that was saved in the worse half of the rows."""
    leaves_out_climb: bool
    """The refit did clearly better without the rows up to the signal, so these figures are of that one."""
    design_effect: float
    since_change: Misfit
    fit_error: float
    """The share of the log loss that a refit to the rows since the change would add by its own error, on average."""

    @property
    def gain(self) -> float:
        """The share of the log loss that the refit saved."""
        return self.saved / self.served if self.served else 0.0


def try_refit(rows: WeightedRows, change: int, signal: int) -> RefitTrial:
    """`change` and `signal` index the first changed row and the row that signalled."""
    later = rows.part(signal + 1)
    served = _losses(later)
    with_climb, without = (served - _losses_of_refits(rows, first, signal + 1) for first in (change, signal + 1))
    leaves_out_climb = bool(without.sum() > with_climb.sum() + _CLEARLY_BETTER)
    savings, fitted_on = without if leaves_out_climb else with_climb, rows.latest(change, len(rows.outcomes))
    misfit, final = Misfit.of(fitted_on), fit_adjustment(*fitted_on)
    halves = slice(len(served) // 2), slice(len(served) // 2, None)
    return RefitTrial(
        served=float(served.sum()),
        saved=float(savings.sum()),
        saved_error=math.sqrt(len(savings) * savings.var()) if len(savings) else 0.0,
        steady_gain=min(float(savings[half].sum() / max(served[half].sum(), 1e-9)) for half in halves),
        leaves_out_climb=leaves_out_climb,
        design_effect=batch_design_effect(served - _losses(later, final)),
        since_change=misfit,
        fit_error=misfit.parameters / 2 / max(float(_losses(rows.part(change), final).sum()), 1e-9),
    )


def _losses_of_refits(rows: WeightedRows, first: int, start: int) -> Floats:
    """The log loss of each row from `start` on, under a refit to the rows from `first` up to some time before it."""
    later = rows.part(start)
    losses = _losses(later)
    # Early refits improve fastest, so they are replaced soonest.
    edges = np.unique(np.rint(len(losses) * np.linspace(0, 1, _REFITS + 1) ** 2).astype(int))
    for begin, end in pairwise(edges.tolist()):
        if first < start + begin:
            part = WeightedRows(later.scores[begin:end], later.outcomes[begin:end], later.weights[begin:end])
            losses[begin:end] = _losses(part, fit_adjustment(*rows.latest(first, start + begin)))
    return losses


def _losses(rows: WeightedRows, adjustment: Floats | None = None) -> Floats:
    return rows.weights * log_loss_terms(
        rows.scores if adjustment is None else adjust(rows.scores, adjustment), rows.outcomes
    )


def batch_design_effect(terms: Floats) -> float:
    """How much more the sums of consecutive batches vary than independent terms' would. Never under 1."""
    if (count := min(_BATCHES, len(terms) // _LEAST_BATCH)) < 2 or not terms.var():
        return 1.0
    batches = np.array_split(terms - terms.mean(), count)
    between = sum(batch.sum() ** 2 / len(batch) for batch in batches) / (count - 1)
    return max(
        1.0, float(between / (sum(batch.var() * len(batch) for batch in batches) / (len(terms) - count) + 1e-300))
    )
