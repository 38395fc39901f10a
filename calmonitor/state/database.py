"""Opening the state database, and bringing it up to this version's schema."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import sqlalchemy as sa

from calmonitor.errors import InputError, UnavailableError, redact

SCHEMA_REVISION = "0009"
VERSION_TABLE = "calmonitor_version"
MIGRATIONS = Path(__file__).with_name("migrations")

# An engine outlives its connections, for the statements that it has compiled: a third of a small pass.
_ENGINES_KEPT = 8
_SQLITE_WAIT_SECONDS = 60
# The first with RETURNING.
_OLDEST_SQLITE = (3, 35)
# PostgreSQL's codes for a missing privilege, and for having no schema to create a table in.
_NOT_ALLOWED = ("42501", "3F000")
_GRANT = "Make its user the database's owner, or GRANT CREATE ON SCHEMA public and all rights on calmonitor's tables."
_MIGRATION_LOCK = 0x63616C6D6F6E


class Database:
    def __init__(self, url: str) -> None:
        self._engine = _create_engine(url)
        self.name = redact(self._engine.url.render_as_string(hide_password=True))
        try:
            self._upgrade()
        except BaseException:
            self.close()
            raise

    @property
    def location(self) -> str:
        """The file, or the database's name, which stays the same whichever address its server is reached by."""
        name = self._engine.url.database or ""
        return str(Path(name).resolve()) if self.is_file else name

    @property
    def is_file(self) -> bool:
        return self._engine.dialect.name == "sqlite"

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        with self._explained(), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def snapshot(self) -> Iterator[sa.Connection]:
        """For long reads whose parts must agree. In SQLite every read is one already."""
        with self.read() as connection:
            yield connection if self.is_file else connection.execution_options(isolation_level="REPEATABLE READ")

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        """One transaction: all of it is stored, or none."""
        with self._explained(), self._engine.execution_options(writing=True).begin() as connection:
            if connection.dialect.name == "postgresql":
                # So that a frozen process can't keep its row locks for ever.
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '10min'")
            yield connection

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sa.exc.DBAPIError as error:
            reason = redact(str(error.orig).strip().splitlines()[0])
            if getattr(error.orig, "sqlstate", None) in _NOT_ALLOWED or "readonly database" in reason:
                remedy = "Grant write access to it and its folder." if self.is_file else _GRANT
                raise InputError(f"The state database {self.name} may not be changed: {reason}. {remedy}") from error
            if isinstance(error, sa.exc.OperationalError) or error.connection_invalidated:
                raise UnavailableError(
                    f"The state database {self.name} can't be used: {reason}. Nothing is lost. "
                    "Check that it is running and has free disk space, then run again."
                ) from error
            if type(error.orig) is sqlite3.DatabaseError:
                raise InputError(f"{self.name} is damaged ({reason}). Restore it from a backup.") from error
            raise

    def _upgrade(self) -> None:
        with self.read() as connection:
            if _revision(connection) == SCHEMA_REVISION:
                return
        # Alembic is slow to import, and needed once in a version's life.
        from alembic import command
        from alembic.config import Config
        from alembic.script import ScriptDirectory

        config = Config()
        config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
        known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
        with self.write() as connection:
            if connection.dialect.name == "postgresql":
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
            found = _revision(connection)
            if found is not None and found not in known:
                raise InputError(
                    f"{self.name} was written by a newer calmonitor (schema {found}; this one knows up to "
                    f"{SCHEMA_REVISION}). It has not been changed. Upgrade calmonitor to use it."
                )
            if found is None and sa.inspect(connection).has_table("monitors"):
                raise InputError(f"{self.name} holds another program's tables. Give `state` a database of its own.")
            config.attributes["connection"] = connection
            command.upgrade(config, "head")


def _revision(connection: sa.Connection) -> str | None:
    if VERSION_TABLE not in sa.inspect(connection).get_table_names():
        return None
    return connection.execute(sa.text(f"SELECT version_num FROM {VERSION_TABLE}")).scalar()


def _create_engine(url: str) -> sa.Engine:
    try:
        parsed = sa.make_url(url)
    except (sa.exc.ArgumentError, ValueError):
        parsed = None
    if parsed is None or parsed.get_backend_name() not in ("sqlite", "postgresql", "postgres"):
        raise InputError("`state` should be sqlite:///PATH or postgresql://USER:PASSWORD@HOST/DATABASE.")
    if parsed.get_backend_name() == "sqlite":
        _require_usable_sqlite()
        Path(parsed.database or ".").parent.mkdir(parents=True, exist_ok=True)
        return _sqlite_engine(parsed)
    return _postgresql_engine(parsed)


@lru_cache(_ENGINES_KEPT)
def _postgresql_engine(url: sa.URL) -> sa.Engine:
    try:
        return sa.create_engine(
            url.set(drivername="postgresql+psycopg"), pool_pre_ping=True, connect_args={"connect_timeout": 10}
        )
    except ImportError:
        raise InputError("State in PostgreSQL needs its driver: install calmonitor's `postgres` extra.") from None


def _require_usable_sqlite() -> None:
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        raise InputError(
            f"This Python has SQLite {'.'.join(map(str, sqlite3.sqlite_version_info))}, and calmonitor needs 3.35 or "
            "later. Use a Python with a newer one, or set `state` to a PostgreSQL database."
        )


@lru_cache(_ENGINES_KEPT)
def _sqlite_engine(url: sa.URL) -> sa.Engine:
    engine = sa.create_engine(url, connect_args={"timeout": _SQLITE_WAIT_SECONDS, "isolation_level": None})

    @sa.event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _record: object) -> None:
        _use_write_ahead_log(connection)
        connection.execute("PRAGMA foreign_keys = ON")

    @sa.event.listens_for(engine, "begin")
    def begin(connection: sa.Connection) -> None:
        # A transaction that starts as a reader fails at once, with no waiting, if it later meets another writer.
        connection.exec_driver_sql("BEGIN IMMEDIATE" if connection.get_execution_options().get("writing") else "BEGIN")

    return engine


def _use_write_ahead_log(connection: sqlite3.Connection) -> None:
    """Lets `status` read during a pass. SQLite doesn't wait for this switch when several first runs race for it."""
    deadline = time.monotonic() + _SQLITE_WAIT_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.05)
