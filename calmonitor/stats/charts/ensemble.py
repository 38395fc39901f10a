"""All of a monitor's charts, sharing one budget of false alarms."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calmonitor.stats.accuracy import mistakes
from calmonitor.stats.charts.budget import FalseAlarmBudget
from calmonitor.stats.charts.design import ACCURACY_CHART, ChartDesign
from calmonitor.stats.charts.limits.computed import GridLimits
from calmonitor.stats.charts.limits.monte_carlo import MonteCarloLimits
from calmonitor.stats.charts.null_models.combined import NullModel
from calmonitor.stats.charts.null_models.error_rate import ErrorRate
from calmonitor.stats.charts.null_models.stratified import Block, StratifiedNull
from calmonitor.stats.charts.plan import Chart, plan_charts
from calmonitor.stats.charts.segments import OVERFLOW, Segments, Stream
from calmonitor.stats.charts.statistic import ChartRun, Trace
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
from calmonitor.stats.recalibration.families import accuracy_of
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.strata import StratumFits

# Scores charted at once: enough to hide Python's cost, few enough to stay in the processor's cache.
_BLOCK = 2**15


class ChartTrace(NamedTuple):
    """What one chart drew in one call, on the whole stream (`segment` is None) or on a segment of it."""

    name: str
    chart: str
    segment: str | None
    rows: Integers  # The last row of each time point, as an index into the call's rows.
    statistic: Floats
    limit: Floats
    signal: NDArray[np.bool_]


class ChartSet:
    """The charts of `design`, for scores that `reference` has recalibrated (None: scores taken as they came).

    With `fits`, rows were picked by their novelty, and the unfamiliar ones have charts of their own.
    With `per_time_point`, the charts are the paper's: `false_alarm_every` counts time points rather than predictions.
    """

    def __init__(
        self,
        design: ChartDesign,
        reference: Fit | None,
        *,
        fits: StratumFits | None = None,
        per_time_point: bool = False,
    ) -> None:
        self.design = design
        self._charts = {chart.name: chart for chart in plan_charts(design, picks_by_novelty=fits is not None)}
        self._segments = Segments(design.max_segments)
        self._signalled = False
        self._groups: Integers | None = None
        self._nulls = StratifiedNull.exact(self._charts.values(), fits)
        allows_for_error = design.limits == "allow_for_error"
        if allows_for_error:
            if reference is not None:
                require_fitting_reference(design, reference)
            self._nulls = StratifiedNull.start(self._charts.values(), reference, fits, papers_chart=per_time_point)
        in_time = TimeBudget() if design.false_alarm_period else None
        self._budget = FalseAlarmBudget(design, self.null_model.share_of_budget, per_time_point, in_time)
        for null in self._nulls.parts:
            null.set_margins(self._budget.alpha_per_row)
        self.error_rate: ErrorRate | None = None
        if design.accuracy_drop:
            accuracy = accuracy_of(reference, design.threshold) if reference else None
            self.error_rate = ErrorRate.start(design.accuracy_drop, accuracy, allows_for_error=allows_for_error)
            self.error_rate.set_margin(self._budget.alpha_per_row(self._charts[ACCURACY_CHART]))
        self._runs: dict[tuple[str, str | None], ChartRun] = {
            (name, None): ChartRun(self._new_limits(name)) for name in self._charts
        }

    @property
    def names(self) -> list[str]:
        """Of the charts on the whole stream."""
        return list(self._charts)

    @property
    def null_model(self) -> NullModel:
        """Of all rows or, with strata, of the familiar ones."""
        return self._nulls.parts[0]

    def design_effect(self, chart: str) -> float:
        """What this chart's limits are now multiplied by, for dependence between neighbouring rows."""
        own = self.error_rate.design_effect if self.error_rate and self._charts[chart].kind == "accuracy" else 1.0
        return max(self._nulls.design_effect, own)

    def fitted(self, scores: Floats, unfamiliar: Mask) -> Floats:
        """What the calibration charts take to be true of these rows."""
        return self.null_model.unrounded(self._nulls.fitted(scores, unfamiliar))

    def draw_from_groups(self, groups: Integers) -> Integers:
        """Which of the next rows to chart: one of each group that has had none charted."""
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
    ) -> list[ChartTrace]:
        """Chart more rows: a time point each, or time points of `sizes`. Refused input changes nothing.

        `times` are in seconds, for a budget in time. `unassigned` is what each row's probabilities lacked of 1.
        Where rows were picked, `fair` marks those picked at random, which alone are on the accuracy chart.
        Returns a trace for each chart on the whole stream, then for each chart on each segment that has rows here.
        """
        scores, outcomes = checked_input(self.design, scores, outcomes)
        sizes = checked_sizes(sizes, len(scores))
        segments = checked_segments(self.design, segments, len(scores))
        periods = checked_times(self.design, times, len(scores))
        unassigned = np.zeros(len(scores)) if unassigned is None else unassigned
        unfamiliar = np.zeros(len(scores), bool) if unfamiliar is None or not self._nulls.fits else unfamiliar
        fair = np.ones(len(scores), bool) if fair is None else fair
        fitted = self._nulls.fitted(scores, unfamiliar)
        numbers = None if segments is None else self._segments.number(segments)
        pieces: dict[tuple[str, str | None], list[tuple]] = {(name, None): [] for name in self._charts}
        ends = np.cumsum(sizes)
        start = first = 0
        while first < len(sizes):
            ahead = slice(start, start + max(1, _BLOCK // scores[0].size))
            last = min(int(np.searchsorted(ends, start + self._room(unfamiliar[ahead], fair[ahead]))) + 1, len(sizes))
            rows = slice(start, int(ends[last - 1]))
            block = Block(fitted[rows], outcomes[rows], unassigned[rows], unfamiliar[rows])
            streams = list(self._segments.streams(sizes[first:last], None if numbers is None else numbers[rows]))
            rates = self._budget.in_time.rates(periods[rows]) if self._budget.in_time else None
            wrong = mistakes(scores[rows], outcomes[rows], self.design.threshold) if self.error_rate else fair[:0]
            for chart, stream, trace in self._chart_block(block, streams, rates, wrong, fair[rows]):
                pieces.setdefault((chart.name, stream.segment), []).append((start + stream.last_rows, *trace))
            start, first = rows.stop, last
        segment_order = {value: i for i, value in enumerate([None, *self._segments.values, OVERFLOW])}
        chart_order = {name: i for i, name in enumerate(self._charts)}
        keys = sorted(pieces, key=lambda key: (segment_order[key[1]], chart_order[key[0]]))
        return [_joined(*key, pieces[key]) for key in keys]

    def restart(self) -> None:
        """Start every chart again from 0, as after a dismissed signal.

        What was learned about the recalibration is kept. The rows that were waiting to be learned from, which led up
        to the signal, are dropped, and learning goes on with the rows that come next.
        """
        for (name, _), run in self._runs.items():
            run.statistic, run.limits = 0.0, self._new_limits(name)
        self._drop_recent()
        self._signalled = False

    def notes(self) -> list[str]:
        """What the user should know, short of a signal."""
        notes = list(self.null_model.notes())
        if self._segments.overflow_rows:
            notes.append(
                f"There are more than {self._segments.cap:,} segment values. The later ones, with "
                f"{self._segments.overflow_rows:,} predictions so far, are charted together as {OVERFLOW}."
            )
        return notes

    def chart(self, name: str) -> Chart:
        return self._charts[name]

    def meaning(self, chart: str, event: Sequence[str] | None = None) -> str:
        """What a signal of this chart says, in plain words. `event` has the classes that make up the event."""
        return self._charts[chart].meaning(event)

    def in_segment(self, segment: str, values: Sequence[str | None]) -> NDArray[np.bool_]:
        return self._segments.members(segment, values)

    def weights(self, chart: str, scores: Floats, outcomes: Integers, unfamiliar: Mask | None = None) -> Floats:
        """What each row adds to this chart's statistic, under the correction that the charts now use."""
        scores, outcomes = checked_input(self.design, scores, outcomes)
        if self.error_rate and self._charts[chart].kind == "accuracy":
            return self.error_rate.weights[mistakes(scores, outcomes, self.design.threshold).astype(np.intp)]
        unfamiliar = np.zeros(len(scores), bool) if unfamiliar is None else unfamiliar
        return self._nulls.weights(self._charts[chart], scores, outcomes, unfamiliar)

    def attained_rate(self) -> float:
        """The false alarms per prediction that the limits attain, summed over the charts; 0 before any row.

        An upper estimate: charts can alarm together, and the grid counts some mass just under a limit as above it.
        """
        return -math.expm1(-math.fsum(run.hazard for run in self._runs.values()) / max(self._budget.rows, 1))

    def to_bytes(self) -> bytes:
        runs = sorted(self._runs.items(), key=lambda item: repr(item[0]))
        null, *unfamiliar = (part.stored() for part in self._nulls.parts)
        return StoredCharts(
            design=self.design,
            runs=[(chart, segment, run.stored()) for (chart, segment), run in runs],
            segments=self._segments.stored(),
            allowances=null.allowances,
            progress=StoredCounters(
                per_time_point=self._budget.per_time_point,
                rows=self._budget.rows,
                time_points=self._budget.time_points,
                margins=null.margins,
                signalled=self._signalled,
            ),
            dependence=null.dependence,
            resolution=null.resolution,
            time_budget=self._budget.in_time.stored() if self._budget.in_time else None,
            groups=self._groups,
            fits=self._nulls.fits,
            unfamiliar_null=unfamiliar[0] if unfamiliar else None,
            error_rate=self.error_rate.stored() if self.error_rate else None,
        ).to_bytes()

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        state = StoredCharts.from_bytes(stored)
        counters = state.progress
        charts = cls(state.design, None, fits=state.fits, per_time_point=counters.per_time_point)
        charts._runs = {(chart, segment): ChartRun.restored(run) for chart, segment, run in state.runs}
        charts._segments = Segments.restored(state.segments)
        charts._nulls = StratifiedNull.restored(charts._charts.values(), state)
        if charts.error_rate and state.error_rate:
            charts.error_rate = charts.error_rate.restored(state.error_rate)
        in_time, usable = (
            TimeBudget.restored(state.time_budget) if state.time_budget else None,
            charts.null_model.share_of_budget,
        )
        charts._budget = FalseAlarmBudget(
            state.design, usable, counters.per_time_point, in_time, counters.rows, counters.time_points
        )
        charts._groups = state.groups
        charts._signalled = counters.signalled
        return charts

    def _room(self, unfamiliar: Mask, fair: Mask) -> int:
        """How many of these next rows lie within one span of every null model's learning."""
        if self._signalled:
            return len(fair)
        room = self._nulls.rows_to_span_end(unfamiliar)
        if self.error_rate:
            room = min(room, int(np.searchsorted(np.cumsum(fair), self.error_rate.rows_to_span_end)) + 1)
        return min(room, len(fair))

    def _chart_block(
        self, block: Block, streams: list[Stream], rates: Floats | None, wrong: Mask, fair: Mask
    ) -> Iterator[tuple[Chart, Stream, Trace]]:
        quiet, design_effect, error_rate = not self._signalled, self._nulls.design_effect, self.error_rate
        for chart, weights, chances, happened in self._nulls.take(block, learning=quiet):
            for stream in streams if chart.kind == "calibration" else streams[:1]:
                yield chart, stream, self._advance(chart, stream, (weights, chances, happened), rates, design_effect)
        if error_rate:
            chart, design_effect = self._charts[ACCURACY_CHART], self.design_effect(ACCURACY_CHART)
            forecast = *error_rate.forecast(fair), wrong.astype(np.int64)
            yield chart, streams[0], self._advance(chart, streams[0], forecast, rates, design_effect)
        self._budget.rows += len(fair)
        self._budget.time_points += len(streams[0].sizes)
        if quiet and self._signalled:
            self._drop_recent()
        elif quiet:
            self._nulls.learn(block, self._budget.alpha_per_row)
        if error_rate and fair.any() and not self._signalled:
            error_rate.observe(wrong[fair].astype(np.int64), self._budget.alpha_per_row(self._charts[ACCURACY_CHART]))

    def _advance(
        self, chart: Chart, stream: Stream, forecast: Sequence[np.ndarray], rates: Floats | None, design_effect: float
    ) -> Trace:
        """`forecast` has the weights, their chances and what happened, for all of the block's rows."""
        if (chart.name, stream.segment) not in self._runs:
            self._runs[chart.name, stream.segment] = ChartRun(self._new_limits(chart.name))
        weights, chances, happened = (each[stream.rows] for each in forecast)
        alphas = self._budget.alphas(chart, stream, rates)
        trace = self._runs[chart.name, stream.segment].advance(
            weights, chances, happened, stream.sizes, alphas, design_effect
        )
        self._signalled |= bool(trace.signal.any())
        return trace

    def _drop_recent(self) -> None:
        self._nulls.drop_recent()
        if self.error_rate:
            self.error_rate.drop_recent()

    def _new_limits(self, chart: str) -> GridLimits | MonteCarloLimits:
        if self.design.limits != "monte_carlo":
            return GridLimits()
        seed = self.design.seed, self.names.index(chart)
        return MonteCarloLimits.start(seed, self.design.draws, self._budget.alpha(self._charts[chart]))


def _joined(chart: str, segment: str | None, pieces: list[tuple]) -> ChartTrace:
    empty = np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0, bool)
    columns = (np.concatenate(column) for column in zip(empty, *pieces, strict=True))
    return ChartTrace(chart if segment is None else f"{chart}/{segment}", chart, segment, *columns)
