"""`calmonitor check`."""

import csv
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Column, Table
from rich.text import Text

from calmonitor.cli.options import AsJson
from calmonitor.cli.output import IN_CONTROL, SIGNAL, Terminal, out, print_json

if TYPE_CHECKING:
    from calmonitor.table_check.result import CheckResult

_COLUMNS, _CHARTS, _SPELLING = "Columns (found by name when obvious)", "Charts", "When the file is ambiguous"
_NOT_OPTIONS = ("file", "report", "as_json")
_LISTS = ("prob", "log_odds", "label", "extras", "event", "classes")


def _option(panel: str, metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, rich_help_panel=panel, show_default=False)


_column, _chart, _spelling = (partial(_option, panel) for panel in (_COLUMNS, _CHARTS, _SPELLING))


def check(
    file: Annotated[
        str,
        typer.Argument(metavar="FILE", help="CSV, TSV, Parquet, JSON or xlsx, or a folder of them: a path or a URL."),
    ],
    prob: Annotated[str | None, _column("COL", "The event's probability, or a,b,c for several classes.")] = None,
    log_odds: Annotated[str | None, _column("COL", "Like --prob, for log odds or logits.")] = None,
    label: Annotated[str | None, _column("COL", "What happened, or a 0/1 column per class.")] = None,
    time: Annotated[str | None, _column("COL", "Dates or numbers that give the order, or none.")] = None,
    id: Annotated[str | None, _column("COL", "Each prediction's id, or none.")] = None,
    extras: Annotated[str | None, _column("COLS", "The columns in which to look for a cause.")] = None,
    event: Annotated[str | None, _chart("NAMES", "The class, or classes, that the probability is of.")] = None,
    classes: Annotated[str | None, _chart("NAMES", "All classes, so that any other label is refused.")] = None,
    segment_by: Annotated[str | None, _chart("COL", "Also chart each value of this column.")] = None,
    group_by: Annotated[str | None, _chart("COL", "Rows that share this column's value belong together.")] = None,
    recalibrate_on: Annotated[str | None, _chart("N", "Recalibrate on the first N rows; chart the rest.")] = None,
    recalibration: Annotated[str | None, _chart("auto|llo|prelec", "What to fit on them. Default: auto.")] = None,
    false_alarm_every: Annotated[
        str | None,
        _chart("N|TIME", "Predictions, or a time such as 1y. Default: 20 times the rows, at least 100,000."),
    ] = None,
    accuracy_drop: Annotated[
        str | None, _chart("SHARE", "Also chart a fall in accuracy of this size, such as 0.05.")
    ] = None,
    recall_drop: Annotated[str | None, _chart("SHARE", "The same for the event's recall.")] = None,
    precision_drop: Annotated[str | None, _chart("SHARE", "The same for its precision.")] = None,
    threshold: Annotated[str | None, _chart("P", "For these, the answer is yes above this. Default: 0.5.")] = None,
    shuffle: Annotated[
        bool, typer.Option("--shuffle", help="The order means nothing, as in a test set.", rich_help_panel=_CHARTS)
    ] = False,
    date_order: Annotated[str | None, _spelling("dmy|mdy|ymd", "How to read 01/02/2026.")] = None,
    timezone: Annotated[str | None, _spelling("ZONE", "Of times that name none. Default: UTC.")] = None,
    decimal: Annotated[str | None, _spelling(".|,", "The decimal mark.")] = None,
    delimiter: Annotated[str | None, _spelling("CHAR", "One character, or tab or space.")] = None,
    encoding: Annotated[str | None, _spelling("NAME", "Such as cp1251.")] = None,
    sheet: Annotated[str | None, _spelling("NAME", "The workbook's sheet.")] = None,
    header_row: Annotated[str | None, _spelling("N", "The row that holds the column names.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write an HTML report.")] = None,
    as_json: AsJson = False,
) -> None:
    """Chart one table of predictions and outcomes, with no set-up. Exits with 3 on a signal."""
    given = locals().copy()
    options = {name: value for name, value in given.items() if value is not None and name not in _NOT_OPTIONS}
    # A name that holds a comma goes in double quotes, as in a CSV file.
    options |= {name: next(csv.reader([options[name]], skipinitialspace=True)) for name in _LISTS if name in options}

    with Terminal().progress("Checking"):
        from calmonitor.table_check.api import run_check

        result = run_check(file, options, report, "flag")
    if as_json:
        print_json(result.to_dict())
    else:
        _show(result, report)
    raise typer.Exit(SIGNAL if result.signal else IN_CONTROL)


def _show(result: "CheckResult", report: Path | None) -> None:
    state = ("Signal. ", "bold red") if result.signal else ("In control. ", "bold green")
    out.print(Text.assemble(state, (result.verdict, "bold")))
    for warning in result.warnings:
        Terminal().warn(warning)
    facts = Table.grid(Column(style="bold", no_wrap=True), Column(overflow="fold"), padding=(0, 2))
    for name, text in result.facts():
        facts.add_row(name, Text(text))
    out.line()
    out.print(facts, soft_wrap=False)
    if result.findings:
        out.print("\n" + "\n".join(result.findings))
    if report:
        out.print(f"\nReport: {report}")
