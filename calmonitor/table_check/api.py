"""Chart one table, with no set-up and no state."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from functools import wraps
from pathlib import Path
from typing import Literal, ParamSpec

from numpy.typing import ArrayLike

from calmonitor.config.monitor import Family
from calmonitor.errors import InputError
from calmonitor.inputs.tables.request import SettingStyle
from calmonitor.reports.html import write_report
from calmonitor.table_check.options import CheckOptions
from calmonitor.table_check.result import CheckResult
from calmonitor.table_check.run import CheckRun
from calmonitor.table_check.table import Table, load_table

Arguments = ParamSpec("Arguments")


def _suggesting_options(call: Callable[Arguments, CheckResult]) -> Callable[Arguments, CheckResult]:
    """A misspelt option is an InputError that names the nearest one, where Python would raise a TypeError."""
    known = inspect.signature(call).parameters

    @wraps(call)
    def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> CheckResult:
        CheckOptions.parse({name: value for name, value in options.items() if name not in known}, "keyword")
        return call(*arguments, **options)

    return checked


@_suggesting_options
def check(
    table: Table,
    *,
    prob: str | Sequence[str] | None = None,
    log_odds: str | Sequence[str] | None = None,
    label: str | Sequence[str] | None = None,
    time: str | None = None,
    id: str | None = None,
    extras: str | Sequence[str] | None = None,
    event: str | int | Sequence[str] | None = None,
    classes: Sequence[str] | ArrayLike | None = None,
    segment_by: str | None = None,
    group_by: str | None = None,
    recalibrate_on: int | str | None = None,
    recalibration: Family | None = None,
    false_alarm_every: float | str | timedelta | None = None,
    accuracy_drop: float | None = None,
    recall_drop: float | None = None,
    precision_drop: float | None = None,
    threshold: float | None = None,
    shuffle: bool = False,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    timezone: str | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_row: int | str | None = None,
    report: str | Path | None = None,
) -> CheckResult:
    """Say whether, and since when, the probabilities in a table stopped being true.

    Columns with obvious names are found without being named.

    Args:
        table: A path or fsspec URL of a file or folder; a pandas, polars or Arrow frame; or a dict of columns.
        prob: The column of the event's probability or of lists of probabilities, or a column for each class.
        log_odds: The same, for log odds or logits.
        label: The column of what happened, or a list with a 0/1 column for each class.
        time: The column of dates or numbers that give the order. "none" keeps the row order.
        id: The column that names each row.
        extras: The columns in which to look for a cause. By default, the spare ones.
        event: The class, or classes, that the probability is of.
        classes: All the classes, so that any other label is refused.
        segment_by: A column whose values each get charts too.
        group_by: A column, such as the patient, whose rows belong together. One row of each group is charted.
        recalibrate_on: Fit a recalibration on this many first rows, and chart the rest.
        recalibration: What to fit on them: "auto", the default, or the paper's "llo" or "prelec".
        false_alarm_every: Predictions per false alarm, or a time such as "1y". By default 20 times the rows, and at
            least 100,000.
        accuracy_drop: Also chart a fall in accuracy of this size, such as 0.05, from that of the first rows. Each
            segment gets one too, against its own accuracy.
        recall_drop, precision_drop: The same for the event's recall and precision, on the whole table.
        threshold: For those three, the probability above which the answer is that the event happens. By default ½.
        shuffle: The order means nothing, as in a test set.
        date_order, timezone, decimal, delimiter, encoding, sheet, header_row: How to read a file that is ambiguous.
        report: Where to write an HTML report, if anywhere.

    Raises:
        InputError: The table or an option can't be used. The message names the row and the fix.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"p": [0.2] * 300, "won": [1, 0, 0, 0, 0] * 40 + [1, 1, 0, 1, 1] * 20})
        >>> result = check(table, label="won")
        >>> result.signal.chart, result.change.earliest.row <= 201 <= result.change.latest.row
        ('scale_down', True)
    """
    options = {name: value for name, value in locals().items() if name not in ("table", "report")}
    return run_check(table, options, report, "keyword")


def run_check(table: Table, given: Mapping[str, object], report: str | Path | None, style: SettingStyle) -> CheckResult:
    """`check`, for options that are not validated yet. `style` is how messages name them."""
    options = CheckOptions.parse(given, style)
    if report is not None:
        _require_writable(Path(report), table)
    loaded = load_table(table, options, style)
    run = CheckRun(loaded, options.with_top_answers() if loaded.has_top_answers else options, style)
    result = run.result()
    if report is not None:
        write_report(run.report_data(result), Path(report))
    return result


def _require_writable(path: Path, table: Table) -> None:
    """Before the work, so that a slip costs neither the wait nor a table."""
    if path.suffix.lower() not in (".html", ".htm") or (
        isinstance(table, str | Path) and Path(table).resolve() == path.resolve()
    ):
        raise InputError(f"The report can't be written to {path}. Give a new name that ends in .html.")
