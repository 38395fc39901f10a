"""The speed of the computed limits, beside the paper's simulation in NumPy.

python -m benchmarks.limits
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import log_softmax

from benchmarks.false_alarm_oracles import llo_steps
from benchmarks.streams import calibrated_rows, draw_outcomes, draw_reference, true_log_odds
from calmonitor.stats.charts.cusum import CalibrationCusum
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.interface import Fit


def simulated_limits(
    scores: Floats, size: int, alpha: float, draws: int, delta: float = 1, gamma: float = 0.5
) -> Floats:
    """The paper's algorithm for one chart: run `draws` paths, read off a quantile, resample the survivors."""
    rng = np.random.default_rng(0)
    weights, chances = llo_steps(scores, delta, gamma)
    jumps = weights[:, 1] - weights[:, 0]
    paths, limits = np.zeros(draws), np.empty(len(scores) // size)
    rank = draws - 1 - int(alpha * draws)
    for t in range(len(limits)):
        for row in range(t * size, (t + 1) * size):
            paths += (rng.random(draws) < chances[row, 1]) * jumps[row]
        paths += weights[t * size : (t + 1) * size, 0].sum()
        np.maximum(paths, 0, out=paths)
        limits[t] = np.partition(paths, rank)[rank]
        survivors = paths[paths <= limits[t]]
        paths = survivors[rng.integers(len(survivors), size=draws)]
    return limits


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The best processor time of several runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def speed_up(source: str, size: int, time_points: int, alpha: float, draws: int) -> None:
    scores, outcomes = calibrated_rows(np.random.default_rng(0), true_log_odds(source), size * time_points)
    sizes = np.full(time_points, size)

    fit = fit_recalibration(*calibrated_rows(np.random.default_rng(1), true_log_odds(source), 2500), family="auto")

    def chart(reference: Fit | None) -> None:
        cusum = CalibrationCusum(delta=1, gamma=0.5, alpha=alpha, reference=reference)
        cusum.update(scores, outcomes, sizes=sizes, log_odds=True)

    simulated = seconds(lambda: simulated_limits(scores, size, alpha, draws), 1)
    plain, computed = (seconds(partial(chart, each), 20) for each in (None, fit))
    print(
        f"| {source} | {time_points:,} × {size:,} | {alpha:g} | {draws:,} | {simulated:.2f} s | "
        f"{simulated / plain:,.0f}× | {simulated / computed:,.0f}× |"
    )


def default_charts() -> None:
    """A monitor's four charts share one allowance, and the simulation has to be run for each."""
    scores, outcomes = calibrated_rows(np.random.default_rng(0), true_log_odds("cifar"), 7500)
    fit = fit_recalibration(*calibrated_rows(np.random.default_rng(1), true_log_odds("cifar"), 2500), family="auto")
    design = ChartDesign(false_alarm_every=25_000)
    simulated = seconds(lambda: [simulated_limits(scores, 1, 1e-5, 100_000, c.delta, c.gamma) for c in design.specs], 1)
    computed = seconds(lambda: ChartSet(design, fit).update(scores, outcomes), 20)
    print(f"The four default charts with the allowance, at α = 1e-5 each: {simulated / computed:,.0f}×\n")


def throughput() -> None:
    rng = np.random.default_rng(0)
    scores, outcomes = calibrated_rows(rng, true_log_odds("cifar"), 1_000_000)
    fit = draw_reference(rng, true_log_odds("cifar"), 2500)
    cameras = [str(camera) for camera in rng.integers(10, size=200_000)]

    def report(name: str, design: ChartDesign, reference: object, *rows: np.ndarray, **options: object) -> None:
        taken = seconds(lambda: ChartSet(design, reference).update(*rows, **options), 2)
        print(f"| {name} | {len(rows[0]) / taken:,.0f} |")

    print("| Default charts | Predictions a second |")
    report("Plain limits", ChartDesign(), None, scores, outcomes)
    report("With the allowance", ChartDesign(), fit, fit.apply_scores(scores), outcomes)
    report("10 segments", ChartDesign(max_segments=10), None, scores[:200_000], outcomes[:200_000], segments=cameras)
    report("Time points of 10", ChartDesign(), None, scores[:20_000], outcomes[:20_000], sizes=[10] * 2000)
    for classes, rows in ((10, 20_000), (1000, 3000)):
        logs = log_softmax(rng.normal(0, 3, (rows, classes)), axis=1)
        design = ChartDesign(classes=tuple(map(str, range(classes))))
        report(f"{classes:,} classes", design, None, logs, draw_outcomes(rng, logs))


if __name__ == "__main__":
    print("| Predictions | Time points × size | α | Paths | Simulated | Speed-up, plain | With the allowance |")
    for case in (1, 7500, 1e-5, 100_000), (1000, 100, 5e-3, 5000):
        for source in "cifar", "uniform":
            speed_up(source, *case)
    print()
    default_charts()
    throughput()
