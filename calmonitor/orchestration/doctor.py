"""`doctor`: the configuration, the stores, each monitor, and Prefect."""

import importlib.util
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from calmonitor.config.project import Project
from calmonitor.errors import InputError, redact
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.doctor import DoctorResult, check_monitor, examine
from calmonitor.orchestration import server
from calmonitor.reports.wording import counted
from calmonitor.state.database import SCHEMA_REVISION, Database

_OUR_DEPLOYMENTS = (server.MONITOR_DEPLOYMENT, server.REVIEW_DEPLOYMENT, server.RETRAIN_DEPLOYMENT)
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
    yield from _prefect(theirs)


def _state(project: Project) -> str:
    database = Database(project.state_url)
    database.close()
    return f"{database.name} is at schema {SCHEMA_REVISION}."


def _dask() -> str:
    if importlib.util.find_spec("prefect_dask") is None:
        raise InputError("prefect-dask is not installed. Install calmonitor's `dask` extra.")
    return "prefect-dask is installed."


def _prefect(trainers: list[str]) -> Iterator[DoctorResult]:
    address = server.address()
    if address is None:
        text = (
            "No server is set, so nothing is on a schedule. Run `calmonitor serve`, or set PREFECT_API_URL and deploy."
        )
        yield DoctorResult("Prefect", "bad_input" if trainers else "note", text)
        return
    yield (health := examine("Prefect", lambda: server.check_health() or f"{redact(address)} answers."))  # type: ignore[func-returns-value]
    for name in (*_OUR_DEPLOYMENTS, *trainers) if health.result == "ok" else ():
        yield examine(name, partial(_deployment, name))


def _deployment(name: str) -> str:
    with server.connect() as client:
        deployment = server.find_deployment(client, name)
    if deployment is None:
        raise InputError(f"It is not deployed. {_DEPLOY if name in _OUR_DEPLOYMENTS else 'Deploy your trainer.'}")
    if name == server.MONITOR_DEPLOYMENT and (
        deployment.paused or not any(each.active for each in deployment.schedules)
    ):
        raise InputError("It has no active schedule. Resume it in Prefect's UI, or start `calmonitor serve` again.")
    if deployment.status != "READY":
        pool = deployment.work_pool_name
        remedy = f"Run `prefect worker start --pool {pool}`." if pool else "Start `calmonitor serve`."
        raise InputError(f"Nothing is picking up its runs. {remedy}")
    return "Deployed, and its runs are being picked up."
