"""What is known about a signal, and the diagnosis that is stored with its review."""

from dataclasses import dataclass, field
from typing import Annotated

from calmonitor.documents import UNLESS_EMPTY, Document
from calmonitor.stats.accuracy import AccuracyChange
from calmonitor.stats.diagnosis.decision import Decision
from calmonitor.stats.diagnosis.facts.changed_inputs import ChangedInputs
from calmonitor.stats.diagnosis.facts.class_evidence import ClassEvidence
from calmonitor.stats.diagnosis.facts.column_evidence import ColumnEvidence
from calmonitor.stats.diagnosis.facts.comparisons import Comparison
from calmonitor.stats.diagnosis.facts.honesty import Fall
from calmonitor.stats.diagnosis.facts.lasting_fall import LastingFall
from calmonitor.stats.diagnosis.facts.later_rows import LaterRows
from calmonitor.stats.diagnosis.facts.miscalibration import Band, Refit
from calmonitor.stats.diagnosis.facts.novel_inputs import NoveltyEvidence
from calmonitor.stats.diagnosis.facts.wrong_labels import WrongLabels
from calmonitor.stats.forecaster.cost import Cost
from calmonitor.stats.outside import OutsideAnswers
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
    """Set where accuracy has clearly fallen, or its chart has signalled."""
    novelty: NoveltyEvidence | None = None
    later: Annotated[LaterRows | None, UNLESS_EMPTY] = None
    """None in a diagnosis that was stored in format 3 or before."""
    cost: Annotated[Cost | None, UNLESS_EMPTY] = None
    """Of the rows since the change."""
    wrong_labels: Annotated[WrongLabels | None, UNLESS_EMPTY] = None
    event_rate: Annotated[AccuracyChange | None, UNLESS_EMPTY] = None
    """Recall or precision, for a signal of its chart."""
    changed_inputs: Annotated[ChangedInputs | None, UNLESS_EMPTY] = None
    """Where the signal rests on labels that were requested to check a change in the inputs."""
    outside: Annotated[OutsideAnswers | None, UNLESS_EMPTY] = None
    """For a signal of the answers outside the classes. The other facts are then of whether an answer was one."""

    @property
    def doubts_labels(self) -> bool:
        """Whether wrong labels could explain the signal, and no other fault of the data or rise in novelty does.

        Where they explain it no better than a recalibration does, the doubt lapses at the review's deadline.
        """
        doubt, is_explained = self.wrong_labels, self.data_faults or (self.novelty and self.novelty.is_clear)
        if not (doubt and doubt.is_open) or is_explained:
            return False
        return doubt.beats_a_refit or self.later is None or self.later.rows_to_deadline > 0


@dataclass(frozen=True, kw_only=True)
class Facts(ReportedFacts):
    """All that `decide` goes by."""

    later: LaterRows = field()
    separation: tuple[Comparison, ...]
    """The comparisons of discrimination to decide by. They are `discrimination`, unless few rows are a fair sample."""
    lasting_fall: LastingFall | None = None
    """Set for a signal of accuracy, recall or precision."""
    has_recurred: bool = False
    """An earlier review was of a fault that a recalibration could follow."""
    holds_up_a_monitor: bool = False
    """No other review can open while this one is, so even a fault of the data must come to an end."""
    is_adapted: bool = False
    """`adapt` is on."""
    share_seen: float = 1.0
    """The share of all labels that the chart sees."""
    other_segments: float = 0.0
    """Where some segments carry the evidence: the log likelihood ratio that the others give to the chart's fault."""
    familiar_rows: float = 0.0
    """For a signal on unfamiliar inputs: the log likelihood ratio that the familiar ones give to the same fault."""
    uneven_answers: bool = False
    """Requests for labels were answered by their reason, so the picked rows can't be weighted back to the stream."""
    ended_epoch: int | None = None
    """The number of the signal's epoch, if that had ended when the labels came."""
    refit_lacks: str | None = None
    """The end of a sentence on why the rows since the change are too few for `recalibrate`."""
    retraining_obstacle: str | None = None
    """A sentence on why the monitor can't retrain as it is set up."""

    @property
    def is_shared(self) -> bool:
        """For one segment's signal: whether the other segments' rows also favour the fault over calibration."""
        return self.other_segments > 0


@dataclass(frozen=True, kw_only=True)
class Diagnosis(ReportedFacts, Document, name="diagnosis", format=4):
    """The facts about a signal, with what to do about it."""

    recommendation: Decision
    firm: bool
    """False when the facts leave room for doubt, and the recommendation is only the likelier one."""
    reason: str
    labels_needed: Annotated[int | None, UNLESS_EMPTY] = None
    """About how many more it will take to be firm."""
    suggests_adapt: Annotated[bool, UNLESS_EMPTY] = False

    @property
    def is_new_mix(self) -> bool:
        """Whether the classes' shares have changed, while the model tells them apart as it did."""
        worst = self.classes[0] if self.classes else None
        return (
            bool(worst and worst.at_fault and worst.shares)
            and self.recommendation != "retrain"
            and not self.doubts_labels
        )

    @property
    def could_be_followed(self) -> bool:
        """Whether the fault was real, and one of calibration alone."""
        is_real = self.later is not None and self.later.was_real and not (self.data_faults or self.doubts_labels)
        return is_real and self.recommendation != "retrain" and self.fall != "honest"

    @property
    def expected_gain(self) -> float | None:
        """The share of the log loss that a refit saved on the rows after the signal. None while they are too few."""
        return max(self.later.refit.gain, 0.0) if self.later and self.later.are_enough else None
