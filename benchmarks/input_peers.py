"""The watch on the inputs beside alibi-detect, which is given the same measures: `python -m benchmarks.input_peers`.

It needs `python -m benchmarks.labelling prepare` first, and alibi-detect with its PyTorch backend.
"""

import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from alibi_detect.cd import KSDrift, MMDDriftOnline

from benchmarks import unseen_kinds
from benchmarks.input_watch import A_RUN, REFERENCE, mixed, states
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.input_watch.measures import Inputs
from calmonitor.stats.log_odds import Integers

STREAMS, HEALTHY_RUNS, CHANGED_RUNS = 30, 10, 20
CASES = {
    "No change": ("known", 0),
    "10% fliers": ("fliers", 0.1),
    "2% fliers": ("fliers", 0.02),
    "10% dark": ("dark", 0.1),
    "All blurred": ("blurred", 1),
}
# Its thresholds take ten simulations for each row between false alarms, so 100,000 rows would take hours.
ONLINE_ROWS_PER_FALSE_ALARM, ONLINE_WINDOW = 1000, 50
Draw = Callable[[np.random.Generator], Integers]


def as_matrix(inputs: Inputs) -> np.ndarray:
    """Without the size of the images, which never varies here."""
    columns = np.hstack([inputs.values, inputs.sketches])
    return columns[:, columns.std(axis=0) > 1e-6]


def kolmogorov_smirnov(reference: np.ndarray, runs: Iterable[np.ndarray]) -> Iterator[bool]:
    """A test of each run, at the watch's rate of false alarms."""
    detector = KSDrift(reference, p_val=A_RUN / ChartDesign().false_alarm_every)
    return (bool(detector.predict(run)["data"]["is_drift"]) for run in runs)


def by_the_run(detect: Callable[..., Iterator[bool]], pool: Inputs | np.ndarray, known: Integers, draw: Draw) -> str:
    delays, early = [], 0
    for each in range(STREAMS):
        rng = np.random.default_rng(each)
        reference, days = pool[rng.choice(known, REFERENCE)], range(HEALTHY_RUNS + CHANGED_RUNS)
        found = detect(reference, (pool[rng.choice(known, A_RUN) if day < HEALTHY_RUNS else draw(rng)] for day in days))
        early += any([next(found) for _ in range(HEALTHY_RUNS)])  # noqa: C419
        delays.append(next((A_RUN * (day + 1) for day, is_changed in enumerate(found) if is_changed), np.inf))
    return f"{np.median(delays):,.0f} ({np.isfinite(delays).sum()}; {early} early)"


def by_the_row(detector: MMDDriftOnline, pool: np.ndarray, draw: Draw) -> str:
    """It remembers one window, so healthy rows before the change would make no difference."""
    delays = []
    for each in range(STREAMS):
        rng = np.random.default_rng(each)
        detector.reset_state()
        rows = (row for _ in range(CHANGED_RUNS) for row in pool[draw(rng)])
        delays.append(next((n for n, row in enumerate(rows, 1) if detector.predict(row)["data"]["is_drift"]), np.inf))
    return f"{np.median(delays):,.0f}"


def main() -> None:
    inputs, _, kinds = unseen_kinds.watched_inputs(with_encoder=True)
    known, matrix = kinds["known"], as_matrix(inputs)
    scaled = ((matrix - matrix[known].mean(axis=0)) / matrix[known].std(axis=0)).astype(np.float32)
    torch.manual_seed(0)
    started, every = time.process_time(), ONLINE_ROWS_PER_FALSE_ALARM
    reference = scaled[np.random.default_rng(0).choice(known, REFERENCE, replace=False)]
    online = MMDDriftOnline(reference, every, ONLINE_WINDOW, backend="pytorch", n_bootstraps=10 * every, verbose=False)
    print(f"MMDDriftOnline took {time.process_time() - started:.0f} s to set its thresholds.")
    print("| Change | The watch | KSDrift | MMDDriftOnline |")
    for title, (kind, share) in CASES.items():
        draw = mixed(known, kinds[kind], share)
        cells = by_the_run(states, inputs, known, draw), by_the_run(kolmogorov_smirnov, matrix, known, draw)
        print(f"| {title} | {' | '.join(cells)} | {by_the_row(online, scaled, draw)} |", flush=True)


if __name__ == "__main__":
    main()
