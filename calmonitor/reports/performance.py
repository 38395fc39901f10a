"""How a model did over some days: the figures by date, by segment and by class, ready to show."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import median
from typing import Literal, NamedTuple

from calmonitor.reports.periods import UNITS, Period, Unit, period_of, periods_between
from calmonitor.reports.wording import percent
from calmonitor.stats.tally import Breakdown, ClassFigures, Estimate, Tally

Name = Literal["accuracy", "recall", "precision", "ece", "brier", "cost", "adapt_gain"]
_LATEST_DAYS = 7
_RARE_EVENT = 0.2
_MOST_PERIODS, _LEAST_PERIODS, _LABELS_A_PERIOD = 130, 8, 25
_MOST_MONTHS = 24


def _tenths(share: float) -> str:
    return f"{share:z.1%}"


class Figure(NamedTuple):
    name: Name
    title: str
    meaning: str
    text: Callable[[float], str] = _tenths


FIGURES = (
    Figure("accuracy", "Accuracy", "The share of answers that were right. The ticks are what the model promised."),
    Figure("recall", "Recall", "The share of the events that were caught."),
    Figure("precision", "Precision", "The share of the predicted events that came true."),
    Figure(
        "ece", "Calibration error", "ECE: how far probabilities were off. It may be chance where the bar reaches 0."
    ),
    Figure("brier", "Brier score", "The mean squared error of the probabilities. Lower is better.", "{:.3f}".format),
    Figure(
        "cost",
        "Cost",
        "The share of the log loss that a fit kept up to date would have saved. Under 0, it would have done worse.",
    ),
    Figure("adapt_gain", "Saved by adapt", "The share of the log loss that adapting the fit saved."),
)


class Incident(NamedTuple):
    """Something that happened, on the day of the predictions that it concerns."""

    day: int
    title: str
    lines: Sequence[str]
    mark: str | None = None
    """A few letters to show on the plots."""
    is_review: bool = False


class InputSpell(NamedTuple):
    """Days on which the inputs of a segment, or with None of the whole stream, were changed."""

    segment: str | None
    first: int
    last: int
    is_harmless: bool


class SegmentFigures(NamedTuple):
    name: str
    tally: Tally
    lately: Estimate | None
    inputs: str


@dataclass(frozen=True)
class Performance:
    """`days` are since 1970, and the `period` holds them all."""

    period: Period
    days: Mapping[int, Breakdown]
    incidents: Sequence[Incident] = ()
    spells: Sequence[InputSpell] = ()
    class_names: Sequence[str] = ()
    segment_by: str | None = None
    watches_events: bool = False
    """A drop in recall or precision is charted."""
    is_weighted: bool = False

    @cached_property
    def total(self) -> Breakdown:
        return sum(self.days.values(), Breakdown())

    @cached_property
    def lately(self) -> tuple[Period, Breakdown]:
        """The week up to the latest labelled prediction, as labels may be late."""
        last = max((day for day, each in self.days.items() if each.whole.labelled), default=self.period.last)
        period = Period(max(self.period.first, last - _LATEST_DAYS + 1), last)
        return period, self._sum(period)

    @cached_property
    def figures(self) -> list[Figure]:
        """Those that there are rows for. Recall and precision only where accuracy says little."""
        share = self.total.whole.event_share
        is_rare = self.class_names and share > 0 and (self.watches_events or share < _RARE_EVENT)
        of_events = ("recall", "precision")
        return [each for each in FIGURES if (is_rare if each.name in of_events else self.total.whole.figure(each.name))]

    @property
    def main(self) -> Figure:
        """The figure that segments are ranked by."""
        return next((each for each in self.figures if each.name == "recall"), FIGURES[0])

    @cached_property
    def unit(self) -> Unit:
        """The shortest that gives few enough periods, and enough labels in each unless that leaves too few."""
        units = [unit for unit in UNITS if len(periods_between(self.period, unit)) <= _MOST_PERIODS] or [UNITS[-1]]
        for unit, longer in pairwise(units):
            counts: dict[Period, int] = defaultdict(int)
            for day, figures in self.days.items():
                counts[period_of(day, unit)] += figures.whole.labelled
            usual = median([count for count in counts.values() if count] or [_LABELS_A_PERIOD])
            if usual >= _LABELS_A_PERIOD or len(periods_between(self.period, longer)) < _LEAST_PERIODS:
                return unit
        return units[-1]

    @cached_property
    def by_date(self) -> dict[Period, Breakdown]:
        return self._by(self.unit)

    @cached_property
    def by_month(self) -> dict[Period, Breakdown]:
        """Or by year, over a long time. The latest first."""
        unit: Unit = "month" if len(periods_between(self.period, "month")) <= _MOST_MONTHS else "year"
        return dict(reversed(self._by(unit).items()))

    def _by(self, unit: Unit) -> dict[Period, Breakdown]:
        return {period: self._sum(period) for period in periods_between(self.period, unit)}

    def _sum(self, period: Period) -> Breakdown:
        return sum((self.days[day] for day in period.days if day in self.days), Breakdown())

    @cached_property
    def segments(self) -> list[SegmentFigures]:
        """Those whose inputs have changed first, then by how surely low the main figure is, in all or lately."""
        name, (_, latest) = self.main.name, self.lately
        found = [
            SegmentFigures(segment, tally, latest.segments.get(segment, Tally()).figure(name), self.inputs_of(segment))
            for segment, tally in self.total.segments.items()
        ]
        return sorted(found, key=lambda s: (s.inputs != "changed", _ceiling([s.tally.figure(name), s.lately]), s.name))

    @cached_property
    def classes(self) -> list[tuple[int, ClassFigures]]:
        """With their indices, the most surely missed first."""
        tally = self.total.classes
        found = [(index, tally.figures(index)) for index in range(len(self.class_names))] if tally else []
        return sorted(
            (each for each in found if each[1].recall or each[1].precision), key=lambda c: _ceiling([c[1].recall])
        )

    def inputs_of(self, segment: str | None, period: Period | None = None) -> Literal["changed", "harmless", ""]:
        """What was found in that segment or, for None, anywhere."""
        first, last = (period or self.period)[:2]
        own = [s for s in self.spells if segment in (None, s.segment) and s.first <= last and s.last >= first]
        return "changed" if any(not each.is_harmless for each in own) else "harmless" if own else ""

    def summary(self) -> str:
        """For the top of a report on a past period."""
        whole, reviews = self.total.whole, sum(each.is_review for each in self.incidents)
        parts = [f"{whole.predictions:,} predictions", f"{whole.labelled:,} labelled"]
        parts += [
            f"{each.name} {percent(found.value)}"
            for each in self.figures
            if each.name in ("accuracy", "recall", "precision") and (found := whole.figure(each.name))
        ]
        events = f"{reviews or 'No'} review{'' if reviews == 1 else 's'}"
        changes = ", and the inputs changed" if self.inputs_of(None) == "changed" else ""
        return f"{self.period}: {', '.join(parts) if whole.predictions else 'no predictions'}. {events}{changes}."


def _ceiling(estimates: Iterable[Estimate | None]) -> float:
    """The lowest upper end, so that a few unlucky rows don't make anything the worst."""
    return min((each.high for each in estimates if each), default=2.0)
