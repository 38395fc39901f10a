"""The tables, for queries. Change them only together with a migration. Timestamps are seconds since 1970, in UTC.

Declarative classes let mypy check every column's name. No ORM session is used: rows are read into the types of rows.py.
"""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import sqlalchemy as sa
from sqlalchemy.orm import DeclarativeBase, Mapped, MappedColumn, column_property, mapped_column

from calmonitor.documents import Document
from calmonitor.inputs.tables.resume import ResumePoint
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
    read_trainer_report,
)
from calmonitor.stats.tally import Breakdown

Id = Annotated[int, mapped_column(primary_key=True)]
# SQLite counts up only a primary key declared as INTEGER, which has 64 bits there.
BigId = Annotated[int, mapped_column(sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True)]
Big = Annotated[int, mapped_column(sa.BigInteger)]
_JSON = sa.JSON(none_as_null=True)


class DocumentColumn(sa.TypeDecorator[Document]):
    impl = _JSON
    cache_ok = True

    def __init__(self, read: Callable[[object], Document]) -> None:
        super().__init__()
        self.read = read

    def process_bind_param(self, value: Document | None, dialect: sa.Dialect) -> object:
        return None if value is None else value.to_dict()

    def process_result_value(self, value: object, dialect: sa.Dialect) -> Document | None:
        return None if value is None else self.read(value)


class Table(DeclarativeBase):
    metadata = sa.MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "uq": "uq_%(table_name)s_%(column_0_N_name)s",
            "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        }
    )
    type_annotation_map: ClassVar = {str: sa.Text, float: sa.Double}


def _link(table: str, *, index: bool = False) -> MappedColumn[Any]:
    return mapped_column(sa.ForeignKey(f"{table}.id"), index=index)


def _partial_index(name: str, *columns: str, where: str) -> sa.Index:
    return sa.Index(name, *columns, sqlite_where=sa.text(where), postgresql_where=sa.text(where))


class Monitors(Table):
    __tablename__ = "monitors"

    id: Mapped[Id]
    name: Mapped[str] = mapped_column(unique=True)
    last_pass_at: Mapped[float | None]
    failing_since: Mapped[float | None]
    last_batch_at: Mapped[float | None]
    last_label_at: Mapped[float | None]
    last_error: Mapped[str | None]
    # Which kinds of trouble have been announced, so that each is announced once.
    announced: Mapped[list[str] | None] = mapped_column(_JSON)
    # Reason -> number of rows left out.
    skipped: Mapped[dict[str, int] | None] = mapped_column(_JSON)
    # Until the first pass after an upgrade: the last pass of a version that read fewer kinds of table.
    ignored_before: Mapped[float | None]
    # The columns that its predictions first came from, by `signed`.
    score_columns: Mapped[list[str] | None] = mapped_column(_JSON)
    # The time that the charts have got to, by the predictions' own dates.
    charted_through: Mapped[float | None]
    # Whether `label_wait` was set when rows were last charted.
    had_label_wait: Mapped[bool | None]
    # Tells this state from another that shares its MLflow. `home` is where the state was when it got that name.
    site: Mapped[str | None]
    home: Mapped[str | None]
    daily_budget: Mapped[DailyBudget | None] = mapped_column(DocumentColumn(DailyBudget.from_dict))
    # NAME:DIGEST of the last fit that was queued for `publish_as`.
    offered: Mapped[str | None]
    # When its row of the overview was last written.
    overview_at: Mapped[float | None]
    # Whether the unmatched labels have been tried since any prediction was renamed, and on those before which id.
    labels_tried: Mapped[bool | None]
    labels_tried_before: Mapped[Big | None]
    # Set where its first tables gave only the top answers: see `Answers` in config/tables.py.
    answers: Mapped[str | None]
    # While predictions from before schema 0009 are still to be counted in `days`: the id of the last that has been.
    tallied_through: Mapped[Big | None]
    # The file that its settings were last read from.
    config: Mapped[str | None]
    # The address of the form in Prefect's UI that decides its reviews.
    review_form: Mapped[str | None]


class Notes(Table):
    """The latest thing of each kind that a pass noticed, and that `status` can't work out later."""

    __tablename__ = "notes"

    monitor_id: Mapped[Id] = _link("monitors")
    kind: Mapped[str] = mapped_column(primary_key=True)
    source_id: Mapped[int | None]
    text: Mapped[str]
    at: Mapped[float]


class Leases(Table):
    __tablename__ = "leases"

    monitor_id: Mapped[Id] = _link("monitors")
    purpose: Mapped[str] = mapped_column(primary_key=True)
    # Grows with each holder. A commit under an older number is refused.
    fence: Mapped[Big]
    host: Mapped[str | None]
    pid: Mapped[int | None]
    expires_at: Mapped[float]


class Recalibrations(Table):
    __tablename__ = "recalibrations"

    id: Mapped[Id]
    monitor_id: Mapped[int] = _link("monitors", index=True)
    digest: Mapped[str]
    basis: Mapped[str]
    created_at: Mapped[float]
    document: Mapped[StoredRecalibration] = mapped_column(DocumentColumn(StoredRecalibration.from_dict))
    # For a fit to the reference: a watch with those inputs as its quiet past. See stats/input_watch/watch.py.
    input_watch: Mapped[bytes | None]


class NeighbourSets(Table):
    """The features of familiar images, which recalibrations refer to. stats/novelty.py has the format."""

    __tablename__ = "neighbour_sets"

    monitor_id: Mapped[Id] = _link("monitors")
    digest: Mapped[str] = mapped_column(primary_key=True)
    packed: Mapped[bytes]


class Epochs(Table):
    __tablename__ = "epochs"
    __table_args__ = (sa.UniqueConstraint("monitor_id", "number"),)

    id: Mapped[Id]
    uid: Mapped[str]
    monitor_id: Mapped[int] = _link("monitors")
    number: Mapped[int]
    model_name: Mapped[str | None]
    model_version: Mapped[str | None]
    recalibration_id: Mapped[int] = _link("recalibrations")
    design: Mapped[EpochDesign] = mapped_column(DocumentColumn(EpochDesign.from_dict))
    cause: Mapped[str]
    opened_at: Mapped[float]
    closed_at: Mapped[float | None]
    scored: Mapped[Big]
    charted: Mapped[Big]
    chart_state: Mapped[bytes]
    progress: Mapped[Progress] = mapped_column(DocumentColumn(Progress.from_dict))
    observations: Mapped[Observations | None] = mapped_column(DocumentColumn(Observations.from_dict))
    run_id: Mapped[str | None]
    experiment_id: Mapped[str | None]
    published_point: Mapped[Big]
    input_watch: Mapped[bytes | None]


class Sources(Table):
    __tablename__ = "sources"
    __table_args__ = (sa.UniqueConstraint("monitor_id", "kind", "path"),)

    id: Mapped[Id]
    monitor_id: Mapped[int] = _link("monitors")
    kind: Mapped[str]
    path: Mapped[str]
    # Sizes and times of the files when they were last read to the end.
    signature: Mapped[str | None] = mapped_column("stamp")
    # Path within the source -> a digest of its first bytes, for a few files. It tells one source from another.
    sample: Mapped[dict[str, str | None] | None] = mapped_column(_JSON)
    resume: Mapped[ResumePoint | None] = mapped_column(DocumentColumn(ResumePoint.from_dict))
    skipped: Mapped[dict[str, int] | None] = mapped_column(_JSON)
    # No prediction from this source has a smaller id, which spares an index on a large table.
    first_prediction: Mapped[Big]
    # A digest of the settings that a table was last tried with.
    read_with: Mapped[str | None]
    # Whether all its rows have fingerprints. Not so if it was read before schema 0003, or has long been gone.
    has_fingerprints: Mapped[bool | None] = mapped_column("has_marks")
    gone_at: Mapped[float | None]


class Fingerprints(Table):
    """What tables held when they were last read, in runs of rows. fingerprints.py has the format."""

    __tablename__ = "marks"
    __table_args__ = (sa.Index("ix_marks_monitor_id_has_ids_id", "monitor_id", "has_ids", "id"),)

    id: Mapped[BigId]
    monitor_id: Mapped[int] = _link("monitors")
    source_id: Mapped[int] = _link("sources", index=True)
    has_ids: Mapped[bool]
    # The table no longer holds these rows. If it was read while half written, it will again.
    is_former: Mapped[bool]
    packed: Mapped[bytes]


class CursorRanges(Table):
    """A table in a user's database, cut by its cursor into runs of rows. They are in the order of their ids."""

    __tablename__ = "spans"

    id: Mapped[Id]
    source_id: Mapped[int] = _link("sources", index=True)
    # The cursor's last value, as inputs/databases.py writes it. Null for the last range, which has no end.
    upper: Mapped[str | None]
    # The columns that its hashes are of. Null: all, as before schema 0008.
    hashed_by: Mapped[RowKey | None] = mapped_column(DocumentColumn(RowKey.from_dict))
    # How many of their cells had a value when it was last read. Null: it must be read.
    cells: Mapped[Big | None]
    checked_at: Mapped[float]
    # Little-endian int64 hashes of the rows that have been read, and of those among them that were quarantined.
    seen: Mapped[bytes]
    refused: Mapped[bytes]


class Predictions(Table):
    __tablename__ = "predictions"
    __table_args__ = (
        sa.UniqueConstraint("monitor_id", "key"),
        _partial_index("ix_predictions_name", "name_hash", where="name_hash IS NOT NULL"),
        _partial_index("ix_predictions_file", "file_hash", where="file_hash IS NOT NULL"),
        _partial_index("ix_predictions_first_key", "first_key", where="first_key IS NOT NULL"),
        _partial_index(
            "ix_predictions_ready",
            *("epoch_id", "sort_time", "sort_batch", "sort_rank"),
            where="step IS NULL AND outcome IS NOT NULL",
        ),
        _partial_index("ix_predictions_unlabelled", "epoch_id", "arrived_at", where="step IS NULL AND outcome IS NULL"),
        _partial_index("ix_predictions_charted", "epoch_id", "step", where="step IS NOT NULL"),
        _partial_index("ix_predictions_requested", "epoch_id", "requested_at", where="requested_at IS NOT NULL"),
        {"sqlite_autoincrement": True},
    )

    id: Mapped[BigId]
    # No foreign keys here: checking three for each row would slow every insert.
    monitor_id: Mapped[int]
    epoch_id: Mapped[int]
    source_id: Mapped[int]
    key: Mapped[str]
    # Of an image's name, for labels that spell it otherwise. For a row, of its id's plain spelling, if that differs.
    name_hash: Mapped[Big | None]
    # Of an image's name, size and time, which a move leaves as they are.
    file_hash: Mapped[Big | None]
    # Its id on arrival, if it has been moved since. Late labels may still use that.
    first_key: Mapped[str | None]
    # The model's own log odds, or its log probabilities as little-endian float64.
    score: Mapped[float | None]
    class_scores: Mapped[bytes | None]
    time: Mapped[float | None] = mapped_column()
    arrived_at: Mapped[float] = mapped_column()
    sort_time: Mapped[float]
    sort_batch: Mapped[int]
    sort_rank: Mapped[Big]
    # These two include corrections. `outcome` is what the chart takes, and is fixed once charted. Where rows are
    # picked, it stays null until the label counts as the answer to a request.
    label: Mapped[str | None]
    latest_outcome: Mapped[int | None]
    outcome: Mapped[int | None]
    labelled_at: Mapped[float | None]
    # The table that gave the latest label. Null if the label came with the prediction.
    label_source_id: Mapped[int | None]
    extras: Mapped[Extras | None] = mapped_column(_JSON)
    # Its place in the epoch's chart. Null: waiting. 0: left out, as it was not picked, no label came in time, or its
    # group has a step.
    step: Mapped[Big | None]
    # What its class probabilities lacked of 1, as they were given.
    unassigned: Mapped[float | None]
    # It came after much later predictions had been charted.
    backfilled: Mapped[bool | None]
    novelty: Mapped[float | None]
    # Set once the row has been through a draw. The other two are set if it was picked.
    pick_chance: Mapped[float | None]
    pick_reason: Mapped[str | None]
    requested_at: Mapped[float | None]
    # An image's looks, and then any sketch of its features, as little-endian float32.
    measures: Mapped[bytes | None]
    # When the prediction was made, as far as we know. Not stored.
    timestamp: Mapped[float] = column_property(sa.func.coalesce(time, arrived_at))


class PrunedIds(Table):
    """Hashes of the ids of predictions that retention removed, so that they aren't counted again."""

    __tablename__ = "pruned_ids"
    __table_args__ = ({"sqlite_with_rowid": False},)

    monitor_id: Mapped[Id]
    hash: Mapped[Big] = mapped_column(primary_key=True)
    # They tell the same row from a new one whose id has come round again. Null before schema 0003.
    probability: Mapped[float | None]
    time: Mapped[float | None]


class Pruned(Table):
    """The same for what is known only within its source: an image's path in its batch, a row with no id."""

    __tablename__ = "pruned"

    id: Mapped[Id]
    source_id: Mapped[int] = _link("sources", index=True)
    hashes: Mapped[bytes]


class Quarantine(Table):
    __tablename__ = "quarantine"

    id: Mapped[BigId]
    monitor_id: Mapped[int] = _link("monitors", index=True)
    source_id: Mapped[int] = _link("sources", index=True)
    item: Mapped[str]
    reason: Mapped[str]
    # Set while a file may still be being written. It is quarantined once a pass finds it unchanged.
    waiting_signature: Mapped[str | None] = mapped_column("waiting_stamp")
    at: Mapped[float]


class UnmatchedLabels(Table):
    __tablename__ = "unmatched_labels"
    __table_args__ = (
        sa.UniqueConstraint("monitor_id", "key", "scope"),
        sa.Index(None, "monitor_id", "received_at", "id"),
    )

    id: Mapped[BigId]
    monitor_id: Mapped[int] = _link("monitors")
    source_id: Mapped[int] = _link("sources")
    row_number: Mapped[Big]
    # The folder of a labels table that lies beside its images, or empty.
    scope: Mapped[str]
    key: Mapped[str]
    label: Mapped[str | None]
    outcome: Mapped[int]
    time: Mapped[float | None]
    time_is_date: Mapped[bool]
    extras: Mapped[Extras | None] = mapped_column(_JSON)
    received_at: Mapped[float]
    ambiguous: Mapped[bool]
    # A hash that it shares with every id that it could match. Null from before schema 0008, until it is tried again.
    likeness: Mapped[Big | None] = mapped_column(index=True)


class LabelChanges(Table):
    __tablename__ = "label_changes"

    id: Mapped[BigId]
    monitor_id: Mapped[int] = _link("monitors", index=True)
    key: Mapped[str]
    old: Mapped[str]
    new: Mapped[str]
    already_charted: Mapped[bool]
    at: Mapped[float]


class Traces(Table):
    """Every chart value, in runs of steps."""

    __tablename__ = "traces"
    __table_args__ = (sa.Index("ix_traces_epoch_id_last_step", "epoch_id", "last_step"),)

    id: Mapped[BigId]
    epoch_id: Mapped[int] = _link("epochs")
    chart: Mapped[str]
    first_step: Mapped[Big]
    last_step: Mapped[Big]
    # Little-endian int64; null where the steps are consecutive. The other two are float64.
    steps: Mapped[bytes | None]
    statistics: Mapped[bytes]
    limits: Mapped[bytes]


class Points(Table):
    """What MLflow is sent: thinned chart values (with a limit) and other measures (without)."""

    __tablename__ = "points"
    __table_args__ = (sa.Index("ix_points_epoch_id_id", "epoch_id", "id"),)

    id: Mapped[BigId]
    epoch_id: Mapped[int] = _link("epochs")
    name: Mapped[str]
    step: Mapped[Big]
    value: Mapped[float]
    control_limit: Mapped[float | None]
    at: Mapped[float]


class Days(Table):
    __tablename__ = "days"

    epoch_id: Mapped[Id] = _link("epochs")
    # Since 1970, in UTC.
    day: Mapped[Id]
    figures: Mapped[Breakdown] = mapped_column(DocumentColumn(Breakdown.from_dict))
    # Whether MLflow has them as they stand.
    is_published: Mapped[bool]


class InputChanges(Table):
    __tablename__ = "input_changes"

    id: Mapped[Id]
    epoch_id: Mapped[int] = _link("epochs", index=True)
    # Null for the whole stream.
    segment: Mapped[str | None]
    # By the predictions' own dates.
    began_at: Mapped[float]
    last_seen_at: Mapped[float]
    summary: Mapped[str]
    # Null while it goes on, or if it did when its epoch ended.
    ending: Mapped[str | None]


class Reviews(Table):
    __tablename__ = "reviews"

    id: Mapped[Id]
    monitor_id: Mapped[int] = _link("monitors", index=True)
    epoch_id: Mapped[int] = _link("epochs")
    chart: Mapped[str]
    segment: Mapped[str | None]
    step: Mapped[Big]
    opened_at: Mapped[float]
    closed_at: Mapped[float | None]
    findings: Mapped[ReviewFindings | None] = mapped_column(DocumentColumn(ReviewFindings.from_dict))


class Adjustments(Table):
    """What `adapt` has served on top of an epoch's fit. stats/recalibration/adjustment.py has the format."""

    __tablename__ = "adjustments"
    __table_args__ = (sa.Index(None, "epoch_id", "at"),)

    id: Mapped[Id]
    epoch_id: Mapped[int] = _link("epochs")
    at: Mapped[float]
    packed: Mapped[bytes]


class Signals(Table):
    __tablename__ = "signals"

    id: Mapped[Id]
    epoch_id: Mapped[int] = _link("epochs", index=True)
    review_id: Mapped[int | None] = _link("reviews")
    chart: Mapped[str]
    step: Mapped[Big]
    statistic: Mapped[float]
    control_limit: Mapped[float]
    at: Mapped[float]


class Decisions(Table):
    __tablename__ = "decisions"

    id: Mapped[Id]
    review_id: Mapped[int] = _link("reviews", index=True)
    decision: Mapped[str]
    decided_by: Mapped[str]
    reason: Mapped[str | None]
    at: Mapped[float]


class Retrainings(Table):
    __tablename__ = "retrainings"

    id: Mapped[Id]
    uid: Mapped[str]
    review_id: Mapped[int] = _link("reviews", index=True)
    state: Mapped[str]
    requested_at: Mapped[float]
    error: Mapped[str | None]
    challenger_version: Mapped[str | None]
    comparison: Mapped[TrainerReport | None] = mapped_column(DocumentColumn(read_trainer_report))


class Outbox(Table):
    """Pending deliveries. An entry is removed when its work is done."""

    __tablename__ = "outbox"
    __table_args__ = (sa.UniqueConstraint("monitor_id", "kind", "subject"),)

    id: Mapped[Id]
    monitor_id: Mapped[int] = _link("monitors")
    kind: Mapped[str]
    subject: Mapped[str]
    payload: Mapped[Payload] = mapped_column(DocumentColumn(Payload.from_dict))
    created_at: Mapped[float]
    attempts: Mapped[int]
    last_error: Mapped[str | None]
