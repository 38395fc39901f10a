"""Which charts a monitor runs, and at what false-alarm rate. Imports nothing heavy: the configuration uses it."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Integral, Real
from typing import Annotated, Literal, get_args

from pydantic import PlainSerializer

from calmonitor.documents import UNLESS_EMPTY, Document
from calmonitor.errors import InputError

FAMILIES = ("llo", "prelec")
LimitMethod = Literal["allow_for_error", "plain", "monte_carlo"]
# Up to this many classes, each has shift charts unless some are named.
MOST_CLASSES_WATCHED = 20
MOST_SEGMENTS = 1000
RAREST_FALSE_ALARM = 1e15
UNFAMILIAR_CHART, CHANGED_CHART = "unfamiliar", "changed"


def _within(value: object, low: float, high: float, kind: type = Real) -> bool:
    """Whether `value` is a number of this kind from `low` to `high`. True and False are not."""
    return isinstance(value, kind) and not isinstance(value, bool) and low <= value <= high  # type: ignore[operator]


@dataclass(frozen=True)
class ChartSpec(Document):
    """A chart, named after the miscalibration that it is tuned to: a shift δ and a scale γ in some family."""

    name: str
    delta: float
    gamma: float
    family: str = "llo"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not re.fullmatch(r"[\w-]{1,60}", self.name):
            raise InputError(f"{self.name!r} can't name a chart. Use up to 60 letters, digits, _ and -.")
        if self.family not in FAMILIES:
            raise InputError(f"Chart {self.name}: there is no family {self.family!r}. Choose {' or '.join(FAMILIES)}.")
        if not _within(self.delta, 1e-6, 1e6):
            raise InputError(
                f"Chart {self.name}: delta is {self.delta!r}. It multiplies the odds, so give a positive number "
                "(from 1e-6 to 1e6), such as 2 or 0.5."
            )
        if not _within(self.gamma, -100, 100):
            raise InputError(
                f"Chart {self.name}: gamma is {self.gamma!r}. It multiplies the log odds, so give a number "
                "(from -100 to 100), such as 0.5 or 2."
            )
        if self.delta == self.gamma == 1:
            raise InputError(
                f"Chart {self.name}: delta = 1 with gamma = 1 is perfect calibration, so the chart could never "
                "signal. Give the miscalibration to look for, such as delta = 2 or gamma = 0.5."
            )
        object.__setattr__(self, "delta", float(self.delta))
        object.__setattr__(self, "gamma", float(self.gamma))


STANDARD_CHARTS = {
    spec.name: spec
    for spec in (
        ChartSpec("shift_up", 2, 1),
        ChartSpec("shift_down", 0.5, 1),
        ChartSpec("scale_down", 1, 0.5),
        ChartSpec("scale_up", 1, 2),
    )
}
DEFAULT_CHARTS = tuple(STANDARD_CHARTS.values())


@dataclass(frozen=True)
class ChartDesign(Document, name="chart design", format=3):
    """Everything that fixes a monitor's charts, apart from the recalibration.

    Attributes:
        false_alarm_every: Predictions per false alarm, for all the charts together.
        charts: None for the default set.
        limits: "allow_for_error" widens the limits for a recalibration's estimation error, and is "plain" where none
            was fitted. "monte_carlo" is the paper's simulation, with `seed` and `draws`.
        classes: Set for a multiclass monitor only.
        watch_classes: The classes that get shift charts, if not the default ones.
        max_segments: How many segment values get charts of their own; 0 for no segments.
        false_alarm_period: Seconds per false alarm. If given, it takes the place of `false_alarm_every`.
        accuracy_drop: If given, one more chart looks for a fall in accuracy of this size.
        other_drops: The same for recall and precision, as pairs of a name and a size.
        threshold: For those charts, the probability of the event above which the answer is yes.
    """

    false_alarm_every: Annotated[float, PlainSerializer(float)] = 100_000
    charts: tuple[ChartSpec, ...] | None = None
    limits: LimitMethod = "allow_for_error"
    seed: int = 0
    draws: int | None = None
    classes: tuple[str, ...] | None = None
    watch_classes: tuple[str, ...] = ()
    max_segments: int = 0
    false_alarm_period: float | None = None
    accuracy_drop: float | None = None
    threshold: float = 0.5
    other_drops: Annotated[tuple[tuple[str, float], ...], UNLESS_EMPTY] = ()

    def __post_init__(self) -> None:
        # Defaults are resolved here, so that a stored design outlives a change of defaults.
        object.__setattr__(self, "charts", DEFAULT_CHARTS if self.charts is None else tuple(self.charts))
        if not _within(self.false_alarm_every, 2, RAREST_FALSE_ALARM):
            raise InputError(
                f"false_alarm_every is {self.false_alarm_every!r}. Give the number of predictions per false alarm, "
                "from 2 to 1e15, such as 100000."
            )
        if self.limits not in get_args(LimitMethod):
            raise InputError(f"limits is {self.limits!r}. Choose one of {', '.join(get_args(LimitMethod))}.")
        if not _within(self.seed, 0, math.inf, Integral):
            raise InputError(f"seed is {self.seed!r}. Give a whole number, 0 or more.")
        if self.draws is not None and self.limits != "monte_carlo":
            raise InputError("draws is for monte_carlo limits only. Leave it out, or choose those limits.")
        if self.draws is not None and not _within(self.draws, 1, math.inf, Integral):
            raise InputError(f"draws is {self.draws!r}. Give a whole number of paths to simulate, such as 100000.")
        if not _within(self.max_segments, 0, MOST_SEGMENTS, Integral):
            raise InputError(f"max_segments is {self.max_segments!r}. Give a whole number up to {MOST_SEGMENTS:,}.")
        # NumPy's whole numbers are welcome, but are not JSON.
        object.__setattr__(self, "seed", int(self.seed))
        object.__setattr__(self, "draws", self.draws and int(self.draws))
        if self.max_segments and self.limits == "monte_carlo":
            raise InputError("monte_carlo limits keep too many paths to run on segments. Choose other limits.")
        if self.false_alarm_period and self.limits == "monte_carlo":
            raise InputError(
                "monte_carlo limits need false_alarm_every in predictions. Give a number, or other limits."
            )
        if not self.specs:
            raise InputError(f"There are no charts. Leave the list out, or choose from {', '.join(STANDARD_CHARTS)}.")
        _require_distinct([spec.name for spec in self.specs], "charts")
        if taken := [spec.name for spec in self.specs if spec.name in self.drops]:
            raise InputError(f"{taken[0]}_drop adds a chart called {taken[0]}. Give your own another name.")
        self._resolve_classes()

    def _resolve_classes(self) -> None:
        """Check the charts against the classes, and fill in the default `watch_classes`."""
        if self.classes is None:
            if self.watch_classes:
                raise InputError("watch_classes is for monitors of all classes. Leave it out, or leave out the event.")
            return
        classes, watched = tuple(self.classes), tuple(self.watch_classes)
        if len(classes) < 2:
            raise InputError("A multiclass monitor needs at least two classes.")
        _require_distinct(classes, "classes")
        _require_distinct(watched, "watch_classes")
        if unknown := [name for name in watched if name not in classes]:
            raise InputError(f"watch_classes names {unknown[0]!r}, which is not one of the classes.")
        for spec in self.specs if len(classes) > 2 else ():
            if spec.family != "llo" or 1 not in (spec.delta, spec.gamma):
                raise InputError(
                    f"Chart {spec.name}: with more than two classes a chart is an llo shift (gamma = 1) or an llo "
                    "scale (delta = 1). Split it in two, or name an event."
                )
        object.__setattr__(self, "classes", classes)
        object.__setattr__(self, "watch_classes", watched or (classes if len(classes) <= MOST_CLASSES_WATCHED else ()))

    def with_budget(self, every: float | timedelta) -> "ChartDesign":
        """A copy with one false alarm in this many predictions, or in this length of time."""
        if isinstance(every, timedelta):
            return replace(self, false_alarm_period=every.total_seconds())
        return replace(self, false_alarm_every=every, false_alarm_period=None)

    def with_drops(self, settings: Iterable[tuple[str, object]], threshold: float) -> "ChartDesign":
        """This design with an error-rate chart for each (name, float) pair in `settings` whose name is NAME_drop.

        The float is the fall to detect, as in ("accuracy_drop", 0.05). `threshold` is the probability above which the
        answer is yes. With no such pair, the design comes back unchanged, so a new threshold restarts no charts.
        """
        drops = {
            name.removesuffix("_drop"): size
            for name, size in settings
            if name.endswith("_drop") and isinstance(size, float)
        }
        if not drops:
            return self
        accuracy = drops.pop("accuracy", None)
        return replace(self, accuracy_drop=accuracy, other_drops=tuple(sorted(drops.items())), threshold=threshold)

    @property
    def drops(self) -> dict[str, float]:
        """The fall that each error-rate chart looks for, by the name of its metric, such as {"accuracy": 0.05}."""
        return ({"accuracy": self.accuracy_drop} if self.accuracy_drop else {}) | dict(self.other_drops)

    @property
    def specs(self) -> tuple[ChartSpec, ...]:
        """`charts`, with the default filled in."""
        return self.charts or ()

    @property
    def scores_a_row(self) -> int:
        """How many scores each prediction has: K for a monitor of K classes, or 1 (the log odds) for an event."""
        return len(self.classes) if self.classes else 1


def _require_distinct(names: list[str] | tuple[str, ...], setting: str) -> None:
    """Raise InputError if a name is repeated. `setting` is what the message calls the list."""
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{setting} names {repeated!r} twice. Keep one.")
