"""How often the plain limits really raise a false alarm, as a multiple of what was promised.

python -m benchmarks.attained_rate [streams] [ties] [classes]
"""

import itertools
import sys
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import log_softmax, logit

from benchmarks.false_alarm_oracles import enumerate_alarms, llo_steps, simulate_rate, tilted_rate
from benchmarks.streams import true_log_odds
from calmonitor.stats.charts.cusum import CalibrationCusum
from calmonitor.stats.charts.design import STANDARD_CHARTS, ChartDesign, ChartSpec
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.log_odds import Floats, Integers


def limits_for(spec: ChartSpec, alpha: float, scores: Floats, sizes: Integers) -> Floats:
    chart = CalibrationCusum(delta=spec.delta, gamma=spec.gamma, alpha=alpha)
    return chart.update(scores, np.zeros(len(scores)), sizes=sizes, log_odds=True).limit


def attained(
    spec: ChartSpec, alpha: float, scores: Floats, size: int, oracle: Callable, paths: int
) -> tuple[float, float]:
    """The attained rate ÷ α, and its standard error."""
    sizes = np.full(len(scores) // size, size)
    steps = llo_steps(scores, spec.delta, spec.gamma)
    rate, error = oracle(*steps, sizes, limits_for(spec, alpha, scores, sizes), paths, 1)
    return rate / alpha, error / alpha


def worst_excess(spec: ChartSpec, alpha: float, log_odds: list[float], size: int, time_points: int) -> float:
    """The largest ratio, over time, of the exact chance of an alarm so far to the promised one."""
    scores, sizes = np.resize(np.array(log_odds, float), size * time_points), np.full(time_points, size)
    steps = llo_steps(scores, spec.delta, spec.gamma)
    exact = enumerate_alarms(*steps, sizes, limits_for(spec, alpha, scores, sizes))
    return float(np.max(exact / -np.expm1(np.arange(1, time_points + 1) * np.log1p(-alpha))))


def tie_cases() -> Iterator[tuple[str, list[float], int, int]]:
    """Predictions that take few values, so that the statistic does too: kind, log odds, size, time points."""
    for p in (1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.3, 0.5, 0.51, 0.8, 0.99):
        yield "constant, 1 a time point", [logit(p)], 1, 150
        yield from (("constant, 2 to 30 a time point", [logit(p)], size, 12) for size in (2, 3, 7, 30))
        yield from (("constant, 200 or 2,000 a time point", [logit(p)], size, 2) for size in (200, 2000))
    for p in (1e-7, 1e-4, 1e-3):
        yield "constant and rare, 3,000 time points", [logit(p)], 1, 3000
    for values in ([-2, 3], [-4, -6], [1, -1], [-4.6, -1.3], [-0.2, 0.3], [-9, 0.7], [1000, -1000, -3]):
        yield "two or three values, 1 a time point", values, 1, 40
        yield from (
            ("two or three values, 3 to 150 a time point", values, n, t) for n, t in ((3, 6), (20, 2), (150, 1))
        )


def class_scores(rng: np.random.Generator, classes: int, rows: int) -> Floats:
    """Log probabilities like a classifier's: noise, and one class that stands out by a varying amount."""
    logits = rng.normal(0, 1.5, (rows, classes))
    logits[np.arange(rows), rng.integers(classes, size=rows)] += rng.normal(np.log(classes) + 2, 2, rows)
    return log_softmax(logits, axis=1)


def class_rates(classes: int, rows: int, every: float, paths: int) -> dict[str, tuple[float, float]]:
    """Attained ÷ promised for each kind of chart of a multiclass monitor, and for all of them together."""
    scores = class_scores(np.random.default_rng(classes), classes, rows)
    design = ChartDesign(every, classes=tuple(map(str, range(classes))))
    found: dict[str, list[tuple[float, float]]] = {}
    for seed, trace in enumerate(ChartSet(design, None).update(scores, np.zeros(rows, int))):
        name, _, watched = trace.name.partition(".")
        seen = scores
        if watched:
            seen = logit(np.exp(scores.max(axis=1) if watched == "top" else scores[:, int(watched)]))
        steps = llo_steps(seen, STANDARD_CHARTS[name].delta, STANDARD_CHARTS[name].gamma)
        found.setdefault(name, []).append(tilted_rate(*steps, np.ones(rows, int), trace.limit, paths, seed))
    found["all"] = [rate for rates in found.values() for rate in rates]
    scales = {name: every * (1 if name == "all" else len(STANDARD_CHARTS)) for name in found}
    return {n: (scales[n] * np.sum(r, axis=0)[0], scales[n] * np.linalg.norm(r, axis=0)[1]) for n, r in found.items()}


def streams() -> None:
    print("| Predictions | Per time point | α | " + " | ".join(STANDARD_CHARTS) + " |")
    rng = np.random.default_rng(0)
    pools = {source: true_log_odds(source) for source in ("uniform", "cifar", "nba", "rare")}
    pools["wild"] = np.concatenate([pools["uniform"], rng.uniform(-1000, 1000, 1000)])
    for source, size, alpha, time_points, oracle, paths in (
        ("uniform", 1, 1e-3, 5000, simulate_rate, 20_000),
        ("cifar", 1, 1e-5, 50_000, simulate_rate, 12_000),
        ("cifar", 1, 5e-3, 2000, simulate_rate, 20_000),
        ("uniform", 1, 0.1, 200, simulate_rate, 50_000),
        ("uniform", 1, 1e-10, 10_000, tilted_rate, 100),
        ("cifar", 1, 1e-10, 20_000, tilted_rate, 30),
        ("nba", 1, 1e-5, 10_000, tilted_rate, 100),
        ("rare", 1, 1e-5, 20_000, simulate_rate, 15_000),
        ("wild", 1, 1e-3, 5000, simulate_rate, 20_000),
        ("uniform", 10, 1e-3, 2000, simulate_rate, 5000),
        ("cifar", 100, 1e-3, 100, tilted_rate, 1000),
        ("rare", 2000, 1e-3, 10, tilted_rate, 1000),
        ("uniform", 2000, 1e-3, 10, tilted_rate, 100),
    ):
        scores = rng.choice(pools[source], size * time_points)
        rates = (attained(spec, alpha, scores, size, oracle, paths) for spec in STANDARD_CHARTS.values())
        print(f"| {source} | {size:,} | {alpha:g} | " + " | ".join(f"{r:.2f} ± {e:.2f}" for r, e in rates) + " |")


def ties() -> None:
    print("| Predictions | Cases | Worst exact chance ÷ promised |")
    found: dict[str, list[float]] = {}
    alphas = (0.1, 0.02, 5e-3, 1e-3, 1e-4, 1e-5, 1e-7, 1e-10)
    for (kind, *case), spec, alpha in itertools.product(tie_cases(), STANDARD_CHARTS.values(), alphas):
        found.setdefault(kind, []).append(worst_excess(spec, alpha, *case))
    for kind, ratios in found.items():
        print(f"| {kind} | {len(ratios):,} | {max(ratios):.3f} |")


def classes() -> None:
    print("| Classes | " + " | ".join(STANDARD_CHARTS) + " | All charts |")
    for count in (3, 10, 1000):
        rates = class_rates(count, 5000, 100_000, 200).values()
        print(f"| {count:,} | " + " | ".join(f"{rate:.2f} ± {error:.2f}" for rate, error in rates) + " |")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (streams, ties, classes)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
