"""The watch on the inputs: what is measured of each image, the reference's quiet past, and each epoch's watch."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.add_column("predictions", sa.Column("measures", sa.LargeBinary(), nullable=True))
    op.add_column("recalibrations", sa.Column("input_watch", sa.LargeBinary(), nullable=True))
    op.add_column("epochs", sa.Column("input_watch", sa.LargeBinary(), nullable=True))
