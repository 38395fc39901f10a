"""Real and simulated streams of predictions for the charts' benchmarks, and how a run of the charts is scored."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from calmonitor.errors import InputError
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.interface import Fit

Rows = tuple[Floats, Integers]
_BLOCK = 500


@cache
def table(name: str) -> pd.DataFrame:
    if not os.environ.get("CALMONITOR_TEST_DATA"):
        raise SystemExit(f"Set CALMONITOR_TEST_DATA to the folder that holds {name}.")
    return pd.read_csv(Path(os.environ["CALMONITOR_TEST_DATA"]) / name)


@cache
def real_rows(source: str) -> Rows:
    """Raw log odds and real outcomes: of "cifar", "nba", or the flier-blind CNN on "known" classes or on "fliers"."""
    if source == "nba":
        games = table("nba_games.csv").dropna(subset=["prob1", "prob1_outcome"])
        return logit(games.prob1.to_numpy()), games.prob1_outcome.to_numpy(np.int64)
    images = table("cifar10_logits.csv")
    if source == "cifar":
        return images.logit_all.to_numpy(), images.vehicle.to_numpy()
    images = images[images.flier == {"known": 0, "fliers": 1}[source]]
    return images.logit_no_fliers.to_numpy(), images.vehicle.to_numpy()


@cache
def true_log_odds(source: str) -> Floats:
    """A pool of log odds to take as the truth: "uniform", "rare" (1% events), or a real source recalibrated."""
    if source == "uniform":
        return logit((np.arange(10_000) + 0.5) / 10_000)
    if source == "rare":
        return np.random.default_rng(0).normal(-5.1, 1.0, 10_000)
    return fit_recalibration(*real_rows(source)).apply_scores(real_rows(source)[0])


def draw_outcomes(rng: np.random.Generator, scores: Floats) -> Integers:
    """Outcomes for which these log odds, or log probabilities of shape (n, K), are the truth."""
    if scores.ndim == 2:
        return (np.exp(scores[:, :-1]).cumsum(axis=1) < rng.random((len(scores), 1))).sum(axis=1)
    return (rng.random(len(scores)) < expit(scores)).astype(np.int64)


def calibrated_rows(rng: np.random.Generator, pool: Floats, rows: int) -> Rows:
    scores = rng.choice(pool, rows)
    return scores, draw_outcomes(rng, scores)


def draw_reference(rng: np.random.Generator, pool: Floats, rows: int, family: str = "llo") -> Fit:
    """A fit on a fresh reference set. A set that `calibrate` would refuse is drawn again."""
    while True:
        try:
            return fit_recalibration(*calibrated_rows(rng, pool, rows), family=family)
        except InputError:
            continue


def flier_rows(reference_rows: int, rng: np.random.Generator) -> tuple[Rows, Rows]:
    """The paper's case: a reference, 3,500 images of known classes, then 2,000 more with 2,000 birds and airplanes."""
    known, fliers = real_rows("known"), real_rows("fliers")
    scores, outcomes = (np.concatenate(column) for column in zip(known, fliers, strict=True))
    order = rng.permutation(len(known[0]))
    mixed = rng.permutation(np.concatenate([order[6000:], np.arange(len(order), len(scores))]))
    reference, stream = order[:reference_rows], np.concatenate([order[2500:6000], mixed])
    return (scores[reference], outcomes[reference]), (scores[stream], outcomes[stream])


def flier_scenario(rng: np.random.Generator, reference_rows: int) -> tuple[Fit, Rows, int]:
    """The LLO fit, the recalibrated stream and the row at which it changes."""
    reference, (scores, outcomes) = flier_rows(reference_rows, rng)
    fit = fit_recalibration(*reference)
    return fit, (fit.apply_scores(scores), outcomes), 3500


def first_signal(charts: ChartSet, scores: Floats, outcomes: Integers, segments: list[str] | None = None) -> float:
    """The row of the first signal, counted from 1, or infinity. Charts no further than it must."""
    start = 0
    while start < len(scores):
        block = slice(start, start + max(_BLOCK, start // 8))
        traces = charts.update(scores[block], outcomes[block], segments=None if segments is None else segments[block])
        if signals := [trace.rows[trace.signal][0] for trace in traces if trace.signal.any()]:
            return float(start + min(signals) + 1)
        start = block.stop
    return np.inf


def median_delay(signals: list[float], change: int) -> float:
    """Over the streams that were quiet until the change."""
    return float(np.median([signal - change for signal in signals if signal > change]))


def share(hits: list[bool] | np.ndarray) -> str:
    """A share with its standard error."""
    return f"{np.mean(hits):.3f} ± {np.std(hits) / np.sqrt(len(hits)):.3f}"
