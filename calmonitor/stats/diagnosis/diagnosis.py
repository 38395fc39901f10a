"""What is known about a signal, and the diagnosis that is stored with its review."""

from dataclasses import dataclass, field
from typing import Annotated

from calmonitor.documents import UNLESS_EMPTY, Document
from calmonitor.stats.accuracy import AccuracyChange
from calmonitor.stats.diagnosis.decision import Decision
from calmonitor.stats.diagnosis.facts.class_evidence import ClassEvidence
from calmonitor.stats.diagnosis.facts.column_evidence import ColumnEvidence
from calmonitor.stats.diagnosis.facts.comparisons import Comparison
from calmonitor.stats.diagnosis.facts.honesty import Fall
from calmonitor.stats.diagnosis.facts.miscalibration import Band, Refit
from calmonitor.stats.diagnosis.facts.novel_inputs import NoveltyEvidence
from calmonitor.stats.diagnosis.facts.wrong_labels import WrongLabels
from calmonitor.stats.reliability import Reliability


@dataclass(frozen=True, kw_only=True)
class ReportedFacts:
    """The facts that a review shows. Indices count the rows that the chart saw, and "since" is from `change_index`."""

    change_index: int
    change_range: tuple[int, int]
    """Holds the first changed row with 95% posterior probability. Both ends are included."""
    signal_index: int
    rows_since: int
    multiclass: bool
    one_outcome: bool
    """Every row since the change had the same outcome."""
    band: Band
    fit: Refit | None
    discrimination: tuple[Comparison, ...]
    """Over all rows first, then in each subgroup that carries the evidence."""
    columns: tuple[ColumnEvidence, ...]
    classes: tuple[ClassEvidence, ...]
    classes_at_fault: int
    heaviest: tuple[int, ...]
    """The rows since the change that added most to the statistic."""
    reliability_before: Reliability
    reliability_since: Reliability
    design_effect: float = 1.0
    """Above 1 where dependence between rows could explain the signal."""
    data_faults: dict[str, str] = field(default_factory=dict)
    """By kind, a sentence on what is wrong with the data that could explain the signal."""
    accuracy: AccuracyChange | None = None
    fall: Fall | None = None
    """Set where accuracy has clearly fallen, or a chart of mistakes has signalled."""
    novelty: NoveltyEvidence | None = None
    wrong_labels: Annotated[WrongLabels | None, UNLESS_EMPTY] = None

    @property
    def doubts_labels(self) -> bool:
        """Whether wrong labels could explain the signal, and no other fault of the data or rise in novelty does."""
        is_explained = self.data_faults or (self.novelty and self.novelty.is_clear)
        return bool(self.wrong_labels and self.wrong_labels.is_open and not is_explained)


@dataclass(frozen=True, kw_only=True)
class Facts(ReportedFacts):
    """All that `decide` goes by."""

    has_passed: bool
    """The rows after the signal show that the fault is over."""
    rows_after_signal: int
    separation: tuple[Comparison, ...]
    """The comparisons of discrimination to decide by. They are `discrimination`, unless few rows are a fair sample."""
    other_segments: float = 0.0
    """For a segment's signal: the log likelihood ratio that the other rows give to its chart's alternative."""
    familiar_rows: float = 0.0
    """For a signal on unfamiliar inputs: the log likelihood ratio that the familiar ones give to the same fault."""
    uneven_answers: bool = False
    """Requests for labels were answered by their reason, so the picked rows can't be weighted back to the stream."""
    ended_epoch: int | None = None
    """The number of the signal's epoch, if that had ended when the labels came."""
    retraining_obstacle: str | None = None
    """A sentence on why the monitor can't retrain as it is set up."""

    @property
    def is_shared(self) -> bool:
        """For one segment's signal: whether the other segments' rows also favour the fault over calibration."""
        return self.other_segments > 0


@dataclass(frozen=True, kw_only=True)
class Diagnosis(ReportedFacts, Document, name="diagnosis", format=3):
    """The facts about a signal, with what to do about it."""

    recommendation: Decision
    firm: bool
    """False when the facts leave room for doubt, and the recommendation is only the likelier one."""
    reason: str
