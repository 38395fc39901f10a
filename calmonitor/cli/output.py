"""What commands print. Results go to standard output; progress, warnings and errors to standard error."""

import json
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from calmonitor.errors import CalmonitorError, InputError, describe, redact
from calmonitor.monitoring.listener import Listener
from calmonitor.reports.commands import pasteable, with_config

IN_CONTROL, FAILED, BAD_INPUT, SIGNAL = 0, 1, 2, 3

# File names and labels are never read as markup. Lines are wrapped at words on a terminal, and left whole in a log.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=not sys.stdout.isatty())
err = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=not sys.stderr.isatty())


class Shell:
    """What the commands that we print need, to work in the shell that ran this one."""

    config: Path | None = None
    """None where they would find it anyway."""

    @classmethod
    def command(cls, command: str) -> str:
        return with_config(command, cls.config)

    @classmethod
    def text(cls, text: str) -> str:
        return pasteable(text, cls.config)


class Terminal(Listener):
    def say(self, text: str) -> None:
        err.print(Shell.text(text))

    def warn(self, text: str) -> None:
        err.print(Text.assemble(("Warning: ", "yellow"), Shell.text(text)))

    @contextmanager
    def progress(self, description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = (SpinnerColumn(), TextColumn(description, markup=False), BarColumn())
        with Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as bar:
            task = bar.add_task(description, total=total)

            def advance(finished: int) -> None:
                bar.columns = (*columns, MofNCompleteColumn(), TimeElapsedColumn())
                bar.advance(task, finished)

            yield advance


def print_failure(error: Exception, monitor: str | None = None) -> None:
    """A traceback is shown only for what may be calmonitor's own fault."""
    if not isinstance(error, CalmonitorError | OSError):
        err.print(redact("".join(traceback.format_exception(error))))
    err.print(Text.assemble(("Error: ", "bold red"), f"{monitor}: " if monitor else "", Shell.text(describe(error))))


def exit_code(error: Exception) -> int:
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_table(heading: Sequence[str], rows: Iterable[Sequence[str | Text]], *, figures: Sequence[int] = ()) -> None:
    """`figures` are the columns to align right."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    for index, name in enumerate(heading):
        table.add_column(Text(name), justify="right" if index in figures else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell) if isinstance(cell, str) else cell for cell in row))
    out.print(table, soft_wrap=False)
