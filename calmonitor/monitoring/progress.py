"""What an epoch carries from pass to pass beside the charts' own state. Its size doesn't grow with the stream."""

from dataclasses import dataclass, field
from typing import Any

from calmonitor.state.history import MetricPoint
from calmonitor.stats.reliability import Reliability


@dataclass
class Progress:
    latest: dict[str, MetricPoint] = field(default_factory=dict)
    """Each chart's last value."""
    peaks: dict[str, MetricPoint] = field(default_factory=dict)
    """Each chart's highest value in the thinning bucket that isn't full yet."""
    latched: dict[str, int] = field(default_factory=dict)
    """The step at which each chart signalled, since the last restart."""
    meanings: dict[str, str] = field(default_factory=dict)
    signals: int = 0
    restarts: list[int] = field(default_factory=list)
    reliability: Reliability = field(default_factory=Reliability)
    notes: list[str] = field(default_factory=list)
    seems_sorted: bool = False
    """Whether rows with no time have come in an order that follows their outcomes, since the last restart."""
    attained_rate: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "reliability": self.reliability.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Progress":
        points = {
            key: {name: MetricPoint(*point) for name, point in stored[key].items()} for key in ("latest", "peaks")
        }
        return cls(**{**stored, **points, "reliability": Reliability.from_dict(stored["reliability"])})
