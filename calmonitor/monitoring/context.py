"""One monitor with its stores: what every monitoring function takes first."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from pathlib import Path

import sqlalchemy as sa

from calmonitor.config.project import Project
from calmonitor.inputs.folders import Folder
from calmonitor.monitoring.listener import Listener
from calmonitor.state import lease, monitors, sites
from calmonitor.state.database import Database
from calmonitor.tracking.connection import Tracking

# Long enough for a usual pass to end, short enough that scheduled runs don't pile up behind a long one.
LOCK_WAIT_SECONDS = 600.0


class MonitorContext:
    """Use it in a `with` block, which closes the database."""

    def __init__(
        self, project: Project, name: str, listener: Listener | None = None, clock: Callable[[], float] = time.time
    ) -> None:
        self.project = project
        self.name = project.only(name)
        self.settings = project.settings.monitors[name]
        self.listener = listener or Listener()
        self.now = clock
        self.database = Database(project.state_url)
        self.id = monitors.ensure(self.database, name)
        self._lease: lease.Lease | None = None

    def __enter__(self) -> "MonitorContext":
        return self

    def __exit__(self, *_: object) -> None:
        self.database.close()

    @cached_property
    def tracking(self) -> Tracking:
        return tracking_of(self.project)

    @property
    def model_cache(self) -> Path:
        return self.project.work_folder / "models"

    def folder(self, setting: str) -> Folder:
        """The `inbox`, `labels` or `reference`."""
        return Folder(self.project.locate(getattr(self.settings, setting)), setting)

    def read(self) -> AbstractContextManager[sa.Connection]:
        return self.database.read()

    def commit(self) -> AbstractContextManager[sa.Connection]:
        assert self._lease, "state changes only under the monitor's lock"
        return self._lease.commit()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the monitor's lock, unless this context already does."""
        if self._lease:
            yield
            return

        def tell(holder: str) -> None:
            self.listener.say(f"Waiting for {holder}, which is using {self.name}.")

        with lease.hold(self.database, self.id, "monitor", wait=LOCK_WAIT_SECONDS, on_wait=tell) as self._lease:
            try:
                self._name_site()
                yield
            finally:
                self._lease = None

    def _name_site(self) -> None:
        with self.read() as connection:
            if sites.is_named(connection, self.database, self.id):
                return
        with self.commit() as connection:
            sites.give_name(connection, self.database, self.id)


def tracking_of(project: Project) -> Tracking:
    return Tracking(project.tracking_uri, project.work_folder / "artifacts")
