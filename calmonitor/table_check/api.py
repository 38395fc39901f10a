"""Chart one table, with no set-up and no state."""

from pathlib import Path
from typing import Any

from calmonitor.errors import InputError
from calmonitor.reports.data import ReportData
from calmonitor.table_check.result import CheckResult
from calmonitor.table_check.run import CheckRun
from calmonitor.table_check.table import CheckOptions, Table, load_table


def check(table: Table, *, report: str | Path | None = None, **options: Any) -> CheckResult:
    """Say whether, and since when, the probabilities in a table stopped being true.

    Args:
        table: A path, an fsspec URL or a DataFrame.
        report: Where to write an HTML report, if anywhere.
        options: The flags of `calmonitor check`, such as `prob="p"`, `label="y"`, `time="date"`, `event="fraud"`,
            `recalibrate_on=2000` or `false_alarm_every=100_000`. Several columns or classes are given as a list.

    Raises:
        InputError: The table or an option can't be used. The message names the row and the fix.
    """
    return run_check(table, options, report, flags=False)


def run_check(table: Table, given: dict[str, Any], report: str | Path | None, *, flags: bool) -> CheckResult:
    """`check`, with the choice of naming options in messages as command-line flags."""
    options = CheckOptions.parse(given, flags=flags)
    if report is not None:
        _require_writable(Path(report), table)
    run = CheckRun(load_table(table, options, flags=flags), options, flags)
    result = run.result()
    if report is not None:
        _write_report(run.report_data(result), Path(report))
    return result


def _require_writable(path: Path, table: Table) -> None:
    """Before the work, so that a slip costs neither the wait nor a table."""
    if path.suffix.lower() not in (".html", ".htm") or (
        isinstance(table, str | Path) and Path(table).resolve() == path.resolve()
    ):
        raise InputError(f"The report can't be written to {path}. Give a new name that ends in .html.")


def _write_report(data: ReportData, path: Path) -> None:
    # Matplotlib is slow to import.
    from calmonitor.reports.html import render_report

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(render_report(data), encoding="utf-8")
    except OSError as error:
        raise InputError(f"The report can't be written to {path}: {error.strerror}.") from None
