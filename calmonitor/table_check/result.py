"""What `check` found, as values, as JSON and in plain words."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, cast

from calmonitor.reports import wording
from calmonitor.reports.accuracy import accuracy_lately
from calmonitor.reports.cost import cost_sentence
from calmonitor.reports.findings import sentences
from calmonitor.stats.accuracy import AccuracyChange
from calmonitor.stats.diagnosis.diagnosis import Diagnosis
from calmonitor.stats.forecaster.cost import Cost
from calmonitor.stats.recalibration.families import Recalibration
from calmonitor.stats.recalibration.interface import Fit

_EPISODES_LISTED = 20


@dataclass(frozen=True)
class ChartedRow:
    """A charted row: its step, counted from 1 in chart order, its row in the table, and its time."""

    step: int
    row: int
    # ISO 8601 in UTC, or the table's own number.
    time: str | float | None
    words: str = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self, dict_factory=lambda fields: {name: value for name, value in fields if name != "words"})


@dataclass(frozen=True)
class Signal(ChartedRow):
    """The first crossing of a chart's limit, on the whole table or on a segment."""

    chart: str
    segment: str | None
    meaning: str

    @property
    def name(self) -> str:
        return self.chart if self.segment is None else f"{self.chart}/{self.segment}"


@dataclass(frozen=True)
class ChangePoint(ChartedRow):
    """The likeliest first row of the trouble, and the ends of its 95% range."""

    earliest: ChartedRow
    latest: ChartedRow


@dataclass(frozen=True)
class Episode:
    """One spell of trouble. `end` is its last row, or None if it goes on to the end of the table."""

    start: ChartedRow
    signal: ChartedRow
    end: ChartedRow | None
    # The name of the chart that fits it best, and what that means.
    kind: str
    meaning: str
    segment: str | None
    # The share of its log loss that a fit kept up to date would have saved.
    cost: float

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {name: row.to_dict() for name, row in vars(self).items() if isinstance(row, ChartedRow)}

    def __str__(self) -> str:
        when = f"{self.start.words} to {self.end.words}" if self.end else f"{self.start.words} on"
        where = "" if self.segment is None else f"in segment {self.segment}, "
        return f"From {when}: {where}{self.meaning}. {cost_sentence(self.cost, 'in that time')}"


@dataclass(frozen=True, repr=False)
class CheckResult:
    """The answer for one table. `str(result)` gives it in words, and `to_dict()` as `check --json` does."""

    table: str
    verdict: str
    used: int
    charted: int
    skipped: dict[str, int]
    clipped: int
    columns: dict[str, list[str]]
    # Of all used rows as they were given. None where no finite fit exists.
    calibration: Recalibration | None
    # Fitted on the first rows, if that was asked for.
    recalibration: Recalibration | None
    false_alarm_every: int
    # The first of each chart that signalled, earliest first.
    signals: list[Signal]
    change: ChangePoint | None
    warnings: list[str]
    _diagnosis: Diagnosis | None
    _ordered_by: str
    _period: float | None
    _accuracy: AccuracyChange
    _adapting: Cost
    episodes: list[Episode] = field(default_factory=list)

    @property
    def adapt_gain(self) -> float:
        """The share of the log loss that `adapt` would have saved, with a pass a day."""
        return self._adapting.share

    @property
    def rows(self) -> int:
        return self.used + sum(self.skipped.values())

    @property
    def signal(self) -> Signal | None:
        return self.signals[0] if self.signals else None

    @property
    def expected_false_alarms(self) -> float:
        """At most this many, on average, in a calibrated table of this length."""
        return self.charted / self.false_alarm_every

    @property
    def findings(self) -> list[str]:
        found = sentences(self._diagnosis) if self._diagnosis else []
        if len(self.episodes) > 1 and not (last := self.episodes[-1]).end:
            found[0] += f" But that is of the first episode, and another has gone on since {last.start.words}."
        return found

    def facts(self) -> list[tuple[str, str]]:
        facts = []
        if self.signal and self.change:
            facts.append(("First signal", f"{self.signal.name}, at {_located(self.signal)}"))
            if later := [f"{signal.name} ({signal.words})" for signal in self.signals[1:]]:
                more = f" and {len(later) - 3:,} more" if len(later) > 3 else ""
                facts.append(("Later signals", ", ".join(later[:3]) + more))
            interval = f"probably {self.change.earliest.words} to {self.change.latest.words}"
            facts.append(("Change point", f"{_located(self.change)}; {interval}"))
        facts += [(f"Episode {number}", str(each)) for number, each in enumerate(self.episodes[:_EPISODES_LISTED], 1)]
        if unlisted := self.episodes[_EPISODES_LISTED:]:
            facts.append(
                ("Later episodes", f"{len(unlisted):,}, the last from {unlisted[-1].start.words}. The JSON has all")
            )
        if not self._diagnosis:
            facts.append(("Accuracy", accuracy_lately(self._accuracy)))
        rows = self._adapting.rows
        when = "over the whole table" if rows == self.charted else f"over the last {rows:,} rows"
        facts.append(("With adapt", cost_sentence(self.adapt_gain, when, "A fit that follows the labels")))
        if fit := self.calibration:
            p_value = f"p = {fit.p_value:.2g}" if fit.p_value > 1e-300 else "p < 1e-300"
            facts.append(("Whole table", f"{fit.describe()}; test of calibration: {p_value}"))
        if self.recalibration:
            facts.append(("Recalibrated by", self.recalibration.describe()))
        columns = "; ".join(f"{role}: {_some(names)}" for role, names in self.columns.items())
        return [*facts, ("False alarms", self._false_alarms()), ("Rows", self._row_counts()), ("Columns", columns)]

    def _false_alarms(self) -> str:
        expected = self.expected_false_alarms
        rate = f"one per {self.false_alarm_every:,} predictions"
        if self._period:
            rate = f"one every {wording.format_period(self._period)}, which here is {rate}"
        return (
            f"{rate}: a healthy table this long would raise {expected:.2g} "
            f"on average, so its chance of any is at most {wording.percent(_rounded_up(-math.expm1(-expected)))}"
        )

    def _row_counts(self) -> str:
        parts = [f"{self.charted:,} of {self.rows:,} charted, {self._ordered_by}"]
        parts += [f"{count:,} skipped ({reason})" for reason, count in self.skipped.items()]
        if self.clipped:
            parts.append(f"{self.clipped:,} with a probability of exactly 0 or 1 clipped")
        return "; ".join(parts)

    def to_dict(self) -> dict[str, Any]:
        diagnosis, before = self._diagnosis, self._accuracy.before
        return {
            "state": "signal" if self.signal else "in_control",
            "verdict": self.verdict,
            "rows": self.rows,
            "used": self.used,
            "charted": self.charted,
            "skipped": self.skipped,
            "clipped": self.clipped,
            "columns": self.columns,
            "calibration": _figures(self.calibration),
            "recalibration": self.recalibration and _figures(self.recalibration),
            "false_alarm_every": self.false_alarm_every,
            "expected_false_alarms": self.expected_false_alarms,
            "signal": self.signal and self.signal.to_dict(),
            "signals": [signal.to_dict() for signal in self.signals],
            "change": self.change and self.change.to_dict(),
            "accuracy": {"before": before.right if before else None, "since": self._accuracy.since.right},
            "recommendation": diagnosis and {"decision": diagnosis.recommendation, "firm": diagnosis.firm},
            "expected_gain": diagnosis and diagnosis.expected_gain,
            "labels_needed": diagnosis and diagnosis.labels_needed,
            "episodes": [episode.to_dict() for episode in self.episodes],
            "adapt_gain": self.adapt_gain,
            "findings": self.findings,
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        lines = [f"{'Signal' if self.signal else 'In control'}. {self.verdict}"]
        lines += [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([*lines, *(f"{name}: {text}" for name, text in self.facts()), *self.findings])


def _located(found: ChartedRow) -> str:
    place = f"step {found.step:,}, row {found.row:,}"
    return place if found.time is None else f"{found.words} ({place})"


def _some(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 4 else f"{names[0]} and {len(names) - 1:,} more"


def _figures(fit: Recalibration | None) -> dict[str, float | list[float] | None]:
    """The same keys whatever the fit, with null for what it doesn't have."""
    delta = cast(Fit, fit).delta_estimate if fit else None
    return {
        "delta": delta[0] if delta else None,
        "gamma": fit.gamma if fit else None,
        "lrt": fit.lrt if fit else None,
        "p_value": fit.p_value if fit else None,
        "delta_interval": list(delta[1:]) if delta else None,
        "gamma_interval": list(fit.gamma_interval) if fit else None,
    }


def _rounded_up(share: float) -> float:
    """A bound stays a bound when it is shown with as few digits as `wording.percent` gives it."""
    unit = 0.01 if share >= 0.03 else 0.001 if share >= 0.001 else 0.0001
    return math.ceil(share / unit) * unit
