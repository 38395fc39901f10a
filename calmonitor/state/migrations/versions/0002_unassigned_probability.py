"""What a row's probabilities lacked of 1. An epoch's progress and design also gain keys, which have defaults."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("predictions", sa.Column("unassigned", sa.Double(), nullable=True))
