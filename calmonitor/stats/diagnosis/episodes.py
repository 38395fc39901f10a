"""Going on after a signal, through a whole table: where each fault began and ended, and what it cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.evidence.protocol import LabelledRows
from calmonitor.stats.diagnosis.facts.change_point import start_of_climb
from calmonitor.stats.diagnosis.facts.later_rows import BEYOND_CHANCE_NATS
from calmonitor.stats.diagnosis.facts.quiet_rows import QuietRows
from calmonitor.stats.diagnosis.facts.refit_trial import WeightedRows
from calmonitor.stats.diagnosis.signals import STEPS_AFTER, STEPS_BEFORE, Crossing, first_crossings
from calmonitor.stats.forecaster.cost import Cost, cost_since
from calmonitor.stats.log_odds import Floats, Integers

# A fault has ended once its chart has fallen this far from its peak, over this many rows that look calibrated. It is
# far more than dismissing a review takes, so that a mild fault that lasts is not cut into many.
_FALL_NATS, _QUIET_ROWS = 20.0, 500
_RULED_OUT = 7.0  # A likelihood ratio of about 1,000.
_ROWS_CHARTED_AT_ONCE = 5000


class Spell(NamedTuple):
    """Where an episode lies. The indices count the table's charted rows."""

    start: int
    signal: int
    end: int | None
    """The last row of the fault. None if it goes on to the table's end."""
    chart: str
    """The one that fits the whole episode best, which need not be the one that signalled."""
    segment: str | None
    cost: Cost


@dataclass(frozen=True)
class Backtest:
    """All of a table's charted rows, with each one's value in the segment column if there is one."""

    rows: LabelledRows
    segments: Sequence[str | None] | None
    charts: ChartSet
    """They have charted all the rows, and so know what was learned before the first signal."""

    def episodes(self, first: Crossing, unused: ChartSet) -> Iterator[Spell]:
        """From the `first` signal on. After each episode's end, `unused`, new charts of the same design, start."""
        episode = self._episode(self.charts, first, 0)
        if episode.end is not None:
            self._chart(unused, 0, episode.start)
        while episode.end is not None:
            unused.restart()
            resumed = episode.end + 1
            pieces = range(resumed, len(self.rows), _ROWS_CHARTED_AT_ONCE)
            signals = (self._chart(unused, start, start + _ROWS_CHARTED_AT_ONCE) for start in pieces)
            if (signal := next(filter(None, signals), None)) is None:
                break
            later = self._episode(unused, signal, resumed)
            if whole := self._as_one(unused, episode, later):
                later = whole
            else:
                yield episode
            episode = later
        yield episode

    def _as_one(self, charts: ChartSet, first: Spell, second: Spell) -> Spell | None:
        """Both as one episode, if one chart's fault fits each of them, and the rows between don't rule it out.

        A chart of a far larger fault than the true one falls while the fault goes on, as happens with rare events.
        """
        assert first.end is not None
        if first.segment != second.segment:
            return None
        own = self._own_rows(
            charts, first.segment, first.start, len(self.rows) if second.end is None else second.end + 1
        )
        evidence, rows = charts.evidence_of(second.chart).in_segment(second.segment), self.rows[own]
        parts = np.searchsorted([first.end + 1, second.start], own, side="right")
        sums = {each.name: np.bincount(parts, evidence.weights(each.name, rows), 3) for each in evidence.charts}
        if not (fitting := [name for name, each in sums.items() if (each > [0, -_RULED_OUT, 0]).all()]):
            return None
        scores = charts.calibration.unrounded(rows.scores)
        cost = cost_since(scores, rows.outcomes, np.ones(len(own)), 0)
        chart = max(fitting, key=lambda name: sums[name].sum())
        return Spell(first.start, first.signal, second.end, chart, first.segment, cost)

    def _chart(self, charts: ChartSet, start: int, stop: int) -> Crossing | None:
        """Chart those rows, and return their first signal."""
        rows, segments = self.rows[start:stop], None if self.segments is None else self.segments[start:stop]
        traces = charts.update(rows.scores, rows.outcomes, segments=segments, unassigned=rows.unassigned)
        return next(iter(first_crossings(traces, start, ())), None)

    def _episode(self, charts: ChartSet, signal: Crossing, earliest: int) -> Spell:
        """The episode of a signal that came after the charts started from the row `earliest`."""
        evidence, first, reach = (
            charts.evidence_of(signal.chart).in_segment(signal.segment),
            max(earliest, signal.step - STEPS_BEFORE),
            STEPS_AFTER,
        )
        while True:
            own = self._own_rows(charts, signal.segment, first, signal.step + reach)
            rows, at = self.rows[own], int(np.searchsorted(own, signal.step - 1))
            served = WeightedRows(charts.calibration.unrounded(rows.scores), rows.outcomes, np.ones(len(own)))
            weights, is_all = evidence.weights(signal.chart, rows), signal.step + reach >= len(self.rows)
            end = _end_of_fault(served, weights, at, charts.design_effect(evidence), is_all=is_all)
            if end is not None or is_all:
                break
            reach *= 4
        start, stop = start_of_climb(weights, at), len(own) if end is None else end + 1
        sample = rows[start : min(stop, at + STEPS_AFTER)]
        chart = max((each.name for each in evidence.charts), key=lambda name: evidence.weights(name, sample).sum())
        cost = cost_since(served.scores[:stop], served.outcomes[:stop], served.weights[:stop], start)
        return Spell(
            int(own[start]), signal.step - 1, end if end is None else int(own[end]), chart, signal.segment, cost
        )

    def _own_rows(self, charts: ChartSet, segment: str | None, start: int, stop: int) -> Integers:
        indices = np.arange(start, min(stop, len(self.rows)))
        if segment is None or self.segments is None:
            return indices
        return indices[charts.in_segment(segment, self.segments[start:stop])]


def _end_of_fault(rows: WeightedRows, weights: Floats, signal: int, effect: float, *, is_all: bool) -> int | None:
    """The index of a fault's last row, from its chart's log likelihood ratios. None if it doesn't end in these rows.

    `effect` is their design effect. With `is_all` no rows follow, and the last are judged as a review's would be.
    """
    totals, start = np.cumsum(weights), signal
    while start < len(totals) - 1:
        ahead = totals[start:]
        highest = np.maximum.accumulate(ahead)
        peaks = np.maximum.accumulate(np.where(ahead == highest, np.arange(len(ahead)), 0))
        has_fallen = (highest - ahead > _FALL_NATS * effect) & (np.arange(len(ahead)) - peaks >= _QUIET_ROWS)
        if not (has_fallen.any() or is_all):
            return None
        last = int(has_fallen.argmax()) if has_fallen.any() else len(ahead) - 1
        peak, stop = start + int(peaks[last]), start + last + 1
        quiet = QuietRows.of(rows, weights, signal, peak, stop)
        if quiet and quiet.end_the_fault(
            effect, was_real=totals[peak] - totals[:peak].min(initial=0) > BEYOND_CHANCE_NATS
        ):
            return peak
        start = stop
    return None
