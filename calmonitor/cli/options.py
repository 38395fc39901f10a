"""Arguments that several commands take, and opening the monitors that they name."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from calmonitor.cli.output import Terminal

if TYPE_CHECKING:
    from calmonitor.monitoring.context import MonitorContext

DEFAULT_CONFIG = Path("calmonitor.yaml")

Config = Annotated[Path, typer.Option("--config", "-c", envvar="CALMONITOR_CONFIG", help="The configuration file.")]
AnyName = Annotated[str | None, typer.Argument(help="A monitor. By default, all of them.")]
OneName = Annotated[str | None, typer.Argument(help="A monitor. Needed where there are several.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def each_monitor(config: Path, name: str | None) -> Iterator["MonitorContext"]:
    from calmonitor.config.project import Project
    from calmonitor.monitoring.context import MonitorContext

    project = Project.load(config)
    for each in project.names(name):
        with MonitorContext(project, each, Terminal()) as monitor:
            yield monitor


def one_monitor(config: Path, name: str | None = None, *, review: int | None = None) -> "MonitorContext":
    """By its name, or as the owner of a review."""
    from calmonitor.config.project import Project
    from calmonitor.monitoring.context import MonitorContext
    from calmonitor.orchestration.operations import monitor_of_review

    project = Project.load(config)
    return MonitorContext(
        project, project.only(name) if review is None else monitor_of_review(project, review), Terminal()
    )
