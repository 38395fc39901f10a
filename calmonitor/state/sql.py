"""Reading typed rows and writing named columns, for the modules of each table."""

import json
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar, TypeVarTuple

import sqlalchemy as sa
from sqlalchemy.orm import InstrumentedAttribute

from calmonitor.state.schema import DocumentColumn, Table

# Well under the number of parameters that either database takes in one statement.
_MOST_PARAMETERS = 2000
_PAGE = 500

Item = TypeVar("Item")
Columns = TypeVarTuple("Columns")
Row = TypeVar("Row", bound=NamedTuple)
Column: TypeAlias = InstrumentedAttribute[Any]
Condition: TypeAlias = sa.ColumnElement[bool]
Order: TypeAlias = Sequence[sa.SQLColumnExpression[Any]]


class RowReader(Generic[Row]):
    """Reads the columns of a table that a type of rows.py names."""

    def __init__(self, table: type[Table], row: type[Row]) -> None:
        self.table, self.row = table, row
        self.columns: list[Column] = [getattr(table, name) for name in row._fields]
        # The table's own columns: SQLAlchemy takes several times as long to match the classes' attributes to a result.
        self._select = sa.select(*(each.property.columns[0] for each in self.columns))

    def all(
        self, connection: sa.Connection, *where: Condition, order: Order = (), limit: int | None = None
    ) -> list[Row]:
        return [row for page in self.pages(connection, *where, order=order, limit=limit) for row in page]

    def pages(
        self, connection: sa.Connection, *where: Condition, order: Order = (), limit: int | None = None
    ) -> Generator[list[Row]]:
        with connection.execute(self._select.where(*where).order_by(*order).limit(limit)) as result:
            yield from (list(map(self.row._make, page)) for page in result.partitions(_PAGE))

    def first(self, connection: sa.Connection, *where: Condition, order: Order = ()) -> Row | None:
        return next(iter(self.all(connection, *where, order=order, limit=1)), None)

    def one(self, connection: sa.Connection, *where: Condition) -> Row:
        (row,) = self.all(connection, *where)
        return row

    def among(
        self, connection: sa.Connection, column: Column, values: Sequence[object], *where: Condition
    ) -> list[Row]:
        return list(map(self.row._make, among(connection, self._select.where(*where), column, values)))

    def insert(self, connection: sa.Connection, values: Mapping[Column, object]) -> Row:
        statement = sa.insert(self.table).values(values).returning(*self.columns)
        return self.row._make(connection.execute(statement).one())


def in_slices(items: Sequence[Item]) -> Iterator[Sequence[Item]]:
    """`items` in pieces small enough for one IN (...)."""
    for start in range(0, len(items), _MOST_PARAMETERS):
        yield items[start : start + _MOST_PARAMETERS]


def among(
    connection: sa.Connection, query: sa.Select[*Columns], column: Column, values: Sequence[object]
) -> Iterator[sa.Row[*Columns]]:
    """The rows of `query` whose `column` has one of any number of `values`."""
    query = query.where(column.in_(sa.bindparam("among", expanding=True)))
    for some in in_slices(values):
        yield from connection.execute(query, {"among": list(some)})


def count(connection: sa.Connection, *where: Condition) -> int:
    return connection.execute(sa.select(sa.func.count()).where(*where)).scalar_one()


def insert(connection: sa.Connection, values: Mapping[Column, object]) -> None:
    connection.execute(sa.insert(_table_of(values)).values(values))


def update(connection: sa.Connection, values: Mapping[Column, object], *where: Condition) -> int:
    """Returns the number of rows changed."""
    return connection.execute(sa.update(_table_of(values)).where(*where).values(values)).rowcount


def delete(connection: sa.Connection, table: type[Table], *where: Condition) -> None:
    connection.execute(sa.delete(table).where(*where))


def insert_many(
    connection: sa.Connection, columns: Mapping[Column, Iterable[object]], *, unless_there: bool = False
) -> None:
    """Takes each column's values. Those that are the same for all rows can be an `itertools.repeat`.

    A document is given as its dictionary.
    """
    names, markers = ", ".join(map(_quoted, columns)), ", ".join("?" * len(columns))
    statement = f"INSERT INTO {_table_of(columns).__tablename__} ({names}) VALUES ({markers})"
    _execute_many(connection, f"{statement} ON CONFLICT DO NOTHING" if unless_there else statement, columns.items())


def update_many(
    connection: sa.Connection, key: Column, keys: Iterable[object], columns: Mapping[Column, Iterable[object]]
) -> None:
    settings = ", ".join(f"{_quoted(column)} = ?" for column in columns)
    statement = f"UPDATE {_table_of(columns).__tablename__} SET {settings} WHERE {_quoted(key)} = ?"
    _execute_many(connection, statement, [*columns.items(), (key, keys)])


def values_in(rows: Sequence[object], *columns: Column) -> dict[Column, Iterable[object]]:
    """For `insert_many` and `update_many`: each column's values, from the rows' attribute of the same name."""
    return {column: map(attrgetter(column.key), rows) for column in columns}


def storable(text: str) -> str:
    """With escapes for what a database's text can't hold: NUL, and the stand-ins for bytes that aren't UTF-8."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")


def _table_of(columns: Iterable[Column]) -> type[Table]:
    return next(iter(columns)).parent.class_


def _quoted(column: Column) -> str:
    return f'"{column.name}"'


def _execute_many(
    connection: sa.Connection, statement: str, columns: Iterable[tuple[Column, Iterable[object]]]
) -> None:
    """Straight to the driver, which for a prediction a row is several times quicker than SQLAlchemy's own way."""
    parameters = (
        (None if value is None else json.dumps(value) for value in values)
        if isinstance(column.type, sa.JSON | DocumentColumn)
        else values
        for column, values in columns
    )
    if rows := list(zip(*parameters, strict=False)):
        marker = "%s" if connection.dialect.name == "postgresql" else "?"
        connection.exec_driver_sql(statement.replace("?", marker), rows)
