"""What a database's rows are known by, waiting labels that are found by their ids, and tables of top answers."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.add_column("spans", sa.Column("hashed_by", sa.JSON(none_as_null=True), nullable=True))
    op.add_column("unmatched_labels", sa.Column("likeness", sa.BigInteger(), nullable=True))
    op.create_index("ix_unmatched_labels_likeness", "unmatched_labels", ["likeness"])
    op.add_column("monitors", sa.Column("labels_tried_before", sa.BigInteger(), nullable=True))
    op.add_column("monitors", sa.Column("answers", sa.Text(), nullable=True))
