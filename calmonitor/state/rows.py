"""Rows as they are read. Each field is the column of that name in schema.py, which says what it holds."""

from typing import Literal, NamedTuple, Protocol

from calmonitor.config.tables import Answers
from calmonitor.inputs.tables.resume import ResumePoint
from calmonitor.inputs.tables.rows import Doubt
from calmonitor.state.documents import (
    DailyBudget,
    EpochDesign,
    Extras,
    Observations,
    Payload,
    Progress,
    ReviewFindings,
    RowKey,
    StoredRecalibration,
    TrainerReport,
)
from calmonitor.stats.diagnosis.decision import Decision
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.picking import Reason
from calmonitor.stats.recalibration.adjustment import unpack
from calmonitor.stats.tally import Breakdown

SourceKind = Literal["batch", "table", "labels", "batch_labels"]
OutboxKind = Literal[
    "diagnose", "store_recalibration", "publish_epoch", "publish_review", "publish_model", "notify", "event", "retrain"
]
NoteKind = Literal[
    Doubt,
    "unfinished_line",
    "backfill",
    "ended_epoch",
    "other_site",
    "device",
    "null_cursor",
    "null_label_cursor",
    "replaced_rows",
    "late_metadata",
    "future_dates",
    "republished",
    "rolled_back",
    "harmful_refit",
]
RecordedDecision = Literal[Decision, "promote", "superseded"]
InputChangeEnding = Literal["ended", "harmless"]
RetrainingState = Literal["requested", "running", "failed", "finished"]


class MonitorRow(NamedTuple):
    id: int
    last_pass_at: float | None
    failing_since: float | None
    last_batch_at: float | None
    last_label_at: float | None
    last_error: str | None
    announced: list[str] | None
    skipped: dict[str, int] | None
    ignored_before: float | None
    score_columns: list[str] | None
    charted_through: float | None
    had_label_wait: bool | None
    site: str | None
    home: str | None
    daily_budget: DailyBudget | None
    offered: str | None
    overview_at: float | None
    labels_tried: bool | None
    labels_tried_before: int | None
    answers: Answers | None
    name: str
    tallied_through: int | None
    config: str | None
    review_form: str | None


class NoteRow(NamedTuple):
    kind: NoteKind
    text: str


class RecalibrationRow(NamedTuple):
    id: int
    document: StoredRecalibration


class EpochRow(NamedTuple):
    """Without the chart state, which is large and wanted only for charting."""

    id: int
    uid: str
    monitor_id: int
    number: int
    model_name: str | None
    model_version: str | None
    recalibration_id: int
    design: EpochDesign
    cause: str
    opened_at: float
    closed_at: float | None
    scored: int
    charted: int
    progress: Progress
    observations: Observations | None
    run_id: str | None
    experiment_id: str | None
    published_point: int


class AdjustmentRow(NamedTuple):
    id: int
    epoch_id: int
    at: float
    packed: bytes

    @property
    def adjustment(self) -> Floats:
        return unpack(self.packed)


class SourceRow(NamedTuple):
    id: int
    monitor_id: int
    kind: SourceKind
    path: str
    signature: str | None
    sample: dict[str, str | None] | None
    resume: ResumePoint | None
    skipped: dict[str, int] | None
    first_prediction: int
    read_with: str | None
    has_fingerprints: bool | None


class CursorRangeRow(NamedTuple):
    id: int
    upper: str | None
    cells: int | None
    checked_at: float
    hashed_by: RowKey | None


class KnownSource(NamedTuple):
    """What is compared with a folder's listing."""

    id: int
    path: str
    signature: str | None
    read_with: str | None
    gone_at: float | None


class HasScores(Protocol):
    @property
    def score(self) -> float | None: ...
    @property
    def class_scores(self) -> bytes | None: ...


class HasNovelty(Protocol):
    @property
    def novelty(self) -> float | None: ...


class HasColumns(Protocol):
    @property
    def key(self) -> str: ...
    @property
    def extras(self) -> Extras | None: ...


class PredictionRow(NamedTuple):
    """A prediction at any stage. The narrower types below are for the queries that read very many."""

    id: int
    epoch_id: int
    source_id: int
    key: str
    first_key: str | None
    file_hash: int | None
    score: float | None
    class_scores: bytes | None
    time: float | None
    timestamp: float
    arrived_at: float
    sort_time: float
    sort_batch: int
    label: str | None
    latest_outcome: int | None
    outcome: int | None
    labelled_at: float | None
    label_source_id: int | None
    extras: Extras | None
    step: int | None
    novelty: float | None
    pick_chance: float | None
    requested_at: float | None


class PredictionContent(NamedTuple):
    id: int
    key: str
    score: float | None
    class_scores: bytes | None
    time: float | None
    timestamp: float
    novelty: float | None


class WatchedPrediction(NamedTuple):
    """What the watch on the inputs reads. `outcome` is set on those that are charted."""

    id: int
    source_id: int
    key: str
    score: float | None
    class_scores: bytes | None
    time: float | None
    timestamp: float
    backfilled: bool | None
    extras: Extras | None
    novelty: float | None
    measures: bytes | None
    outcome: int | None
    pick_chance: float | None
    pick_reason: Reason | None


class RowNovelty(NamedTuple):
    id: int
    novelty: float | None


class RequestRow(NamedTuple):
    id: int
    key: str
    pick_reason: Reason
    requested_at: float
    latest_outcome: int | None
    outcome: int | None
    step: int | None
    extras: Extras | None


class ReadyPrediction(NamedTuple):
    """Labelled, and not charted yet."""

    id: int
    source_id: int
    key: str
    score: float | None
    class_scores: bytes | None
    unassigned: float | None
    time: float | None
    timestamp: float
    arrived_at: float
    sort_batch: int
    outcome: int
    extras: Extras | None
    novelty: float | None
    pick_chance: float | None
    pick_reason: Reason | None


class ChartedPrediction(NamedTuple):
    id: int
    source_id: int
    label_source_id: int | None
    key: str
    score: float | None
    class_scores: bytes | None
    time: float | None
    timestamp: float
    arrived_at: float
    backfilled: bool | None
    label: str | None
    latest_outcome: int
    outcome: int
    labelled_at: float | None
    extras: Extras | None
    step: int
    requested_at: float | None
    novelty: float | None
    pick_chance: float | None
    pick_reason: Reason | None


class UnmatchedLabelRow(NamedTuple):
    id: int
    source_id: int
    scope: str
    key: str
    label: str | None
    outcome: int
    time: float | None
    time_is_date: bool
    extras: Extras | None
    received_at: float
    ambiguous: bool
    likeness: int | None


class PrunedRow(NamedTuple):
    hash: int
    probability: float | None
    time: float | None


class QuarantineRow(NamedTuple):
    item: str
    reason: str


class PointRow(NamedTuple):
    id: int
    name: str
    step: int
    value: float
    control_limit: float | None
    at: float


class DayRow(NamedTuple):
    day: int
    epoch_id: int
    figures: Breakdown


class InputChangeRow(NamedTuple):
    id: int
    epoch_id: int
    segment: str | None
    began_at: float
    last_seen_at: float
    summary: str
    ending: InputChangeEnding | None


class SignalRow(NamedTuple):
    chart: str
    step: int


class ReviewRow(NamedTuple):
    id: int
    monitor_id: int
    epoch_id: int
    chart: str
    segment: str | None
    step: int
    opened_at: float
    closed_at: float | None
    findings: ReviewFindings | None


class DecisionRow(NamedTuple):
    decision: RecordedDecision
    decided_by: str
    reason: str | None
    at: float


class RetrainingRow(NamedTuple):
    id: int
    uid: str
    review_id: int
    state: RetrainingState
    requested_at: float
    error: str | None
    challenger_version: str | None
    comparison: TrainerReport | None


class OutboxEntry(NamedTuple):
    id: int
    kind: OutboxKind
    subject: str
    payload: Payload
    created_at: float
    last_error: str | None
