"""The README's picture, and how often its story holds: `python -m benchmarks.three_scanners [--picture FILE.png]`.

One breast-screening model meets scanner A, then C, then B. Each patient gives one image, and each scanner's patients
come in a random order. The picture is of the first order tried.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import ks_2samp

from benchmarks.real_models import models_folder
from calmonitor.reports.canvas import BLUE, GREY, INK, VERMILION
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.log_odds import Floats, to_probabilities
from calmonitor.stats.recalibration.families import fit_recalibration

REFERENCE, ORDERS = 2500, 100
_ROWS_A_POINT = 300


def charted(images: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The rows after the reference, with their recalibrated `p` and the highest `ratio` of a chart to its limit."""
    patients = images.sample(frac=1, random_state=seed).drop_duplicates(["scanner", "patient"])
    rows = pd.concat([patients[patients["scanner"] == each] for each in "ACB"], ignore_index=True)
    scores, outcomes = rows["log_odds"].to_numpy(float), rows["label"].to_numpy(np.int64)
    fit = fit_recalibration(scores[:REFERENCE], outcomes[:REFERENCE], family="auto")
    scores = fit.apply_scores(scores[REFERENCE:])
    traces = ChartSet(ChartDesign(), fit).update(scores, outcomes[REFERENCE:])
    # Limits start from nothing, so against its own an early statistic would always look close.
    limits = (np.where(each.signal, each.limit, np.maximum(each.limit, np.median(each.limit))) for each in traces)
    ratio = np.max([each.statistic / limit for each, limit in zip(traces, limits, strict=True)], axis=0)
    return rows[REFERENCE:].reset_index(drop=True).assign(p=to_probabilities(scores), ratio=ratio)


def draw(rows: pd.DataFrame, file: Path) -> None:
    figure = Figure(figsize=(9, 4.2), dpi=130, layout="constrained")
    scores, chart = figure.subplots(2, sharex=True)
    middles: Floats = rows["log_odds"].rolling(_ROWS_A_POINT, center=True).median().to_numpy()
    scores.plot(middles, color=GREY)
    scores.set_title("The model's scores move twice, and a test of drift alarms both times", loc="left", weight="bold")
    scores.set_ylabel("Median log odds")
    signal, late = int(np.argmax(rows["ratio"] > 1)), rows[rows["scanner"] == "B"]
    chart.plot(rows["ratio"], color=INK, linewidth=1)
    chart.axhline(1, color=BLUE, linestyle=":", linewidth=2)
    chart.plot(signal, 1, "o", markersize=10, mfc="none", mew=2, color=VERMILION)
    expected, actual = late["p"].mean(), late["label"].mean()
    found = f"Signal: on scanner B the model\nexpects {expected:.1%} cancers, and there are {actual:.1%}"
    chart.text(0.99, 0.12, found, color=VERMILION, ha="right", transform=chart.transAxes)
    chart.set_title("calmonitor signals when the probabilities stop being true", loc="left", weight="bold")
    chart.set(ylim=(0, 1.6), yticks=[0, 1], yticklabels=["0", "Limit"], xlim=(0, len(rows)), xlabel="Patients")
    chart.set_ylabel("Evidence")
    chart.xaxis.set_major_formatter("{x:,.0f}")
    for name in "CB":
        start = int(np.argmax(rows["scanner"] == name))
        scores.text(start + 60, 0.88, f"Scanner {name}", transform=scores.get_xaxis_transform())
        for panel in scores, chart:
            panel.axvline(start, color=GREY, linestyle="--", linewidth=0.8)
    scores.text(60, 0.88, "A", transform=scores.get_xaxis_transform())
    scores.margins(y=0.25)
    for panel in scores, chart:
        panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path)
    picture, images = parser.parse_args().picture, pd.read_parquet(models_folder().parent / "shifts/mammograms.parquet")
    streams = [charted(images, seed) for seed in range(ORDERS)]
    delays = np.array([np.argmax([*(rows["ratio"] > 1), True]) - np.argmax(rows["scanner"] == "B") for rows in streams])
    caught = delays[(delays >= 0) & (delays < (streams[0]["scanner"] == "B").sum())]
    print(f"Of {ORDERS} orders, {(delays < 0).sum()} signal before B, and {len(caught)} on B")
    print(f"The median delay is {np.median(caught):,.0f} patients")
    by_scanner = dict(list(streams[0].groupby("scanner")))
    for name in "CB":
        own, drift = by_scanner[name], ks_2samp(by_scanner["A"]["log_odds"], by_scanner[name]["log_odds"]).pvalue
        print(f"{name}: {own['p'].mean():.2%} expected, {own['label'].mean():.2%} found; Kolmogorov's p = {drift:.0e}")
    if picture:
        draw(streams[0], picture)


if __name__ == "__main__":
    main()
