"""Alembic's entry point. The caller brings the connection, with the transaction that the upgrade runs in."""

from alembic import context

from calmonitor.state.database import VERSION_TABLE
from calmonitor.state.schema import Table

context.configure(
    connection=context.config.attributes["connection"],
    target_metadata=Table.metadata,
    version_table=VERSION_TABLE,
    render_as_batch=True,
)
with context.begin_transaction():
    context.run_migrations()
