"""`doctor`: the configuration, the stores, each monitor, and Prefect."""

import importlib.util
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from calmonitor.config.project import Project
from calmonitor.errors import InputError, redact
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.doctor import DoctorResult, check_monitor, examine
from calmonitor.orchestration import server
from calmonitor.orchestration.deployments import Job, find_own, is_scheduled
from calmonitor.reports.wording import counted
from calmonitor.state.database import SCHEMA_REVISION, Database

if TYPE_CHECKING:
    from prefect.client.schemas.responses import DeploymentResponse

_DEPLOY = "Run `prefect deploy --all` beside prefect.yaml, or `calmonitor serve`."


def check_project(config: Path, name: str | None) -> Iterator[DoctorResult]:
    project = Project.load(config)
    names = project.names(name)
    yield DoctorResult("configuration", "ok", f"{project.path} has {counted(len(project.names()), 'monitor')}.")
    yield (state := examine("state", partial(_state, project)))
    for each in names if state.result == "ok" else ():
        with MonitorContext(project, each) as monitor:
            yield from check_monitor(monitor)
        if monitor.settings.dask:
            yield examine(f"{each}: dask", _dask)
    theirs = [deployment for each in names if (deployment := project.settings.monitors[each].retrain.deployment)]
    yield from _prefect(project, theirs)


def _state(project: Project) -> str:
    database = Database(project.state_url)
    database.close()
    return f"{database.name} is at schema {SCHEMA_REVISION}."


def _dask() -> str:
    if importlib.util.find_spec("prefect_dask") is None:
        raise InputError("prefect-dask is not installed. Install calmonitor's `dask` extra.")
    return "prefect-dask is installed."


def _prefect(project: Project, trainers: list[str]) -> Iterator[DoctorResult]:
    address = server.address()
    if address is None:
        text = (
            "No server is set, so nothing is on a schedule. Run `calmonitor serve`, or set PREFECT_API_URL and deploy."
        )
        yield DoctorResult("Prefect", "bad_input" if trainers else "note", text)
        return
    yield (health := examine("Prefect", lambda: server.check_health() or f"{redact(address)} answers."))  # type: ignore[func-returns-value]
    if health.result == "ok":
        yield from (examine(f"calmonitor-{job}", partial(_ours, project, job)) for job in get_args(Job))
        yield from (examine(name, partial(_trainer, name)) for name in trainers)


def _ours(project: Project, job: Job) -> str:
    with server.connect() as client:
        deployment = find_own(client, project, job)
    if deployment is None:
        raise InputError(f"It is not deployed for this configuration. {_DEPLOY}")
    if job == "monitor" and not is_scheduled(deployment):
        raise InputError("It has no active schedule. Resume it in Prefect's UI, or start `calmonitor serve` again.")
    return _picked_up(deployment)


def _trainer(name: str) -> str:
    with server.connect() as client:
        deployment = server.find_deployment(client, name)
    if deployment is None:
        raise InputError("It is not deployed. Deploy your trainer.")
    return _picked_up(deployment)


def _picked_up(deployment: "DeploymentResponse") -> str:
    if deployment.status != "READY":
        pool = deployment.work_pool_name
        remedy = f"Run `prefect worker start --pool {pool}`." if pool else "Start `calmonitor serve`."
        raise InputError(f"Nothing is picking up its runs. {remedy}")
    return "Deployed, and its runs are being picked up."
