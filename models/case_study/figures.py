"""The case study's pictures."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import expit

from calmonitor.reports.canvas import BLUE, GREY, INK, VERMILION
from calmonitor.stats.recalibration.families import Recalibration

_DPI = 110
_LINES_DRAWN = 150


@dataclass(frozen=True)
class Panel:
    """A chart from step 1 on. `change` is the last step before the change, if there is one."""

    title: str
    statistic: np.ndarray
    limit: np.ndarray
    change: int | None

    @classmethod
    def of(cls, charts: pd.DataFrame, name: str, title: str, change: int | None) -> "Panel":
        """From the table of charts that `calmonitor export` writes."""
        rows = charts[charts["chart"] == name].sort_values("step")
        return cls(title, rows["statistic"].to_numpy(), rows["limit"].to_numpy(), change)


def four_panels(file: Path, panels: Sequence[Panel]) -> None:
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    for axes, panel in zip(figure.subplots(2, 2, sharex=True).flat, panels, strict=True):
        _draw_chart(axes, panel)
    for axes in figure.axes[2:]:
        axes.set_xlabel("Step")
    figure.supylabel("Statistic (logarithmic above 10)", fontsize=10)
    keys = {label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(keys.values(), keys.keys(), loc="outside lower center", ncols=len(keys), frameon=False)
    figure.savefig(file, dpi=_DPI)


def _draw_chart(axes: Axes, panel: Panel) -> None:
    steps = np.arange(1, len(panel.statistic) + 1)
    axes.plot(steps, panel.statistic, color=INK, linewidth=0.8, label="CUSUM statistic")
    axes.plot(steps, panel.limit, color=BLUE, linewidth=1.6, label="Limit")
    if panel.change is not None:
        axes.axvline(panel.change + 0.5, color=GREY, linestyle=":", label="Change")
    above = np.flatnonzero(panel.statistic > panel.limit)[:1]
    if above.size:
        axes.plot(steps[above], panel.statistic[above], "o", color=VERMILION, clip_on=False, label="First signal")
    verdict = f"signal at step {steps[above[0]]:,}" if above.size else "no signal"
    axes.set_title(f"{panel.title}, {verdict}", loc="left", fontsize=10)
    # On a plain scale, a statistic in the thousands would flatten the limit against the axis.
    axes.set_yscale("symlog", linthresh=10, linscale=1.5)
    top = 1.3 * max(panel.statistic.max(), panel.limit.max())
    ticks = [tick for tick in (0, 5, 10, 30, 100, 300, 1000, 3000, 10_000) if tick < top]
    axes.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.set_ylim(0, top)
    axes.spines[["top", "right"]].set_visible(False)


def recalibration(file: Path, fit: Recalibration, predictions: pd.DataFrame) -> None:
    """The fitted curve, and the line plot of what it does to some of the exported predictions."""
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    curve, lines = figure.subplots(1, 2)
    log_odds = np.linspace(-40, 40, 1601)
    curve.plot(expit(log_odds), expit(fit.apply_scores(log_odds)), color=INK, label="Fitted curve")
    curve.plot([0, 1], [0, 1], color=GREY, linestyle=":", label="No change")
    curve.set(xlabel="The network's score, x", ylabel="Recalibrated probability, p")
    fitted = fit.summary()
    curve.set_title(f"Recalibration: δ = {fitted['delta']:.2f}, γ = {fitted['gamma']:.2f}", loc="left", fontsize=10)
    curve.legend(frameon=False, loc="upper center")

    shown = predictions.head(_LINES_DRAWN)
    for outcome, name, colour, style in ((1, "Vehicle", BLUE, "-"), (0, "Animal", VERMILION, "--")):
        rows = shown[shown["outcome"] == outcome]
        ends = np.stack([expit(rows["model_log_odds"]), rows["recalibrated"]])
        for line in lines.plot([0, 1], ends, color=colour, linestyle=style, linewidth=0.7, alpha=0.7)[:1]:
            line.set_label(name)
    lines.set_xticks([0, 1], ["x", "p"])
    lines.set_ylabel("Probability of a vehicle")
    lines.set_title(f"The first {len(shown)} monitored images, by what they show", loc="left", fontsize=10)
    lines.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(file, dpi=_DPI)
