"""Charts of each segment's accuracy, of recall and of precision: false alarms on real models, and delays.

python -m benchmarks.error_rates [healthy] [cameras] [events] [--streams N]
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import calmonitor
from benchmarks.real_models import CHANGE, STREAM, model_names, model_rows, models_folder, print_row
from benchmarks.streams import Rows, draw_outcomes, first_signal, median_delay, share
from calmonitor.stats.accuracy import RATES, accuracy_by_segment
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.log_odds import Integers
from calmonitor.stats.recalibration.families import fit_recalibration

REFERENCE = 2500
DROPS = {"accuracy_drop": 0.05, "recall_drop": 0.1, "precision_drop": 0.1}
FAULTS = {
    "harder": "No more clear cases: only rows under 27%",
    "missed": "Half of the cancers score as healthy rows do",
    "false": "5% of the healthy rows score as cancers do",
    "scanner": "Scanner B takes over",
}


def signal(
    rows: Rows, cameras: Integers | None, drops: dict[str, float], threshold: float = 0.5, known: bool = True
) -> float:
    """The first signal after the reference, which is the first rows. If `known`, its rows name their cameras."""
    scores, outcomes = rows
    fit = fit_recalibration(scores[:REFERENCE], outcomes[:REFERENCE], family="auto")
    scores, names = fit.apply_scores(scores), None if cameras is None else cameras.astype(str).tolist()
    classes = tuple(map(str, range(scores.shape[1]))) if scores.ndim == 2 else None
    design = ChartDesign(classes=classes, max_segments=50 if names else 0).with_drops(drops.items(), threshold)
    reference = scores[:REFERENCE], outcomes[:REFERENCE], names[:REFERENCE] if names and known else ()
    charts = ChartSet(design, fit, segment_accuracy=accuracy_by_segment(*reference, threshold, 50, fit.design_effect))
    return first_signal(charts, scores[REFERENCE:], outcomes[REFERENCE:], names and names[REFERENCE:])


def healthy_stream(name: str, rng: np.random.Generator, *, known: bool) -> float:
    """Ten cameras. Two of them get more of the rows that the model is unsure of, and so are always less accurate."""
    scores, outcomes = model_rows(name)
    sureness = np.abs(scores) if scores.ndim == 1 else scores.max(axis=1)
    drawn = rng.integers(len(outcomes), size=REFERENCE + STREAM)
    is_hard = (sureness[drawn] < np.quantile(sureness, 0.2)) & (rng.random(len(drawn)) < 0.5)
    cameras = rng.integers(np.where(is_hard, 2, 10))
    drops = DROPS if scores.ndim == 1 else {"accuracy_drop": 0.05}
    threshold = 0.2 if scores.ndim == 1 and outcomes.mean() < 0.15 else 0.5
    return signal((scores[drawn], outcomes[drawn]), cameras, drops, threshold, known)


def healthy(streams: int) -> None:
    """In every other stream, the reference doesn't name the cameras."""
    alarms = {
        name: [
            healthy_stream(name, np.random.default_rng([number, s]), known=s % 2 == 0) < np.inf for s in range(streams)
        ]
        for number, name in enumerate(model_names())
    }
    worst = max(alarms, key=lambda name: sum(alarms[name]))
    print(
        f"{share(np.ravel(list(alarms.values())))} of {len(alarms)} × {streams} alarm; {worst} {share(alarms[worst])}"
    )


def blind_camera(rng: np.random.Generator, cameras: int, healthy_rows: int, blind_rows: int) -> tuple[Rows, Integers]:
    """A calibrated model that is right 90% of the time. Then camera 0 sees nothing, and its probabilities say so."""
    numbers = rng.integers(cameras, size=healthy_rows + blind_rows)
    scores = rng.normal(0, np.where((numbers == 0) & (np.arange(len(numbers)) >= healthy_rows), 0.1, 5.5))
    return (scores, draw_outcomes(rng, scores)), numbers


def cameras(streams: int) -> None:
    print_row("Cameras", "Whole stream only", "With segments")
    for count in 5, 20:
        cases = [blind_camera(np.random.default_rng(s), count, REFERENCE + CHANGE, 8000) for s in range(streams)]
        found = ([signal(rows, each if on else None, {"accuracy_drop": 0.05}) for rows, each in cases] for on in (0, 1))
        print_row(str(count), *(f"{median_delay(signals, CHANGE):,.0f}" for signals in found))


def mammograms(fault: str, rng: np.random.Generator, before: int, since: int) -> Rows:
    """Scanner A's rows drawn at random, with the log odds of a fit to them all. Then comes one of `FAULTS`."""
    table = pd.read_parquet(models_folder().parent / "shifts" / "mammograms.parquet")
    scores, outcomes = table.log_odds.to_numpy(float), table.label.to_numpy(np.int64)
    on_a = np.flatnonzero(table.scanner == "A")
    scores = fit_recalibration(scores[on_a], outcomes[on_a]).apply_scores(scores)
    pools = {"harder": on_a[scores[on_a] < -1], "scanner": np.flatnonzero(table.scanner == "B")}
    drawn = np.append(rng.choice(on_a, before), rng.choice(pools.get(fault, on_a), since))
    found, happened, is_since = scores[drawn], outcomes[drawn], np.arange(len(drawn)) >= before
    if fault in ("missed", "false"):
        outcome, chance = (1, 0.5) if fault == "missed" else (0, 0.05)
        changed = is_since & (happened == outcome) & (rng.random(len(drawn)) < chance)
        found[changed] = rng.choice(scores[on_a][outcomes[on_a] != outcome], changed.sum())
    return found, happened


def events(streams: int) -> None:
    """Each kind of chart's first signal in `check`, with all of them running. Infinite: not within 15,000 rows."""
    print_row("Change", "Recall", "Precision", "Any calibration chart", "Recall's chart", "Precision's chart")
    for fault, words in FAULTS.items():
        signals, rates = [], []
        for seed in range(streams):
            scores, outcomes = mammograms(fault, np.random.default_rng(seed), REFERENCE + CHANGE, 15_000)
            settings = {"recall_drop": 0.1, "precision_drop": 0.1, "threshold": 0.1, "false_alarm_every": 100_000}
            found = calmonitor.check({"p": expit(scores), "y": outcomes}, recalibrate_on=REFERENCE, **settings)
            firsts = {each.chart if each.chart in RATES else "": each.step for each in reversed(found.signals)}
            signals.append([firsts.get(chart, np.inf) for chart in ("", "recall", "precision")])
            parts = zip(
                *(np.split(each, [REFERENCE + CHANGE]) for each in (scores > logit(0.1), outcomes == 1)), strict=True
            )
            rates.append([(yes[event].mean(), event[yes].mean()) for yes, event in parts])
        falls = (f"{before:.0%} to {since:.0%}" for before, since in np.mean(rates, axis=0).T)
        print_row(words, *falls, *(f"{median_delay(each, CHANGE):,.0f}" for each in np.transpose(signals)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["healthy", "cameras", "events"])
    parser.add_argument("--streams", type=int, default=12)
    arguments = parser.parse_args()
    for part in arguments.parts:
        {"healthy": healthy, "cameras": cameras, "events": events}[part](arguments.streams)
        print()
