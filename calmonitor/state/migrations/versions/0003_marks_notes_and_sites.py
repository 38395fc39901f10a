"""What each table held when it was last read, notes on the input, and which site a monitor's state belongs to."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    added: dict[str, dict[str, sa.types.TypeEngine]] = {
        "monitors": {
            "ignored_before": sa.Double(),
            "score_columns": sa.JSON(none_as_null=True),
            "charted_through": sa.Double(),
            "had_label_wait": sa.Boolean(),
            "site": sa.Text(),
            "home": sa.Text(),
        },
        "sources": {"read_with": sa.Text(), "has_marks": sa.Boolean(), "gone_at": sa.Double()},
        "predictions": {"backfilled": sa.Boolean()},
        "pruned_ids": {"probability": sa.Double(), "time": sa.Double()},
    }
    for table, columns in added.items():
        for name, kind in columns.items():
            op.add_column(table, sa.Column(name, kind, nullable=True))
    op.execute("UPDATE monitors SET ignored_before = last_pass_at")
    sources = sa.table("sources", sa.column("read_with", sa.Text), sa.column("resume", sa.JSON))
    op.execute(sources.update().values(read_with=sources.c.resume["settings"].as_string()))

    op.create_table(
        "marks",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("monitor_id", sa.Integer(), nullable=False),
        sa.Column("source_id", sa.Integer(), nullable=False),
        sa.Column("has_ids", sa.Boolean(), nullable=False),
        sa.Column("is_former", sa.Boolean(), nullable=False),
        sa.Column("packed", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_marks"),
        sa.ForeignKeyConstraint(["monitor_id"], ["monitors.id"], name="fk_marks_monitor_id"),
        sa.ForeignKeyConstraint(["source_id"], ["sources.id"], name="fk_marks_source_id"),
    )
    op.create_index("ix_marks_source_id", "marks", ["source_id"])
    op.create_index("ix_marks_monitor_id_has_ids_id", "marks", ["monitor_id", "has_ids", "id"])
    op.create_table(
        "notes",
        sa.Column("monitor_id", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("source_id", sa.Integer(), nullable=True),
        sa.Column("text", sa.Text(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("monitor_id", "kind", name="pk_notes"),
        sa.ForeignKeyConstraint(["monitor_id"], ["monitors.id"], name="fk_notes_monitor_id"),
    )
