"""What a design of charts will cost and what it will catch, on the user's own predictions.

A healthy stream is drawn from the predictions and charted, which gives the design's real limits, allowance included.
Each chart's statistic is then propagated as a distribution against those limits: under calibration up to a change
point, and under a shift from there on. That is exact for one chart if the recalibration is, and stays so: the scatter
of the allowance's corrections is left out. A monitor signals no later than its quickest chart, so we report that
chart's chance of having signalled, which errs toward long delays.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calmonitor.errors import InputError
from calmonitor.stats.accuracy import chances_of_being_right
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.limits.computed import GridLimits
from calmonitor.stats.charts.null_models.error_rate import weights_for_a_drop
from calmonitor.stats.charts.null_models.exact import Forecasts
from calmonitor.stats.charts.null_models.stratified import is_on
from calmonitor.stats.charts.plan import Chart, View, plan_charts
from calmonitor.stats.charts.planning.scenarios import Shift, plan_shifts
from calmonitor.stats.charts.validation import checked_input
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.recalibration.families import accuracy_of
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.strata import StratumFits

# Delays depend on which predictions come next, so they are averaged over change points. These are spread over a
# stretch half as long as the healthy stream before it.
CHANGE_POINTS = 40
CHANGE_AFTER_RANGE = (5_000, 100_000)
# The allowance learns from the older half of the stream, so for about this share of its age it learns nothing of a
# shift, and a healthy stream's limits hold.
HORIZON_SHARE = 0.9
CHARTS_FOLLOWED = 3
# A step of a chart over more classes than this is slow, so fewer are taken.
MANY_CLASSES = 20
_MOST_CELLS = 500_000  # Of the sample of scores, and of a block of the stream.
_ATTEMPTS = 8


@dataclass(frozen=True)
class Delay:
    """Predictions from the start of a shift up to and including the signal. None: beyond the horizon."""

    shift: str
    delta: float
    gamma: float
    tuned: bool  # Whether a chart has this very shift as its alternative.
    chart: str  # The one likeliest to signal.
    median: int | None
    p90: int | None


@dataclass(frozen=True)
class RunLengths:
    promised_rate: float  # False alarms per prediction, for the whole monitor.
    false_alarm_rate: float  # The rate attained on these predictions, summed over the charts.
    change_after: int  # Healthy predictions before the earliest change point.
    horizon: int
    delays: list[Delay]
    notes: list[str]


class Picked(NamedTuple):
    """How the sample's rows came to be labelled, under a budget."""

    fits: StratumFits | None
    unfamiliar: Mask
    fair: Mask


def estimate_run_lengths(
    scores: Floats,
    design: ChartDesign,
    reference: Fit | None,
    *,
    change_after: int | None = None,
    picked: Picked | None = None,
) -> RunLengths:
    """False alarms and delays for recalibrated predictions like `scores`, charted one a step.

    By default the shift comes late enough that the horizon holds the delays for the charts' own alternatives.
    """
    if len(scores) == 0:
        raise InputError("There are no predictions to work out delays from. Give a sample of the model's own.")
    if change_after is not None and change_after < 2:
        raise InputError(f"change_after is {change_after}. Give the number of healthy predictions, such as 5000.")
    rng = np.random.default_rng(design.seed)
    scores, _ = checked_input(design, scores, np.zeros(len(scores), np.int64))
    kept = rng.permutation(len(scores))[: _block_rows(scores)]
    picked = picked or Picked(None, np.zeros(len(scores), bool), np.ones(len(scores), bool))
    served, picked = scores[kept], Picked(picked.fits, picked.unfamiliar[kept], picked.fair[kept])
    scores, plan = (
        picked.fits.apply(served, picked.unfamiliar) if picked.fits else served,
        plan_charts(design, picks_by_novelty=picked.fits is not None),
    )
    charts = [_Followed.of(chart, scores, picked) for chart in plan if chart.kind != "accuracy"]
    change_after = change_after or _default_change_after(charts, design)
    horizon = math.ceil(HORIZON_SHARE * change_after)
    points = CHANGE_POINTS if scores[0].size <= MANY_CLASSES else CHANGE_POINTS // 2
    changes = np.linspace(change_after, 1.5 * change_after, points).astype(int)
    stream = _HealthyStream.draw(served, scores, picked, design, reference, changes, horizon, rng)
    delays = [_delay(shift, scores, charts, stream) for shift in plan_shifts(design, scores)]
    if design.accuracy_drop:
        errors = 1 - chances_of_being_right(served, design.threshold)
        rate = accuracy_of(reference, design.threshold).error_rate if reference else float(errors[picked.fair].mean())
        delays += _accuracy_delays(plan[-1], design.accuracy_drop, rate, picked.fair, stream)
    return RunLengths(
        1 / design.false_alarm_every, stream.rate, change_after, horizon, delays, _notes(design, reference)
    )


def _block_rows(scores: Floats) -> int:
    return max(1, _MOST_CELLS // scores[0].size)


@dataclass(frozen=True)
class _HealthyStream:
    rows: Integers  # Into the sample of scores.
    limits: dict[str, Floats]
    rate: float
    changes: Integers
    horizon: int

    @classmethod
    def draw(
        cls,
        served: Floats,
        scores: Floats,
        picked: Picked,
        design: ChartDesign,
        reference: Fit | None,
        changes: Integers,
        horizon: int,
        rng: np.random.Generator,
    ) -> "_HealthyStream":
        """`scores` are those that come true."""
        if design.limits == "monte_carlo":
            design = replace(design, limits="plain", draws=None)
        rows = rng.integers(len(scores), size=changes[-1] + horizon)
        thresholds = np.cumsum(Forecasts(scores).chances[:, :-1], axis=1)
        learns = reference is not None and design.limits == "allow_for_error"
        # A false alarm stops the allowance's learning, and a delay is that of a monitor that has had none.
        for _ in range(_ATTEMPTS if learns else 1):
            charts, traces = ChartSet(design, reference, fits=picked.fits), []
            for first in range(0, len(rows), _block_rows(scores)):
                block = rows[first : first + _block_rows(scores)]
                outcomes = (rng.random((len(block), 1)) >= thresholds[block]).sum(axis=1)
                segments = ["all"] * len(block) if design.max_segments else None
                traces += charts.update(
                    served[block],
                    outcomes,
                    segments=segments,
                    unfamiliar=picked.unfamiliar[block],
                    fair=picked.fair[block],
                )
            drawn = {name: [trace for trace in traces if trace.name == name] for name in charts.names}
            if not any(np.concatenate([t.signal for t in parts])[: changes[-1]].any() for parts in drawn.values()):
                break
        limits = {name: np.concatenate([trace.limit for trace in parts]) for name, parts in drawn.items()}
        return cls(rows, limits, charts.attained_rate(), changes, horizon)


class _Followed:
    """One chart: what each prediction of the sample can weigh, and the statistic's distribution at change points."""

    def __init__(self, chart: Chart, weights: Floats, healthy: Floats) -> None:
        self.chart, self.weights, self.healthy = chart, weights, healthy
        self._at_changes: list[GridLimits] = []

    @classmethod
    def of(cls, chart: Chart, scores: Floats, picked: Picked) -> "_Followed":
        forecasts = Forecasts(chart.view.select(scores, np.zeros(len(scores), np.int64))[0])
        return cls(chart, forecasts.weights(chart.spec) * is_on(chart, picked.unfamiliar)[:, None], forecasts.chances)

    def drift(self, chances: Floats) -> float:
        """The mean weight of a prediction."""
        return float(np.vdot(chances, self.weights)) / len(chances)

    def promise(self, chances: Floats) -> float:
        """The drift in standard deviations of a weight, by which the charts that can see a shift are chosen."""
        spread = math.sqrt(np.vdot(chances, self.weights**2) / len(chances))
        return (self.drift(chances) - self.drift(self.healthy)) / (spread or 1)

    def at_changes(self, stream: _HealthyStream) -> list[GridLimits]:
        """Copies of the distribution at each change point, given no false alarm before."""
        if not self._at_changes:
            grid = GridLimits()
            for start, stop in zip([0, *stream.changes], stream.changes, strict=False):
                self.hazards(grid, self.healthy, stream, start, stop)
                self._at_changes.append(copy.deepcopy(grid))
        return copy.deepcopy(self._at_changes)

    def hazards(self, grid: GridLimits, chances: Floats, stream: _HealthyStream, start: int, stop: int) -> Floats:
        """Move `grid` over a stretch of the stream. Returns the chance of a signal at each step, given none before."""
        hazards = np.empty(stop - start)
        for first in range(start, stop, _block_rows(chances)):
            steps = slice(first, min(stop, first + _block_rows(chances)))
            rows, limits = stream.rows[steps], stream.limits[self.chart.name][steps]
            found = grid.signal_chances(self.weights[rows], chances[rows], np.ones(len(rows), np.int64), limits)
            hazards[first - start : steps.stop - start] = found
        return hazards


def _default_change_after(charts: list[_Followed], design: ChartDesign) -> int:
    """A few times the slowest alternative's delay, by Wald's rule of thumb: the limit over the drift."""
    drifts: dict[str, float] = {}
    for chart in charts:
        alternative = chart.healthy * np.exp(np.minimum(chart.weights, 700))
        drift = chart.drift(alternative / alternative.sum(axis=1, keepdims=True))
        drifts[chart.chart.spec.name] = max(drift, drifts.get(chart.chart.spec.name, 1e-12))
    wanted = np.clip(3 * math.log(design.false_alarm_every) / min(drifts.values()), *CHANGE_AFTER_RANGE)
    # A healthy stream rarely gets much further than this without a false alarm.
    return max(2, int(float(f"{min(wanted, design.false_alarm_every / 2):.2g}")))


def _likeliest(charts: list[_Followed], truths: dict[View, Floats]) -> list[_Followed]:
    """The charts worth following under a shift. Leaving one out can only lengthen the delay that is reported."""
    promises = {chart: chart.promise(truths[chart.chart.view]) for chart in charts}
    best, *others = sorted(charts, key=lambda chart: -promises[chart])[:CHARTS_FOLLOWED]
    return [best, *(c for c in others if promises[c] > promises[best] / 3 and c.weights.shape[1] <= MANY_CLASSES)]


def _delay(shift: Shift, scores: Floats, charts: list[_Followed], stream: _HealthyStream) -> Delay:
    truths = shift.chances(scores, {chart.chart.view for chart in charts})
    return Delay(
        shift.words, shift.delta, shift.gamma, shift.tuned, *_quickest(_likeliest(charts, truths), truths, stream)
    )


def _accuracy_delays(chart: Chart, drop: float, rate: float, fair: Mask, stream: _HealthyStream) -> list[Delay]:
    """For a fall of the chart's own size, and of twice that. The probabilities are taken to stay true."""

    def chances(error_rate: float) -> Floats:
        return np.tile([1 - error_rate, error_rate], (len(fair), 1))

    followed = _Followed(chart, np.outer(fair, weights_for_a_drop(rate, drop)), chances(rate))
    return [
        Delay(
            f"accuracy falls by {100 * fall:.3g} points",
            1.0,
            1.0,
            fall == drop,
            *_quickest([followed], {chart.view: chances(rate + fall)}, stream),
        )
        for fall in (drop, 2 * drop)
        if rate + fall < 1
    ]


def _quickest(
    followed: list[_Followed], truths: dict[View, Floats], stream: _HealthyStream
) -> tuple[str, int | None, int | None]:
    """The chart likeliest to signal, and the median and the 90th percentile of the delay."""
    grids = [chart.at_changes(stream) for chart in followed]
    # The chance of no signal yet, by chart, change point and steps since the change.
    quiet = np.ones((len(followed), len(stream.changes), 1))
    signalled = np.zeros(1)
    while len(signalled) <= stream.horizon and signalled[-1] < 0.9:
        start = len(signalled) - 1
        stop = min(stream.horizon, max(32, start * 3 // 2))
        hazards = [
            [
                chart.hazards(grid, truths[chart.chart.view], stream, change + start, change + stop)
                for grid, change in zip(at_changes, stream.changes, strict=True)
            ]
            for chart, at_changes in zip(followed, grids, strict=True)
        ]
        quiet = quiet[:, :, -1:] * np.cumprod(1 - np.array(hazards), axis=2)
        signalled = np.append(signalled, 1 - quiet.min(axis=0).mean(axis=0))
    quickest = followed[int(quiet.mean(axis=(1, 2)).argmin())].chart.name
    median, p90 = (int(np.searchsorted(signalled, level)) if signalled[-1] >= level else None for level in (0.5, 0.9))
    return quickest, median, p90


def _notes(design: ChartDesign, reference: Fit | None) -> list[str]:
    notes = ["Each delay is that of the quickest single chart. All the charts together signal no later."]
    if reference is not None:
        notes.append("The delays take the recalibration to be exact. Its error spreads them out, both ways.")
        if design.limits != "allow_for_error":
            notes.append("These limits don't allow for that error, so false alarms may be more common than shown.")
    if design.limits == "monte_carlo":
        notes.append("The figures are for the exact limits, which Monte Carlo limits scatter around.")
    if design.max_segments:
        notes.append("The shifts touch the whole stream, and the delays are those of its charts, not of a segment's.")
    return notes
