"""MLflow runs. Every call here can be repeated without adding anything twice."""

import itertools
import re
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import urlencode

from calmonitor.tracking.connection import Tracking, unless_missing
from calmonitor.tracking.environment import UI_MODE

if TYPE_CHECKING:
    from mlflow import MlflowClient

DESCRIPTION_TAG = "mlflow.note.content"
NAME_TAG = "mlflow.runName"
_UID_TAG = "calmonitor.uid"
_LONGEST_TAG = 8000
_LONGEST_EXPERIMENT_TAG = 5000
_LONGEST_PARAMETER = 6000
_METRICS_A_CALL = 1000
_OLDEST_FIRST = ["attributes.start_time ASC"]


class Measure(NamedTuple):
    key: str
    step: int
    value: float
    at: float


@dataclass(frozen=True)
class Run:
    tracking: Tracking
    id: str
    experiment_id: str

    def link(self, artifact: str = "", *, relative: bool = False) -> str:
        """Within MLflow, a `relative` link works whichever host and port the UI is reached by."""
        page = f"experiments/{self.experiment_id}/runs/{self.id}" + (f"/artifacts/{artifact}" if artifact else "")
        if self.tracking.is_databricks:
            return f"{self.tracking.ui_address}/ml/{page}"
        address = "" if relative else f"{self.tracking.ui_address}/"
        return f"{address}#/{page}?{UI_MODE}"

    def file_address(self, path: str) -> str:
        """Of the file itself, from within the UI."""
        return f"get-artifact?{urlencode({'run_uuid': self.id, 'path': path})}"

    def log_measures(self, measures: Iterable[Measure]) -> None:
        """MLflow takes a point with the same key, step, value and time only once."""
        with self.tracking.connect() as client:
            from mlflow.entities import Metric

            metrics = (Metric(key, value, max(0, round(at * 1000)), step) for key, step, value, at in measures)
            while batch := list(itertools.islice(metrics, _METRICS_A_CALL)):
                client.log_batch(self.id, metrics=batch, synchronous=True)

    def describe(self, *, tags: Mapping[str, str], parameters: Mapping[str, object] | None = None) -> None:
        with self.tracking.connect() as client:
            from mlflow.entities import Param, RunTag

            client.log_batch(
                self.id,
                params=[Param(key, str(value)[:_LONGEST_PARAMETER]) for key, value in (parameters or {}).items()],
                tags=[RunTag(key, value[:_LONGEST_TAG]) for key, value in tags.items()],
                synchronous=True,
            )

    def tags(self) -> dict[str, str]:
        with self.tracking.connect() as client:
            return dict(client.get_run(self.id).data.tags)

    def drop_tag(self, key: str) -> None:
        with self.tracking.connect() as client:
            client.delete_tag(self.id, key)

    def describe_experiment(self, tags: Mapping[str, str]) -> None:
        with self.tracking.connect() as client:
            present = client.get_experiment(self.experiment_id).tags
            for key, value in tags.items():
                if present.get(key) != value[:_LONGEST_EXPERIMENT_TAG]:
                    client.set_experiment_tag(self.experiment_id, key, value[:_LONGEST_EXPERIMENT_TAG])

    def log_file(self, path: str, content: str | bytes) -> None:
        folder, _, name = path.rpartition("/")
        with tempfile.TemporaryDirectory() as scratch, self.tracking.connect() as client:
            file = Path(scratch, name)
            file.write_bytes(content.encode() if isinstance(content, str) else content)
            client.log_artifact(self.id, str(file), folder or None)

    def link_to_model(self, name: str, version: str) -> None:
        """Make the run appear on the page of the logged model behind a version, where there is one."""
        with self.tracking.connect() as client:
            from mlflow.entities import LoggedModelInput

            model_id = None
            with unless_missing():
                model = client.get_model_version(name, version)
                in_source = re.fullmatch(r"models:/(m-\w+)", model.source or "")
                model_id = model.model_id or (in_source and in_source[1])
            if model_id:
                client.log_inputs(self.id, models=[LoggedModelInput(model_id)])

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make it the run that MLflow's global functions log to, whichever experiment a user's code has set."""
        with self.tracking.as_default():
            import mlflow

            mlflow.set_experiment(experiment_id=self.experiment_id)
            with mlflow.start_run(run_id=self.id, nested=mlflow.active_run() is not None):
                yield

    def finish(self, *, failed: bool = False) -> None:
        with self.tracking.connect() as client:
            client.set_terminated(self.id, "FAILED" if failed else "FINISHED")


def live_run(tracking: Tracking, run_id: str | None) -> Run | None:
    """The run, unless it has been deleted."""
    if run_id is None:
        return None
    with tracking.connect() as client, unless_missing():
        if (info := client.get_run(run_id).info).lifecycle_stage == "active":
            return Run(tracking, run_id, info.experiment_id)
    return None


def find_or_create(tracking: Tracking, monitor: str | None, *, uid: str, name: str) -> Run:
    """The run marked `uid`, in that monitor's experiment or in the one that they share.

    Looking first finds a run whose maker died before it could note the id. If two made one at once, all use the first.
    """
    with tracking.connect() as client:
        experiment_id = _experiment(client, tracking, monitor)
        found = client.search_runs(
            [experiment_id], f"tags.`{_UID_TAG}` = '{uid}'", max_results=1, order_by=_OLDEST_FIRST
        )
        tags = {_UID_TAG: uid} | ({"calmonitor.monitor": monitor} if monitor else {})
        run = found[0] if found else client.create_run(experiment_id, tags=tags, run_name=name)
    return Run(tracking, run.info.run_id, experiment_id)


def read_file(tracking: Tracking, run_id: str, path: str) -> bytes:
    with tempfile.TemporaryDirectory() as scratch, tracking.connect() as client:
        return Path(client.download_artifacts(run_id, path, scratch)).read_bytes()


def metric_key(name: str) -> str:
    """`name` in the characters that MLflow takes. Class and segment names can hold any."""
    return "/".join(_safe(part) for part in name.split("/", 1))


def _safe(part: str) -> str:
    safe = re.sub(r"[^\w .-]|^\.|\.\.", "_", part)[:90]
    return safe if safe == part and part else f"{safe}-{zlib.crc32(part.encode()):08x}"


def _experiment(client: "MlflowClient", tracking: Tracking, monitor: str | None) -> str:
    # A deleted experiment keeps its name for good.
    for number in itertools.count(1):
        # On Databricks a name is a path in the workspace, in a folder that exists.
        stem = "/Shared/calmonitor" if tracking.is_databricks else "calmonitor"
        own = f"{'-' if tracking.is_databricks else '/'}{monitor}" if monitor else " overview"
        name = stem + own + (f" ({number})" if number > 1 else "")
        experiment = client.get_experiment_by_name(name)
        if experiment is None:
            # Without a server, MLflow would put artifacts under whichever directory is current.
            location = None if tracking.is_server else str(tracking.artifact_folder / (monitor or "all monitors"))
            try:
                return client.create_experiment(name, location, {"mlflow.experimentKind": "custom_model_development"})
            except Exception:
                if (experiment := client.get_experiment_by_name(name)) is None:
                    raise
        if experiment.lifecycle_stage == "active":
            return str(experiment.experiment_id)
    raise AssertionError
