"""The paper's simulation study, averaged over vectors of predictions, and two questions that it leaves open.

python -m benchmarks.simulation_study [--vectors 30] [--runs 2000] [--limits monte_carlo]

Predictions are uniform and α is 0.005 per time point. The limits are the product's; run lengths are simulated here.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from calmonitor.stats.charts.design import STANDARD_CHARTS, ChartDesign, ChartSpec, LimitMethod
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.log_odds import Floats, Integers

ALPHA = 0.005
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
SIZES: dict[str, Callable[[np.random.Generator, int], Integers]] = {
    "1": lambda rng, count: np.full(count, 1),
    "3": lambda rng, count: np.full(count, 3),
    "1 + Poisson(1)": lambda rng, count: 1 + rng.poisson(1, count),
    "1 + Poisson(3)": lambda rng, count: 1 + rng.poisson(3, count),
}
# Franck, Driscoll, Szajnfarber and Woodall's ARL, SDRL and quantiles, by chart and in the order of SIZES.
PAPER_IN_CONTROL = {
    "shift_up": (
        (233.58, 209.55, 41, 84, 169, 319, 507),
        (212.12, 203.03, 29, 67, 152, 295, 469),
        (208.97, 202.02, 29, 64, 149, 286, 475),
        (209.77, 199.99, 30, 65, 150, 296, 471),
    ),
    "scale_up": (
        (225.27, 212.32, 40, 73, 163, 302, 497),
        (207.49, 199.28, 26, 64, 149, 286, 470.2),
        (208.35, 196.38, 29, 69, 145, 288, 464),
        (205.38, 195.21, 29, 68, 146, 280, 459),
    ),
}
PAPER_OUT_OF_CONTROL = {
    "shift_up": (
        (36.77, 29.21, 8, 15, 29, 50, 76.1),
        (19.51, 12.66, 8, 10, 15, 25, 36),
        (30.59, 14.69, 21, 21, 24, 35, 49),
        (23.23, 7.88, 19, 19, 19, 24, 33),
    ),
    "scale_up": (
        (43.11, 21.74, 26, 26, 35, 51, 72),
        (18.01, 9.18, 10, 11, 15, 22, 31),
        (22.33, 12.85, 10, 13, 19, 28, 39),
        (14.41, 7.06, 7, 9, 13, 18, 24),
    ),
    "shift_down": (
        (38.38, 27.44, 13, 19, 30, 51, 76),
        (18.73, 12.98, 5, 9, 15, 24, 36),
        (25.92, 16.44, 11, 14, 21, 33, 47),
        (17.78, 10.74, 9, 10, 14, 22, 32),
    ),
    "scale_down": (
        (28.15, 24.23, 8, 10, 21, 37, 57),
        (16.30, 12.56, 4, 7, 13, 22, 33),
        (19.97, 16.39, 5, 8, 15, 25, 42),
        (14.02, 10.24, 4, 7, 11, 19, 27),
    ),
}
CALIBRATED = (1.0, 1.0, "llo")
LONGEST_RUN = 4000  # An in-control run outlasts this once in 500 million.
_BLOCK = 50

Curve = tuple[float, float, str]  # δ, γ and family.


def curve_of(spec: ChartSpec) -> Curve:
    return spec.delta, spec.gamma, spec.family


def mapped(p: Floats, delta: float, gamma: float, family: str) -> Floats:
    """Written out here, so that the study checks the product's curves rather than shares them."""
    g = expit(np.log(delta) + gamma * logit(p)) if family == "llo" else np.exp(-((-np.log(p)) ** gamma) / delta)
    return np.clip(g, 1e-300, 1 - 1e-16)


@dataclass
class Study:
    vectors: int = 30
    runs: int = 2000
    limits: LimitMethod = "plain"
    seed: int = 0

    def run_lengths(self, chart: ChartSpec, truth: Curve, sizes: str = "1") -> Floats:
        """Time points to the first signal, shape (vectors, runs). Infinite beyond LONGEST_RUN."""
        generators = np.random.default_rng(self.seed).spawn(self.vectors)
        return np.array([self._of_one_vector(rng, chart, truth, sizes) for rng in generators])

    def _of_one_vector(self, rng: np.random.Generator, chart: ChartSpec, truth: Curve, sizes: str) -> Floats:
        design = ChartDesign(1 / ALPHA, (chart,), self.limits, seed=int(rng.integers(2**31)))
        charts = ChartSet(design, None, per_time_point=True)
        (for_outcomes,) = rng.spawn(1)  # Apart, so that every chart and kind of limit sees the same predictions.
        lengths, running, statistics = np.full(self.runs, np.inf), np.arange(self.runs), np.zeros((self.runs, 1))
        for done in range(0, LONGEST_RUN, _BLOCK):
            counts = SIZES[sizes](rng, _BLOCK)
            p = rng.uniform(size=counts.sum())
            (trace,) = charts.update(logit(p), np.zeros(len(p), np.int64), sizes=counts)  # Limits ignore outcomes.
            g = mapped(p, *curve_of(chart))
            happened = for_outcomes.random((len(running), len(p))) < mapped(p, *truth)
            weights = np.where(happened, np.log(g / p), np.log((1 - g) / (1 - p)))
            sums = statistics + weights.cumsum(axis=1)[:, trace.rows]
            paths = sums - np.minimum(np.minimum.accumulate(sums, axis=1), 0)
            above = paths > trace.limit
            ended = above.any(axis=1)
            lengths[running[ended]] = done + 1 + above[ended].argmax(axis=1)
            running, statistics = running[~ended], paths[~ended, -1:]
            if not len(running):
                break
        return lengths

    def beside_paper(self, paper: dict[str, tuple], *, in_control: bool) -> None:
        _header("δ, γ", "Predictions a time point", "ARL", "SDRL", *(f"{100 * q:.0f}%" for q in QUANTILES))
        for name, rows in paper.items():
            chart = STANDARD_CHARTS[name]
            for sizes, theirs in zip(SIZES, rows, strict=True):
                lengths = self.run_lengths(chart, CALIBRATED if in_control else curve_of(chart), sizes)
                ours = [
                    f"{lengths.mean():.1f} ± {lengths.mean(axis=1).std(ddof=1):.1f}",
                    f"{lengths.std(axis=1).mean():.1f}",
                    *(f"{value:.0f}" for value in np.quantile(lengths, QUANTILES, axis=1).mean(axis=1)),
                ]
                cells = (f"{our} ({their:g})" for our, their in zip(ours, theirs, strict=True))
                _row(f"{chart.delta:g}, {chart.gamma:g}", sizes, *cells)

    def against_standard_charts(self, truths: list[Curve]) -> None:
        _header("True δ, γ", "Chart tuned to it", *(f"`{name}`" for name in STANDARD_CHARTS))
        for truth in truths:
            charts = [ChartSpec("tuned", *truth), *STANDARD_CHARTS.values()]
            _row(f"{truth[0]:g}, {truth[1]:g}", *(_median(self.run_lengths(chart, truth)) for chart in charts))


def _median(lengths: Floats) -> str:
    median = np.quantile(lengths, 0.5, method="inverted_cdf")
    return f"{median:,.0f}" if np.isfinite(median) else f"> {LONGEST_RUN:,}"


def _row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _header(*cells: str) -> None:
    _row(*cells)
    print("|---" * len(cells) + "|")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--vectors", type=int, default=Study.vectors, help="vectors of predictions per setting")
    parser.add_argument("--runs", type=int, default=Study.runs, help="runs per vector")
    parser.add_argument("--limits", choices=["plain", "monte_carlo"], default=Study.limits)
    parser.add_argument("--seed", type=int, default=Study.seed)
    study = Study(**vars(parser.parse_args(arguments)))
    print("Table 1, in control: ours (the paper's). ± is the standard deviation over vectors.\n")
    study.beside_paper(PAPER_IN_CONTROL, in_control=True)
    print("\nTable 2, out of control.\n")
    study.beside_paper(PAPER_OUT_OF_CONTROL, in_control=False)
    study.runs = max(1, study.runs // 10)  # Charts that look the wrong way run long.
    print("\nA wrongly chosen alternative: median run length.\n")
    wrong = ((1.25, 1), (1.5, 1), (2, 1), (4, 1), (1, 0.75), (1, 0.5), (1, 0.25), (1, 1.5), (2, 0.5))
    study.against_standard_charts([(*pair, "llo") for pair in wrong])
    print("\nMiscalibration of Prelec's form: median run length.\n")
    study.against_standard_charts([(*pair, "prelec") for pair in ((2, 1), (0.5, 1), (1, 0.5), (1, 2), (1, 0.75))])


if __name__ == "__main__":
    main()
