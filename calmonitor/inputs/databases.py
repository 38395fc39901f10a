"""Reading a table or a query in a user's database, by ranges of its cursor. Nothing is ever written there."""

import difflib
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, date, datetime
from decimal import Decimal
from itertools import groupby
from typing import NamedTuple

import sqlalchemy as sa

from calmonitor.config.sql import SqlSettings
from calmonitor.errors import InputError, UnavailableError, redact
from calmonitor.inputs.database_engines import Unreadable, engine_for
from calmonitor.inputs.ordering import stable_hash
from calmonitor.stats.log_odds import Integers

Row = Sequence[object]
# A cursor's value is stored as KIND:TEXT. A datetime is a date too, so it comes first.
_KINDS: dict[type, Callable[[str], object]] = {
    int: int,
    float: float,
    Decimal: Decimal,
    str: str,
    datetime: datetime.fromisoformat,
    date: date.fromisoformat,
}
_TIMED_OUT = {"55P03", "57014"}  # PostgreSQL's codes.
_FEW_SCANS = 3


class Range(NamedTuple):
    """Above `lower`, up to and with `upper`: stored values, or None for no end."""

    lower: str | None
    upper: str | None


class SqlTable:
    """Rows whose cursor is NULL are in no range: they wait until it has a value."""

    def __init__(self, connection: sa.Connection, settings: SqlSettings, name: str) -> None:
        self._connection, self.name = connection, name
        schema, _, table = (settings.table or "").rpartition(".")
        self._declared = (table, schema or None) if table else None
        if table:
            self._rows: sa.FromClause = sa.table(table, schema=schema or None)
        else:
            self._rows = _subquery(str(settings.query))
        self.columns = list(connection.execute(self._all.where(sa.false())).keys())
        if len(set(self.columns)) < len(self.columns):
            # A join may repeat a name, which then can't be referred to. The later ones are numbered, as SQLite does.
            self.columns = [
                f"{each}:{n}" if (n := self.columns[:i].count(each)) else each for i, each in enumerate(self.columns)
            ]
            names = ", ".join(map(connection.dialect.identifier_preparer.quote_identifier, self.columns))
            self._rows = _subquery(f"SELECT * FROM ({settings.query}\n) calmonitor_joined ({names})")
        named = [each for each in self.columns if each.casefold() == settings.cursor.casefold()]
        if not named:
            close = difflib.get_close_matches(settings.cursor, self.columns, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"It has {', '.join(self.columns[:20])}."
            raise InputError(f"`cursor` is {settings.cursor}, but {name} has no such column. {hint}")
        self.cursor_name = settings.cursor if settings.cursor in named else named[0]
        self._cursor: sa.ColumnClause[object] = sa.column(self.cursor_name)

    @property
    def _all(self) -> sa.Select[object]:
        return sa.select(sa.literal_column("*")).select_from(self._rows)

    def has_serial_cursor(self) -> bool:
        """Whether the cursor is a table's whole primary key, and a number."""
        if self._declared is None:
            return False
        try:
            key = sa.inspect(self._connection).get_pk_constraint(*self._declared)["constrained_columns"]
        except (sa.exc.NoSuchTableError, NotImplementedError):
            return False
        first = self.rows(Range(None, None), 1) if key == [self.cursor_name] else []
        return any(isinstance(row[self.columns.index(self.cursor_name)], int) for row in first)

    def rows(self, within: Range, limit: int | None = None) -> list[Row]:
        query = self._all.where(self._in(within)).order_by(self._cursor).limit(limit)
        rows: list[Row] = list(map(tuple, self._connection.execute(query).all()))
        self._connection.rollback()  # Its lock must not hold up a change to the table while the rows are stored.
        for row in rows[:1]:
            self._stored(row[self.columns.index(self.cursor_name)])  # A cursor of no use is refused from the first row.
        return rows

    def without_cursor(self, limit: int) -> list[Row]:
        return list(self._connection.execute(self._all.where(self._cursor.is_(None)).limit(limit)))

    def count_without_cursor(self) -> int:
        query = sa.select(sa.func.count()).select_from(self._rows).where(self._cursor.is_(None))
        return self._connection.execute(query).scalar_one()

    def cuts(self, lower: str | None, rows: int) -> list[str]:
        """Values that part what is above `lower` into runs of at least that many rows. Ties stay together.

        The last run is left open, unless ties have made it far too long to read on every pass.
        """
        query = sa.select(self._cursor).select_from(self._rows).where(self._in(Range(lower, None)))
        found, run, ends_long = [], 0, False
        with self._connection.execute(query.order_by(self._cursor), execution_options={"yield_per": rows}) as result:
            for value, ties in groupby(result.scalars()):
                run += sum(1 for _ in ties)
                if run >= rows and not isinstance(value, Unreadable):
                    found.append(self._stored(value))
                    run, ends_long = 0, run >= 2 * rows
        return found if ends_long else found[:-1]

    def cells(self, ranges: Sequence[Range], columns: Sequence[str]) -> list[int]:
        """How many cells of these `columns` have a value, in each range. The database counts them, in one query."""
        conditions = [self._in(each) for each in ranges]
        numbers = [sa.literal_column(str(number), sa.Integer) for number in range(len(ranges))]
        filled = [sa.case((sa.column(name).is_(None), None), else_=sa.literal_column("1")) for name in columns]
        query: sa.Executable
        if len(ranges) <= _FEW_SCANS or self.has_serial_cursor():
            # Counting each range by itself needs no sorting, but with no index each is a scan of the table.
            parts = (sa.select(number, *map(sa.func.count, filled)).select_from(self._rows) for number in numbers)
            query = sa.union_all(*(part.where(each) for part, each in zip(parts, conditions, strict=True)))
        else:
            part = sa.case(*zip(conditions, numbers, strict=True))
            inner = sa.select(part.label("part"), *(each.label(f"c{n}") for n, each in enumerate(filled)))
            numbered = inner.select_from(self._rows).where(sa.or_(*conditions)).subquery("calmonitor_parts")
            query = sa.select(numbered.c.part, *map(sa.func.count, list(numbered.c)[1:])).group_by(numbered.c.part)
        counts = {row[0]: sum(row[1:]) for row in self._connection.execute(query)}
        return [counts.get(number, 0) for number in range(len(ranges))]

    def hashes(self, rows: Sequence[Row], columns: Collection[str]) -> Integers:
        """Of the values in those `columns`. They are stored. One that has no value, or is gone, counts for nothing."""
        order = sorted((name, index) for index, name in enumerate(self.columns) if name in columns)
        cells = [["" if row[i] is None else f"\0{name}={_plain(row[i])}" for row in rows] for name, i in order]
        return stable_hash(["".join(each)[1:] for each in zip([""] * len(rows), *cells, strict=True)])

    def _in(self, within: Range) -> sa.ColumnElement[bool]:
        lower, upper = (None if each is None else _value(each) for each in within)
        above = self._cursor.is_not(None) if lower is None else self._cursor > lower
        return above if upper is None else above & (self._cursor <= upper)

    def _stored(self, value: object) -> str:
        for kind in _KINDS:
            if isinstance(value, kind):
                return f"{kind.__name__}:{value}"
        raise InputError(
            f"`cursor` is {self.cursor_name}, which in {self.name} holds values of type {type(value).__name__}. "
            "Name a column that grows, such as a serial number or the time at which a row was written."
        )


def _subquery(query: str) -> sa.FromClause:
    """The line break ends any comment, and a colon would otherwise start a parameter."""
    return sa.text(f"{query}\n".replace(":", r"\:")).columns().subquery("calmonitor_rows")


def _value(stored: str) -> object:
    name, _, text = stored.partition(":")
    return next(read for kind, read in _KINDS.items() if kind.__name__ == name)(text)


def _plain(value: object) -> object:
    if isinstance(value, datetime) and value.tzinfo:
        return value.astimezone(UTC)
    return bytes(value) if isinstance(value, memoryview) else value


@contextmanager
def open_table(settings: SqlSettings, url: str, setting: str) -> Iterator[SqlTable]:
    """`setting` is inbox or labels. No message has the URL's password."""
    engine, secrets = engine_for(url, setting)
    where = engine.url.set(query={}).render_as_string(hide_password=True)
    name = f"{f'the table {settings.table}' if settings.table else 'the query'} at {redact(where)}"

    def reason(error: sa.exc.DBAPIError) -> str:
        text = redact((str(error.orig).strip() or type(error.orig).__name__).splitlines()[0])
        for secret in secrets:
            text = text.replace(secret, "***")
        return text.rstrip(".")

    try:
        try:
            connection = engine.connect()
        except sa.exc.DBAPIError as error:
            raise UnavailableError(
                f"`{setting}` is {name}, which can't be opened: {reason(error)}. Nothing is lost. Check `url`, with "
                "its user and password, and that the server is running."
            ) from None
        with connection:
            failures: list[sa.exc.DBAPIError] = []
            sa.event.listen(engine, "handle_error", lambda context: failures.append(context.sqlalchemy_exception))
            try:
                yield SqlTable(connection, settings, name)
            except sa.exc.DBAPIError as error:
                if error not in failures:
                    raise
                if getattr(error.orig, "sqlstate", None) in _TIMED_OUT or re.search(
                    "locked|^interrupted", reason(error)
                ):
                    raise UnavailableError(
                        f"`{setting}` is {name}, which didn't answer in time: {reason(error)}. The next pass tries "
                        f"again. Look for a lock on it, and check that {settings.cursor} has an index."
                    ) from None
                kind = UnavailableError if error.connection_invalidated else InputError
                raise kind(
                    f"`{setting}` is {name}, which can't be read: {reason(error)}. Nothing is lost. Check "
                    f"`{'table' if settings.table else 'query'}`, and that this user may SELECT from it."
                ) from None
    finally:
        engine.dispose()
