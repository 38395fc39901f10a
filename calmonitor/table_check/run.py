"""Charting and diagnosing one ordered table."""

import math
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from calmonitor.errors import InputError
from calmonitor.inputs.tables.names import column_key
from calmonitor.inputs.tables.request import option_name
from calmonitor.reports.data import Change, ChartSeries, Example, ReportData
from calmonitor.reports.wording import format_time
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet, ChartTrace
from calmonitor.stats.diagnosis.diagnose import Diagnosis, beside_other_segments, diagnose, discrimination
from calmonitor.stats.log_odds import Floats, Integers, to_probabilities
from calmonitor.stats.recalibration.assessment import assess
from calmonitor.stats.recalibration.families import Recalibration, fit_recalibration
from calmonitor.stats.reliability import Reliability
from calmonitor.stats.thinning import limit_ratio, peak_indices
from calmonitor.table_check.result import ChangePoint, ChartedRow, CheckResult, Signal
from calmonitor.table_check.table import CheckOptions, OrderedTable

# By default the rate is a monitor's, lowered for a long table until a healthy one signals at most 1 time in 20.
_TABLES_PER_FALSE_ALARM = 20
_MAX_SEGMENTS = 50
_ROWS_CHARTED_AT_ONCE = 50_000
# On each side of the signal.
_ROWS_DIAGNOSED = 50_000
_STEPS_DRAWN_IN_FULL = 10_000
_MISCALIBRATED_LEVEL = 0.01


def default_false_alarm_every(rows: int) -> int:
    """Rounded up to two digits."""
    needed = max(rows * _TABLES_PER_FALSE_ALARM, int(ChartDesign().false_alarm_every))
    unit = 10 ** (len(str(needed)) - 2)
    return math.ceil(needed / unit) * unit


@dataclass
class _Drawn:
    """What is kept of one chart: enough to draw it, and its first signal."""

    chart: str
    segment: str | None
    points: list[Floats] = field(default_factory=list)
    signal_step: int | None = None
    excess: float = 0

    def add(self, trace: ChartTrace, start: int) -> None:
        steps, ratios = start + trace.rows + 1, limit_ratio(trace.statistic, trace.limit)
        if self.signal_step is None and trace.signal.any():
            first = trace.signal.argmax()
            self.signal_step, self.excess = int(steps[first]), float(ratios[first])
        kept = steps <= _STEPS_DRAWN_IN_FULL
        if self.signal_step:
            kept |= np.abs(steps - self.signal_step) <= _STEPS_DRAWN_IN_FULL / 2
        kept[peak_indices(steps, ratios)] = kept[-1] = True
        self.points.append(np.stack([steps[kept], trace.statistic[kept], trace.limit[kept]]))


class CheckRun:
    """Steps count from the first row that is charted: those that a recalibration was fitted on are left out."""

    def __init__(self, table: OrderedTable, options: CheckOptions, flags: bool) -> None:
        self.table, self.options, self.flags = table, options, flags
        self.first = options.recalibrate_on or 0
        self.segment = options.segment_by and column_key(options.segment_by)
        self.warnings = list(table.warnings)
        self.reference = self._recalibrate() if self.first else None
        self.scores = self.reference.apply_scores(table.scores[self.first :]) if self.reference else table.scores
        self.outcomes = table.outcomes[self.first :]
        self.false_alarm_every = options.false_alarm_every or default_false_alarm_every(len(self.outcomes))
        design = ChartDesign(
            false_alarm_every=self.false_alarm_every,
            classes=table.classes if options.multiclass else None,
            max_segments=_MAX_SEGMENTS if self.segment else 0,
        )
        self.charts = ChartSet(design, self.reference)
        self.drawn: dict[str, _Drawn] = {}
        self.diagnosis: Diagnosis | None = None
        self.examples: list[Example] = []

    def result(self) -> CheckResult:
        self._chart()
        signalled = [drawn for drawn in self.drawn.values() if drawn.signal_step]
        signalled.sort(key=lambda drawn: (drawn.signal_step, -drawn.excess))
        signals = [self._signal(drawn) for drawn in signalled]
        change = self._diagnose(signals[0]) if signals else None
        calibration = self._fit_all(quiet=not signals)
        table = self.table
        return CheckResult(
            table=table.name,
            used=len(table.outcomes),
            charted=len(self.outcomes),
            skipped=table.skipped,
            clipped=table.clipped,
            columns=table.columns,
            calibration=calibration,
            recalibration=self.reference,
            false_alarm_every=self.false_alarm_every,
            signals=signals,
            change=change,
            warnings=self.warnings + self.charts.notes(),
            _diagnosis=self.diagnosis,
            _ordered_by="shuffled"
            if self.options.shuffle
            else "in row order"
            if table.times is None
            else "in time order",
        )

    def _recalibrate(self) -> Recalibration:
        table, option = self.table, option_name("recalibrate_on", self.flags)
        if self.first >= len(table.outcomes):
            raise InputError(
                f"{table.name}: it has {len(table.outcomes):,} usable rows, so {option} leaves none to chart."
            )
        scores, outcomes = table.scores[: self.first], table.outcomes[: self.first]
        try:
            fit = fit_recalibration(scores, outcomes)
        except InputError as error:
            raise InputError(f"{table.name}: the first {self.first:,} rows won't do for {option}. {error}") from None
        segments = table.extra(self.segment, slice(self.first)) if self.segment else None
        self.warnings += assess(scores, outcomes, fit, segments=segments, classes=table.classes).warnings
        return fit

    def _chart(self) -> None:
        for start in range(0, len(self.outcomes), _ROWS_CHARTED_AT_ONCE):
            stop = start + _ROWS_CHARTED_AT_ONCE
            segments = (
                self.table.extra(self.segment, slice(self.first + start, self.first + stop)) if self.segment else None
            )
            for trace in self.charts.update(self.scores[start:stop], self.outcomes[start:stop], segments=segments):
                self.drawn.setdefault(trace.name, _Drawn(trace.chart, trace.segment)).add(trace, start)

    def _fit_all(self, *, quiet: bool) -> Recalibration | None:
        try:
            fit = fit_recalibration(self.table.scores, self.table.outcomes)
        except InputError as error:
            self.warnings.append(f"The whole table has no fit. {error}")
            return None
        self.warnings += [warning for warning in fit.warnings if warning not in self.warnings]
        if quiet and not self.reference and fit.p_value < _MISCALIBRATED_LEVEL:
            self.warnings.append(
                f"Taken as a whole, the probabilities are not calibrated (p = {fit.p_value:.2g}). The charts look for "
                "larger errors, or need more rows to see this one."
            )
        return fit

    def _charted_row(self, index: int) -> ChartedRow:
        table, place = self.table, self.first + index
        row, time = int(table.numbers[place]), None if table.times is None else float(table.times[place])
        if time is None:
            return ChartedRow(index + 1, row, None, f"step {index + 1:,}" if self.options.shuffle else f"row {row:,}")
        if not table.times_are_dates:
            return ChartedRow(index + 1, row, time, f"{table.columns['time'][0]} {time:.15g}")
        instant = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=time)
        return ChartedRow(index + 1, row, instant.isoformat(), format_time(time))

    def _signal(self, drawn: _Drawn) -> Signal:
        assert drawn.signal_step
        row_at = vars(self._charted_row(drawn.signal_step - 1))
        return Signal(**row_at, chart=drawn.chart, segment=drawn.segment, meaning=self.charts.meaning(drawn.chart))

    def _rows_seen_by(self, signal: Signal) -> Integers:
        if not self.segment or signal.segment is None:
            return np.arange(len(self.outcomes))
        values = self.table.extras[self.segment][self.first :]
        own = [drawn.segment for drawn in self.drawn.values() if drawn.segment in values.categories]
        # Values past the cap share a chart, whose name is none of theirs.
        return np.flatnonzero(values == signal.segment if signal.segment in own else values.notna() & ~values.isin(own))

    def _diagnose(self, signal: Signal) -> ChangePoint:
        table, seen = self.table, self._rows_seen_by(signal)
        at = int(np.searchsorted(seen, signal.step - 1))
        rows = seen[max(at - _ROWS_DIAGNOSED, 0) : at + _ROWS_DIAGNOSED]
        scores, outcomes = self.scores[rows], self.outcomes[rows]
        weights = self.charts.weights(signal.chart, scores, outcomes)
        baseline = None
        if self.reference:
            baseline = discrimination(
                self.reference.apply_scores(table.scores[: self.first]), table.outcomes[: self.first]
            )
        self.diagnosis = diagnose(
            scores,
            outcomes,
            weights=weights,
            signal_index=min(at, _ROWS_DIAGNOSED),
            extras={key: table.extra(key, self.first + rows) for key in table.extras},
            classes=self.charts.design.classes,
            baseline=baseline,
        )
        if signal.segment is not None:
            others = np.setdiff1d(np.arange(rows[self.diagnosis.change_index], rows[-1]), rows)
            theirs = self.charts.weights(signal.chart, self.scores[others], self.outcomes[others])
            self.diagnosis = beside_other_segments(self.diagnosis, theirs)
        self.examples = [self._example(int(rows[index]), float(weights[index])) for index in self.diagnosis.heaviest]
        likeliest, earliest, latest = (
            self._charted_row(int(rows[index])) for index in (self.diagnosis.change_index, *self.diagnosis.change_range)
        )
        return ChangePoint(**vars(likeliest), earliest=earliest, latest=latest)

    def _example(self, index: int, weight: float) -> Example:
        table, place, outcome = self.table, self.first + index, int(self.outcomes[index])
        name = (table.ids is not None and table.ids[place].as_py()) or f"row {table.numbers[place]:,}"
        chances = to_probabilities(self.scores[index : index + 1])[0]
        if classes := self.charts.design.classes:
            return Example(name, classes[outcome], float(chances.max()), weight, predicted=classes[chances.argmax()])
        event = " or ".join(self.options.event or ["the event"])
        return Example(name, event if outcome else f"not {event}", float(chances), weight, predicted=event)

    def report_data(self, result: CheckResult) -> ReportData:
        charts = []
        for name, drawn in self.drawn.items():
            steps, statistic, limit = np.concatenate(drawn.points, axis=1)
            signal_steps = [drawn.signal_step] if drawn.signal_step else []
            meaning = self.charts.meaning(drawn.chart)
            charts.append(ChartSeries(name, meaning, steps.astype(np.int64), statistic, limit, signal_steps))
        change = None
        if found := result.change:
            change = Change(
                found.step, (found.earliest.step, found.latest.step), (found.earliest.words, found.latest.words)
            )
        return ReportData(
            title=Path(result.table).name,
            state="signal" if result.signal else "in_control",
            verdict=result.verdict,
            facts=result.facts(),
            charts=charts,
            diagnosis=self.diagnosis,
            change=change,
            reliability=Reliability.of(self.scores, self.outcomes),
            multiclass=self.options.multiclass,
            examples=self.examples,
            warnings=result.warnings,
        )
