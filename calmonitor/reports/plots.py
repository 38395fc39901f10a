"""Small plots by date. They are SVG shapes under HTML labels, so the text keeps its size at any width.

Places are percentages: across from the left, and down from the top.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from calmonitor.reports.performance import Figure, Performance
from calmonitor.reports.periods import format_day
from calmonitor.stats.tally import Breakdown, Estimate, Tally

# Marks that are closer than this would overprint each other's labels.
_ROOM_FOR_A_MARK = 7
_LEAST_RANGE = 0.02


class Mark(NamedTuple):
    across: float
    label: str
    is_review: bool


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    top: str
    bottom: str
    paths: dict[str, str]
    """SVG paths, by the class that styles them."""


class Plots:
    """All share one axis of dates."""

    def __init__(self, performance: Performance) -> None:
        self._performance, period = performance, performance.period
        self._edges = [(self._across(each.first), self._across(each.last + 1)) for each in performance.by_date]
        middle = [(period.first + period.last) // 2] if len(period.days) > 2 else []
        self.dates = [format_day(day, "%b %Y") for day in (period.first, *middle, period.last)]
        self.marks: list[Mark] = []
        labelled = {False: -100.0, True: -100.0}
        for each in sorted(each for each in performance.incidents if each.mark and each.day in period.days):
            across = self._across(each.day + 0.5)
            has_room = across - labelled[each.is_review] >= _ROOM_FOR_A_MARK
            labelled[each.is_review] = across if has_room else labelled[each.is_review]
            self.marks.append(Mark(across, each.mark if each.mark and has_room else "", each.is_review))

    def overall(self) -> list[Plot]:
        return [self.volume(None), *(self.figure(each, None) for each in self._performance.figures), self.inputs()]

    def volume(self, segment: str | None) -> Plot:
        """Per day, so that a week that is cut short doesn't look like a fall."""
        rates = [
            (tally.predictions / len(period.days), tally.labelled / len(period.days))
            for period, tally in zip(self._performance.by_date, self._tallies(segment), strict=True)
        ]
        most = max(max(each[0] for each in rates), 1)
        paths = {name: self._bars([each[place] / most for each in rates]) for place, name in enumerate(("all", "dark"))}
        return Plot("Predictions a day", "The dark part is labelled and charted.", f"{most:,.0f}", "0", paths)

    def figure(self, figure: Figure, segment: str | None) -> Plot:
        tallies = self._tallies(segment)
        promised = [each.figure("promised") if figure.name == "accuracy" else None for each in tallies]
        return self._estimates(
            figure.title, figure.meaning, [t.figure(figure.name) for t in tallies], figure.text, promised
        )

    def recall(self, index: int) -> Plot:
        found = [
            each.classes.figures(index).recall if each.classes else None for each in self._performance.by_date.values()
        ]
        return self._estimates(f"Recall of {self._performance.class_names[index]}", "", found, "{:.0%}".format, [])

    def inputs(self) -> Plot:
        states = [self._performance.inputs_of(None, period) for period in self._performance.by_date]
        paths = {name: self._bars([float(each == name) for each in states]) for name in ("changed", "harmless")}
        caption = "Amber: changed. Grey: changed, and shown to be harmless." if any(states) else "None was found."
        return Plot("Change in the inputs", caption, "", "", paths)

    def _tallies(self, segment: str | None) -> list[Tally]:
        def own(figures: Breakdown) -> Tally:
            return figures.whole if segment is None else figures.segments.get(segment, Tally())

        return [own(each) for each in self._performance.by_date.values()]

    def _estimates(
        self,
        title: str,
        caption: str,
        estimates: Sequence[Estimate | None],
        text: Callable[[float], str],
        ticks: Sequence[Estimate | None],
    ) -> Plot:
        """The scale holds every value, but only the usual interval: one from three rows would flatten the rest."""
        found = [each for each in estimates if each]
        if not found:
            return Plot(title, f"Too few labels in any one {self._performance.unit}.", "", "", {})
        values = [each.value for each in (*found, *ticks) if each]
        usual = sorted(each.high - each.low for each in found)[len(found) // 2]
        low = max(min(each.low for each in found), min(values) - usual)
        high = min(max(each.high for each in found), max(values) + usual)
        low, high = min(low, *values), max(high, *values)
        high = max(high, min(low + _LEAST_RANGE, 1))
        low = min(low, high - _LEAST_RANGE)

        def down(value: float) -> str:
            return f"{100 * min(max((high - value) / (high - low), 0), 1):.1f}"

        paths = dict.fromkeys(("interval", "tick", "dot"), "")
        for (left, right), each in zip(self._edges, estimates, strict=True):
            if each:
                paths["interval"] += f"M{(left + right) / 2:.2f} {down(each.low)}V{down(each.high)}"
                paths["dot"] += f"M{(left + right) / 2:.2f} {down(each.value)}h0"
        for (left, right), each in zip(self._edges, ticks, strict=False):
            paths["tick"] += f"M{left:.2f} {down(each.value)}H{right:.2f}" if each else ""
        return Plot(title, caption, text(high), text(low), paths)

    def _bars(self, heights: Sequence[float]) -> str:
        return "".join(
            f"M{left:.2f} 100V{100 * (1 - height):.1f}H{right:.2f}V100z"
            for (left, right), height in zip(self._edges, heights, strict=True)
            if height
        )

    def _across(self, day: float) -> float:
        period = self._performance.period
        return round(100 * (day - period.first) / len(period.days), 2)
