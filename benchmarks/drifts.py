"""Streams that change in known ways, with the decision that each calls for, and their diagnosis at the first signal."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.special import log_softmax

from benchmarks.streams import Rows, calibrated_rows, draw_outcomes, real_rows, table, true_log_odds
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.evidence.protocol import LabelledRows
from calmonitor.stats.diagnosis.decide import decide
from calmonitor.stats.diagnosis.diagnosis import Diagnosis
from calmonitor.stats.diagnosis.facts.comparisons import Baseline
from calmonitor.stats.diagnosis.gather import Reference, Stretch, gather_facts
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.families import fit_recalibration

REFERENCE, BEFORE, AFTER = 2500, 3500, 3000
BATCH, LATER = 500, 1000
CLASSES = tuple(f"c{index}" for index in range(10))


@dataclass(frozen=True)
class Stream:
    """Raw rows: the reference set, then those before the change, then those after it."""

    healthy: Rows
    changed: Rows
    extras: dict[str, list[str]] = field(default_factory=dict)


def fliers(rng: np.random.Generator, share: float, *, subtype: bool = False) -> Stream:
    """Real images and outcomes: birds and airplanes, which the CNN never saw, become this share of the stream."""
    known, unseen = real_rows("known"), real_rows("fliers")
    order = rng.permutation(len(known[0]))
    is_flier = rng.random(2000) < share
    later = np.where(is_flier, len(order) + rng.permutation(2000), order[REFERENCE + BEFORE :])
    rows = np.concatenate([order[: REFERENCE + BEFORE], later])
    scores, outcomes = (np.concatenate(column)[rows] for column in zip(known, unseen, strict=True))
    subtypes = table("cifar10_logits.csv").sort_values("flier", kind="stable").subtype.to_numpy()[rows]
    healthy, changed = slice(REFERENCE + BEFORE), slice(REFERENCE + BEFORE, None)
    extras = {"subtype": list(subtypes[REFERENCE:])} if subtype else {}
    return Stream((scores[healthy], outcomes[healthy]), (scores[changed], outcomes[changed]), extras)


def outcomes_change(rng: np.random.Generator, source: str, delta: float = 1, gamma: float = 1) -> Stream:
    """The same predictions as ever, but the outcomes now follow an LLO map of them."""
    scores = rng.choice(true_log_odds(source), AFTER)
    return Stream(_healthy(rng, source), (scores, draw_outcomes(rng, np.log(delta) + gamma * scores)))


def scores_stretch(rng: np.random.Generator, source: str, factor: float) -> Stream:
    """The same ranking as ever, stated more or less boldly."""
    scores, outcomes = calibrated_rows(rng, true_log_odds(source), AFTER)
    return Stream(_healthy(rng, source), (factor * scores, outcomes))


def prior_shifts(rng: np.random.Generator, source: str, odds_ratio: float) -> Stream:
    scores, outcomes = calibrated_rows(rng, true_log_odds(source), 10 * AFTER)
    return Stream(_healthy(rng, source), _resampled(rng, (scores, outcomes), odds_ratio**outcomes))


def scores_turn_to_noise(rng: np.random.Generator, source: str, cameras: int = 1) -> Stream:
    """One of the cameras gets predictions that have nothing to do with its images."""
    scores, outcomes = calibrated_rows(rng, true_log_odds(source), AFTER)
    camera = rng.integers(cameras, size=BEFORE + AFTER)
    scores = np.where(camera[BEFORE:] == 0, rng.permutation(scores), scores)
    return Stream(_healthy(rng, source), (scores, outcomes), {"camera": [f"camera {number}" for number in camera]})


def ten_classes(rng: np.random.Generator, change: str) -> Stream:
    """A model that is right about 7 times in 10. Classes c0 and c1 are the ones that go wrong."""
    healthy = _class_rows(rng, REFERENCE + BEFORE)
    scores, outcomes = _class_rows(rng, AFTER, clarity=0.6 if change == "blur" else 1)
    if change == "stretch":
        scores = log_softmax(2 * scores, axis=1)
    elif change == "prior":
        scores, outcomes = _class_rows(rng, 10 * AFTER)
        scores, outcomes = _resampled(rng, (scores, outcomes), np.where(outcomes == 0, 4, 1))
    elif change == "confusion":
        outcomes = np.where(outcomes < 2, rng.integers(2, size=AFTER), outcomes)
    return Stream(healthy, (scores, outcomes))


DRIFTS: dict[str, tuple[str, Callable[[np.random.Generator], Stream]]] = {
    "fliers 100%": ("retrain", partial(fliers, share=1)),
    "fliers 50%": ("retrain", partial(fliers, share=0.5)),
    "fliers 50%, subtype given": ("retrain", partial(fliers, share=0.5, subtype=True)),
    "fliers 10%": ("retrain", partial(fliers, share=0.1)),
    "fliers 10%, subtype given": ("retrain", partial(fliers, share=0.1, subtype=True)),
    "noise, uniform": ("retrain", partial(scores_turn_to_noise, source="uniform")),
    "noise in 1 of 10 cameras, CIFAR": ("retrain", partial(scores_turn_to_noise, source="cifar", cameras=10)),
    "10 classes, blurred": ("retrain", partial(ten_classes, change="blur")),
    "10 classes, two confused": ("retrain", partial(ten_classes, change="confusion")),
    "δ = 2, uniform": ("recalibrate", partial(outcomes_change, source="uniform", delta=2)),
    "δ = ½, NBA": ("recalibrate", partial(outcomes_change, source="nba", delta=0.5)),
    "δ = 3, 1% events": ("recalibrate", partial(outcomes_change, source="rare", delta=3)),
    "γ = 2, uniform": ("recalibrate", partial(outcomes_change, source="uniform", gamma=2)),
    "γ = ½, uniform": ("recalibrate", partial(outcomes_change, source="uniform", gamma=0.5)),
    "γ = ½, CIFAR": ("recalibrate", partial(outcomes_change, source="cifar", gamma=0.5)),
    "log odds doubled, CIFAR": ("recalibrate", partial(scores_stretch, source="cifar", factor=2)),
    "prior odds × 4, CIFAR": ("recalibrate", partial(prior_shifts, source="cifar", odds_ratio=4)),
    "10 classes, log odds doubled": ("recalibrate", partial(ten_classes, change="stretch")),
    "10 classes, one 4 × as common": ("recalibrate", partial(ten_classes, change="prior")),
}


def diagnose_first_signal(stream: Stream) -> tuple[Diagnosis, Diagnosis] | None:
    """With rows up to the signal, and with `LATER` more. None unless a default monitor signals after the change."""
    raw, outcomes = (np.concatenate(column) for column in zip(stream.healthy, stream.changed, strict=True))
    fit = fit_recalibration(raw[:REFERENCE], outcomes[:REFERENCE])
    scores = fit.apply_scores(raw)
    baseline = Baseline.of(scores[:REFERENCE], outcomes[:REFERENCE])
    scores, outcomes = scores[REFERENCE:], outcomes[REFERENCE:]
    classes = CLASSES if scores.ndim == 2 else None
    charts = ChartSet(ChartDesign(classes=classes), fit)
    found = first_signalling_chart(charts, scores, outcomes)
    if found is None or found[0] < BEFORE:
        return None
    signal, chart = found

    def up_to(stop: int) -> Diagnosis:
        extras = {name: values[:stop] for name, values in stream.extras.items()}
        stretch = Stretch(LabelledRows.of(scores[:stop], outcomes[:stop]), signal, extras)
        return decide(gather_facts(charts, chart, None, stretch, Reference(baseline)).facts)

    return up_to(signal + 1), up_to(signal + 1 + LATER)


def first_signalling_chart(charts: ChartSet, scores: Floats, outcomes: Integers) -> tuple[int, str] | None:
    """The index of the first signal's row, and its chart."""
    for start, stop in pairwise([0, *range(BEFORE + BATCH, len(scores), BATCH), len(scores)]):
        traces = charts.update(scores[start:stop], outcomes[start:stop])
        if signals := [(start + int(trace.signal.argmax()), trace.chart) for trace in traces if trace.signal.any()]:
            return min(signals)
    return None


def _healthy(rng: np.random.Generator, source: str) -> Rows:
    return calibrated_rows(rng, true_log_odds(source), REFERENCE + BEFORE)


def _resampled(rng: np.random.Generator, rows: Rows, relative_chances: Floats) -> Rows:
    picks = rng.choice(len(rows[0]), AFTER, p=relative_chances / relative_chances.sum())
    return rows[0][picks], rows[1][picks]


def _class_rows(rng: np.random.Generator, rows: int, clarity: float = 1) -> Rows:
    """Each class's feature is normal, and raised for the true class. The scores are calibrated at full clarity."""
    lift = 2.2
    outcomes = rng.integers(len(CLASSES), size=rows)
    features = rng.normal(size=(rows, len(CLASSES))) + clarity * lift * np.eye(len(CLASSES))[outcomes]
    return log_softmax(lift * features, axis=1), outcomes
