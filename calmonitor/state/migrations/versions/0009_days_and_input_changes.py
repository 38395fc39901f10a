"""Each day's figures, the history of changes in the inputs, and where a monitor's settings and review form are."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.create_table(
        "days",
        sa.Column("epoch_id", sa.Integer(), nullable=False),
        sa.Column("day", sa.Integer(), nullable=False),
        sa.Column("figures", sa.JSON(none_as_null=True), nullable=False),
        sa.Column("is_published", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["epoch_id"], ["epochs.id"], name="fk_days_epoch_id"),
        sa.PrimaryKeyConstraint("epoch_id", "day", name="pk_days"),
    )
    op.create_table(
        "input_changes",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("epoch_id", sa.Integer(), nullable=False),
        sa.Column("segment", sa.Text(), nullable=True),
        sa.Column("began_at", sa.Double(), nullable=False),
        sa.Column("last_seen_at", sa.Double(), nullable=False),
        sa.Column("summary", sa.Text(), nullable=False),
        sa.Column("ending", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(["epoch_id"], ["epochs.id"], name="fk_input_changes_epoch_id"),
        sa.PrimaryKeyConstraint("id", name="pk_input_changes"),
    )
    op.create_index("ix_input_changes_epoch_id", "input_changes", ["epoch_id"])
    op.create_index(
        "ix_unmatched_labels_monitor_id_received_at_id", "unmatched_labels", ["monitor_id", "received_at", "id"]
    )
    op.add_column("monitors", sa.Column("tallied_through", sa.BigInteger(), nullable=True))
    op.add_column("monitors", sa.Column("config", sa.Text(), nullable=True))
    op.add_column("monitors", sa.Column("review_form", sa.Text(), nullable=True))
    op.execute("UPDATE monitors SET tallied_through = 0")
