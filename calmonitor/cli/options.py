"""Arguments that several commands take, and opening the monitors that they name."""

import os
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer.models import OptionInfo

from calmonitor.cli.output import Shell, Terminal
from calmonitor.errors import InputError
from calmonitor.reports.periods import ALWAYS, Period, day_number

if TYPE_CHECKING:
    from calmonitor.monitoring.context import MonitorContext

DEFAULT_CONFIG = Path("calmonitor.yaml")
_VARIABLE = "CALMONITOR_CONFIG"


def _note_config(config: Path) -> Path:
    Shell.config = None if config == Path(os.environ.get(_VARIABLE) or DEFAULT_CONFIG) else config
    return config


def _date_option(meaning: str) -> OptionInfo:
    option: OptionInfo = typer.Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help=f"The {meaning} day, in UTC.")
    return option


Config = Annotated[
    Path, typer.Option("--config", "-c", envvar=_VARIABLE, callback=_note_config, help="The configuration file.")
]
Since = Annotated[datetime | None, _date_option("first")]
Until = Annotated[datetime | None, _date_option("last")]
AnyName = Annotated[str | None, typer.Argument(help="A monitor. By default, all of them.")]
OneName = Annotated[str | None, typer.Argument(help="A monitor. Needed where there are several.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def period_between(since: datetime | None, until: datetime | None) -> Period:
    if since and until and since > until:
        raise InputError(f"--since {since.date()} is after --until {until.date()}. Swap them.")
    first = max(day_number(since.date()), ALWAYS.first) if since else ALWAYS.first
    return Period(first, min(day_number(until.date()), ALWAYS.last) if until else ALWAYS.last)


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
