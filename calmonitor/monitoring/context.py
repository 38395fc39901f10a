"""One monitor with its stores: what every monitoring function takes first."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cached_property
from pathlib import Path

import sqlalchemy as sa

from calmonitor.config.project import Project
from calmonitor.config.sql import SqlSettings
from calmonitor.inputs.databases import SqlTable, open_table
from calmonitor.inputs.folders import Folder
from calmonitor.monitoring.listener import Listener
from calmonitor.state import epochs, lease, monitors, recalibrations, sites
from calmonitor.state.database import Database
from calmonitor.state.sql import storable
from calmonitor.tracking.connection import Tracking

# Long enough for a usual pass to end, short enough that scheduled runs don't pile up behind a long one.
LOCK_WAIT_SECONDS = 600.0
# A holder that has neither committed nor finished an item for this long is stuck, and lets the next run take over.
STALLED_SECONDS = 1800.0


class MonitorContext(AbstractContextManager["MonitorContext"]):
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
        self._open_commit: sa.Connection | None = None
        if self.settings.has_models_classes:
            self._recall_classes()
        elif not self.settings.model:
            with self.read() as connection:
                answers = monitors.get(connection, self.id).answers
            self.settings = self.settings.with_top_answers(answers) if answers else self.settings

    def _recall_classes(self) -> None:
        """Those of the model in use. A pass looks again, as the model may have changed."""
        with self.read() as connection:
            epoch = epochs.current(connection, self.id)
            classes = recalibrations.of_epoch(connection, epoch).classes if epoch else None
        if classes:
            with suppress(ValueError):
                self.settings = self.settings.with_models_classes(classes)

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

    def sql_table(self, setting: str) -> AbstractContextManager[SqlTable]:
        """The `inbox` or `labels`, where that is in a database."""
        settings: SqlSettings = getattr(self.settings, setting)
        return open_table(settings, self.project.anchored(settings.url.get_secret_value()), setting)

    def read(self) -> AbstractContextManager[sa.Connection]:
        return nullcontext(self._open_commit) if self._open_commit else self.database.read()

    def commit(self) -> AbstractContextManager[sa.Connection]:
        assert self._lease, "state changes only under the monitor's lock"
        return nullcontext(self._open_commit) if self._open_commit else self._lease.commit()

    @contextmanager
    def progress(self, description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        """Gives a function to call with the number of items just finished. That shows them, and keeps the lock."""
        with self.listener.progress(description, total) as show:

            def advance(finished: int) -> None:
                if self._lease:
                    self._lease.note_progress()
                show(finished)

            yield advance

    @contextmanager
    def one_commit(self) -> Iterator[sa.Connection]:
        """Every `read` and `commit` inside it is part of it."""
        with self.commit() as self._open_commit:
            try:
                yield self._open_commit
            finally:
                self._open_commit = None

    @contextmanager
    def locked(self, *, wait: bool = True) -> Iterator[None]:
        """Hold the monitor's lock, unless this context already does."""
        if self._lease:
            yield
            return

        def tell(holder: str) -> None:
            self.listener.say(f"Waiting for {holder}, which is using {self.name}.")

        with lease.hold(
            self.database, self.id, "monitor", wait=LOCK_WAIT_SECONDS * wait, patience=STALLED_SECONDS, on_wait=tell
        ) as self._lease:
            try:
                self._note_site_and_config()
                yield
            finally:
                self._lease = None

    def _note_site_and_config(self) -> None:
        with self.read() as connection:
            is_named, known = (
                sites.is_named(connection, self.database, self.id),
                monitors.get(connection, self.id).config,
            )
        if not is_named or known != storable(str(self.project.path)):
            with self.commit() as connection:
                monitors.set_config(connection, self.id, str(self.project.path))
                if not is_named:
                    sites.give_name(connection, self.database, self.id)


def tracking_of(project: Project) -> Tracking:
    return Tracking(project.tracking_uri, project.work_folder / "artifacts", project.settings.mlflow_ui)
