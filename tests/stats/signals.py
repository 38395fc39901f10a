"""Simulated streams with a change, diagnosed as a review would."""

import numpy as np

from benchmarks.streams import draw_outcomes
from calmonitor.stats.diagnosis.chart_rows import facts_of_chart_rows
from calmonitor.stats.diagnosis.decide import decide
from calmonitor.stats.log_odds import log_loss_terms


def changed_stream(rng, *, before=2000, since=1000, delta=1.0, gamma=1.0, spread=2.0):
    scores = rng.normal(0, spread, before + since)
    return scores, draw_outcomes(rng, np.concatenate([scores[:before], np.log(delta) + gamma * scores[before:]]))


def weights_against(alternative, scores, outcomes):
    return log_loss_terms(scores, outcomes) - log_loss_terms(alternative, outcomes)


def first_crossing(weights, limit=10):
    walk = np.cumsum(weights)
    above = np.flatnonzero(walk - np.minimum.accumulate(np.minimum(walk, 0)) > limit)
    return int(above[0]) if len(above) else len(weights) - 1


def diagnosed(scores, outcomes, *, delta=1.0, gamma=0.5, signal_index=None, **options):
    """Diagnose the first signal of a chart tuned to δ and γ with a fixed limit; the last row if there is none."""
    alternative = np.log(delta) + gamma * scores
    if scores.ndim == 2:
        alternative -= np.logaddexp.reduce(alternative, axis=1, keepdims=True)
    weights = weights_against(alternative, scores, outcomes)
    signal_index = first_crossing(weights) if signal_index is None else signal_index
    return decide(facts_of_chart_rows(scores, outcomes, weights=weights, signal_index=signal_index, **options))
