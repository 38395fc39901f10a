"""How far off the change point is, how often its range holds the truth, and how often the recommendation is right.

python -m benchmarks.diagnosis [streams for each drift]
"""

import sys
import time
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.drifts import BEFORE, DRIFTS, LATER, diagnose_first_signal
from benchmarks.streams import calibrated_rows, draw_outcomes, true_log_odds
from calmonitor.reports.data import ChartSeries, ReportData
from calmonitor.reports.picture import draw_charts
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.diagnosis.chart_rows import facts_of_chart_rows
from calmonitor.stats.diagnosis.decide import decide
from calmonitor.stats.diagnosis.diagnosis import Diagnosis


def figures(right_decision: str, diagnoses: Sequence[Diagnosis]) -> list[str]:
    errors = [abs(each.change_index - BEFORE) for each in diagnoses]
    earliest, latest = np.array([each.change_range for each in diagnoses]).T
    right = np.array([each.recommendation == right_decision for each in diagnoses])
    firm = np.array([each.firm for each in diagnoses])
    shares = [(earliest <= BEFORE) & (latest >= BEFORE), right, firm, firm & ~right]
    medians = [np.median(errors), np.median(latest - earliest + 1)]
    return [f"{median:.0f}" for median in medians] + [f"{100 * share.mean():.0f}" for share in shares]


def report_accuracy(streams: int) -> None:
    print(f"\nAt the signal → with {LATER:,} rows more\n")
    print("| Drift | Calls for | Streams | Delay | Error | Range | Covered % | Right % | Firm % | Firm and wrong % |")
    print("|---" * 10 + "|")
    for seed, (name, (right_decision, draw)) in enumerate(DRIFTS.items()):
        rng = np.random.default_rng(seed)
        pairs = [pair for _ in range(streams) if (pair := diagnose_first_signal(draw(rng)))]
        at_signal, later = (figures(right_decision, diagnoses) for diagnoses in zip(*pairs, strict=True))
        delay = np.median([first.signal_index + 1 - BEFORE for first, _ in pairs])
        cells = [f"{first} → {second}" for first, second in zip(at_signal, later, strict=True)]
        print(f"| {name} | {right_decision} | {len(pairs)} | {delay:.0f} | {' | '.join(cells)} |", flush=True)


def best_seconds(work: Callable[[], object]) -> float:
    def once() -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    return min(once() for _ in range(3))


def report_speed() -> None:
    rng = np.random.default_rng(0)
    scores, outcomes = calibrated_rows(rng, true_log_odds("uniform"), 100_000)
    outcomes[50_000:] = draw_outcomes(rng, scores[50_000:] / 2)
    extras = {f"{size} values": rng.integers(size, size=len(scores)).astype(str).tolist() for size in (10, 5000)}
    charts = ChartSet(ChartDesign(), None)
    traces = charts.update(scores, outcomes)
    signal, chart = min((trace.signal.argmax(), trace.chart) for trace in traces if trace.signal.any())
    weights = charts.weights(chart, scores, outcomes)
    steps = np.arange(1_000_000)
    series = [ChartSeries(t.name, "", steps, np.tile(t.statistic, 10), np.tile(t.limit, 10)) for t in traces]
    report = ReportData("speed", "in_control", "", charts=series)
    works = {
        "Charting 100,000 rows": lambda: ChartSet(ChartDesign(), None).update(scores, outcomes),
        "Diagnosing them": lambda: decide(
            facts_of_chart_rows(scores, outcomes, weights=weights, signal_index=signal, extras=extras)
        ),
        "Drawing the charts at a million steps": lambda: draw_charts(report),
    }
    seconds = [best_seconds(work) for work in works.values()]
    for name, taken in zip(works, seconds, strict=True):
        print(f"{name}: {taken:.2f} s of CPU, {taken / seconds[0]:.1f} × the charting")


if __name__ == "__main__":
    report_speed()
    report_accuracy(int(sys.argv[1]) if len(sys.argv) > 1 else 50)
