"""The lock that lets one process at a time change a monitor.

It is a lease in the database, renewed by a thread. It passes on when it lapses, when its holder has stalled, or at
once when its holder on this host is dead. Each holder gets a higher fence number, and every commit checks it, so a
wrong guess about a holder costs repeated work and never a wrong result.
"""

import math
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import sqlalchemy as sa

from calmonitor.errors import UnavailableError
from calmonitor.state import sql
from calmonitor.state.database import Database
from calmonitor.state.schema import Leases, Monitors

LEASE_SECONDS = 60.0
_POLL_SECONDS = 0.2


class BusyError(UnavailableError):
    """Another process holds the lease."""


class Lease:
    def __init__(self, database: Database, monitor_id: int, purpose: str, fence: int) -> None:
        self._database = database
        self._mine = sa.and_(_row(monitor_id, purpose), Leases.fence == fence)
        self.note_progress()

    def note_progress(self) -> None:
        self._progressed_at = time.monotonic()

    @contextmanager
    def commit(self) -> Iterator[sa.Connection]:
        """A transaction that is stored only if this is still the latest holder."""
        with self._database.write() as connection:
            # The update also locks the row, so nobody takes over between this check and the commit.
            if not self._extend(connection):
                raise BusyError("This run stalled, and another took over the monitor. Its unsaved work was dropped.")
            yield connection
            self._extend(connection)
        self.note_progress()

    def _extend(self, connection: sa.Connection) -> bool:
        return sql.update(connection, {Leases.expires_at: _clock(connection) + LEASE_SECONDS}, self._mine) == 1

    def keep_alive(self, stop: threading.Event, patience: float) -> None:
        """Renew it, but not while there has been no progress for `patience` seconds."""
        while not stop.wait(LEASE_SECONDS / 4):
            if time.monotonic() - self._progressed_at > patience:
                continue
            with suppress(UnavailableError), self._database.write() as connection:
                self._extend(connection)

    def release(self) -> None:
        # If the database is away, the lease lapses by itself.
        with suppress(UnavailableError), self._database.write() as connection:
            sql.update(connection, {Leases.expires_at: 0, Leases.host: None, Leases.pid: None}, self._mine)


@contextmanager
def hold(
    database: Database,
    monitor_id: int,
    purpose: str,
    *,
    wait: float,
    patience: float = math.inf,
    on_wait: Callable[[str], None] = lambda _: None,
) -> Iterator[Lease]:
    """Hold the lease, waiting up to `wait` seconds for it. `on_wait` is told once who has it."""
    deadline = time.monotonic() + wait
    told = False
    while isinstance(taken := _take(database, monitor_id, purpose), str):
        if time.monotonic() >= deadline:
            raise BusyError(f"This monitor is in use by {taken}. Try again when that has finished.")
        if not told:
            on_wait(taken)
            told = True
        time.sleep(_POLL_SECONDS)
    stop = threading.Event()
    renewer = threading.Thread(target=taken.keep_alive, args=(stop, patience), daemon=True, name="calmonitor-lease")
    renewer.start()
    try:
        yield taken
    finally:
        stop.set()
        renewer.join()
        taken.release()


def holder(connection: sa.Connection, monitor_id: int, purpose: str, *, lock: bool = False) -> str | None:
    """Who holds the lease now, in words, or None."""
    query = sa.select(Leases.host, Leases.pid, Leases.expires_at).where(_row(monitor_id, purpose))
    lease = connection.execute(query.with_for_update() if lock else query).first()
    if lease is None:
        return None
    host, pid, expires_at = lease
    if expires_at <= _clock(connection) or (host == socket.gethostname() and pid and not _is_alive(pid)):
        return None
    return f"process {pid} on {host}"


def _take(database: Database, monitor_id: int, purpose: str) -> Lease | str:
    with database.read() as connection:
        if current := holder(connection, monitor_id, purpose):
            return current
    with database.write() as connection:
        row = _row(monitor_id, purpose)
        if not connection.scalar(sa.select(sa.exists().where(row))):
            # With no lease row to lock yet, contenders queue on the monitor's.
            connection.execute(sa.select(Monitors.id).where(Monitors.id == monitor_id).with_for_update())
            if not connection.scalar(sa.select(sa.exists().where(row))):
                sql.insert(
                    connection,
                    {Leases.monitor_id: monitor_id, Leases.purpose: purpose, Leases.fence: 0, Leases.expires_at: 0},
                )
        if current := holder(connection, monitor_id, purpose, lock=True):
            return current
        sql.update(
            connection,
            {
                Leases.fence: Leases.fence + 1,
                Leases.host: socket.gethostname(),
                Leases.pid: os.getpid(),
                Leases.expires_at: _clock(connection) + LEASE_SECONDS,
            },
            row,
        )
        return Lease(database, monitor_id, purpose, connection.execute(sa.select(Leases.fence).where(row)).scalar_one())


def _row(monitor_id: int, purpose: str) -> sa.ColumnElement[bool]:
    return sa.and_(Leases.monitor_id == monitor_id, Leases.purpose == purpose)


def _clock(connection: sa.Connection) -> float:
    """The server's time where there is a server, since its clients' clocks may disagree."""
    if connection.dialect.name == "postgresql":
        return float(connection.execute(sa.text("SELECT extract(epoch FROM clock_timestamp())")).scalar_one())
    return time.time()


def _is_alive(pid: int) -> bool:
    import psutil

    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True
