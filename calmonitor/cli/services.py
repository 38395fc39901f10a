"""serve and ui: the commands that run until they are stopped."""

import os
import socket
import subprocess
import sys
import threading
import time
import webbrowser
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from calmonitor.cli.options import DEFAULT_CONFIG, Config, each_monitor, one_monitor
from calmonitor.cli.output import Terminal, out
from calmonitor.errors import CalmonitorError, InputError
from calmonitor.tracking.environment import OVERVIEW_FILE, UI_PORT

if TYPE_CHECKING:
    from calmonitor.tracking.runs import Run

_REFRESH_SECONDS = 600


def serve(
    config: Config = DEFAULT_CONFIG,
    every: Annotated[str, typer.Option(help="The time between passes, such as 30s, 10m or 1h.")] = "10m",
    port: Annotated[int, typer.Option(min=1, max=65535, help="For the Prefect server started if none is set.")] = 4200,
) -> None:
    """Run the monitors at once, and then on a schedule, with no work pool."""
    from calmonitor.config.base import parse_duration
    from calmonitor.config.project import Project

    project = Project.load(config)
    try:
        interval = parse_duration(every)
    except ValueError as error:
        raise InputError(f"--every {error}.") from None
    if interval.total_seconds() < 1:
        raise InputError("--every should be a second or more.")
    from calmonitor.orchestration.serving import serve_deployments

    serve_deployments(project, interval, port, Terminal())


def ui(config: Config = DEFAULT_CONFIG, port: Annotated[int, typer.Option(min=1, max=65535)] = UI_PORT) -> None:
    """Open the overview of all monitors, in MLflow's UI."""
    from calmonitor.config.project import Project
    from calmonitor.monitoring.context import tracking_of

    project = Project.load(config)
    tracking = tracking_of(project)
    if tracking.is_server:
        _open(_overview(config).link(OVERVIEW_FILE))
        return
    if _is_listening(port):
        raise InputError(f"Port {port} is in use. Stop what uses it, or choose another with --port.")
    command = [sys.executable, "-m", "mlflow", "server", "--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    # Through the environment, a password in the URI stays out of the list of processes.
    environment = os.environ | {
        "MLFLOW_BACKEND_STORE_URI": tracking.uri,
        "MLFLOW_ARTIFACTS_DESTINATION": str(tracking.artifact_folder),
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    tracking.note_ui_port(port)
    run = _overview(config)
    log = project.work_folder / "mlflow-ui.log"
    with log.open("w") as output:
        process = subprocess.Popen(command, env=environment, stdout=output, stderr=output)
    try:
        with Terminal().progress("Starting MLflow"):
            while process.poll() is None and not _is_listening(port):
                time.sleep(0.2)
        if process.poll() is None:
            _open(f"http://127.0.0.1:{port}/{run.link(OVERVIEW_FILE, relative=True)}")
            out.print("Stop it with Ctrl-C.")
        if _keep_fresh(process, config):
            raise CalmonitorError(f"MLflow's server stopped. Its log is {log}.")
    finally:
        _stop(process.pid)


def _overview(config: Path) -> "Run":
    """Every page is brought up to date, since a monitor that has stopped can't say so itself."""
    from calmonitor.config.project import Project
    from calmonitor.monitoring.outbox_delivery import refresh, refresh_others

    with Terminal().progress("Writing the overview"):
        names = Project.load(config).names()
        with one_monitor(config, names[0]) as monitor:
            refresh_others(monitor, lambda other: other.name not in names)
        return [refresh(monitor) for monitor in each_monitor(config, None)][-1]


def _keep_fresh(process: subprocess.Popen[bytes], config: Path) -> int:
    """Until the server ends. Returns its exit code."""
    while True:
        with suppress(subprocess.TimeoutExpired):
            return process.wait(_REFRESH_SECONDS)
        try:
            _overview(config)
        except CalmonitorError as error:
            Terminal().warn(f"The pages could not be brought up to date. {error}")


def _open(page: str) -> None:
    out.print(f"MLflow's UI is at {page}", soft_wrap=True)
    if page.startswith("http") and out.is_terminal:
        threading.Thread(target=webbrowser.open, args=(page,), daemon=True).start()


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _stop(pid: int) -> None:
    """MLflow's launcher leaves its workers running when it is stopped alone."""
    import psutil

    try:
        family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
        for process in reversed(family):
            process.terminate()
    except psutil.NoSuchProcess:
        return
    psutil.wait_procs(family, timeout=10)
