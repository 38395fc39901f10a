"""calmonitor beside river's drift detectors and insurance-monitoring's CalibrationCUSUM.

pip install river insurance-monitoring
python -m benchmarks.peers [river] [insurance]
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.false_alarm_oracles import llo_steps, simulate_rate, tilted_rate
from benchmarks.streams import (
    calibrated_rows,
    draw_outcomes,
    first_signal,
    flier_scenario,
    median_delay,
    real_rows,
    share,
    true_log_odds,
)
from calmonitor.stats.charts.cusum import CalibrationCusum
from calmonitor.stats.charts.design import STANDARD_CHARTS, ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.log_odds import Floats, Integers, log_loss_terms
from calmonitor.stats.recalibration.families import Recalibration

SHUFFLES = 600
REFERENCE_ROWS = 2500
HEALTHY_STEPS = 3500
# What the default design promises for the healthy steps. Every detector is tuned to attain it.
FALSE_ALARMS = 1 - (1 - 1 / ChartDesign().false_alarm_every) ** HEALTHY_STEPS


@dataclass(frozen=True)
class Stream:
    fit: Recalibration
    scores: Floats
    outcomes: Integers


@dataclass(frozen=True)
class Detector:
    """`run(setting, stream)` gives the step of the first alarm. Settings lie between `eager` and `deaf`."""

    name: str
    setting: str
    eager: float
    deaf: float
    run: Callable[[float, Stream], float]

    def tuned(self, healthy: list[Stream]) -> float:
        """The most eager setting whose false alarms are within FALSE_ALARMS, by bisection."""
        eager, deaf, undecided, certain = self.eager, self.deaf, healthy, 0
        for _ in range(10):
            middle = float(np.sqrt(eager * deaf))
            alarms = [np.isfinite(self.run(middle, stream)) for stream in undecided]
            too_many = certain + sum(alarms) > FALSE_ALARMS * len(healthy)
            # A stream that is quiet here stays so at deafer settings, and one that alarms does so at more eager ones.
            undecided = [stream for stream, alarm in zip(undecided, alarms, strict=True) if alarm == too_many]
            eager, deaf, certain = (middle, deaf, certain) if too_many else (eager, middle, certain + sum(alarms))
        return deaf


def ours(**options: Any) -> Callable[[float, Stream], float]:
    return lambda every, s: first_signal(ChartSet(ChartDesign(every, **options), s.fit), s.scores, s.outcomes)


def theirs(make: Callable[[float], Any], *, on_errors: bool = False) -> Callable[[float, Stream], float]:
    def run(setting: float, stream: Stream) -> float:
        detector, scores, outcomes = make(setting), stream.scores, stream.outcomes
        values = (scores > 0) != outcomes if on_errors else log_loss_terms(scores, outcomes)
        for step, value in enumerate(values.tolist(), 1):
            detector.update(value)
            if detector.drift_detected:
                return step
        return np.inf

    return run


def detectors() -> list[Detector]:
    from river import drift

    def page_hinkley(delta: float) -> Detector:
        run = theirs(lambda threshold: drift.PageHinkley(delta=delta, threshold=threshold, mode="up"))
        return Detector(f"Page-Hinkley on log loss, upward, delta {delta}", "threshold", 4, 100, run)

    ddm = theirs(lambda level: drift.binary.DDM(warm_start=500, drift_threshold=level), on_errors=True)
    return [
        Detector("calmonitor, default charts", "false_alarm_every", 1e4, 1e6, ours()),
        Detector(
            "calmonitor, scale_down alone", "false_alarm_every", 1e4, 1e6, ours(charts=(STANDARD_CHARTS["scale_down"],))
        ),
        Detector("ADWIN on log loss", "delta", 0.9, 1e-4, theirs(lambda delta: drift.ADWIN(delta=delta))),
        *map(page_hinkley, (0.05, 0.15, 0.3)),
        Detector("DDM on errors, warm start 500", "drift_threshold", 2, 10, ddm),
    ]


def with_fliers(rng: np.random.Generator, steps: int | None = None) -> Stream:
    fit, (scores, outcomes), _ = flier_scenario(rng, REFERENCE_ROWS)
    return Stream(fit, scores[:steps], outcomes[:steps])


def made_harder(rng: np.random.Generator, stream: Stream) -> Stream:
    """In place of the fliers, images from the model's least confident quarter, with outcomes true to its forecasts."""
    truth, count = true_log_odds("known"), len(stream.scores) - HEALTHY_STEPS
    hard = np.argsort(np.abs(truth))[: len(truth) // 4]
    rows = np.where(rng.random(count) < 0.5, rng.choice(hard, count), rng.integers(len(truth), size=count))
    scores = np.append(stream.scores[:HEALTHY_STEPS], stream.fit.apply_scores(real_rows("known")[0][rows]))
    return Stream(stream.fit, scores, np.append(stream.outcomes[:HEALTHY_STEPS], draw_outcomes(rng, truth[rows])))


def beside_river() -> None:
    rng = np.random.default_rng(0)
    for_tuning = [with_fliers(rng, HEALTHY_STEPS) for _ in range(SHUFFLES)]
    fliers = [with_fliers(rng) for _ in range(SHUFFLES)]
    harder = [made_harder(rng, stream) for stream in fliers[: SHUFFLES // 2]]
    contenders = detectors()
    untuned = [(contenders[0], float(ChartDesign().false_alarm_every))]
    print("| Detector | Setting | False alarms | Median delay | 90% | Alarms on the harmless shift |")
    for detector, setting in untuned + [(detector, detector.tuned(for_tuning)) for detector in contenders]:
        signals = np.array([detector.run(setting, stream) for stream in fliers])
        harmless = np.array([detector.run(setting, stream) for stream in harder])
        p90 = np.quantile(signals[signals > HEALTHY_STEPS] - HEALTHY_STEPS, 0.9, method="inverted_cdf")
        print(
            f"| {detector.name} | {detector.setting} {setting:.3g} | {share(signals <= HEALTHY_STEPS)} | "
            f"{median_delay(list(signals), HEALTHY_STEPS):.0f} | {p90:.0f} | "
            f"{share(np.isfinite(harmless[harmless > HEALTHY_STEPS]))} |",
            flush=True,
        )


def compare_cusums(size: int, time_points: int, delta: float, gamma: float, alpha: float, draws: int) -> None:
    from insurance_monitoring.cusum import CalibrationCUSUM

    scores, outcomes = calibrated_rows(np.random.default_rng(0), true_log_odds("uniform"), size * time_points)
    p, sizes = expit(scores), np.full(time_points, size)
    points = list(zip(p.reshape(-1, size), outcomes.reshape(-1, size), strict=True))

    def insurance() -> Floats:
        chart = CalibrationCUSUM(delta_a=delta, gamma_a=gamma, cfar=alpha, n_mc=draws, random_state=0)
        # Nudged up, so that our rounding doesn't turn a tie into a false alarm of theirs.
        return np.array([chart.update(*point).control_limit for point in points]) + 1e-9

    def at_once(**options: Any) -> Floats:
        return CalibrationCusum(delta=delta, gamma=gamma, alpha=alpha, **options).update(p, outcomes, sizes=sizes).limit

    def point_by_point() -> Floats:
        chart = CalibrationCusum(delta=delta, gamma=gamma, alpha=alpha)
        return np.concatenate([chart.update(*point, sizes=[size]).limit for point in points])

    ways = {
        f"insurance-monitoring, {draws:,} draws": insurance,
        "calmonitor, a call per time point": point_by_point,
        "calmonitor, one call": at_once,
    }
    if alpha * draws >= 1:
        ways[f"calmonitor, monte_carlo, {draws:,} draws"] = lambda: at_once(limits="monte_carlo", draws=draws)
    at_once()  # Loads the kernels.
    oracle = simulate_rate if alpha > 1e-3 else tilted_rate
    for name, way in ways.items():
        start = time.process_time()
        limits = way()
        taken = time.process_time() - start
        rate, error = oracle(*llo_steps(scores, delta, gamma), sizes, limits, 20_000 if size == 1 else 3000, 0)
        print(
            f"| {time_points:,} × {size:,} | {delta:g}, {gamma:g} | {alpha:g} | {name} | "
            f"{1e6 * taken / time_points:,.1f} | {rate / alpha:.2f} ± {error / alpha:.2f} |",
            flush=True,
        )


def beside_insurance_monitoring() -> None:
    warnings.filterwarnings("ignore", message=".*predictions are outside")
    print("| Time points × size | δ, γ | α | Chart | µs a time point | Attained rate ÷ α |")
    compare_cusums(1, 2000, 1, 0.5, 5e-3, 5000)
    compare_cusums(1, 2000, 1, 0.5, 1e-5, 5000)
    compare_cusums(1, 2000, 1, 0.5, 1e-5, 100_000)
    # Against a larger alternative, a thousand calibrated predictions always weigh below 0 and no chart can alarm.
    compare_cusums(1000, 100, 1.1, 1, 5e-3, 5000)


if __name__ == "__main__":
    parts = {"river": beside_river, "insurance": beside_insurance_monitoring}
    for part in sys.argv[1:] or parts:
        parts[part]()
