"""The tables. Change them only together with a migration. Timestamps are seconds since 1970, in UTC."""

import sqlalchemy as sa

metadata = sa.MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    }
)

# SQLite counts up only a primary key declared as INTEGER, which has 64 bits there.
_BIG_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_JSON = sa.JSON(none_as_null=True)


def _link(table: str, *, nullable: bool = False, index: bool = False) -> sa.Column[int]:
    return sa.Column(f"{table}_id", sa.Integer, sa.ForeignKey(f"{table}s.id"), nullable=nullable, index=index)


def _partial_index(name: str, *columns: str, where: str) -> sa.Index:
    return sa.Index(name, *columns, sqlite_where=sa.text(where), postgresql_where=sa.text(where))


monitors = sa.Table(
    "monitors",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("name", sa.Text, nullable=False, unique=True),
    sa.Column("last_pass_at", sa.Double),
    sa.Column("failing_since", sa.Double),
    sa.Column("last_batch_at", sa.Double),
    sa.Column("last_label_at", sa.Double),
    sa.Column("last_error", sa.Text),
    # Which kinds of trouble have been announced, so that each is announced once.
    sa.Column("announced", _JSON),
    # Reason -> number of rows left out.
    sa.Column("skipped", _JSON),
)

leases = sa.Table(
    "leases",
    metadata,
    sa.Column("monitor_id", sa.Integer, sa.ForeignKey("monitors.id"), primary_key=True),
    sa.Column("purpose", sa.Text, primary_key=True),
    # Grows with each holder. A commit under an older number is refused.
    sa.Column("fence", sa.BigInteger, nullable=False),
    sa.Column("host", sa.Text),
    sa.Column("pid", sa.Integer),
    sa.Column("expires_at", sa.Double, nullable=False),
)

recalibrations = sa.Table(
    "recalibrations",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    _link("monitor", index=True),
    sa.Column("digest", sa.Text, nullable=False),
    # A digest of the model version and the settings that the fit is valid for.
    sa.Column("basis", sa.Text, nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("document", _JSON, nullable=False),
)

epochs = sa.Table(
    "epochs",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("uid", sa.Text, nullable=False),
    _link("monitor"),
    sa.Column("number", sa.Integer, nullable=False),
    sa.Column("model_name", sa.Text),
    sa.Column("model_version", sa.Text),
    _link("recalibration"),
    sa.Column("design", _JSON, nullable=False),
    sa.Column("cause", sa.Text, nullable=False),
    sa.Column("opened_at", sa.Double, nullable=False),
    sa.Column("closed_at", sa.Double),
    sa.Column("scored", sa.BigInteger, nullable=False),
    sa.Column("charted", sa.BigInteger, nullable=False),
    sa.Column("chart_state", sa.LargeBinary, nullable=False),
    # Running totals, unfinished thinning buckets and latched charts.
    sa.Column("progress", _JSON, nullable=False),
    # What the last pass observed beside the charts: the hint and warnings.
    sa.Column("observations", _JSON),
    sa.Column("run_id", sa.Text),
    sa.Column("experiment_id", sa.Text),
    sa.Column("published_point", sa.BigInteger, nullable=False),
    sa.UniqueConstraint("monitor_id", "number"),
)

sources = sa.Table(
    "sources",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    _link("monitor"),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("path", sa.Text, nullable=False),
    # Sizes and times of the files when they were last read to the end.
    sa.Column("stamp", sa.Text),
    # Path within the source -> a digest of its first bytes, for a few files. It tells one source from another.
    sa.Column("sample", _JSON),
    sa.Column("resume", _JSON),
    sa.Column("skipped", _JSON),
    # No prediction from this source has a smaller id, which spares an index on a large table.
    sa.Column("first_prediction", sa.BigInteger, nullable=False),
    sa.UniqueConstraint("monitor_id", "kind", "path"),
)

predictions = sa.Table(
    "predictions",
    metadata,
    sa.Column("id", _BIG_ID, primary_key=True),
    # No foreign keys here: checking three for each row would slow every insert.
    sa.Column("monitor_id", sa.Integer, nullable=False),
    sa.Column("epoch_id", sa.Integer, nullable=False),
    sa.Column("source_id", sa.Integer, nullable=False),
    sa.Column("key", sa.Text, nullable=False),
    # Of an image's bare file name, for labels that give no folder.
    sa.Column("name_hash", sa.BigInteger),
    # Of an image's name, size and time, which a move leaves as they are.
    sa.Column("file_hash", sa.BigInteger),
    # Its id on arrival, if it has been moved since. Late labels may still use that.
    sa.Column("first_key", sa.Text),
    # The model's own log odds, or its log probabilities as little-endian float64.
    sa.Column("score", sa.Double),
    sa.Column("class_scores", sa.LargeBinary),
    sa.Column("time", sa.Double),
    sa.Column("arrived_at", sa.Double, nullable=False),
    sa.Column("sort_time", sa.Double, nullable=False),
    sa.Column("sort_batch", sa.Integer, nullable=False),
    sa.Column("sort_rank", sa.BigInteger, nullable=False),
    # These two are the latest word. `outcome` is what the chart takes, and is fixed once charted.
    sa.Column("label", sa.Text),
    sa.Column("latest_outcome", sa.Integer),
    sa.Column("outcome", sa.Integer),
    sa.Column("labelled_at", sa.Double),
    # The table of labels that had the latest word. Null if the label came with the prediction.
    sa.Column("label_source_id", sa.Integer),
    sa.Column("extras", _JSON),
    # Its place in the epoch's chart. Null: waiting. 0: left out, because no label came in time.
    sa.Column("step", sa.BigInteger),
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
    sqlite_autoincrement=True,
)

# Hashes of the ids of predictions that retention removed, so that they aren't counted again.
pruned_ids = sa.Table(
    "pruned_ids",
    metadata,
    sa.Column("monitor_id", sa.Integer, primary_key=True),
    sa.Column("hash", sa.BigInteger, primary_key=True),
    sqlite_with_rowid=False,
)

# The same for what is known only within its source: an image's path in its batch, the content of a row with no id.
pruned = sa.Table(
    "pruned",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    _link("source", index=True),
    sa.Column("hashes", sa.LargeBinary, nullable=False),
)

quarantine = sa.Table(
    "quarantine",
    metadata,
    sa.Column("id", _BIG_ID, primary_key=True),
    _link("monitor", index=True),
    _link("source", index=True),
    sa.Column("item", sa.Text, nullable=False),
    sa.Column("reason", sa.Text, nullable=False),
    # Set while a file may still be being written. It is quarantined once a pass finds it unchanged.
    sa.Column("waiting_stamp", sa.Text),
    sa.Column("at", sa.Double, nullable=False),
)

unmatched_labels = sa.Table(
    "unmatched_labels",
    metadata,
    sa.Column("id", _BIG_ID, primary_key=True),
    _link("monitor"),
    _link("source"),
    sa.Column("row_number", sa.BigInteger, nullable=False),
    # The folder of a labels table that lies beside its images, or empty.
    sa.Column("scope", sa.Text, nullable=False),
    sa.Column("key", sa.Text, nullable=False),
    sa.Column("label", sa.Text),
    sa.Column("outcome", sa.Integer, nullable=False),
    sa.Column("time", sa.Double),
    sa.Column("time_is_date", sa.Boolean, nullable=False),
    sa.Column("extras", _JSON),
    sa.Column("received_at", sa.Double, nullable=False),
    sa.Column("ambiguous", sa.Boolean, nullable=False),
    sa.UniqueConstraint("monitor_id", "key", "scope"),
)

label_changes = sa.Table(
    "label_changes",
    metadata,
    sa.Column("id", _BIG_ID, primary_key=True),
    _link("monitor", index=True),
    sa.Column("key", sa.Text, nullable=False),
    sa.Column("old", sa.Text, nullable=False),
    sa.Column("new", sa.Text, nullable=False),
    sa.Column("already_charted", sa.Boolean, nullable=False),
    sa.Column("at", sa.Double, nullable=False),
)

# Every chart value, in runs of steps.
traces = sa.Table(
    "traces",
    metadata,
    sa.Column("id", _BIG_ID, primary_key=True),
    _link("epoch"),
    sa.Column("chart", sa.Text, nullable=False),
    sa.Column("first_step", sa.BigInteger, nullable=False),
    sa.Column("last_step", sa.BigInteger, nullable=False),
    # Little-endian int64; null where the steps are consecutive. The other two are float64.
    sa.Column("steps", sa.LargeBinary),
    sa.Column("statistics", sa.LargeBinary, nullable=False),
    sa.Column("limits", sa.LargeBinary, nullable=False),
    sa.Index("ix_traces_epoch_id_last_step", "epoch_id", "last_step"),
)

# What MLflow is sent: thinned chart values (with a limit) and other measures (without).
points = sa.Table(
    "points",
    metadata,
    sa.Column("id", _BIG_ID, primary_key=True),
    _link("epoch"),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("step", sa.BigInteger, nullable=False),
    sa.Column("value", sa.Double, nullable=False),
    sa.Column("control_limit", sa.Double),
    sa.Column("at", sa.Double, nullable=False),
    sa.Index("ix_points_epoch_id_id", "epoch_id", "id"),
)

reviews = sa.Table(
    "reviews",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    _link("monitor", index=True),
    _link("epoch"),
    sa.Column("chart", sa.Text, nullable=False),
    sa.Column("segment", sa.Text),
    sa.Column("step", sa.BigInteger, nullable=False),
    sa.Column("opened_at", sa.Double, nullable=False),
    sa.Column("closed_at", sa.Double),
    sa.Column("findings", _JSON),
)

signals = sa.Table(
    "signals",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    _link("epoch", index=True),
    _link("review", nullable=True),
    sa.Column("chart", sa.Text, nullable=False),
    sa.Column("step", sa.BigInteger, nullable=False),
    sa.Column("statistic", sa.Double, nullable=False),
    sa.Column("control_limit", sa.Double, nullable=False),
    sa.Column("at", sa.Double, nullable=False),
)

decisions = sa.Table(
    "decisions",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    _link("review", index=True),
    sa.Column("decision", sa.Text, nullable=False),
    sa.Column("decided_by", sa.Text, nullable=False),
    sa.Column("reason", sa.Text),
    sa.Column("at", sa.Double, nullable=False),
)

retrainings = sa.Table(
    "retrainings",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("uid", sa.Text, nullable=False),
    _link("review", index=True),
    # requested, running, failed or finished.
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("requested_at", sa.Double, nullable=False),
    sa.Column("error", sa.Text),
    sa.Column("challenger_version", sa.Text),
    sa.Column("comparison", _JSON),
)

# Pending deliveries. An entry is removed when its work is done.
outbox = sa.Table(
    "outbox",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    _link("monitor"),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("subject", sa.Text, nullable=False),
    sa.Column("payload", _JSON, nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("last_error", sa.Text),
    sa.UniqueConstraint("monitor_id", "kind", "subject"),
)
