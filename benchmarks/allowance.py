"""What the allowance for estimation error buys and costs, beside the paper's plain limits. Default charts and budget.

python -m benchmarks.allowance [real] [simulated] [families] [conditions] [fliers] [age] [early] [drift] [advice]
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import log_softmax

from benchmarks.attained_rate import class_scores
from benchmarks.streams import (
    Rows,
    calibrated_rows,
    draw_outcomes,
    draw_reference,
    first_signal,
    flier_scenario,
    median_delay,
    real_rows,
    share,
    true_log_odds,
)
from calmonitor.errors import InputError
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.interface import Fit

SIZES = (200, 500, 2500, 10_000)
EVERY = ChartDesign().false_alarm_every
Scenario = Callable[[np.random.Generator], tuple[Fit, Rows]]


def promised(rows: int, every: float = EVERY) -> float:
    return 1 - (1 - 1 / every) ** rows


def signals(scenario: Scenario, streams: int, limits: str = "allow_for_error", every: float = EVERY) -> Floats:
    """Each stream's first signal. Stream i is the same for either kind of limits."""
    found = []
    for seed in range(streams):
        fit, (scores, outcomes) = scenario(np.random.default_rng(seed))
        classes = tuple(map(str, range(scores.shape[1]))) if scores.ndim == 2 else None
        found.append(first_signal(ChartSet(ChartDesign(every, limits=limits, classes=classes), fit), scores, outcomes))
    return np.array(found)


def shuffled(source: str, size: int, rng: np.random.Generator) -> tuple[Fit, Rows]:
    """Real outcomes: a random reference set, then up to 7,500 of the other rows."""
    scores, outcomes = real_rows(source)
    while True:
        reference, stream = np.split(rng.permutation(len(scores))[: size + 7500], [size])
        try:
            fit = fit_recalibration(scores[reference], outcomes[reference])
        except InputError:
            continue
        return fit, (fit.apply_scores(scores[stream]), outcomes[stream])


def simulated_stream(
    pool: Floats, size: int, rows: int, rng: np.random.Generator, *, family: str = "llo", truth: Callable | None = None
) -> tuple[Fit, Rows]:
    """Simulated outcomes, from the pool's log odds or from `truth` of them."""
    fit = draw_reference(rng, pool, size, family)
    scores = rng.choice(pool, rows)
    return fit, (fit.apply_scores(scores), draw_outcomes(rng, scores if truth is None else truth(scores)))


def fliers_stream(size: int, rng: np.random.Generator) -> tuple[Fit, Rows]:
    return flier_scenario(rng, size)[:2]


def shift_at(change: int, scores: Floats) -> Floats:
    return scores + np.log(2) * (np.arange(len(scores)) >= change)


def slide(scores: Floats) -> Floats:
    return scores * np.linspace(1, 0.5, len(scores))


def real() -> None:
    print("| Real outcomes | Reference | Stream | Promised | Plain | Allowance |")
    for source in ("cifar", "nba"):
        for size in SIZES[:3]:
            scenario, rows = partial(shuffled, source, size), min(7500, len(real_rows(source)[0]) - size)
            plain, allowed = (
                share(signals(scenario, n, how) <= rows) for n, how in ((200, "plain"), (500, "allow_for_error"))
            )
            print(f"| {source} | {size:,} | {rows:,} | {promised(rows):.3f} | {plain} | {allowed} |")


def simulated() -> None:
    print(f"| Simulated | Reference | Plain by 7,500 | Allowance by 7,500 ({promised(7500):.3f}) ", end="")
    print(f"| Plain by 75,000 | Allowance by 75,000 ({promised(75_000):.3f}) |")
    for source in ("cifar", "nba", "rare"):
        for size in SIZES:
            long, short = (partial(simulated_stream, true_log_odds(source), size, rows) for rows in (75_000, 7500))
            plain = signals(long, 60, "plain")
            cells = plain <= 7500, signals(short, 300) <= 7500, plain <= 75_000, signals(long, 100) <= 75_000
            print(f"| {source} | {size:,} | " + " | ".join(map(share, cells)) + " |")


def families() -> None:
    print(f"| Recalibration | Reference | Plain | Allowance (promised: {promised(7500):.3f}) |")
    rng = np.random.default_rng(0)
    for name, pool, family, size, streams in (
        ("Prelec, cifar", true_log_odds("cifar"), "prelec", 500, 300),
        ("Prelec, uniform", true_log_odds("uniform"), "prelec", 200, 300),
        ("3 classes", log_softmax(rng.normal(0, 1, (5000, 3)), axis=1), "llo", 200, 200),
        ("10 classes", class_scores(rng, 10, 5000), "llo", 500, 120),
    ):
        scenario = partial(simulated_stream, pool, size, 7500, family=family)
        plain, allowed = signals(scenario, streams // 2, "plain"), signals(scenario, streams)
        print(f"| {name} | {size:,} | {share(plain <= 7500)} | {share(allowed <= 7500)} |")


def conditions() -> None:
    print(f"| cifar, reference of 500 | Plain | Allowance (promised: {promised(7500):.3f}) |")
    pool = true_log_odds("cifar")
    for name, later, size in (
        ("Harder images from row 3,500", pool[np.abs(pool) < 2], 1),
        ("Mostly vehicles from row 3,500", pool[pool > 0], 1),
        ("Time points of 100", pool, 100),
    ):
        alarms: dict[str, list[bool]] = {"plain": [], "allow_for_error": []}
        for seed in range(200):
            rng = np.random.default_rng(seed)
            fit = draw_reference(rng, pool, 500)
            scores = np.concatenate([rng.choice(pool, 3500), rng.choice(later, 4000)])
            stream = fit.apply_scores(scores), draw_outcomes(rng, scores)
            for how, found in alarms.items():
                traces = ChartSet(ChartDesign(limits=how), fit).update(*stream, sizes=[size] * (7500 // size))
                found.append(any(trace.signal.any() for trace in traces))
        print(f"| {name} | " + " | ".join(map(share, alarms.values())) + " |")


def early() -> None:
    print("| cifar, δ = 2 from row 1: reference | Plain: median delay | Allowance | Signal by 20,000 | Or advice |")
    for size in SIZES:
        scenario = partial(simulated_stream, true_log_odds("cifar"), size, 20_000, truth=partial(shift_at, 0))
        delays, told = [], []
        for seed in range(100):
            fit, stream = scenario(np.random.default_rng(seed))
            charts = ChartSet(ChartDesign(), fit)
            delays.append(first_signal(charts, *stream))
            told.append(np.isfinite(delays[-1]) or bool(charts.notes()))
        medians = f"{np.median(signals(scenario, 100, 'plain')):,.0f} | {np.median(delays):,.0f}"
        print(f"| {size:,} | {medians} | {np.isfinite(delays).mean():.2f} | {np.mean(told):.2f} |")


def fliers() -> None:
    print(f"| Reference | Limits | False alarms by 3,500 ({promised(3500):.3f}) | Median delay | ÷ plain |")
    for size in (2500, 500):
        found = {how: signals(partial(fliers_stream, size), 400, how) for how in ("plain", "allow_for_error")}
        for how, rows in found.items():
            delay = median_delay(rows, 3500)
            ratio = delay / median_delay(found["plain"], 3500)
            print(f"| {size:,} | {how} | {share(rows <= 3500)} | {delay:.0f} | {ratio:.2f} |")


def age() -> None:
    print("| Reference of 500, δ = 2 | Median delay at 3,500 | At 70,000 | Ratio |")
    for source in ("cifar", "nba", "rare"):
        young, old = (
            median_delay(
                signals(
                    partial(simulated_stream, true_log_odds(source), 500, at + 30_000, truth=partial(shift_at, at)), 80
                ),
                at,
            )
            for at in (3500, 70_000)
        )
        print(f"| {source} | {young:,.0f} | {old:,.0f} | {old / young:.2f} |")


def drift() -> None:
    print("| γ slides to ½ over 50,000 | Reference | Signalled by the end | Median step |")
    for source in ("cifar", "nba", "rare"):
        for size in (200, 500, 2500):
            found = signals(partial(simulated_stream, true_log_odds(source), size, 50_000, truth=slide), 100)
            print(f"| {source} | {size:,} | {np.mean(found <= 50_000):.2f} | {np.median(found):,.0f} |")


def advice() -> None:
    print("| Stored fit after 20,000 quiet rows | Streams | Advised to recalibrate |")
    pool, advised = true_log_odds("cifar"), {"within 10% in δ and γ": [], "off by 40% in δ or 25% in γ": []}
    for seed in range(200):
        rng = np.random.default_rng(seed)
        fit = draw_reference(rng, pool, (500, 10_000)[seed % 4 == 0])
        shift, scale = abs(np.log(fit.delta)), abs(np.log(fit.gamma))
        good, bad = max(shift, scale) < np.log(1.1), shift > np.log(1.4) or scale > np.log(1.25)
        charts, (scores, outcomes) = ChartSet(ChartDesign(), fit), calibrated_rows(rng, pool, 20_000)
        if (good or bad) and first_signal(charts, fit.apply_scores(scores), outcomes) == np.inf:
            list(advised.values())[bool(bad)].append(bool(charts.notes()))
    for kind, notes in advised.items():
        print(f"| {kind} | {len(notes)} | {np.mean(notes):.2f} |")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, simulated, families, conditions, fliers, age, early, drift, advice)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
