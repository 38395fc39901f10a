"""Which of a Prefect server's deployments are this configuration's. Several configurations may share a server."""

import hashlib
import re
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from calmonitor.config.project import DEFAULT_FILE, Project
from calmonitor.errors import redact
from calmonitor.orchestration import server

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient
    from prefect.client.schemas.responses import DeploymentResponse

Job = Literal["monitor", "review", "retrain"]
_WORKING_DIRECTORY = "prefect.deployments.steps.set_working_directory"
_TAG = "calmonitor:"


def tags_of(project: Project) -> list[str]:
    """Containers may all keep their configuration at one path, and are then told apart by their monitors."""
    return [_TAG + name for name in project.names()]


def find_own(client: "SyncPrefectClient", project: Project, job: Job) -> "DeploymentResponse | None":
    """The one that runs this file or, failing that, the only one that may: its workers clone it, or share the state."""
    deployments = _deployments(client, job)
    own = [each for each in deployments if _runs(each, project)]
    shares_state = not project.state_url.startswith("sqlite")
    possible = [
        each
        for each in deployments
        if _has_monitors_of(each, project)
        and ((file := _config_of(each)) is None or (shares_state and not file.exists()))
    ]
    return own[0] if own else possible[0] if len(possible) == 1 else None


def review_form(project: Project) -> str | None:
    """The page of Prefect's UI that starts this configuration's `review` deployment, if there is one."""
    from prefect.settings import get_current_settings

    with server.connect() as client:
        found = find_own(client, project, "review")
    ui = get_current_settings().ui_url
    return f"{redact(ui).rstrip('/')}/deployments/deployment/{found.id}/run" if found and ui else None


def suffix_for(client: "SyncPrefectClient", project: Project) -> str:
    """For the names that `serve` deploys under. The first configuration on a server has none."""
    deployments = _deployments(client, "monitor")
    if own := [each for each in deployments if _runs(each, project) and each.name.startswith("monitor")]:
        return own[0].name.removeprefix("monitor")
    if all(each.name != "monitor" or _is_abandoned(each) for each in deployments):
        return ""
    digest = hashlib.sha256(f"{project.path}{project.names()}".encode(errors="replace")).hexdigest()[:6]
    return f"-{re.sub(r'[^a-z0-9]+', '-', project.folder.name.lower())}-{digest}"


def _deployments(client: "SyncPrefectClient", job: Job) -> "list[DeploymentResponse]":
    from prefect.client.schemas.filters import FlowFilter, FlowFilterName

    return client.read_deployments(flow_filter=FlowFilter(name=FlowFilterName(any_=[f"calmonitor-{job}"])))


def _config_of(deployment: "DeploymentResponse") -> Path | None:
    """None where only its workers know."""
    folders = [
        step[_WORKING_DIRECTORY]["directory"] for step in deployment.pull_steps or () if _WORKING_DIRECTORY in step
    ]
    file = Path(*folders, deployment.parameters.get("config") or DEFAULT_FILE)
    if not file.is_absolute():
        return None
    return file / DEFAULT_FILE if file.is_dir() else file


def _runs(deployment: "DeploymentResponse", project: Project) -> bool:
    file = _config_of(deployment)
    return file is not None and file.resolve() == project.path.resolve() and _has_monitors_of(deployment, project)


def _has_monitors_of(deployment: "DeploymentResponse", project: Project) -> bool:
    tags = {tag for tag in deployment.tags if tag.startswith(_TAG)}
    return not tags or not tags.isdisjoint(tags_of(project))


def _is_abandoned(deployment: "DeploymentResponse") -> bool:
    """As after its folder was moved."""
    file = _config_of(deployment)
    return not is_scheduled(deployment) and file is not None and not file.exists()


def is_scheduled(deployment: "DeploymentResponse") -> bool:
    return not deployment.paused and any(each.active for each in deployment.schedules)
