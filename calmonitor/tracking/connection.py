"""A connection to MLflow that fails quickly, with a message that says what to do."""

import logging
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import sqlalchemy as sa

from calmonitor.errors import CalmonitorError, UnavailableError, describe, redact
from calmonitor.tracking.environment import CLIENT_DEFAULTS, UI_PORT
from calmonitor.tracking.moved_store import follow_move

if TYPE_CHECKING:
    from mlflow import MlflowClient


class Tracking:
    """MLflow is imported on first use, since that takes seconds and `status` has no need of it."""

    def __init__(self, uri: str, artifact_folder: Path, ui_address: str | None = None) -> None:
        self.uri = uri
        self.artifact_folder = artifact_folder
        self.given_ui_address = ui_address and ui_address.partition("#")[0].rstrip("/")
        self.is_server = uri.startswith(("http://", "https://", "databricks"))
        self.is_databricks = uri.startswith("databricks")
        self._port_file = artifact_folder.parent / "ui-port"
        self._outage: UnavailableError | None = None
        # Why MLflow won't work until someone acts, once that has been found.
        self.lasting_fault: str | None = None

    @contextmanager
    def connect(self) -> Iterator["MlflowClient"]:
        """The client. After MLflow has once failed to answer, this object doesn't wait for it again."""
        if self._outage:
            raise self._outage
        try:
            yield self._client
        except CalmonitorError:
            raise
        except Exception as error:
            reason = describe(error).splitlines()[0][:400]
            remedy = "Check that it is running and has free disk space."
            if "Host header" in reason:
                remedy = "Start its server with --allowed-hosts, naming the host that you reach it by."
            if "out-of-date database schema" in reason:
                self.lasting_fault = (
                    f"MLflow's store at {redact(self.uri)} is from another version of MLflow, so nothing is being "
                    f"published. Back it up, then run `mlflow db upgrade {redact(self.uri)}`."
                )
                self._outage = UnavailableError(self.lasting_fault)
                raise self._outage from None
            failure = UnavailableError(f"MLflow at {redact(self.uri)} failed: {reason}. {remedy}")
            if isinstance(error, sa.exc.OperationalError) or "API request to" in reason:
                self._outage = failure
            raise failure from None

    @property
    def is_connected(self) -> bool:
        return "_client" in vars(self)

    def is_known_to_lack(self, run_id: str) -> bool:
        """Only a SQLite store can be asked without importing MLflow."""
        if not self.uri.startswith("sqlite:///"):
            return False
        file = Path(sa.make_url(self.uri).database or "").absolute()
        try:
            with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True)) as connection:
                query = "SELECT 1 FROM runs WHERE run_uuid = ? AND lifecycle_stage = 'active'"
                return connection.execute(query, [run_id]).fetchone() is None
        except sqlite3.Error:
            return True

    @contextmanager
    def as_default(self) -> Iterator[None]:
        """Point MLflow's global functions here for a while. Saving and fetching models take no client."""
        with self.connect():
            import mlflow

        variables = {name: os.environ.get(name) for name in ("MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_ID")}
        before = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
        # It has no public way to read the experiment that was set, or to unset it.
        experiment = mlflow.tracking.fluent._active_experiment_id
        mlflow.set_tracking_uri(self.uri)
        try:
            yield
        finally:
            mlflow.tracking.fluent._active_experiment_id = experiment
            mlflow.set_tracking_uri(before)  # type: ignore[arg-type]
            for name, value in variables.items():
                os.environ.pop(name, None)
                if value is not None:
                    os.environ[name] = value

    @property
    def ui_address(self) -> str:
        """The one that was given, the server's, or else where `calmonitor ui` last ran."""
        if self.given_ui_address:
            return self.given_ui_address
        if self.is_databricks:
            return os.environ.get("DATABRICKS_HOST", "").rstrip("/")
        if self.uri.startswith("http"):
            return redact(self.uri).replace("***@", "").rstrip("/")
        port = self._port_file.read_text().strip() if self._port_file.is_file() else UI_PORT
        return f"http://127.0.0.1:{port}"

    def note_ui_port(self, port: int) -> None:
        self._port_file.write_text(str(port))

    @cached_property
    def _client(self) -> "MlflowClient":
        for name, value in CLIENT_DEFAULTS.items():
            os.environ.setdefault(name, value)
        from mlflow import MlflowClient

        # It narrates its migrations, and logs a traceback for each error that it then raises to us.
        logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)
        if self.uri.startswith("postgresql"):
            # MLflow would retry a dead database for minutes.
            sa.create_engine(self.uri, poolclass=sa.NullPool, connect_args={"connect_timeout": 10}).connect().close()
        if self.uri.startswith("sqlite:///"):
            if (file := Path(sa.make_url(self.uri).database or "")).exists():
                follow_move(file, self.artifact_folder.parent)
            else:
                _create_sqlite(file)
        return MlflowClient(self.uri)


def _create_sqlite(file: Path) -> None:
    """MLflow's many migrations are not one transaction, so a crash or a second process would leave them half done."""
    from filelock import FileLock
    from mlflow import MlflowClient

    file.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{file}.lock"), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        if not file.exists():
            MlflowClient(f"sqlite:///{scratch}/new.db").search_experiments()
            Path(shutil.copy(f"{scratch}/new.db", f"{file}.part")).replace(file)


@contextmanager
def unless_missing() -> Iterator[None]:
    """Go on after the block if MLflow answers that the thing asked for doesn't exist."""
    try:
        yield
    except Exception as error:
        code = getattr(error, "error_code", None)
        # For an alias it has no code of its own.
        if code != "RESOURCE_DOES_NOT_EXIST" and not (code == "INVALID_PARAMETER_VALUE" and "not found" in str(error)):
            raise
