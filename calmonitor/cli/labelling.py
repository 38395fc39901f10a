"""calmonitor to-label."""

import io
import json
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from calmonitor.cli.options import DEFAULT_CONFIG, Config, OneName, one_monitor
from calmonitor.cli.output import Shell, err
from calmonitor.errors import InputError, redact

RequestFormat = Literal["csv", "label-studio"]


def to_label(
    name: OneName = None,
    config: Config = DEFAULT_CONFIG,
    to: Annotated[Path | None, typer.Option(metavar="FILE", help="A new file to write, in place of printing.")] = None,
    file_format: Annotated[
        RequestFormat | None, typer.Option("--format", help="By default csv, or label-studio for a .json file.")
    ] = None,
) -> None:
    """The open requests for labels: a table to fill in and drop into `labels`, or Label Studio tasks."""
    from calmonitor.inputs.tables.writing import write_csv
    from calmonitor.monitoring.labelling.to_label import label_studio_setup, label_studio_tasks, open_requests
    from calmonitor.monitoring.reviews.next_steps import request_what_advice_lacks
    from calmonitor.reports.wording import counted

    suffix = to.suffix.lower() if to else ""
    as_tasks = file_format == "label-studio" or (file_format is None and suffix == ".json")
    if suffix not in ("", wanted := ".json" if as_tasks else ".csv"):
        raise InputError(f"{to} would not hold what its name says. Give a name that ends in {wanted}.")
    with one_monitor(config, name) as monitor:
        request_what_advice_lacks(monitor)
        table, text, settings = open_requests(monitor), io.StringIO(newline=""), monitor.settings
        if as_tasks:
            text.write(json.dumps(label_studio_tasks(monitor, table), indent=1) + "\n")
            setup = label_studio_setup(monitor, table)
            steps = f"Import them into a Label Studio project. {setup}\nThen put its JSON or CSV export"
        else:
            write_csv([table.assign(label="")], text)
            steps = "Fill in the column label, and put the table"
        place = "the database that `labels` names"
        if isinstance(settings.labels, str):
            place = redact(monitor.project.locate(settings.labels)) if Shell.config else settings.labels
        where = f"in {place}" if settings.labels else "in a folder, and name that as `labels`"
    _write(text.getvalue(), to, "utf-8" if as_tasks else "utf-8-sig")
    advice = f" {steps} {where}." if len(table) else ""
    err.print(f"{counted(len(table), 'open request')}.{advice}", soft_wrap=True)


def _write(text: str, file: Path | None, encoding: str) -> None:
    if file is None:
        sys.stdout.write(text.replace("\r\n", "\n"))
        return
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("x", encoding=encoding, newline="") as new:
            new.write(text)
    except FileExistsError:
        raise InputError(
            f"{file} exists already and may hold answers, so it was left as it is. Name another."
        ) from None
    except OSError as error:
        raise InputError(f"{file} can't be written: {error.strerror}.") from None
