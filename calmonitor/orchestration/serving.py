"""`calmonitor serve`: the three deployments, run by this process, with no work pool."""

import asyncio
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any, cast
from uuid import UUID

from prefect import Flow, aserve
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import (
    FlowRunFilter,
    FlowRunFilterDeploymentId,
    FlowRunFilterState,
    FlowRunFilterStateType,
)
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy, StateType
from prefect.deployments.runner import EntrypointType, RunnerDeployment
from prefect.settings import PREFECT_API_URL, temporary_settings
from prefect.states import Crashed

from calmonitor.config.project import Project
from calmonitor.errors import CalmonitorError, UnavailableError
from calmonitor.monitoring.listener import Listener
from calmonitor.orchestration import server
from calmonitor.orchestration.deployments import suffix_for, tags_of
from calmonitor.orchestration.flows import monitor_flow, retrain_flow, review_flow
from calmonitor.reports.wording import format_time

_START_SECONDS = 120


def serve_deployments(project: Project, every: timedelta, port: int, listener: Listener) -> None:
    """Runs until it is stopped."""
    with _a_server(project, port, listener) as address:
        server.check_health()
        with server.connect() as client:
            suffix = suffix_for(client, project)
        if suffix:
            listener.say(f"Another configuration uses this server, so these deployments' names end in {suffix}.")
        deployments, following = deployments_of(project, every, suffix), datetime.now(UTC) + every
        with server.connect() as client:
            _clear_dead_runs(client, monitor := cast(UUID, deployments[0].apply()))
            client.create_flow_run_from_deployment(monitor)
        listener.say(
            f"Monitoring. The first run starts now, and the next at "
            f"{format_time(following.timestamp())}. Prefect is at {address.removesuffix('/api')}. Stop with Ctrl-C."
        )
        asyncio.run(_serve_until_stopped(deployments))


async def _serve_until_stopped(deployments: list[RunnerDeployment]) -> None:
    """Ctrl-C does what SIGTERM does: Prefect's runner cancels the flows under way, and waits for their processes."""
    if sys.platform != "win32":
        asyncio.get_running_loop().add_signal_handler(signal.SIGINT, signal.raise_signal, signal.SIGTERM)
        # This thread starts the flows' processes, so it must be deaf to Ctrl-C. An idle one is left to receive it.
        threading.Thread(target=threading.Event().wait, daemon=True).start()
    with _deaf_to_ctrl_c():
        await aserve(*deployments, print_starting_message=False, limit=4)


def _clear_dead_runs(client: SyncPrefectClient, deployment: UUID) -> None:
    """A run that was killed together with its server keeps the only slot for good, and every later one is cancelled.

    If the run is in fact alive, no harm is done: the monitor's own lock keeps passes apart.
    """
    under_way = FlowRunFilterState(type=FlowRunFilterStateType(any_=[StateType.PENDING, StateType.RUNNING]))
    own = FlowRunFilter(deployment_id=FlowRunFilterDeploymentId(any_=[deployment]), state=under_way)
    for run in client.read_flow_runs(flow_run_filter=own):
        client.set_flow_run_state(run.id, Crashed(message="`calmonitor serve` was started again."), force=True)
    if limit := client.read_deployment(deployment).global_concurrency_limit:
        client.update_global_concurrency_limit(limit.name, GlobalConcurrencyLimitUpdate(active_slots=0))


def deployments_of(project: Project, every: timedelta, suffix: str) -> list[RunnerDeployment]:
    def deployment(flow: Flow, name: str, **options: Any) -> RunnerDeployment:
        made = flow.to_deployment(
            name + suffix,
            parameters={"config": str(project.path)},
            tags=tags_of(project),
            entrypoint_type=EntrypointType.MODULE_PATH,
            **options,
        )
        return cast(RunnerDeployment, made)

    # One pass takes all that is new, so the runs that were missed while nothing served them are not made up.
    one_at_a_time = ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW)
    return [
        deployment(monitor_flow, "monitor", interval=every, concurrency_limit=one_at_a_time),
        deployment(review_flow, "review"),
        deployment(retrain_flow, "retrain"),
    ]


@contextmanager
def _a_server(project: Project, port: int, listener: Listener) -> Iterator[str]:
    """The configured server, or else one of our own: a temporary server has no scheduler."""
    if configured := server.address():
        yield configured
        return
    address = f"http://127.0.0.1:{port}/api"
    log = project.work_folder / "prefect-server.log"
    command = [sys.executable, "-m", "prefect", "server", "start", "--host", "127.0.0.1", "--port", str(port)]
    with log.open("w") as output, temporary_settings({PREFECT_API_URL: address}):
        if _answers():
            raise CalmonitorError(
                f"A Prefect server is already on port {port}. To use it, set PREFECT_API_URL={address}."
            )
        environment = {**server.PATIENT_SERVER, **os.environ, "PREFECT_API_URL": address}
        with _deaf_to_ctrl_c():
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment)
        try:
            with listener.progress("Starting a Prefect server"):
                deadline = time.monotonic() + _START_SECONDS
                while not _answers():
                    if process.poll() is not None or time.monotonic() > deadline:
                        raise CalmonitorError(f"The Prefect server didn't start: see {log}. Is port {port} free?")
                    time.sleep(0.5)
            yield address
        finally:
            process.terminate()
            process.wait()


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Block SIGINT in this thread, and so in the processes that it starts, since a terminal sends it to them all.

    The server must outlast the runner, and an interrupted flow would print a traceback and stay Running in Prefect.
    """
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _answers() -> bool:
    try:
        server.check_health()
    except UnavailableError:
        return False
    return True
