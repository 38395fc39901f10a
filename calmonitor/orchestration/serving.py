"""`calmonitor serve`: the three deployments, run by this process, with no work pool."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from prefect import serve
from prefect.deployments.runner import EntrypointType
from prefect.settings import PREFECT_API_URL, temporary_settings

from calmonitor.config.project import Project
from calmonitor.errors import CalmonitorError, UnavailableError
from calmonitor.monitoring.listener import Listener
from calmonitor.orchestration import server
from calmonitor.orchestration.flows import monitor_flow, retrain_flow, review_flow

_START_SECONDS = 120


def serve_deployments(project: Project, every: timedelta, port: int, listener: Listener) -> None:
    """Runs until it is stopped."""
    with _a_server(project, port, listener) as address:
        server.check_health()
        common = {"parameters": {"config": str(project.path)}, "entrypoint_type": EntrypointType.MODULE_PATH}
        deployments = [
            monitor_flow.to_deployment("monitor", interval=every, **common),  # type: ignore[arg-type]
            review_flow.to_deployment("review", **common),  # type: ignore[arg-type]
            retrain_flow.to_deployment("retrain", **common),  # type: ignore[arg-type]
        ]
        listener.say(f"Monitoring every {every}. Prefect is at {address.removesuffix('/api')}. Stop with Ctrl-C.")
        serve(*deployments, print_starting_message=False, limit=4)  # type: ignore[arg-type]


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


def _answers() -> bool:
    try:
        server.check_health()
    except UnavailableError:
        return False
    return True
