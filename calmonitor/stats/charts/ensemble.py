"""All of a monitor's charts, sharing one budget of false alarms."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from calmonitor.stats.accuracy import Accuracy, Rate
from calmonitor.stats.charts.budget import FalseAlarmBudget
from calmonitor.stats.charts.chart import Chart
from calmonitor.stats.charts.design import CHANGED_CHART, ChartDesign
from calmonitor.stats.charts.evidence.protocol import Evidence, LabelledRows, Setup
from calmonitor.stats.charts.limits.computed import GridLimits
from calmonitor.stats.charts.limits.monte_carlo import MonteCarloLimits
from calmonitor.stats.charts.plan import plan_evidence
from calmonitor.stats.charts.segments import OVERFLOW, Segments, Stream, chart_name
from calmonitor.stats.charts.statistic import ChartRun, Forecast, Trace
from calmonitor.stats.charts.stored import StoredCharts, StoredCounters
from calmonitor.stats.charts.time_budget import TimeBudget
from calmonitor.stats.charts.validation import (
    checked_input,
    checked_segments,
    checked_sizes,
    checked_times,
    require_fitting_reference,
)
from calmonitor.stats.groups import draw_from_new_groups
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.strata import StratumFits

# Scores charted at once: enough to hide Python's cost, few enough to stay in the processor's cache.
_BLOCK = 2**15


class ChartTrace(NamedTuple):
    """What one chart drew in one call, on the whole stream (`segment` is None) or on a segment of it.

    The arrays have an entry for each time point.
    """

    name: str
    chart: str
    segment: str | None
    rows: Integers  # The last row of each time point, as an index into the call's rows.
    statistic: Floats
    limit: Floats
    signal: Mask


class ChartSet:
    """The charts of `design`, for scores that `reference` has recalibrated (None: scores taken as they came).

    With `fits`, rows were picked by their novelty, and the unfamiliar ones have charts of their own.
    With `per_time_point`, the charts are the paper's: `false_alarm_every` counts time points rather than predictions.
    `segment_accuracy` is the reference set's, for the segments that it has. With None, segments get no accuracy charts.
    With `checks_changes`, rows that were requested to check changed inputs have charts of their own.
    """

    def __init__(
        self,
        design: ChartDesign,
        reference: Fit | None,
        *,
        fits: StratumFits | None = None,
        per_time_point: bool = False,
        segment_accuracy: Mapping[str, Accuracy] | None = MappingProxyType({}),
        checks_changes: bool = False,
    ) -> None:
        if reference is not None and design.limits == "allow_for_error":
            require_fitting_reference(design, reference)
        self.design, self._fits = design, fits
        self._segments = Segments(design.max_segments)
        setup = Setup(design, reference, fits, per_time_point, segment_accuracy, self._segments, checks_changes)
        self.calibration, self.evidence = plan_evidence(setup)
        self.charts = {chart.name: chart for evidence in self.evidence for chart in evidence.charts}
        self._signalled = False
        self._is_single_precision = True
        self._groups: Integers | None = None
        in_time = TimeBudget() if design.false_alarm_period else None
        self._budget = FalseAlarmBudget(design, self.calibration.usable_budget, per_time_point, in_time)
        for evidence in self.evidence:
            evidence.set_margins(self._budget.alpha_per_row)
        self._runs: dict[tuple[str, str | None], ChartRun] = {
            (name, None): ChartRun(self._new_limits(name)) for name in self.charts
        }

    def evidence_of(self, chart: str) -> Evidence:
        """The `Evidence` (calibration, accuracy and so on) that the chart of this name belongs to."""
        return next(evidence for evidence in self.evidence if self.charts[chart] in evidence.charts)

    def design_effect(self, evidence: Evidence) -> float:
        """The variance inflation, from serial dependence, by which the limits of `evidence`'s charts are multiplied.

        It is the largest of its own and the calibration charts' estimates, as dependent outcomes affect every chart.
        An error-rate chart's estimate is for that chart alone: runs of hard inputs raise it, and harm no other chart.
        """
        return max(each.design_effect for each in self.evidence if each is evidence or not each.rate)

    def draw_from_groups(self, groups: Integers) -> Integers:
        """The indices of the rows to chart: one at random from each group of related rows that was not seen before.

        `groups`, (n,), has each row's group number. The groups are remembered, so later calls skip their rows.
        """
        seen = np.empty(0, np.int64) if self._groups is None else self._groups
        rows, self._groups = draw_from_new_groups(groups, seen)
        return rows

    def update(
        self,
        scores: Floats,
        outcomes: Integers,
        *,
        sizes: ArrayLike | None = None,
        segments: Sequence[str | None] | None = None,
        times: Floats | None = None,
        unassigned: Floats | None = None,
        unfamiliar: Mask | None = None,
        fair: Mask | None = None,
        check: Integers | None = None,
    ) -> list[ChartTrace]:
        """Chart n more rows, and return each chart's trace on the whole stream, then on each segment with rows here.

        `scores` are log odds (n,) or log probabilities (n, K). `sizes` counts the rows of each time point (default 1).
        The rest have shape (n,). `times` are in seconds, for a budget in time. `unassigned` is the probability lost to
        rounding, and the last three are as in `LabelledRows`. Refused input changes nothing.
        """
        rows = LabelledRows.of(*checked_input(self.design, scores, outcomes), unassigned, unfamiliar, fair, check=check)
        sizes = checked_sizes(sizes, len(rows))
        segments = checked_segments(self.design, segments, len(rows))
        periods = checked_times(self.design, times, len(rows))
        numbers = None if segments is None else self._segments.number(segments)
        rows = rows if numbers is None else replace(rows, segment=numbers)
        pieces: dict[tuple[str, str | None], list[tuple]] = {(name, None): [] for name in self.charts}
        ends = np.cumsum(sizes)
        start = first = 0
        while first < len(sizes):
            last = min(int(np.searchsorted(ends, start + self._block_length(rows[start:]))) + 1, len(sizes))
            block = slice(start, int(ends[last - 1]))
            streams = list(self._segments.streams(sizes[first:last], None if numbers is None else numbers[block]))
            rates = self._budget.in_time.rates(periods[block]) if self._budget.in_time else None
            for chart, stream, trace in self._chart_block(rows[block], streams, rates):
                pieces.setdefault((chart.name, stream.segment), []).append((start + stream.last_rows, *trace))
            start, first = block.stop, last
        segment_order = {value: i for i, value in enumerate([None, *self._segments.values, OVERFLOW])}
        chart_order = {name: i for i, name in enumerate(self.charts)}
        keys = sorted(pieces, key=lambda key: (segment_order[key[1]], chart_order[key[0]]))
        return [_joined(*key, pieces[key]) for key in keys]

    def restart(self) -> None:
        """Start every chart again from 0, as after a dismissed signal.

        What was learned about the recalibration is kept. The rows that were waiting to be learned from, which led up
        to the signal, are dropped, and learning goes on with the rows that come next.
        """
        for (name, _), run in self._runs.items():
            run.statistic, run.limits = 0.0, self._new_limits(name)
        for evidence in self.evidence:
            evidence.drop_recent()
        self._signalled = False

    def reset_clock_if_after(self, time: float) -> None:
        """Start a budget in time afresh if its clock reads later than `time`, in seconds. The charts go on."""
        clock, period = self._budget.in_time, self.design.false_alarm_period
        if clock and period and clock.latest is not None and clock.latest > time / period:
            self._budget.in_time = TimeBudget()

    def notes(self, *, is_adapted: bool = False) -> list[str]:
        """What the user should know, short of a signal."""
        notes = list(self.calibration.notes(is_adapted=is_adapted))
        if self._segments.overflow_rows:
            notes.append(
                f"There are more than {self._segments.cap:,} segment values. The later ones, with "
                f"{self._segments.overflow_rows:,} predictions so far, are charted together as {OVERFLOW}."
            )
        return notes

    def in_segment(self, segment: str, values: Sequence[str | None]) -> Mask:
        """Which rows, given their values in the segment column, are on the charts of `segment`."""
        return self._segments.members(segment, values)

    def baselines(self) -> dict[str, Accuracy]:
        """What each chart of accuracy, recall or precision started from, by its name, such as "accuracy/dock"."""
        return {
            chart_name(chart, segment): baseline
            for chart, segment in self._runs
            if (baseline := self.evidence_of(chart).in_segment(segment).baseline)
        }

    def start_rate_from(self, rate: Rate, segment: str | None, promised: Accuracy) -> None:
        """Give the chart of this rate a baseline that rests on no labels, if it has none."""
        self.evidence_of(rate).start_from(promised, segment, self._budget.alpha_per_row)

    def weights(self, chart: str, scores: Floats, outcomes: Integers) -> Floats:
        """Each row's log likelihood ratio on the named chart, (n,), using what is learned so far. Charts nothing."""
        return self.evidence_of(chart).weights(chart, LabelledRows.of(*checked_input(self.design, scores, outcomes)))

    def attained_rate(self) -> float:
        """The false alarms per prediction that the limits attain, summed over the charts; 0 before any row.

        An upper estimate: charts can alarm together, and the grid counts some mass just under a limit as above it.
        """
        return -math.expm1(-math.fsum(run.hazard for run in self._runs.values()) / max(self._budget.rows, 1))

    def to_bytes(self) -> bytes:
        runs, budget = sorted(self._runs.items(), key=lambda item: repr(item[0])), self._budget
        state = StoredCharts(
            design=self.design,
            runs=[(chart, segment, run) for (chart, segment), run in runs],
            segments=self._segments,
            allowances=[],
            progress=StoredCounters(budget.per_time_point, budget.rows, budget.time_points, {}, self._signalled),
            time_budget=budget.in_time,
            groups=self._groups,
            fits=self._fits,
        )
        return state.with_evidence({evidence.name: evidence.stored() for evidence in self.evidence}).to_bytes()

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        state = StoredCharts.from_bytes(stored)
        # Charts that began with no accuracy charts for their segments go on without.
        charts = cls(
            state.design,
            None,
            fits=state.fits,
            per_time_point=state.progress.per_time_point,
            segment_accuracy={} if state.error_rate and state.error_rate.segments is not None else None,
            checks_changes=CHANGED_CHART in state.evidence,
        )
        charts._runs = {(chart, segment): run for chart, segment, run in state.runs}
        # Charts that began in double precision stay in it, when restarted and for new segments too.
        limits = state.runs[0][2].limits
        charts._is_single_precision = isinstance(limits, GridLimits) and limits.is_single_precision
        for evidence in charts.evidence:
            evidence.restore(state.evidence[evidence.name])
        budget = charts._budget
        budget.usable, budget.in_time = charts.calibration.usable_budget, state.time_budget
        budget.rows, budget.time_points = state.progress.rows, state.progress.time_points
        charts._segments.values, charts._segments.overflow_rows = state.segments.values, state.segments.overflow_rows
        charts._groups, charts._signalled = state.groups, state.progress.signalled
        return charts

    def _block_length(self, ahead: LabelledRows) -> int:
        """How many rows of `ahead` to chart at once: a cache-sized block, cut short where a learning window ends."""
        ahead = ahead[: max(1, _BLOCK // self.design.scores_a_row)]
        return len(ahead) if self._signalled else min(each.rows_to_window_end(ahead) for each in self.evidence)

    def _chart_block(
        self, rows: LabelledRows, streams: list[Stream], rates: Floats | None
    ) -> Iterator[tuple[Chart, Stream, Trace]]:
        """Advance every chart over `rows`, yield its traces, and then learn from the rows unless a chart has signalled.

        `streams` are the whole stream and then its segments. `rates`, (n,), are false alarms per prediction for a
        budget in time, or else None. A first signal discards the earlier rows that were waiting to be learned from.
        """
        was_quiet = not self._signalled
        for evidence in self.evidence:
            design_effect = self.design_effect(evidence)
            for chart, stream, forecast in _forecasts(evidence, rows, streams, learning=was_quiet):
                yield chart, stream, self._advance(chart, stream, forecast, rates, design_effect)
        self._budget.rows += len(rows)
        self._budget.time_points += len(streams[0].sizes)
        for evidence in self.evidence:
            if not self._signalled:
                evidence.learn(rows, self._budget.alpha_per_row)
            elif was_quiet:
                evidence.drop_recent()

    def _advance(
        self, chart: Chart, stream: Stream, forecast: Forecast, rates: Floats | None, design_effect: float
    ) -> Trace:
        """Advance one chart over the rows that `stream` (all rows, or a segment's) has in a block, and note any signal.

        `forecast` is of those rows. `rates` (false alarms per prediction, for a budget in time) cover the whole block.
        The limits are multiplied by `design_effect`. A segment's chart is created on first use.
        """
        if (chart.name, stream.segment) not in self._runs:
            self._runs[chart.name, stream.segment] = ChartRun(self._new_limits(chart.name))
        alphas = self._budget.alphas(chart, stream, rates)
        trace = self._runs[chart.name, stream.segment].advance(forecast, stream.sizes, alphas, design_effect)
        self._signalled |= bool(trace.signal.any())
        return trace

    def _new_limits(self, chart: str) -> GridLimits | MonteCarloLimits:
        """Limits for the chart of this name, before any row: computed on a grid, or simulated if the design says so."""
        if self.design.limits != "monte_carlo":
            return GridLimits(is_single_precision=self._is_single_precision)
        seed = self.design.seed, list(self.charts).index(chart)
        return MonteCarloLimits.start(seed, self.design.draws, self._budget.alpha(self.charts[chart]))


def _forecasts(
    evidence: Evidence, rows: LabelledRows, streams: list[Stream], *, learning: bool
) -> Iterator[tuple[Chart, Stream, Forecast]]:
    """Each of the evidence's charts on each stream where it runs, with the forecast of that stream's rows."""
    runs_on = evidence.runs_on(rows)
    streams = [kept for each in streams if len((kept := each.among(runs_on)).sizes)]
    for chart, forecast in evidence.forecast(rows, learning=learning) if streams else ():
        for stream in streams if chart.is_segmented else streams[:1]:
            if (own := evidence.in_segment(stream.segment)) is evidence:
                yield chart, stream, Forecast._make(each[stream.rows] for each in forecast)
            else:
                yield from ((chart, stream, each) for _, each in own.forecast(rows[stream.rows], learning=False))


def _joined(chart: str, segment: str | None, pieces: list[tuple]) -> ChartTrace:
    """One trace from those of consecutive blocks, each given as (rows, statistic, limit, signal)."""
    empty = np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0, bool)
    columns = (np.concatenate(column) for column in zip(empty, *pieces, strict=True))
    return ChartTrace(chart_name(chart, segment), chart, segment, *columns)
