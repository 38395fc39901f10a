"""Charting and diagnosing one ordered table."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from calmonitor.errors import InputError
from calmonitor.inputs.tables.columns.names import column_key
from calmonitor.inputs.tables.request import SettingStyle, option_name
from calmonitor.reports.data import Change, ChartSeries, Example, Notice, ReportData
from calmonitor.reports.drops import doubts
from calmonitor.reports.findings import headline
from calmonitor.reports.wording import as_datetime, counted, format_time, short_times
from calmonitor.stats.accuracy import ACCURACY_ROWS, Accuracy, AccuracyChange, accuracy_by_segment
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet, ChartTrace
from calmonitor.stats.charts.evidence.protocol import LabelledRows
from calmonitor.stats.charts.null_models.healthy_rate import FIRST_ROWS
from calmonitor.stats.charts.time_budget import TimeBudget
from calmonitor.stats.diagnosis.decide import decide
from calmonitor.stats.diagnosis.diagnosis import Diagnosis
from calmonitor.stats.diagnosis.episodes import Backtest, Spell
from calmonitor.stats.diagnosis.facts.comparisons import Baseline
from calmonitor.stats.diagnosis.facts.neighbours import design_effect_of
from calmonitor.stats.diagnosis.facts.questions import main_question
from calmonitor.stats.diagnosis.gather import Reference, Stretch, gather_facts
from calmonitor.stats.diagnosis.signals import Crossing, first_crossings, steps_to_diagnose
from calmonitor.stats.forecaster.cost import gain_of_adapting
from calmonitor.stats.groups import draw_from_groups
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.recalibration.assessment import assess
from calmonitor.stats.recalibration.families import accuracy_of, fit_recalibration
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.reliability import Reliability
from calmonitor.stats.thinning import limit_ratio, peak_indices
from calmonitor.table_check.options import CheckOptions
from calmonitor.table_check.result import ChangePoint, ChartedRow, CheckResult, Episode, Signal
from calmonitor.table_check.table import OrderedTable

# By default the rate is a monitor's, lowered for a long table until a healthy one signals at most 1 time in 20.
_TABLES_PER_FALSE_ALARM = 20
_MAX_SEGMENTS = 50
_ROWS_CHARTED_AT_ONCE = 50_000
_STEPS_DRAWN_IN_FULL = 10_000
_MISCALIBRATED_LEVEL, _FAR_OFF_LEVEL = 0.01, 1e-9


def default_false_alarm_every(rows: int) -> int:
    """Rounded up to two digits."""
    needed = max(rows * _TABLES_PER_FALSE_ALARM, int(ChartDesign().false_alarm_every))
    unit = 10 ** (len(str(needed)) - 2)
    return math.ceil(needed / unit) * unit


@dataclass
class _Drawn:
    """What is kept of one chart: enough to draw it."""

    chart: str
    points: list[Floats] = field(default_factory=list)

    def add(self, trace: ChartTrace, start: int, signal: Crossing | None) -> None:
        steps = start + trace.rows + 1
        kept = steps <= _STEPS_DRAWN_IN_FULL
        if signal:
            kept |= np.abs(steps - signal.step) <= _STEPS_DRAWN_IN_FULL / 2
        kept[peak_indices(steps, limit_ratio(trace.statistic, trace.limit))] = kept[-1] = True
        self.points.append(np.stack([steps[kept], trace.statistic[kept], trace.limit[kept]]))


class CheckRun:
    """Steps count from the first row that is charted: those that a recalibration was fitted on are left out."""

    def __init__(self, table: OrderedTable, options: CheckOptions, style: SettingStyle) -> None:
        self.table, self.options, self.style = table, options, style
        self.first = options.recalibrate_on or 0
        self.segment = options.segment_by and column_key(options.segment_by)
        self.data_faults = table.data_faults(style)
        self.warnings = table.warnings + [text for text in self.data_faults.values() if text not in table.warnings]
        if table.has_top_answers:
            self.warnings.append("The table gives each row's top answer, so the event is that this answer is right.")
        self.threshold = options.threshold or 0.5
        if table.scores.ndim == 2 and self.threshold != 0.5:
            needs = f"{option_name('threshold', style)} needs {option_name('event', style)}"
            raise InputError(f"{needs}. Of all classes, the answer is the likeliest.")
        for name in ("recall_drop", "precision_drop"):
            if table.scores.ndim == 2 and getattr(options, name):
                needs = f"{option_name(name, style)} needs {option_name('event', style)}: the class to catch"
                raise InputError(f"{needs}. For all classes, use {option_name('accuracy_drop', style)}.")
        self.segment_accuracy: dict[str, Accuracy] = {}
        self.reference = self._recalibrate() if self.first else None
        self.scores = self.reference.apply_scores(table.scores[self.first :]) if self.reference else table.scores
        self.outcomes = table.outcomes[self.first :]
        self.days = table.times[self.first :] // 86_400 if table.times is not None and table.times_are_dates else None
        design = ChartDesign(
            classes=table.classes if options.multiclass else None, max_segments=_MAX_SEGMENTS if self.segment else 0
        ).with_budget(options.false_alarm_every or default_false_alarm_every(len(self.outcomes)))
        design = design.with_drops(options, self.threshold)
        self.warnings += self._doubts_of_drops(design)
        self.false_alarm_every = self._predictions_per_false_alarm(design)
        if options.recalibration and not self.first:
            needed, given = (option_name(name, style) for name in ("recalibrate_on", "recalibration"))
            self.warnings.append(f"Nothing was recalibrated: {given} needs {needed}.")
        self.charts = ChartSet(design, self.reference, segment_accuracy=self.segment_accuracy)
        self.drawn: dict[str, _Drawn] = {}
        # Each chart's first, earliest first.
        self.crossings: dict[str, Crossing] = {}
        self.diagnosis: Diagnosis | None = None
        self.examples: list[Example] = []

    def result(self) -> CheckResult:
        self._chart()
        crossings = list(self.crossings.values())
        signals = [self._signal(crossing) for crossing in crossings]
        calibration = self._fit_all(quiet=not signals)
        found = list(self._episodes(crossings[0])) if crossings else []
        change = self._diagnose(crossings[0], calibration, found) if crossings else None
        table, episodes = self.table, [self._named(episode) for episode in found]
        if change:
            episodes[0] = replace(episodes[0], start=self._charted_row(change.step - 1))
        if len(episodes) > 1:
            state = "has ended too" if episodes[-1].end else "goes on"
            self.warnings.append(
                f"The verdict and the recommendation are of the first of {len(episodes):,} episodes. The last, from "
                f"{episodes[-1].start.words}, {state}."
            )
        return CheckResult(
            table=table.name,
            verdict=self._verdict(signals[0] if signals else None, change),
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
            warnings=self.warnings + [note for note in self.charts.notes() if note not in self.warnings],
            episodes=episodes,
            _adapting=gain_of_adapting(
                self.charts.calibration.unrounded(self.scores), self.outcomes, self.reference, self.days
            ),
            _period=self.charts.design.false_alarm_period,
            _diagnosis=self.diagnosis,
            _accuracy=(self.diagnosis and self.diagnosis.accuracy) or self._accuracy(),
            _ordered_by="shuffled"
            if self.options.shuffle
            else "in row order"
            if table.times is None
            else "in time order",
        )

    def _doubts_of_drops(self, design: ChartDesign) -> list[str]:
        named = partial(option_name, style=self.style)
        if self.reference:
            scores = self.reference.apply_scores(self.table.scores[: self.first])
            return list(doubts(scores, self.table.outcomes[: self.first], design, named))
        # A rare event's baseline may take any part of the table, and accuracy's only the first rows.
        found = list(doubts(self.scores, self.outcomes, replace(design, accuracy_drop=None), named))
        if design.accuracy_drop and len(self.outcomes) <= FIRST_ROWS:
            first = f"the first {FIRST_ROWS} rows, or {named('recalibrate_on')}"
            return [f"Accuracy was not charted: it is compared with that of {first}.", *found]
        first_rows = self.scores[:FIRST_ROWS], self.outcomes[:FIRST_ROWS]
        return [*doubts(*first_rows, replace(design, other_drops=()), named), *found]

    def _accuracy(self) -> AccuracyChange:
        """With no change point: the latest rows, beside the reference or else the first rows."""
        first = 0 if self.reference else min(ACCURACY_ROWS, len(self.outcomes) // 2)
        latest = slice(max(first, len(self.outcomes) - ACCURACY_ROWS), None)
        since = Accuracy.of(self.scores[latest], self.outcomes[latest], self.threshold)
        if self.reference:
            return AccuracyChange(accuracy_of(self.reference, self.threshold), since, from_reference=True)
        return AccuracyChange(
            Accuracy.of(self.scores[:first], self.outcomes[:first], self.threshold) if first else None, since
        )

    def _predictions_per_false_alarm(self, design: ChartDesign) -> int:
        if not design.false_alarm_period:
            return int(design.false_alarm_every)
        table = self.table
        if table.times is None or not table.times_are_dates:
            raise InputError(
                f"{table.name}: {option_name('false_alarm_every', self.style)} is a time, so the rows need dates. Name "
                f"their column with {option_name('time', self.style)} and don't shuffle, or give a number."
            )
        return max(1, round(1 / TimeBudget().rates(table.times[self.first :] / design.false_alarm_period).mean()))

    def _recalibrate(self) -> Fit:
        table, option = self.table, option_name("recalibrate_on", self.style)
        if self.first >= len(table.outcomes):
            raise InputError(
                f"{table.name}: it has {len(table.outcomes):,} usable rows, so {option} leaves none to chart."
            )
        scores, outcomes = table.scores[: self.first], table.outcomes[: self.first]
        groups = None if table.groups is None else table.groups[: self.first]
        try:
            fit = fit_recalibration(scores, outcomes, family=self.options.recalibration or "auto", groups=groups)
        except InputError as error:
            raise InputError(f"{table.name}: the first {self.first:,} rows won't do for {option}. {error}") from None
        rows = np.arange(self.first) if groups is None else draw_from_groups(groups)
        segments = table.extra(self.segment, rows) if self.segment else None
        self.warnings += assess(scores[rows], outcomes[rows], fit, segments=segments, classes=table.classes).warnings
        if segments and self.options.accuracy_drop:
            self.segment_accuracy = accuracy_by_segment(
                fit.apply_scores(scores[rows]),
                outcomes[rows],
                segments,
                self.threshold,
                _MAX_SEGMENTS,
                fit.design_effect,
            )
        return fit

    def _chart(self) -> None:
        for start in range(0, len(self.outcomes), _ROWS_CHARTED_AT_ONCE):
            stop = start + _ROWS_CHARTED_AT_ONCE
            table, rows = self.table, slice(self.first + start, self.first + stop)
            traces = self.charts.update(
                self.scores[start:stop],
                self.outcomes[start:stop],
                segments=table.extra(self.segment, rows) if self.segment else None,
                times=None if table.times is None else table.times[rows],
                unassigned=table.unassigned[rows],
            )
            self.crossings |= {crossing.name: crossing for crossing in first_crossings(traces, start, self.crossings)}
            for trace in traces:
                self.drawn.setdefault(trace.name, _Drawn(trace.chart)).add(trace, start, self.crossings.get(trace.name))

    def _fit_all(self, *, quiet: bool) -> Fit | None:
        table, null = self.table, self.charts.calibration
        as_given = not (self.reference or null.rounding_step) and null.design_effect == 1
        try:
            fit = fit_recalibration(null.unrounded(table.scores), table.outcomes, groups=table.groups)
        except InputError as error:
            self.warnings.append(f"The whole table has no fit. {error}")
            return None
        self.warnings += [warning for warning in fit.warnings if warning not in self.warnings]
        if quiet and as_given and fit.p_value < _MISCALIBRATED_LEVEL:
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
        return ChartedRow(index + 1, row, as_datetime(time).isoformat(), format_time(time))

    def _signal(self, crossing: Crossing) -> Signal:
        at = self._charted_row(crossing.step - 1)
        meaning = self.charts.charts[crossing.chart].meaning()
        return Signal(at.step, at.row, at.time, at.words, crossing.chart, crossing.segment, meaning)

    def _data_faults(self, segment: str | None, whole: Fit | None) -> dict[str, str]:
        """The faults of a segment's rows, or of all. Their order doesn't explain a table that is far off in any."""
        faults = self.data_faults
        if segment is not None:
            faults = self.table.data_faults(self.style, partial(self.charts.in_segment, segment))
        is_off = not self.reference and whole is not None and whole.p_value < _FAR_OFF_LEVEL
        return {kind: text for kind, text in faults.items() if not (is_off and kind == "order")}

    def _episodes(self, first: Crossing) -> Iterator[Spell]:
        table, charted = self.table, slice(self.first, None)
        rows = LabelledRows.of(self.scores, self.outcomes, table.unassigned[charted])
        backtest = Backtest(rows, table.extra(self.segment, charted) if self.segment else None, self.charts)
        # A budget in time can't be started again part of the way through, so its equal in predictions stands in.
        design = self.charts.design.with_budget(max(self.false_alarm_every, 2))
        return backtest.episodes(first, ChartSet(design, self.reference, segment_accuracy=self.segment_accuracy))

    def _named(self, found: Spell) -> Episode:
        start, signal = self._charted_row(found.start), self._charted_row(found.signal)
        end = None if found.end is None else self._charted_row(found.end)
        meaning = self.charts.charts[found.chart].meaning(self.options.event)
        return Episode(start, signal, end, found.chart, meaning, found.segment, found.cost.share)

    def _diagnose(self, signal: Crossing, whole: Fit | None, episodes: list[Spell]) -> ChangePoint:
        """From the steps before the second of the `episodes`."""
        table, design = self.table, self.charts.design
        steps = steps_to_diagnose(design, signal.step, episodes[1].start if len(episodes) > 1 else len(self.outcomes))
        start, stop = steps[0] - 1, steps[-1]
        extras = {key: table.extra(key, slice(self.first + start, self.first + stop)) for key in table.extras}
        rows = LabelledRows.of(self.scores[start:stop], self.outcomes[start:stop])
        stretch = Stretch(rows, signal.step - steps[0], extras, extras[self.segment] if self.segment else ())
        stretch = replace(stretch, is_last=stop < len(self.outcomes), name_of=lambda index: self._name(start + index))
        if len(episodes) > 1:
            # Dependent rows make many short episodes, and the first has too few rows to show that.
            seen = slice(start, steps_to_diagnose(design, signal.step, len(self.outcomes))[-1])
            ends = [index - start for each in episodes for index in (each.start, (each.end or -1) + 1)]
            question = main_question(self.scores[seen], self.outcomes[seen])
            stretch = replace(stretch, design_effect=design_effect_of(question, ends))
        if self.days is not None:
            stretch = replace(stretch, days_after_signal=len(np.unique(self.days[signal.step : stop])))
        reference = Reference()
        if fit := self.reference:
            baseline = Baseline.of(fit.apply_scores(table.scores[: self.first]), table.outcomes[: self.first])
            reference = Reference(baseline, accuracy_of(fit, self.threshold))
        found = gather_facts(self.charts, signal.chart, signal.segment, stretch, reference, self.threshold)
        data_faults = found.facts.data_faults | self._data_faults(
            None if found.facts.is_shared else signal.segment, whole
        )
        self.diagnosis = decide(replace(found.facts, data_faults=data_faults))
        self.examples = [self._example(start + index, float(found.weights[index])) for index in found.heaviest]
        at, earliest, latest = (self._charted_row(start + i) for i in (found.change, found.earliest, found.latest))
        return ChangePoint(at.step, at.row, at.time, at.words, earliest, latest)

    def _verdict(self, signal: Signal | None, change: ChangePoint | None) -> str:
        if not (signal and change and self.diagnosis):
            return f"No chart crossed its limit in {counted(len(self.outcomes), 'prediction')}."
        chart = self.charts.charts[signal.chart]
        return headline(chart, self.diagnosis, change.words, signal.segment, self.options.event)

    def _name(self, index: int) -> str:
        table, place = self.table, self.first + index
        return (table.ids is not None and table.ids[place].as_py()) or f"row {table.numbers[place]:,}"

    def _example(self, index: int, weight: float) -> Example:
        name, score, outcome = self._name(index), self.scores[index], int(self.outcomes[index])
        return Example.of(name, score, outcome, weight, classes=self.charts.design.classes, event=self.options.event)

    def report_data(self, result: CheckResult) -> ReportData:
        charts = []
        for name, drawn in self.drawn.items():
            steps, statistic, limit = np.concatenate(drawn.points, axis=1)
            signal_steps = [self.crossings[name].step] if name in self.crossings else []
            meaning = self.charts.charts[drawn.chart].meaning()
            charts.append(ChartSeries(name, meaning, steps.astype(np.int64), statistic, limit, signal_steps))
        change, times = None, self.table.times if self.table.times_are_dates else None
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
            step_names=partial(_dates, times[self.first :]) if times is not None else None,
            diagnosis=self.diagnosis,
            change=change,
            reliability=Reliability.of(self.scores, self.outcomes),
            multiclass=self.options.multiclass,
            examples=self.examples,
            notices=[Notice(text) for text in result.warnings],
        )


def _dates(times: Floats, steps: Sequence[int]) -> dict[int, str]:
    return dict(zip(steps, short_times([times[step - 1] for step in steps]), strict=True))
