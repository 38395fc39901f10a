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
from calmonitor.stats.accuracy import answers, counts_toward
from calmonitor.stats.charts.chart import CalibrationChart
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.evidence.calibration import Calibration
from calmonitor.stats.charts.evidence.error_rate import ErrorRate
from calmonitor.stats.charts.evidence.protocol import LabelledRows, Setup
from calmonitor.stats.charts.limits.computed import GridLimits
from calmonitor.stats.charts.null_models.exact import Forecasts
from calmonitor.stats.charts.null_models.healthy_rate import weights_for_a_drop
from calmonitor.stats.charts.plan import plan_evidence
from calmonitor.stats.charts.planning.scenarios import Shift, plan_shifts
from calmonitor.stats.charts.validation import checked_input
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.strata import StratumFits

# Delays depend on which predictions come next, so they are averaged over change points. These are spread over a
# stretch half as long as the healthy stream before it.
CHANGE_POINTS = 40
CHANGE_AFTER_RANGE = (5_000, 100_000)
# The allowance learns from the older half of the stream, so for about this share of its age it learns nothing of a
# shift, and a healthy stream's limits hold.
HORIZON_SHARE = 0.9
# Following a chart is the costly part, so only this many are, and none far less sensitive than the best.
CHARTS_FOLLOWED, _LEAST_SHARE_OF_BEST = 3, 1 / 3
# A step of a chart over more classes than this is slow, so fewer are taken.
MANY_CLASSES = 20
_MOST_CELLS = 500_000  # Of the sample of scores, and of a block of the stream.
_ATTEMPTS = 8  # At drawing a healthy stream with no false alarm.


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
    """How the sample's rows came to be labelled, under a budget. `LabelledRows` describes the masks."""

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
    """Estimate `design`'s false-alarm rate and detection delays on a stream of predictions resampled from `scores`.

    `scores`, (n,) or (n, K), are already recalibrated by `reference`, if there is one. `change_after` is the number of
    in-control predictions before the earliest shift. By default it is a few times the slowest chart's delay. `picked`
    says which rows are novel inputs and which were sampled at random, where only some are labelled.
    """
    if len(scores) == 0:
        raise InputError("There are no predictions to work out delays from. Give a sample of the model's own.")
    if change_after is not None and change_after < 2:
        raise InputError(f"change_after is {change_after}. Give the number of healthy predictions, such as 5000.")
    rng = np.random.default_rng(design.seed)
    sample = LabelledRows.of(*checked_input(design, scores, np.zeros(len(scores), np.int64)))
    sample = replace(sample, unfamiliar=picked.unfamiliar, fair=picked.fair) if picked else sample
    sample = sample[rng.permutation(len(scores))[: _block_rows(sample.scores)]]
    setup = Setup(design, reference, picked.fits if picked else None)
    scores = setup.fits.apply(sample.scores, sample.unfamiliar) if setup.fits else sample.scores
    _, evidence = plan_evidence(setup)
    charts = {
        chart: _Followed.of(chart, scores, each.sees(sample))
        for each in evidence
        if isinstance(each, Calibration)
        for chart in each.charts
    }
    change_after = change_after or _default_change_after(charts, design)
    horizon = math.ceil(HORIZON_SHARE * change_after)
    points = CHANGE_POINTS if scores[0].size <= MANY_CLASSES else CHANGE_POINTS // 2
    changes = np.linspace(change_after, 1.5 * change_after, points).astype(int)
    stream = _HealthyStream.draw(sample, scores, setup, changes, horizon, rng)
    delays = [_delay(shift, scores, charts, stream) for shift in plan_shifts(design, scores)]
    for each in evidence:
        delays += _delays_of_a_drop(each, sample, stream) if isinstance(each, ErrorRate) else []
    return RunLengths(
        1 / design.false_alarm_every, stream.rate, change_after, horizon, delays, _caveats(design, reference)
    )


def _block_rows(scores: Floats) -> int:
    """How many rows as wide as those of `scores` to handle at once, to stay within `_MOST_CELLS` numbers."""
    return max(1, _MOST_CELLS // scores[0].size)


@dataclass(frozen=True)
class _HealthyStream:
    """A simulated stream with no fault, and the limits that the design's charts had on it."""

    rows: Integers  # For each step, an index into the sample.
    limits: dict[str, Floats]  # By chart, for each step.
    rate: float  # The attained false alarms per prediction.
    changes: Integers  # The steps at which a shift is made to begin.
    horizon: int

    @classmethod
    def draw(
        cls,
        sample: LabelledRows,
        truth: Floats,
        setup: Setup,
        changes: Integers,
        horizon: int,
        rng: np.random.Generator,
    ) -> "_HealthyStream":
        """Simulate an in-control stream by resampling `sample`, and chart it to record the limits at every step.

        Outcomes are drawn from `truth`, the true scores of the sample's rows. `changes` are the steps at which a shift
        will be made to begin, and the stream runs for `horizon` steps past the last of them.
        """
        design, reference = setup.design, setup.reference
        if design.limits == "monte_carlo":
            design = replace(design, limits="plain", draws=None)
        rows = rng.integers(len(sample), size=changes[-1] + horizon)
        thresholds = np.cumsum(Forecasts(truth).chances[:, :-1], axis=1)
        learns = reference is not None and design.limits == "allow_for_error"
        # A false alarm stops the allowance's learning, and a delay is that of a monitor that has had none.
        for _ in range(_ATTEMPTS if learns else 1):
            charts, traces = ChartSet(design, reference, fits=setup.fits), []
            for first in range(0, len(rows), _block_rows(truth)):
                block = sample[at := rows[first : first + _block_rows(truth)]]
                outcomes = (rng.random((len(at), 1)) >= thresholds[at]).sum(axis=1)
                segments = ["all"] * len(at) if design.max_segments else None
                traces += charts.update(
                    block.scores, outcomes, segments=segments, unfamiliar=block.unfamiliar, fair=block.fair
                )
            drawn = {name: [trace for trace in traces if trace.name == name] for name in charts.charts}
            if not any(np.concatenate([t.signal for t in parts])[: changes[-1]].any() for parts in drawn.values()):
                break
        limits = {name: np.concatenate([trace.limit for trace in parts]) for name, parts in drawn.items()}
        return cls(rows, limits, charts.attained_rate(), changes, horizon)


class _Followed:
    """A chart whose statistic is followed as a distribution.

    `weights`, and their `healthy` chances, have shape (rows of the sample, outcomes), as do the methods' `chances`.
    """

    def __init__(self, name: str, weights: Floats, healthy: Floats) -> None:
        self.name, self.weights, self.healthy = name, weights, healthy
        self._at_changes: list[GridLimits] = []

    @classmethod
    def of(cls, chart: CalibrationChart, scores: Floats, seen: Mask) -> "_Followed":
        """Follow `chart` on a sample's `scores`, (n,) or (n, K). Rows not marked in `seen` add 0 to its statistic."""
        forecasts = Forecasts(chart.view.select(scores, np.zeros(len(scores), np.int64))[0])
        return cls(chart.name, forecasts.weights(chart.spec) * seen[:, None], forecasts.chances)

    def drift(self, chances: Floats) -> float:
        """The mean log likelihood ratio per prediction when outcomes have these `chances`, shape (n, outcomes)."""
        return float(np.vdot(chances, self.weights)) / len(chances)

    def sensitivity(self, chances: Floats) -> float:
        """How far true `chances` raise the mean log likelihood ratio above its in-control value, over its RMS."""
        spread = math.sqrt(np.vdot(chances, self.weights**2) / len(chances))
        return (self.drift(chances) - self.drift(self.healthy)) / (spread or 1)

    def at_changes(self, stream: _HealthyStream) -> list[GridLimits]:
        """Copies of the statistic's in-control distribution at each of `stream.changes`, given no alarm. Cached."""
        if not self._at_changes:
            grid = GridLimits()
            for start, stop in zip([0, *stream.changes], stream.changes, strict=False):
                self.hazards(grid, self.healthy, stream, start, stop)
                self._at_changes.append(copy.deepcopy(grid))
        return copy.deepcopy(self._at_changes)

    def hazards(self, grid: GridLimits, chances: Floats, stream: _HealthyStream, start: int, stop: int) -> Floats:
        """Advance `grid` in place over steps start:stop under true `chances`, and return each one's signal hazard."""
        hazards = np.empty(stop - start)
        for first in range(start, stop, _block_rows(chances)):
            steps = slice(first, min(stop, first + _block_rows(chances)))
            rows, limits = stream.rows[steps], stream.limits[self.name][steps]
            found = grid.signal_chances(self.weights[rows], chances[rows], np.ones(len(rows), np.int64), limits)
            hazards[first - start : steps.stop - start] = found
        return hazards


def _default_change_after(charts: dict[CalibrationChart, _Followed], design: ChartDesign) -> int:
    """How many healthy predictions precede a shift: a few times the slowest chart's delay, which is limit ÷ drift."""
    drifts: dict[str, float] = {}
    for chart, followed in charts.items():
        alternative = followed.healthy * np.exp(np.minimum(followed.weights, 700))
        drift = followed.drift(alternative / alternative.sum(axis=1, keepdims=True))
        drifts[chart.spec.name] = max(drift, drifts.get(chart.spec.name, 1e-12))
    wanted = np.clip(3 * math.log(design.false_alarm_every) / min(drifts.values()), *CHANGE_AFTER_RANGE)
    # A healthy stream rarely gets much further than this without a false alarm.
    return max(2, int(float(f"{min(wanted, design.false_alarm_every / 2):.2g}")))


def _delay(shift: Shift, scores: Floats, charts: dict[CalibrationChart, _Followed], stream: _HealthyStream) -> Delay:
    """The delay to detect `shift`, on the sample `scores`, by the quickest of the `charts` most sensitive to it."""
    by_view = shift.chances(scores, {chart.view for chart in charts})
    truths = {followed: by_view[chart.view] for chart, followed in charts.items()}
    sensitivity = {followed: followed.sensitivity(truth) for followed, truth in truths.items()}
    best, *others = sorted(truths, key=lambda followed: -sensitivity[followed])[:CHARTS_FOLLOWED]
    least = sensitivity[best] * _LEAST_SHARE_OF_BEST
    kept = [best, *(each for each in others if sensitivity[each] > least and each.weights.shape[1] <= MANY_CLASSES)]
    quickest = _quickest({followed: truths[followed] for followed in kept}, stream)
    return Delay(shift.words, shift.delta, shift.gamma, shift.tuned, *quickest)


def _delays_of_a_drop(evidence: ErrorRate, sample: LabelledRows, stream: _HealthyStream) -> list[Delay]:
    """An error-rate chart's delays in detecting a rise in errors of the size that it is tuned to, and of twice that."""
    predicted, seen, drop = Forecasts(sample.scores).chances, evidence.sees(sample), evidence.drop
    answer, outcome = np.broadcast_arrays(answers(sample.scores, evidence.threshold)[:, None], range(len(predicted.T)))
    counted = counts_toward(evidence.rate, answer, outcome)
    uncounted, wrong = (np.sum(predicted * each, axis=1) for each in (~counted, counted & (answer != outcome)))
    if not counted[seen].any():
        return []
    rate = evidence.baseline.error_rate if evidence.baseline else wrong[seen].sum() / (1 - uncounted[seen]).sum()
    if rate + drop >= 1:
        return []

    def chances(error_rate: float) -> Floats:
        """That each row is a right answer, a wrong one, or doesn't count."""
        return np.column_stack([np.outer(1 - uncounted, [1 - error_rate, error_rate]), uncounted])

    followed = _Followed(evidence.name, np.outer(seen, [*weights_for_a_drop(rate, drop), 0]), chances(rate))
    falls = {fall: f"{evidence.name} falls by {100 * fall:.3g} points" for fall in (drop, 2 * drop) if rate + fall < 1}
    return [
        Delay(words, 1.0, 1.0, fall == drop, *_quickest({followed: chances(rate + fall)}, stream))
        for fall, words in falls.items()
    ]


def _quickest(truths: dict[_Followed, Floats], stream: _HealthyStream) -> tuple[str, int | None, int | None]:
    """The name of the chart likeliest to signal, and the delay's median and 90th percentile (None: past the horizon).

    `truths` has each chart's true outcome chances after the change, shape (rows of the sample, outcomes).
    """
    followed = list(truths)
    grids = [chart.at_changes(stream) for chart in followed]
    # The chance of no signal yet, by chart, change point and steps since the change.
    quiet = np.ones((len(followed), len(stream.changes), 1))
    signalled = np.zeros(1)
    while len(signalled) <= stream.horizon and signalled[-1] < 0.9:
        start = len(signalled) - 1
        stop = min(stream.horizon, max(32, start * 3 // 2))
        hazards = [
            [
                chart.hazards(grid, truths[chart], stream, change + start, change + stop)
                for grid, change in zip(at_changes, stream.changes, strict=True)
            ]
            for chart, at_changes in zip(followed, grids, strict=True)
        ]
        quiet = quiet[:, :, -1:] * np.cumprod(1 - np.array(hazards), axis=2)
        signalled = np.append(signalled, 1 - quiet.min(axis=0).mean(axis=0))
    quickest = followed[int(quiet.mean(axis=(1, 2)).argmin())].name
    median, p90 = (int(np.searchsorted(signalled, level)) if signalled[-1] >= level else None for level in (0.5, 0.9))
    return quickest, median, p90


def _caveats(design: ChartDesign, reference: Fit | None) -> list[str]:
    """Sentences on what the estimated delays and false alarms leave out, for this design."""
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
