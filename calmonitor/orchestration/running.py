"""`calmonitor run`: the monitoring flow, or the same stages without Prefect when it can't be had."""

import os

from calmonitor.config.project import Project
from calmonitor.errors import UnavailableError, describe
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.status import Status
from calmonitor.monitoring.listener import Listener
from calmonitor.orchestration import server
from calmonitor.orchestration.operations import Operations


def run_monitors(
    project: Project, name: str | None, listener: Listener, *, prefect: bool
) -> dict[str, Status | Exception]:
    """Each monitor's status after a pass, or what stopped it."""
    names = project.names(name)
    results = _as_flow(project, name, listener) if prefect else {}
    for each in names:
        if each not in results:
            try:
                with MonitorContext(project, each, listener) as monitor:
                    results[each] = Operations(monitor).run()
            except Exception as error:
                results[each] = error
    return {each: results[each] for each in names}


def _as_flow(project: Project, name: str | None, listener: Listener) -> dict[str, Status | Exception]:
    """The results of those monitors that Prefect got as far as running."""
    for setting, value in server.PATIENT_SERVER.items():
        os.environ.setdefault(setting, value)
    with listener.progress("Starting Prefect"):
        from calmonitor.orchestration.flows import Audience, audience, monitor_flow

        server.quieten_console()
        try:
            server.check_health()
        except UnavailableError as error:
            listener.warn(f"Going on without Prefect. {error}")
            return {}
    watching = Audience(listener)
    token = audience.set(watching)
    try:
        monitor_flow(str(project.path), name)
    except Exception as error:
        if len(watching.results) < len(project.names(name)):
            listener.warn(f"Going on without Prefect, whose flow stopped: {describe(error).splitlines()[0]}")
    finally:
        audience.reset(token)
    return watching.results
