"""The delays that `calmonitor design` computes, beside those of the real charts on simulated streams.

python -m benchmarks.run_lengths
"""

import time

import numpy as np
from scipy.special import log_softmax

from benchmarks.streams import draw_outcomes, first_signal, true_log_odds
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.planning.run_lengths import Delay, RunLengths, estimate_run_lengths
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.interface import Fit

STREAMS = 300
SHIFTS = ((1.5, 1), (2, 1), (1, 0.5), (1, 2), (2, 0.5))


def simulate_delays(
    rng: np.random.Generator,
    pool: Floats,
    design: ChartDesign,
    reference: Fit | None,
    run_lengths: RunLengths,
    shifts: list[Delay],
    streams: int,
) -> Floats:
    """Delays of the whole monitor, shape (shifts, streams), on streams that were quiet until their change."""
    delays: list[list[float]] = []
    while len(delays) < streams:
        charts = ChartSet(design, reference)
        healthy = rng.choice(pool, int(run_lengths.change_after * rng.uniform(1, 1.5)))
        if any(trace.signal.any() for trace in charts.update(healthy, draw_outcomes(rng, healthy))):
            continue
        scores, state = rng.choice(pool, run_lengths.horizon), charts.to_bytes()
        outcomes = (draw_outcomes(rng, _truth(scores, shift, design)) for shift in shifts)
        delays.append([first_signal(ChartSet.from_bytes(state), scores, happened) for happened in outcomes])
    return np.array(delays).T


def _truth(scores: Floats, shift: Delay, design: ChartDesign) -> Floats:
    if design.classes is None:
        return np.log(shift.delta) + shift.gamma * scores
    shifted = np.array([f"odds of {name} ×" in shift.shift for name in design.classes])
    return log_softmax(shift.gamma * scores + np.log(shift.delta) * shifted, axis=1)


def compare(name: str, pool: Floats, reference_rows: int, streams: int) -> None:
    rng = np.random.default_rng(0)
    design = ChartDesign(classes=tuple(map(str, range(pool.shape[1]))) if pool.ndim == 2 else None)
    rows = rng.choice(pool, reference_rows)
    reference = fit_recalibration(rows, draw_outcomes(rng, rows)) if reference_rows else None
    estimate_run_lengths(pool, design, reference, change_after=10)  # Compiles the kernels.
    start = time.process_time()
    run_lengths = estimate_run_lengths(pool, design, reference)
    taken = time.process_time() - start
    shifts = [delay for delay in run_lengths.delays if (delay.delta, delay.gamma) in SHIFTS]
    cells = []
    for shift, delays in zip(
        shifts, simulate_delays(rng, pool, design, reference, run_lengths, shifts, streams), strict=True
    ):
        median, p90 = np.quantile(delays, [0.5, 0.9], method="inverted_cdf")
        cells.append(f"{shift.median}, {shift.p90} ({median:.0f}, {p90:.0f})")
    print(f"| {name} | {reference_rows or 'none'} | {taken:.1f} s | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    print("Median and 90th percentile, computed (simulated). None and inf are beyond the horizon.")
    print("| Predictions | Reference rows | Time |", " | ".join(f"δ = {d}, γ = {g}" for d, g in SHIFTS), "|")
    for source, size in (("cifar", 0), ("cifar", 2500), ("cifar", 500), ("nba", 2500), ("rare", 0)):
        compare(source, true_log_odds(source), size, STREAMS)
    compare("10 classes", log_softmax(np.random.default_rng(0).normal(0, 4, (5000, 10)), axis=1), 2500, STREAMS // 3)
