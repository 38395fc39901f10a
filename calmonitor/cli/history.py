"""report and export: a monitor's past, as a page or as tables."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from calmonitor.cli.options import (
    DEFAULT_CONFIG,
    AnyName,
    Config,
    OneName,
    Since,
    Until,
    each_monitor,
    one_monitor,
    period_between,
)
from calmonitor.cli.output import out, print_table
from calmonitor.errors import InputError


def report(
    name: OneName = None,
    config: Config = DEFAULT_CONFIG,
    since: Since = None,
    until: Until = None,
    to: Annotated[Path, typer.Option(metavar="FILE.html", help="The page to write.")] = Path("calmonitor-report.html"),
) -> None:
    """Write one page on how the model did in a period, with its incidents and who decided what."""
    from calmonitor.monitoring.period_report import period_report
    from calmonitor.reports.html import write_report

    period = period_between(since, until)
    if to.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report can't be written to {to}. Give a name that ends in .html.")
    with one_monitor(config, name) as monitor:
        write_report(page := period_report(monitor, period), to)
    assert page.performance
    out.print(f"{page.performance.summary()}\nWrote {to}.")


def export(
    name: AnyName = None,
    config: Config = DEFAULT_CONFIG,
    since: Since = None,
    until: Until = None,
    to: Annotated[Path, typer.Option(help="Gets a folder of tables for each monitor.")] = Path("calmonitor-export"),
    file_format: Annotated[Literal["parquet", "csv"], typer.Option("--format")] = "parquet",
) -> None:
    """Write all history, or that of a period, at full resolution."""
    from calmonitor.monitoring.export import export as export_monitor

    period = period_between(since, until)
    for monitor in each_monitor(config, name):
        with monitor.progress(f"Exporting {monitor.name}"):
            written = export_monitor(monitor, to / monitor.name, file_format, period)
        print_table(("Rows", "File"), [(f"{rows:,}", str(file)) for file, rows in written.items()], figures=(0,))
