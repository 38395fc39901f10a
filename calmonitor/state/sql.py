"""Small helpers that the modules for each table share."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import sqlalchemy as sa

# A row of a table in schema.py, with its columns as attributes.
Record: TypeAlias = Any

# Well under the number of parameters that either database takes in one statement.
_MOST_PARAMETERS = 2000

Item = TypeVar("Item")


def in_slices(items: Sequence[Item]) -> Iterator[Sequence[Item]]:
    """`items` in pieces small enough for one IN (...)."""
    for start in range(0, len(items), _MOST_PARAMETERS):
        yield items[start : start + _MOST_PARAMETERS]


def among(
    connection: sa.Connection, query: sa.Select[*tuple[Any, ...]], column: sa.Column[Any], values: Sequence[Any]
) -> Iterator[Record]:
    """The rows of `query` whose `column` has one of any number of `values`."""
    query = query.where(column.in_(sa.bindparam("among", expanding=True)))
    for some in in_slices(values):
        yield from connection.execute(query, {"among": list(some)})


def insert(connection: sa.Connection, table: sa.Table, **values: Any) -> Record:
    return connection.execute(table.insert().values(**values).returning(*table.c)).one()


def get(connection: sa.Connection, table: sa.Table, record_id: int) -> Record:
    return connection.execute(sa.select(table).where(table.c.id == record_id)).first()


def update(connection: sa.Connection, table: sa.Table, record_id: int, **values: Any) -> None:
    connection.execute(table.update().where(table.c.id == record_id).values(**values))


def count(connection: sa.Connection, table: sa.Table, *conditions: sa.ColumnElement[bool]) -> int:
    return connection.execute(sa.select(sa.func.count()).select_from(table).where(*conditions)).scalar_one()


def execute_many(connection: sa.Connection, statement: str, rows: Sequence[tuple[Any, ...]]) -> None:
    """Run SQL with `?` parameters for each row. For a prediction a row, this is several times quicker than Core."""
    if rows:
        marker = "%s" if connection.dialect.name == "postgresql" else "?"
        connection.exec_driver_sql(statement.replace("?", marker), list(rows))


def storable(text: str) -> str:
    """With escapes for what a database's text can't hold: NUL, and the stand-ins for bytes that aren't UTF-8."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")
