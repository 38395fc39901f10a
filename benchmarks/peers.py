"""calmonitor beside river's drift detectors, MAPIE, NannyML and insurance-monitoring's CalibrationCUSUM.

pip install river mapie nannyml insurance-monitoring
python -m benchmarks.peers [river] [monitors] [insurance]
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.false_alarm_oracles import llo_steps, simulate_rate, tilted_rate
from benchmarks.streams import (
    Rows,
    calibrated_rows,
    draw_outcomes,
    first_signal,
    flier_rows,
    median_delay,
    real_rows,
    share,
    true_log_odds,
)
from calmonitor.stats.charts.cusum import CalibrationCusum
from calmonitor.stats.charts.design import STANDARD_CHARTS, ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.log_odds import Floats, Integers, log_loss_terms
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.interface import Fit

SHUFFLES = 600
REFERENCE_ROWS = 2500
HEALTHY_STEPS = 3500
CHUNK = 250
# What the default design promises for the healthy steps. Every detector is tuned to attain it.
FALSE_ALARMS = 1 - (1 - 1 / ChartDesign().false_alarm_every) ** HEALTHY_STEPS


@dataclass(frozen=True)
class Stream:
    fit: Fit
    scores: Floats
    outcomes: Integers
    reference: Rows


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
    reference, (scores, outcomes) = flier_rows(REFERENCE_ROWS, rng)
    fit = fit_recalibration(*reference, family="auto")
    return Stream(
        fit, fit.apply_scores(scores[:steps]), outcomes[:steps], (fit.apply_scores(reference[0]), reference[1])
    )


def made_harder(rng: np.random.Generator, stream: Stream) -> Stream:
    """In place of the fliers, images from the model's least confident quarter, with outcomes true to its forecasts."""
    truth, count = true_log_odds("known"), len(stream.scores) - HEALTHY_STEPS
    hard = np.argsort(np.abs(truth))[: len(truth) // 4]
    rows = np.where(rng.random(count) < 0.5, rng.choice(hard, count), rng.integers(len(truth), size=count))
    scores = np.append(stream.scores[:HEALTHY_STEPS], stream.fit.apply_scores(real_rows("known")[0][rows]))
    outcomes = np.append(stream.outcomes[:HEALTHY_STEPS], draw_outcomes(rng, truth[rows]))
    return Stream(stream.fit, scores, outcomes, stream.reference)


def beside_river() -> None:
    rng = np.random.default_rng(0)
    for_tuning = [with_fliers(rng, HEALTHY_STEPS) for _ in range(SHUFFLES)]
    fliers = [with_fliers(rng) for _ in range(SHUFFLES)]
    harder = [made_harder(rng, stream) for stream in fliers[: SHUFFLES // 2]]
    contenders = detectors()
    untuned = [(contenders[0], float(ChartDesign().false_alarm_every))]
    print("| Detector | Setting | False alarms | Median delay | 90% | Alarms on the harmless shift |")
    for detector, setting in untuned + [(detector, detector.tuned(for_tuning)) for detector in contenders]:
        report(f"{detector.name} | {detector.setting} {setting:.3g}", partial(detector.run, setting), fliers, harder)


def report(name: str, run: Callable[[Stream], float], fliers: list[Stream], *others: list[Stream]) -> None:
    """False alarms and delays on `fliers`, then the share of each other set of streams that alarms after its change."""
    signals, *more = (np.array([run(stream) for stream in streams]) for streams in (fliers, *others))
    p90 = np.quantile(signals[signals > HEALTHY_STEPS] - HEALTHY_STEPS, 0.9, method="inverted_cdf")
    delays = f"{median_delay(list(signals), HEALTHY_STEPS):.0f} | {p90:.0f}"
    alarms = " | ".join(share(np.isfinite(each[each > HEALTHY_STEPS])) for each in more)
    print(f"| {name} | {share(signals <= HEALTHY_STEPS)} | {delays} | {alarms} |", flush=True)


def with_doubled_odds(rng: np.random.Generator, stream: Stream) -> Stream:
    """In place of the fliers, known images whose odds of being a vehicle have doubled."""
    rows = rng.integers(len(true_log_odds("known")), size=len(stream.scores) - HEALTHY_STEPS)
    scores = stream.fit.apply_scores(real_rows("known")[0][rows])
    outcomes = draw_outcomes(rng, true_log_odds("known")[rows] + np.log(2))
    healthy = stream.scores[:HEALTHY_STEPS], stream.outcomes[:HEALTHY_STEPS]
    return Stream(stream.fit, np.append(healthy[0], scores), np.append(healthy[1], outcomes), stream.reference)


def mapie_martingale(stream: Stream) -> float:
    from mapie.exchangeability_testing import OnlineMartingaleTest

    test = OnlineMartingaleTest(test_level=FALSE_ALARMS, warn=False, random_state=0)
    # The log loss ranks rows as MAPIE's own conformity score does. The reference gives its history.
    losses = np.append(log_loss_terms(*stream.reference), log_loss_terms(stream.scores, stream.outcomes))
    for row in range(REFERENCE_ROWS, len(losses)):
        if test.update_simple_jumper_martingale(test.compute_p_value(losses[row], losses[:row])) > 1 / FALSE_ALARMS:
            return row - REFERENCE_ROWS + 1
    return np.inf


def mapie_risk(stream: Stream) -> float:
    from mapie.exchangeability_testing import RiskMonitoring

    monitor = RiskMonitoring("accuracy", test_level=FALSE_ALARMS, tolerance=0, warn=False)
    monitor.compute_threshold(stream.reference[1], (stream.reference[0] > 0).astype(int))
    monitor.update(stream.outcomes, (stream.scores > 0).astype(int))
    above = np.flatnonzero(monitor.online_risk_lower_bound_sequence_history > monitor.threshold)
    return above[0] + 1 if len(above) else np.inf


def nannyml_alert(kind: str, stream: Stream) -> float:
    """The end of the first chunk whose AUC raises an alert, at the default thresholds."""
    os.environ["NML_DISABLE_USAGE_LOGGING"] = "1"
    import nannyml

    def frame(scores: Floats, outcomes: Integers) -> pd.DataFrame:
        return pd.DataFrame({"p": expit(scores), "called": (scores > 0).astype(int), "y": outcomes})

    columns = {"y_pred_proba": "p", "y_pred": "called", "y_true": "y", "problem_type": "classification_binary"}
    monitor = getattr(nannyml, kind)(**columns, metrics=["roc_auc"], chunk_size=CHUNK).fit(frame(*stream.reference))
    results = (monitor.estimate if kind == "CBPE" else monitor.calculate)(frame(stream.scores, stream.outcomes))
    alerts = np.flatnonzero(results.filter(period="analysis").to_df()["roc_auc", "alert"])
    return CHUNK * (alerts[0] + 1) if len(alerts) else np.inf


def beside_monitors() -> None:
    """Each at its own settings for this false-alarm rate, or else at its defaults: none is tuned."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    fliers = [with_fliers(rng) for _ in range(SHUFFLES // 10)]
    others = [
        [change(rng, stream) for stream in fliers[: SHUFFLES // 20]] for change in (made_harder, with_doubled_odds)
    ]
    print("| Monitor | False alarms | Median delay | 90% | Alarms on the harmless shift | On doubled odds |")
    for name, run in (
        ("calmonitor", partial(ours(), ChartDesign().false_alarm_every)),
        ("MAPIE, jumper martingale", mapie_martingale),
        ("MAPIE, risk monitoring of accuracy", mapie_risk),
        ("NannyML, realised AUC", partial(nannyml_alert, "PerformanceCalculator")),
        ("NannyML, estimated AUC (CBPE)", partial(nannyml_alert, "CBPE")),
    ):
        report(name, run, fliers, *others)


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
    parts = {"river": beside_river, "monitors": beside_monitors, "insurance": beside_insurance_monitoring}
    for part in sys.argv[1:] or parts:
        parts[part]()
