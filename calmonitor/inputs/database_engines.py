"""Connecting to a user's database: read-only, with limits on every wait, and so that no cell stops a query."""

import sqlite3
import time
from pathlib import Path
from typing import TYPE_CHECKING

import sqlalchemy as sa

from calmonitor.errors import InputError

if TYPE_CHECKING:
    import psycopg

_READ_ONLY = {"postgresql", "mysql", "mariadb", "oracle"}
# For a lock, and for a whole query. PostgreSQL's own settings win, where the user or the URL has any.
WAIT_SECONDS, QUERY_SECONDS = 30, 300
# So that a server that has vanished is noticed too.
_TCP_LIMITS = {"connect_timeout": 10, "keepalives_idle": 30, "keepalives_interval": 10, "keepalives_count": 3}
_SQLITE_STEPS = 100_000  # Between looks at the clock.


class Unreadable(str):
    """The text of a date that Python has no value for, such as infinity."""

    __slots__ = ()


def engine_for(url: str, setting: str) -> tuple[sa.Engine, list[str]]:
    """Also gives the passwords, which no message may hold."""
    try:
        parsed = sa.make_url(url)
    except (sa.exc.ArgumentError, ValueError):
        parsed = None
    # A password with a bare @ would spill into the host, and so into messages.
    if parsed is None or "@" in (parsed.host or ""):
        raise InputError(
            f"`{setting}.url` should be like postgresql://USER:PASSWORD@HOST/DATABASE or sqlite:///PATH. "
            "Write an @ in the password as %40."
        )
    secrets = [str(each) for each in (parsed.password, parsed.query.get("password")) if each]
    if parsed.get_backend_name() == "sqlite":
        return _sqlite_engine(Path(parsed.database or ""), setting), secrets
    if parsed.drivername in ("postgres", "postgresql"):
        parsed = parsed.set(drivername="postgresql+psycopg")
    backend = parsed.get_backend_name()
    try:
        options = _TCP_LIMITS if parsed.get_driver_name().startswith("psycopg") else {}
        engine = sa.create_engine(parsed, poolclass=sa.NullPool, connect_args=options)
    except (ImportError, sa.exc.NoSuchModuleError) as error:
        package = "calmonitor's `postgres` extra" if parsed.drivername == "postgresql+psycopg" else "its driver"
        raise InputError(f"`{setting}.url` is for {backend}: install {package} ({error}).") from None
    if backend in _READ_ONLY:
        sa.event.listen(engine, "begin", lambda connection: connection.exec_driver_sql("SET TRANSACTION READ ONLY"))
    if backend == "postgresql":
        sa.event.listen(engine, "begin", _limit_waits)
    if parsed.get_driver_name() == "psycopg":
        sa.event.listen(engine, "connect", lambda connection, _: _read_any_date(connection))
    return engine, secrets


def _limit_waits(connection: sa.Connection) -> None:
    """For this transaction alone, which suits a pooler too."""
    connection.exec_driver_sql(
        "SELECT set_config(name, seconds, true) FROM "
        f"(VALUES ('lock_timeout', '{WAIT_SECONDS}s'), ('statement_timeout', '{QUERY_SECONDS}s')) "
        "limits (name, seconds) WHERE current_setting(name) = '0'"
    )


def _read_any_date(connection: "psycopg.Connection") -> None:
    import psycopg

    class Lenient(psycopg.adapt.Loader):
        def __init__(self, oid: int, context: psycopg.abc.AdaptContext | None = None) -> None:
            strict = psycopg.adapters.get_loader(oid, psycopg.pq.Format.TEXT)
            assert strict
            self._load = strict(oid, context).load

        def load(self, data: psycopg.abc.Buffer) -> object:
            try:
                return self._load(data)
            except psycopg.DataError:
                return Unreadable(bytes(data).decode())

    for kind in ("date", "time", "timetz", "timestamp", "timestamptz", "interval"):
        connection.adapters.register_loader(kind, Lenient)


def _sqlite_engine(file: Path, setting: str) -> sa.Engine:
    if not file.is_file():
        raise InputError(
            f"`{setting}.url` names {file}, which doesn't exist. A relative path starts at calmonitor.yaml."
        )

    def connect() -> sqlite3.Connection:
        connection = sqlite3.connect(f"{file.absolute().as_uri()}?mode=ro", uri=True, timeout=WAIT_SECONDS)
        # SQLite stores any bytes as text.
        connection.text_factory = lambda text: text.decode("utf-8", "backslashreplace")
        return connection

    def limit_time(connection: sa.Connection, cursor: sqlite3.Cursor, *_: object) -> None:
        deadline = time.monotonic() + QUERY_SECONDS
        cursor.connection.set_progress_handler(lambda: time.monotonic() > deadline, _SQLITE_STEPS)

    engine = sa.create_engine(f"sqlite:///{file}", creator=connect, poolclass=sa.NullPool)
    sa.event.listen(engine, "before_cursor_execute", limit_time)
    return engine
