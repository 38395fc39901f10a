"""What the JSON columns hold. A change to one that has no format number of its own needs a migration."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self, cast

import numpy as np
from pydantic import Field

from calmonitor.documents import UNLESS_EMPTY, Document
from calmonitor.reports.cost import movement
from calmonitor.reports.data import Change, Example
from calmonitor.reports.input_changes import UNKNOWN
from calmonitor.stats.accuracy import Accuracy, AccuracyChange, SegmentAccuracies
from calmonitor.stats.challenge import Challenge
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.diagnosis.diagnosis import Diagnosis
from calmonitor.stats.diagnosis.facts.comparisons import Baseline
from calmonitor.stats.diagnosis.signals import Crossing
from calmonitor.stats.forecaster.cost import Cost, CostWatch
from calmonitor.stats.forecaster.follower import Follower
from calmonitor.stats.hint import Hint, ScoreProfile
from calmonitor.stats.input_watch.check import Check
from calmonitor.stats.log_odds import Floats, Mask
from calmonitor.stats.outside import OutsideChart
from calmonitor.stats.picking import Picker
from calmonitor.stats.recalibration.assessment import Assessment, Fault
from calmonitor.stats.recalibration.familiarity import Familiarity, UnfamiliarShare
from calmonitor.stats.recalibration.families import Recalibration, StoredFit, accuracy_of, fit_that_changes_nothing
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.pooled import FitOfOutputs
from calmonitor.stats.recalibration.strata import StratumFits
from calmonitor.stats.reliability import Reliability
from calmonitor.stats.stored_arrays import ListedFloats
from calmonitor.tracking.registry import ModelVersion

# A prediction's other columns, by `column_key`.
Extras = dict[str, str]
InputState = Literal["unknown", "steady", "changed", "harmless"]
IMAGES_SHOWN = 6


class MetricPoint(NamedTuple):
    """A chart's value, with a limit, or another measure, without. In a document it is a list in this order."""

    name: str
    step: int
    value: float
    control_limit: float | None
    at: float


@dataclass(frozen=True)
class StoredRecalibration(Document, name="recalibration", format=3):
    """A fit, what it is valid for, and what was seen when it was made. With no fit, scores are charted as given."""

    digest: str
    basis: str
    """A digest of the model version and the settings that the fit is valid for."""
    created_at: float
    origin: str
    model: ModelVersion | None
    classes: tuple[str, ...] | None
    event: tuple[str, ...] | None
    fit: StoredFit | None
    assessment: Assessment | None
    discrimination: Baseline | None
    profile: ScoreProfile | None
    familiarity: Familiarity | None = None
    can_be_tuned: bool = True
    """Whether the built-in fine-tuner can train `model`."""
    segment_accuracy: Annotated[SegmentAccuracies | None, UNLESS_EMPTY] = None
    adjustment: Annotated[ListedFloats | None, Field(exclude=True)] = None
    """What `adapt` puts on top of the fit. It is stored apart, as it changes with every pass."""
    input_watch: Annotated[bytes | None, Field(exclude=True)] = field(default=None, compare=False, repr=False)
    """On a new fit to the reference: a watch with its inputs as the quiet past. It is stored apart, for its size."""

    @property
    def is_a_reviews(self) -> bool:
        """Whether a review made it, from the stream's own rows."""
        return self.origin.startswith("review ")

    def with_adjustment(self, adjustment: Floats | None) -> Self:
        return replace(self, adjustment=adjustment if adjustment is not None and adjustment.any() else None)

    @cached_property
    def adjusted_fit(self) -> Fit | None:
        if self.adjustment is None:
            return self.fit
        return (self.fit or fit_that_changes_nothing(self.class_count)).adjusted(self.adjustment)

    @property
    def served(self) -> Recalibration | None:
        """The fit as serving code wants it."""
        if self.adjusted_fit and self.multiclass and self.classes and len(set(self.classes)) < len(self.classes):
            return cast(Recalibration, FitOfOutputs(self.adjusted_fit, self.classes))
        return self.adjusted_fit

    @property
    def strata(self) -> StratumFits | None:
        """Set where rows are to be picked by their novelty."""
        return self.familiarity.fits if self.familiarity else None

    def unfamiliar(self, novelty: Floats) -> Mask:
        """Which rows are in that stratum."""
        if self.familiarity and self.strata:
            return self.familiarity.is_unfamiliar(novelty)
        return np.zeros(len(novelty), bool)

    @property
    def multiclass(self) -> bool:
        return bool(self.classes) and not self.event

    @property
    def class_count(self) -> int:
        """0 for one event."""
        return len(set(self.classes or ())) if self.multiclass else 0

    @property
    def warnings(self) -> list[str]:
        return self.assessment.warnings if self.assessment else []

    def apply(self, scores: Floats) -> Floats:
        return self.adjusted_fit.apply_scores(scores) if self.adjusted_fit and len(scores) else scores

    def accuracy(self, threshold: float) -> Accuracy | None:
        """Of the rows that it was fitted on."""
        return accuracy_of(self.fit, threshold) if self.fit else None

    def accuracy_by_segment(self, column: str | None, threshold: float) -> dict[str, Accuracy]:
        """Empty unless it was fitted with these settings."""
        known = self.segment_accuracy
        return known.by_value if known and (known.column, known.threshold) == (column, threshold) else {}

    @property
    def fault(self) -> Fault | None:
        """A review's fit and a challenger's get no verdict, but must keep the model's order too."""
        if self.assessment and self.assessment.verdict:
            return self.assessment.verdict.fault
        low, high = self.fit.gamma_interval if self.fit else (1, 1)
        return "reversed" if high < 0 else "uninformative" if low <= 0 else None

    def describe(self) -> str:
        fit = f"{self.fit.describe()} of {self.origin}" if self.fit else "none: probabilities are charted as given"
        if self.adjustment is None:
            return fit
        return f"{fit if self.fit else 'the probabilities as given'}, then {movement(self.adjustment, self.classes)}"


@dataclass(frozen=True)
class EpochDesign(Document, name="design of an epoch"):
    charts: ChartDesign
    time_point: Literal["prediction", "batch", "hour", "day"]
    segment_by: str | None
    group_by: str | None = None
    picks: bool = False
    """Only the rows that are picked for labelling are charted."""
    checks_changes: Annotated[bool, UNLESS_EMPTY] = False
    """`labelling.on_change` is set."""


@dataclass(frozen=True)
class Offer(Document):
    """The adjustment that was last queued for `publish_as`."""

    name: str
    adjustment_id: int
    at: float


@dataclass
class Adaptation(Document):
    """How far `adapt` has got in an epoch."""

    follower: Follower
    learned_through: int
    """The last step that was learned from, or passed over."""
    saved: Cost = field(default_factory=Cost)
    """By the adjustments that were served, against the epoch's fit alone."""
    paused_for: str | None = None
    gone_back_for: int | None = None
    """The last review for which what was learned since its change was taken back."""


@dataclass(frozen=True)
class HeldSignal(Document):
    """Under `adapt`, a signal that has neither opened a review nor been absorbed."""

    signal: Crossing
    diagnosed_through: int = 0
    doubts_labels: bool = False


@dataclass(frozen=True)
class Gallery(Document):
    """The ids of a few rows of each kind, to show side by side."""

    unfamiliar: list[str]
    familiar: list[str]

    @classmethod
    def of(cls, keys: Sequence[str], unfamiliar: Floats, untypical: Floats) -> Self:
        """The rows that are highest in the first, and lowest in the second."""
        return cls(
            *(
                [keys[row] for row in np.argsort(order, kind="stable")[:IMAGES_SHOWN]]
                for order in (-unfamiliar, untypical)
            )
        )


@dataclass
class WatchedInputs(Document):
    """How far the watch on an epoch's inputs has got, and what it says. Its own state is stored apart."""

    first_id: int
    next_id: int
    """It has taken the epoch's predictions with ids from `first_id` up to this."""
    scored: int = 0
    charted: int = 0
    """The epoch's counts when it last looked."""
    state: InputState = "unknown"
    summary: str = UNKNOWN
    gallery: Gallery | None = None
    check: Annotated[Check | None, UNLESS_EMPTY] = None
    """Under `on_change`, of the latest change."""


@dataclass
class Progress(Document, name="progress of an epoch"):
    """What an epoch carries from pass to pass beside the charts' own state. Its size doesn't grow with the stream."""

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
    rows_since_new_group: int = 0
    allows_for_rounding: bool = False
    """False in an epoch that began before schema 0002."""
    picker: Picker | None = None
    cost: Annotated[CostWatch | None, UNLESS_EMPTY] = None
    """None in an epoch that began before schema 0006, until its next rows are charted."""
    first_accuracy: Annotated[Accuracy | None, UNLESS_EMPTY] = None
    """Where the fit is a review's: the model's accuracy before any review refitted it."""
    first_rates: Annotated[dict[str, Accuracy], UNLESS_EMPTY] = field(default_factory=dict)
    """The same for recall, precision and segments' accuracy, by the name of the chart."""
    adaptation: Annotated[Adaptation | None, UNLESS_EMPTY] = None
    held_signal: Annotated[HeldSignal | None, UNLESS_EMPTY] = None
    absorbed: Annotated[int, UNLESS_EMPTY] = 0
    """How many times the charts were restarted with no review."""
    charted_adjustment: Annotated[int | None, UNLESS_EMPTY] = None
    """The id of the adjustment that the charts apply: the one that was served when they were last restarted."""
    offer: Annotated[Offer | None, UNLESS_EMPTY] = None
    inputs: Annotated[WatchedInputs | None, UNLESS_EMPTY] = None
    """None in an epoch that began before schema 0007, until its next pass."""
    outside: Annotated[OutsideChart | None, UNLESS_EMPTY] = None
    """None in an epoch that began before schema 0007. Its answers outside the classes are only reported."""


@dataclass(frozen=True)
class DailyBudget(Document, name="daily labelling budget"):
    at: float
    earned: float
    """The requests that the time up to then allows, and that have not been made."""
    arrivals: list[tuple[float, int]]
    """When rows came in the last day, and how many."""
    waiting: int
    """The rows that were left for a later draw."""


@dataclass(frozen=True)
class Counts(Document):
    scored: int
    awaiting_labels: int
    quarantined: int


@dataclass(frozen=True)
class Observations(Document, name="observations of an epoch"):
    """What the last pass saw beside the charts."""

    counts: Counts
    hint: Hint | None
    warnings: list[str]
    accuracy: AccuracyChange | None = None
    unfamiliar: UnfamiliarShare | None = None
    gallery: Gallery | None = None
    """Set only before schema 0007."""
    labels_are_suspect: Annotated[bool, UNLESS_EMPTY] = False
    """One of the warnings is that the latest labels are not a fair sample of the outcomes."""


@dataclass(frozen=True)
class ReviewFindings(Document, name="findings of a review"):
    headline: str
    diagnosis: Diagnosis
    change: Change
    changed_at: float
    first_changed: str
    """The id of the prediction at the change point."""
    examples: list[Example]
    through_step: int
    """The last step that the diagnosis took in."""
    corrections: int = 0
    """How many labels had been changed or confirmed since the review opened."""
    gallery: Gallery | None = None


@dataclass(frozen=True)
class TrainerReport(Document, name="result of a retraining"):
    """The result of a retraining that gave no model to compare."""

    summary: str


@dataclass(frozen=True)
class ChallengerReport(TrainerReport, Challenge):
    @classmethod
    def of(cls, result: Challenge, summary: str) -> "ChallengerReport":
        return cls.from_dict(result.to_dict() | {"summary": summary})


def read_trainer_report(stored: object) -> TrainerReport:
    return (ChallengerReport if isinstance(stored, dict) and "better" in stored else TrainerReport).from_dict(stored)


@dataclass(frozen=True)
class Payload(Document, name="pending delivery"):
    """What a delivery needs beyond its subject: a review, or a message of its own."""

    review: int | None = None
    title: str = ""
    body: str = ""
    delivered: tuple[str, ...] = ()
    """Digests of the URLs that have taken the notification."""

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in super().to_dict().items() if value}


@dataclass(frozen=True)
class RowKey(Document):
    """The columns by which the rows of a user's database are known. A change to any other makes no new row."""

    identity: tuple[str, ...]
    """They say which row it is: a serial key, or else the id and what is charted."""
    version: tuple[str, ...]
    """They change when it is updated: with a serial key what is charted, and otherwise the cursor."""
    is_serial: bool = False
    roles: Annotated[tuple[tuple[str, str], ...], UNLESS_EMPTY] = ()
    """The columns that were found to hold the id and the time. One that is added later is spare."""
