"""The adjustments that `adapt` has served. From here on, an epoch's progress also holds what its fit costs."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_table(
        "adjustments",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("epoch_id", sa.Integer(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("packed", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_adjustments"),
        sa.ForeignKeyConstraint(["epoch_id"], ["epochs.id"], name="fk_adjustments_epoch_id"),
    )
    op.create_index("ix_adjustments_epoch_id_at", "adjustments", ["epoch_id", "at"])
