"""All of a monitor's charts, sharing one budget of false alarms."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.limits.computed import GridLimits
from calmonitor.stats.charts.limits.monte_carlo import MonteCarloLimits
from calmonitor.stats.charts.null_models.estimated import Allowance
from calmonitor.stats.charts.null_models.exact import Forecasts, observed
from calmonitor.stats.charts.plan import Chart, View, plan_charts
from calmonitor.stats.charts.segments import OVERFLOW, Segments, Stream
from calmonitor.stats.charts.statistic import ChartRun, Trace
from calmonitor.stats.charts.stored import StoredCharts, StoredCounters
from calmonitor.stats.charts.validation import (
    checked_input,
    checked_segments,
    checked_sizes,
    require_fitting_reference,
)
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.families import Recalibration

# Scores charted at once: enough to hide Python's cost, few enough to stay in the processor's cache.
_BLOCK = 2**15
# Of a time point so large that a false alarm in it is all but promised. Some paths must be left to follow.
_LARGEST_ALPHA = 0.99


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

    With segments, the whole stream's charts get half of the budget. The other half goes with each prediction to its
    own segment, so it need not be divided by their number, and a value may first appear at any time.
    With `per_time_point`, `false_alarm_every` counts time points, as in the paper, rather than predictions.
    """

    def __init__(self, design: ChartDesign, reference: Recalibration | None, *, per_time_point: bool = False) -> None:
        self.design = design
        self._per_time_point = per_time_point
        self._charts = {chart.name: chart for chart in plan_charts(design)}
        self._views: dict[View, list[Chart]] = defaultdict(list)
        for chart in self._charts.values():
            self._views[chart.view].append(chart)
        self._runs: dict[tuple[str, str | None], ChartRun] = {
            (name, None): ChartRun(self._new_limits(name)) for name in self._charts
        }
        self._segments = Segments(design.max_segments)
        self._rows = self._time_points = 0
        self._allowances: dict[View, Allowance] = {}
        self._margins: dict[str, float] = {}
        self._signalled = False
        if reference is not None and design.limits == "allow_for_error":
            require_fitting_reference(design, reference)
            for view, charts in self._views.items():
                self._allowances[view] = Allowance.start(view, [chart.spec for chart in charts], reference)
            self._set_margins()

    @property
    def names(self) -> list[str]:
        """Of the charts on the whole stream."""
        return list(self._charts)

    def update(
        self,
        scores: Floats,
        outcomes: Integers,
        *,
        sizes: ArrayLike | None = None,
        segments: Sequence[str | None] | None = None,
    ) -> list[ChartTrace]:
        """Chart more rows: a time point each, or time points of `sizes`. Refused input changes nothing.

        Returns a trace for each chart on the whole stream, then for each chart on each segment that has rows here.
        """
        scores, outcomes = checked_input(self.design, scores, outcomes)
        sizes = checked_sizes(sizes, len(scores))
        segments = checked_segments(self.design, segments, len(scores))
        numbers = None if segments is None else self._segments.number(segments)
        pieces: dict[tuple[str, str | None], list[tuple]] = {(name, None): [] for name in self._charts}
        ends = np.cumsum(sizes)
        start = first = 0
        while first < len(sizes):
            room = max(1, _BLOCK // scores[0].size)
            if self._learning:
                room = min(room, self._rows_to_span_end())
            last = min(int(np.searchsorted(ends, start + room)) + 1, len(sizes))
            block = slice(start, int(ends[last - 1]))
            streams = list(self._segments.streams(sizes[first:last], None if numbers is None else numbers[block]))
            for chart, stream, trace in self._chart_block(scores[block], outcomes[block], streams):
                pieces.setdefault((chart.name, stream.segment), []).append((start + stream.last_rows, *trace))
            start, first = block.stop, last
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
        for allowance in self._allowances.values():
            allowance.drop_recent()
        self._signalled = False

    def notes(self) -> list[str]:
        """What the user should know, short of a signal."""
        notes = []
        if any(allowance.is_off() for allowance in self._allowances.values()):
            notes.append(
                "The outcomes so far show that the stored recalibration is off, from the start or through a change too "
                "small to signal. The charts allow for that, but the probabilities that you serve don't: recalibrate."
            )
        if self._segments.overflow_rows:
            notes.append(
                f"There are more than {self._segments.cap:,} segment values. The later ones, with "
                f"{self._segments.overflow_rows:,} predictions so far, are charted together as {OVERFLOW}."
            )
        return notes

    def meaning(self, chart: str, event: Sequence[str] | None = None) -> str:
        """What a signal of this chart says, in plain words. `event` has the classes that make up the event."""
        return self._charts[chart].meaning(event)

    def in_segment(self, segment: str, values: Sequence[str | None]) -> NDArray[np.bool_]:
        return self._segments.members(segment, values)

    def weights(self, chart: str, scores: Floats, outcomes: Integers) -> Floats:
        """What each row adds to this chart's statistic, under the correction that the charts now use."""
        planned = self._charts[chart]
        scores, outcomes = planned.view.select(*checked_input(self.design, scores, outcomes))
        return observed(self._forecasts(planned.view, scores).weights(planned.spec), outcomes)

    def attained_rate(self) -> float:
        """The false alarms per prediction that the limits attain, summed over the charts; 0 before any row.

        An upper estimate: charts can alarm together, and the grid counts some mass just under a limit as above it.
        """
        return -math.expm1(-math.fsum(run.hazard for run in self._runs.values()) / max(self._rows, 1))

    def to_bytes(self) -> bytes:
        runs = sorted(self._runs.items(), key=lambda item: repr(item[0]))
        return StoredCharts(
            design=self.design,
            runs=[(chart, segment, run.stored()) for (chart, segment), run in runs],
            segments=self._segments.stored(),
            allowances=[allowance.stored() for allowance in self._allowances.values()],
            progress=StoredCounters(
                per_time_point=self._per_time_point,
                rows=self._rows,
                time_points=self._time_points,
                margins=self._margins,
                signalled=self._signalled,
            ),
        ).to_bytes()

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        state = StoredCharts.from_bytes(stored)
        counters = state.progress
        charts = cls(state.design, None, per_time_point=counters.per_time_point)
        charts._runs = {(chart, segment): ChartRun.restored(run) for chart, segment, run in state.runs}
        charts._segments = Segments.restored(state.segments)
        charts._allowances = dict(zip(charts._views, map(Allowance.restored, state.allowances), strict=False))
        charts._rows, charts._time_points = counters.rows, counters.time_points
        charts._margins, charts._signalled = counters.margins, counters.signalled
        return charts

    @property
    def _learning(self) -> bool:
        return bool(self._allowances) and not self._signalled

    def _chart_block(
        self, scores: Floats, outcomes: Integers, streams: list[Stream]
    ) -> Iterator[tuple[Chart, Stream, Trace]]:
        """Chart rows that all lie within one span of the allowance."""
        learning = self._learning
        for view, charts in self._views.items():
            selected, happened = view.select(scores, outcomes)
            forecasts = self._forecasts(view, selected)
            all_weights = [forecasts.weights(chart.spec) for chart in charts]
            for chart, weights in zip(charts, all_weights, strict=True):
                chances = forecasts.moved(weights, self._margins.get(chart.name, 0.0))
                for stream in streams:
                    if (chart.name, stream.segment) not in self._runs:
                        self._runs[chart.name, stream.segment] = ChartRun(self._new_limits(chart.name))
                    run = self._runs[chart.name, stream.segment]
                    rows, alphas = stream.rows, self._alphas(chart, stream.sizes)
                    trace = run.advance(weights[rows], chances[rows], happened[rows], stream.sizes, alphas)
                    self._signalled |= bool(trace.signal.any())
                    yield chart, stream, trace
            if learning:
                self._allowances[view].observe(selected, happened, forecasts.chances, all_weights)
        self._rows += len(scores)
        self._time_points += len(streams[0].sizes)
        if learning and self._signalled:
            for allowance in self._allowances.values():
                allowance.drop_recent()
        elif learning and self._rows_to_span_end() <= 0:
            for allowance in self._allowances.values():
                allowance.end_span()
            self._set_margins()

    def _new_limits(self, chart: str) -> GridLimits | MonteCarloLimits:
        if self.design.limits != "monte_carlo":
            return GridLimits()
        seed = self.design.seed, self.names.index(chart)
        return MonteCarloLimits.start(seed, self.design.draws, self._alpha(self._charts[chart]))

    def _forecasts(self, view: View, scores: Floats) -> Forecasts:
        return Forecasts(self._allowances[view].correct(scores) if self._allowances else scores)

    def _alpha(self, chart: Chart) -> float:
        return chart.share / self.design.false_alarm_every / (2 if self.design.max_segments else 1)

    def _alphas(self, chart: Chart, sizes: Integers) -> Floats:
        if self._per_time_point:
            return np.full(len(sizes), self._alpha(chart))
        return np.minimum(-np.expm1(sizes * math.log1p(-self._alpha(chart))), _LARGEST_ALPHA)

    def _rows_to_span_end(self) -> int:
        return next(iter(self._allowances.values())).rows_to_span_end  # Every view keeps the same time.

    def _set_margins(self) -> None:
        per_row = self._time_points / self._rows if self._per_time_point and self._rows else 1.0
        for view, charts in self._views.items():
            for number, chart in enumerate(charts):
                self._margins[chart.name] = self._allowances[view].margin(number, per_row * self._alpha(chart))


def _joined(chart: str, segment: str | None, pieces: list[tuple]) -> ChartTrace:
    empty = np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0, bool)
    columns = (np.concatenate(column) for column in zip(empty, *pieces, strict=True))
    return ChartTrace(chart if segment is None else f"{chart}/{segment}", chart, segment, *columns)
