"""Would another set of charts detect sooner than the four standard ones, at equal false alarms for the whole monitor?

python -m benchmarks.chart_sets

Every chart has plain limits. A set signals when its largest S − h passes a threshold; a mixture, when the sum of
exp(S − h) does. Each threshold is set by simulation so that healthy streams alarm as often as the default promises.
"""

import numba
import numpy as np

from benchmarks.attained_rate import limits_for
from benchmarks.false_alarm_oracles import llo_steps
from benchmarks.streams import flier_scenario, median_delay, true_log_odds
from calmonitor.stats.charts.design import STANDARD_CHARTS, ChartDesign, ChartSpec
from calmonitor.stats.log_odds import Floats

ALPHA = 1 / ChartDesign().false_alarm_every
CORNERS = [ChartSpec("corner", delta, gamma) for gamma in (0.5, 2) for delta in (2, 0.5)]
CHARTS = [*STANDARD_CHARTS.values(), *CORNERS]
# Which of CHARTS a set has, and whether they are mixed.
SETS = {
    "Four standard": (range(4), False),
    "Four combined": (range(4, 8), False),
    "Six": (range(6), False),
    "Eight": (range(8), False),
    "Mixture of four": (range(4), True),
    "Mixture of eight": (range(8), True),
}
MEMBERS = np.array([np.isin(range(len(CHARTS)), charts) for charts, _ in SETS.values()])
MIXED = np.array([mixed for _, mixed in SETS.values()])
SHIFTS = ((2, 1), (0.5, 1), (1, 0.5), (1, 2), (1.5, 1), (1, 0.7), (2, 0.5), (0.5, 2))
ROWS, CHANGE = 7500, 1000


def prepare(scores: Floats) -> tuple[Floats, Floats]:
    """Weights of shape (n, 2, charts) and limits of shape (n, charts)."""
    weights = [llo_steps(scores, chart.delta, chart.gamma)[0] for chart in CHARTS]
    limits = [limits_for(chart, ALPHA / 4, scores, np.ones(len(scores), int)) for chart in CHARTS]
    return np.stack(weights, axis=-1), np.stack(limits, axis=-1)


@numba.njit(cache=True)
def run(
    weights: Floats, limits: Floats, chances: Floats, thresholds: Floats, paths: int, seed: int
) -> tuple[Floats, Floats]:
    """For each path and set: the highest level reached, and the first step at which it passed the set's threshold."""
    np.random.seed(seed)  # noqa: NPY002 (Numba's own generator)
    highest, first = np.zeros((paths, len(MIXED))), np.full((paths, len(MIXED)), np.inf)
    for path in range(paths):
        statistics = np.zeros(limits.shape[1])
        for t in range(len(limits)):
            outcome, nearest = int(np.random.random() < chances[t]), -np.inf  # noqa: NPY002
            for chart in range(len(statistics)):
                statistics[chart] = max(0.0, statistics[chart] + weights[t, outcome, chart])
                nearest = max(nearest, statistics[chart] - limits[t, chart])
            if nearest < -2 or t < 500:  # Far from any threshold; or so early that all charts are near their limits.
                continue
            levels = np.exp(statistics - limits[t])
            for rule in range(len(MIXED)):
                level = levels[MEMBERS[rule]].sum() if MIXED[rule] else levels[MEMBERS[rule]].max()
                highest[path, rule] = max(highest[path, rule], level)
                if level > thresholds[rule]:
                    first[path, rule] = min(first[path, rule], t + 1)
            if first[path].max() < np.inf:
                break
    return highest, first


def calibrate(rng: np.random.Generator, pool: Floats) -> Floats:
    highest = []
    for seed in range(5):
        scores = rng.choice(pool, ROWS)
        highest.append(
            run(*prepare(scores), llo_steps(scores, 1, 1)[1][:, 1], np.full(len(SETS), np.inf), 6000, seed)[0]
        )
    return np.quantile(np.concatenate(highest), (1 - ALPHA) ** (ROWS - 500), axis=0)


def report(name: str, first: Floats, change: int) -> None:
    delays = [median_delay(signals, change) for signals in first.T]
    print(f"| {name} | {delays[0]:.0f} | " + " | ".join(f"{delay / delays[0]:.2f}" for delay in delays[1:]) + " |")


def main() -> None:
    print("| Change: median delay, then the others' ÷ that | " + " | ".join(SETS) + " |")
    rng = np.random.default_rng(0)
    for source in ("uniform", "nba", "known"):
        thresholds = calibrate(rng, true_log_odds(source))
        streams = [(scores, prepare(scores)) for scores in rng.choice(true_log_odds(source), (20, ROWS))]
        for delta, gamma in SHIFTS:
            first = []
            for seed, (scores, prepared) in enumerate(streams):
                truth = np.where(np.arange(ROWS) < CHANGE, scores, np.log(delta) + gamma * scores)
                first.append(run(*prepared, llo_steps(truth, 1, 1)[1][:, 1], thresholds, 200, seed)[1])
            report(f"{source}, δ = {delta}, γ = {gamma}", np.concatenate(first), CHANGE)
    first = []
    for _ in range(400):  # With the thresholds of the known classes, and real outcomes as certainties.
        _, (scores, outcomes), change = flier_scenario(rng, 2500)
        first.append(run(*prepare(scores[:4500]), outcomes.astype(float), thresholds, 1, 0)[1])
    report("Fliers", np.concatenate(first), change)


if __name__ == "__main__":
    main()
