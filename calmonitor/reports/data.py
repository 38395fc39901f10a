"""What a picture or a report is made from. Callers fill these in; nothing here reads state."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from calmonitor.documents import Document
from calmonitor.reports.performance import Performance
from calmonitor.stats.diagnosis.diagnosis import Diagnosis
from calmonitor.stats.hint import Hint
from calmonitor.stats.log_odds import Floats, Integers, to_probabilities
from calmonitor.stats.recalibration.familiarity import UnfamiliarShare
from calmonitor.stats.reliability import Reliability

ReportState = Literal[
    "signal", "in_control", "inputs_changed", "waiting", "not_started", "silent", "failing", "closed", "period"
]
# The date or the batch of each of some steps, where it is known.
StepNames = Callable[[Sequence[int]], Mapping[int, str]]


@dataclass(frozen=True)
class ChartSeries:
    """One chart's history. `steps` ascend, and may have been thinned already."""

    name: str
    meaning: str
    steps: Integers
    statistic: Floats
    limit: Floats
    signal_steps: Sequence[int] = ()
    """The steps at which a signal was raised: one for each review, not every step above the limit."""


def by_urgency(charts: Sequence[ChartSeries]) -> list[ChartSeries]:
    """The charts that have any points. Those that signalled, earliest first; then the nearest to their limit."""

    def urgency(chart: ChartSeries) -> tuple[float, float]:
        nearness = chart.statistic[-1] / max(chart.limit[-1], 1e-9)
        return min(chart.signal_steps, default=math.inf), -nearness

    return sorted((chart for chart in charts if len(chart.steps)), key=urgency)


@dataclass(frozen=True)
class Example(Document):
    """One of the predictions that weigh most."""

    id: str
    label: str
    probability: float
    """The probability that the model gave to `predicted`."""
    weight: float
    jpeg: bytes | None = None
    predicted: str = "the event"

    @classmethod
    def of(
        cls,
        name: str,
        score: Floats,
        outcome: int,
        weight: float,
        *,
        classes: Sequence[str] | None,
        event: Sequence[str] | None,
        label: str | None = None,
    ) -> "Example":
        """From one row's recalibrated score. `classes` are a multiclass chart's; `label` is the class, if known."""
        chances = to_probabilities(score[None])[0]
        if classes:
            return cls(
                name, label or classes[outcome], float(chances.max()), weight, predicted=classes[chances.argmax()]
            )
        predicted = event[0] if event and len(event) == 1 else "the event"
        return cls(name, label or ("no event", "event")[outcome], float(chances), weight, predicted=predicted)


@dataclass(frozen=True)
class Change(Document):
    """The diagnosis's change point and its range, in the caller's steps and words."""

    step: int
    step_range: tuple[int, int]
    when_range: tuple[str, str] | None = None
    """The ends of the range as a person would name them, such as two times. Steps are named otherwise."""


@dataclass(frozen=True)
class Action:
    """A command that the reader can run next."""

    purpose: str
    command: str


class Notice(NamedTuple):
    """Something that needs attention, with any more warnings like it."""

    text: str
    more: Sequence[str] = ()


class ChartPicture(NamedTuple):
    png: bytes
    panels: Sequence[bytes]
    """The same in pieces, which a narrow page puts one under the other."""


@dataclass(frozen=True)
class Thumbnail:
    id: str
    jpeg: bytes | None


@dataclass(frozen=True)
class ReportData:
    """An epoch, a review or a checked table. Parts left out are left out of the report."""

    title: str
    state: ReportState
    verdict: str
    """One sentence, such as `findings.headline` gives."""
    facts: Sequence[tuple[str, str]] = ()
    charts: Sequence[ChartSeries] = ()
    restarts: Sequence[int] = ()
    is_signal_of_cost: bool = False
    step_names: StepNames | None = None
    diagnosis: Diagnosis | None = None
    change: Change | None = None
    reliability: Reliability | None = None
    """Of everything charted. Shown when there is no diagnosis, which has its own from before and since."""
    multiclass: bool = False
    examples: Sequence[Example] = ()
    notices: Sequence[Notice] = ()
    hint: Hint | None = None
    unfamiliar: UnfamiliarShare | None = None
    """Of the latest rows, beside the reference. It is a hint too."""
    gallery: Sequence[tuple[str, Sequence[Thumbnail]]] = ()
    """Rows of images, each with its heading."""
    actions: Sequence[Action] = ()
    """The one to take comes first."""
    config: Path | None = None
    """For the commands."""
    review_form: str | None = None
    decisions: Sequence[str] = ()
    """What has been decided on a review, and done. The first is the page's heading."""
    performance: Performance | None = None
    """On a monitor's page, which leaves a diagnosis's details to the review's."""
    written_at: float | None = None
    picture: ChartPicture | None = None
    """`charts` as they were already drawn, to save drawing them again."""
