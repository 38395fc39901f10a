"""What charts on segments gain and cost, and two real tables: seven surgeons, and World Cup matches with three results.

python -m benchmarks.segments [cameras] [healthy] [surgeons] [world_cup]
"""

import sys

import numpy as np

from benchmarks.allowance import promised
from benchmarks.streams import draw_outcomes, draw_reference, first_signal, median_delay, share, table, true_log_odds
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet, ChartTrace
from calmonitor.stats.log_odds import from_probabilities
from calmonitor.stats.recalibration.families import fit_recalibration

CHANGE = 3500


def camera_delays(source: str, delta: float, gamma: float, faulty: int, rows: int, streams: int) -> tuple[float, float]:
    """Median delays without and with segments, when `faulty` of 10 cameras go wrong. The reference has 2,500 rows."""
    without, with_segments = [], []
    for seed in range(streams):
        rng = np.random.default_rng(seed)
        fit, scores = draw_reference(rng, true_log_odds(source), 2500), rng.choice(true_log_odds(source), rows)
        cameras = rng.integers(10, size=rows)
        wrong = (cameras < faulty) & (np.arange(rows) >= CHANGE)
        stream = fit.apply_scores(scores), draw_outcomes(rng, np.where(wrong, np.log(delta) + gamma * scores, scores))
        without.append(first_signal(ChartSet(ChartDesign(), fit), *stream))
        segmented = ChartSet(ChartDesign(max_segments=10), fit)
        with_segments.append(first_signal(segmented, *stream, cameras.astype(str).tolist()))
    return median_delay(without, CHANGE), median_delay(with_segments, CHANGE)


def cameras() -> None:
    print("| Predictions | Cameras wrong | δ, γ | Whole stream only | With segments | Ratio |")
    for source, delta, gamma, faulty in (
        ("cifar", 1, 0.5, 1),
        ("cifar", 1, 0.25, 1),
        ("cifar", 4, 1, 1),
        ("uniform", 2, 1, 1),
        ("cifar", 1, 0.5, 10),
    ):
        whole, segmented = camera_delays(source, delta, gamma, faulty, 150_000, 80)
        print(f"| {source} | {faulty} | {delta}, {gamma} | {whole:,.0f} | {segmented:,.0f} | {segmented / whole:.2f} |")


def healthy() -> None:
    print(f"| 10 cameras, nothing changes | Reference | Any alarm by 20,000 (promised: {promised(20_000):.3f}) |")
    pool = true_log_odds("uniform")
    for name, size, banded, offset in (
        ("alike", 500, False, 0.0),
        ("each sees its own tenth of the probabilities", 500, True, 0.0),
        ("odds off by a factor 1.1, half up and half down", 2500, False, np.log(1.1)),
        ("odds off by a factor 1.5", 2500, False, np.log(1.5)),
    ):
        alarms = []
        for seed in range(150):
            rng = np.random.default_rng(seed)
            fit, picks = draw_reference(rng, pool, size), rng.integers(len(pool), size=20_000)
            numbers = picks * 10 // len(pool) if banded else picks % 10
            outcomes = draw_outcomes(rng, pool[picks] + offset * (-1) ** numbers)
            charts = ChartSet(ChartDesign(max_segments=10), fit)
            alarms.append(first_signal(charts, fit.apply_scores(pool[picks]), outcomes, numbers.astype(str).tolist()))
        print(f"| {name} | {size:,} | {share(np.isfinite(alarms))} |")


def surgeon_traces(every: float, limits: str) -> list[ChartTrace]:
    """Death within 30 days against the Parsonnet score: fitted on the first two years, charted on the rest."""
    operations = table("cardiacsurgery.csv").sort_values("date", kind="stable")
    died = ((operations.status == 1) & (operations.time <= 30)).to_numpy(np.int64)
    risk, early = operations.Parsonnet.to_numpy(float), (operations.date < 730).to_numpy()
    fit = fit_recalibration(risk[early], died[early])
    charts = ChartSet(ChartDesign(every, limits=limits, max_segments=7), fit)
    surgeons = operations.surgeon[~early].astype(str).tolist()
    return charts.update(fit.apply_scores(risk[~early]), died[~early], segments=surgeons)


def world_cup_traces(sharpen: float = 1) -> list[ChartTrace]:
    """The forecasts in date order, with their probabilities raised to the power `sharpen`."""
    matches = table("world_cup_matches_men.csv").sort_values("date", kind="stable")
    results = ("prob1", "probtie", "prob2")
    scores, _ = from_probabilities(matches[list(results)].to_numpy() ** sharpen)
    outcomes = matches[[f"{result}_outcome" for result in results]].to_numpy().argmax(axis=1)
    return ChartSet(ChartDesign(classes=("first", "tie", "second")), None).update(scores, outcomes)


def _verdict(traces: list[ChartTrace]) -> str:
    signals = sorted((trace.rows[trace.signal][0] + 1, trace.name) for trace in traces if trace.signal.any())
    ratio, name = max((np.max((trace.statistic / trace.limit)[30:]), trace.name) for trace in traces)
    return ", ".join(f"{name} at {row:,}" for row, name in signals) or f"none; {name} reaches {ratio:.2f} of its limit"


def surgeons() -> None:
    print("| false_alarm_every | Limits | Signals |")
    for every in (100_000, 10_000):
        for limits in ("plain", "allow_for_error"):
            print(f"| {every:,} | {limits} | {_verdict(surgeon_traces(every, limits))} |")


def world_cup() -> None:
    print(f"As published: {_verdict(world_cup_traces())}\nProbabilities cubed: {_verdict(world_cup_traces(3))}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cameras, healthy, surgeons, world_cup)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
