"""The report: one HTML file with no scripts, links or outside resources."""

import base64
import re
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

from markupsafe import Markup, escape

from calmonitor.errors import InputError
from calmonitor.reports import accuracy, findings, wording
from calmonitor.reports.commands import pasteable, with_config
from calmonitor.reports.data import Example, ReportData, Thumbnail, by_urgency
from calmonitor.reports.overview import STATES
from calmonitor.reports.periods import format_day
from calmonitor.reports.plots import Plots
from calmonitor.stats.reliability import Reliability

if TYPE_CHECKING:
    from jinja2 import Template

_BADGES = STATES | {"closed": "■ Closed", "period": "■ Report"}
# Together these bound the file's size, whatever the caller passes.
_MOST_EXAMPLES = 24
_LARGEST_THUMBNAIL = 60_000
_MOST_CHARTS_LISTED = 200
_MOST_COLUMNS = 12
_MOST_ROWS = 50


def write_report(data: ReportData, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(render_report(data), encoding="utf-8")
    except OSError as error:
        raise InputError(f"The report can't be written to {path}: {error.strerror}.") from None


def render_report(data: ReportData) -> str:
    from calmonitor.reports.picture import draw_charts, reliability_png  # Matplotlib is slow to import.

    charts = by_urgency(data.charts)
    details = None if data.performance else data.diagnosis
    tables = _reliability_tables(data)
    multiclass = data.multiclass or (data.diagnosis is not None and data.diagnosis.multiclass)
    columns = [column for column in details.columns if column.values] if details else []
    columns.sort(key=lambda column: not any(value.new or value.stands_out for value in column.values))
    return _template().render(
        data=data,
        diagnosis=data.diagnosis,
        details=details,
        badge=_BADGES[data.state],
        command=partial(with_config, config=data.config),
        pasteable=lambda text: _with_code(pasteable(text, data.config)),
        performance=data.performance,
        plots=data.performance and Plots(data.performance),
        panels=[_data_url(each, "png") for each in (data.picture or draw_charts(data)).panels] if charts else [],
        charts=charts[:_MOST_CHARTS_LISTED],
        chart_count=len(charts),
        reliability=[
            _data_url(reliability_png([each], multiclass=multiclass, beside=tables), "png") for each in tables
        ],
        tables=tables,
        columns=columns[:_MOST_COLUMNS],
        column_count=len(columns),
        examples=[(example, _thumbnail(example)) for example in data.examples[:_MOST_EXAMPLES]],
        gallery=[(heading, [(each, _thumbnail(each)) for each in row]) for heading, row in data.gallery],
    )


@cache
def _template() -> "Template":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("calmonitor.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_encodable,
    )
    environment.globals.update(accuracy=accuracy, findings=findings, wording=wording, most_rows=_MOST_ROWS)
    formats = {"whole": "{:,.0f}".format, "tenths": "{:,.1f}".format, "thousandths": "{:.3f}".format}
    environment.filters.update(formats, percent=wording.percent, day=format_day)
    return environment.get_template("report.html")


def _encodable(value: object) -> object:
    """A file name that isn't UTF-8 reaches Python with lone surrogates, which couldn't be saved."""
    return value.encode(errors="replace").decode() if type(value) is str else value


def _with_code(text: str) -> Markup:
    """Escaped, with what is in backquotes set as code."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(_encodable(text)))))


def _reliability_tables(data: ReportData) -> list[tuple[str, Reliability]]:
    if data.diagnosis and not data.performance:
        diagnosis = data.diagnosis
        tables = [
            ("Before the change", diagnosis.reliability_before),
            ("Since the change", diagnosis.reliability_since),
        ]
    else:
        tables = [("This epoch" if data.performance else "All charted", data.reliability or Reliability())]
    return [(name, table) for name, table in tables if table.total]


def _thumbnail(example: Example | Thumbnail) -> str | None:
    return _data_url(example.jpeg, "jpeg") if example.jpeg and len(example.jpeg) <= _LARGEST_THUMBNAIL else None


def _data_url(image: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"
