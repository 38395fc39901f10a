"""What defines one chart: its name, its share of the false alarms, and what a signal from it means."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from calmonitor.stats.accuracy import TOP_ANSWER_IS_RIGHT
from calmonitor.stats.charts.design import ChartSpec
from calmonitor.stats.log_odds import Floats, Integers, as_binary, event_log_odds


@dataclass(frozen=True)
class Chart(ABC):
    name: str
    share: float
    """Of the monitor's false alarms. All charts' shares add up to 1."""
    is_segmented: bool
    """Whether it also runs on each segment, besides the whole stream."""

    @abstractmethod
    def meaning(self, event: Sequence[str] | None = None) -> str:
        """What a signal says, as a clause. `event` has the names of the classes that make up the event."""


@dataclass(frozen=True)
class View:
    """Which outcome a calibration chart looks at.

    "event": whether the event happened. "classes": which class occurred. "class": whether the class `index` did.
    "top": whether the likeliest class did.
    """

    kind: Literal["event", "classes", "class", "top"]
    index: int = 0

    def select(self, scores: Floats, outcomes: Integers) -> tuple[Floats, Integers]:
        """Scores and outcomes as this view sees them: log odds and 1 or 0, each (n,), or unchanged for "classes"."""
        if self.kind == "class":
            return event_log_odds(scores, [self.index]), (outcomes == self.index).astype(np.int64)
        if self.kind == "top":
            return as_binary(scores, outcomes)
        if self.kind == "event" and scores.ndim == 2:
            return scores[:, 1] - scores[:, 0], outcomes
        return scores, outcomes


@dataclass(frozen=True)
class CalibrationChart(Chart):
    """A chart that is tuned to the miscalibration `spec` of the outcome `view`."""

    spec: ChartSpec
    view: View
    subject: str | None = None
    """What a shift makes more or less frequent, such as "cat occurs". None stands for the event."""
    where: str = ""
    """Ends the meaning, for a chart on some rows only."""

    def subject_for(self, event: Sequence[str] | None) -> str:
        """A clause such as "cat occurs": `subject`, or else "the event happens", naming `event` if it is one class."""
        if event and event[0] == TOP_ANSWER_IS_RIGHT:
            return shift_subject(None)
        named = f"the event ({event[0]})" if event and len(event) == 1 else "the event"
        return self.subject or f"{named} happens"

    def meaning(self, event: Sequence[str] | None = None) -> str:
        parts = []
        if self.spec.gamma != 1:
            parts.append(f"the model is {'overconfident' if self.spec.gamma < 1 else 'underconfident'}")
        if self.spec.delta != 1:
            parts.append(f"{self.subject_for(event)} {'more' if self.spec.delta > 1 else 'less'} often than predicted")
        return " and ".join(parts) + self.where


def shift_subject(class_name: str | None) -> str:
    """The clause for what a shift chart counts: "NAME occurs" or, given None, "the top prediction is right"."""
    return "the top prediction is right" if class_name is None else f"{class_name} occurs"
