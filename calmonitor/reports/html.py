"""The report: one HTML file with no scripts, links or outside resources."""

import base64
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from calmonitor.reports import accuracy, findings, wording
from calmonitor.reports.data import Action, Example, ReportData, Thumbnail, by_urgency
from calmonitor.reports.overview import STATES
from calmonitor.stats.reliability import Reliability

_BADGES = STATES | {"no_data": "○ No data yet", "closed": "■ Closed"}
# Together these bound the file's size, whatever the caller passes.
_MOST_EXAMPLES = 24
_LARGEST_THUMBNAIL = 60_000
_MOST_CHARTS_LISTED = 200
_MOST_COLUMNS = 12


def render_report(data: ReportData) -> str:
    from calmonitor.reports.picture import chart_png, reliability_png  # Matplotlib is slow to import.

    charts = by_urgency(data.charts)
    tables = _reliability_tables(data)
    multiclass = data.multiclass or (data.diagnosis is not None and data.diagnosis.multiclass)
    columns = [column for column in data.diagnosis.columns if column.values] if data.diagnosis else []
    columns.sort(key=lambda column: not any(value.new or value.stands_out for value in column.values))
    return _template().render(
        data=data,
        diagnosis=data.diagnosis,
        badge=_BADGES[data.state],
        actions=_recommended_first(data),
        chart=_data_url(data.chart_png or chart_png(data), "png") if charts else None,
        charts=charts[:_MOST_CHARTS_LISTED],
        chart_count=len(charts),
        reliability=_data_url(reliability_png(tables, multiclass=multiclass), "png") if tables else None,
        tables=tables,
        columns=columns[:_MOST_COLUMNS],
        column_count=len(columns),
        examples=[(example, _thumbnail(example)) for example in data.examples[:_MOST_EXAMPLES]],
        gallery=[(heading, [(each, _thumbnail(each)) for each in row]) for heading, row in data.gallery],
    )


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("calmonitor.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_encodable,
    )
    environment.globals.update(accuracy=accuracy, findings=findings, wording=wording)
    formats = {"whole": "{:,.0f}".format, "tenths": "{:,.1f}".format, "thousandths": "{:.3f}".format}
    environment.filters.update(formats, percent=wording.percent)
    return environment.get_template("report.html")


def _encodable(value: object) -> object:
    """A file name that isn't UTF-8 reaches Python with lone surrogates, which couldn't be saved."""
    return value.encode(errors="replace").decode() if type(value) is str else value


def _recommended_first(data: ReportData) -> list[Action]:
    recommended = data.diagnosis.recommendation if data.diagnosis else None
    return sorted(data.actions, key=lambda action: recommended is not None and action.decision != recommended)


def _reliability_tables(data: ReportData) -> list[tuple[str, Reliability]]:
    if data.diagnosis:
        diagnosis = data.diagnosis
        tables = [
            ("Before the change", diagnosis.reliability_before),
            ("Since the change", diagnosis.reliability_since),
        ]
    else:
        tables = [("All charted", data.reliability or Reliability())]
    return [(name, table) for name, table in tables if table.total]


def _thumbnail(example: Example | Thumbnail) -> str | None:
    return _data_url(example.jpeg, "jpeg") if example.jpeg and len(example.jpeg) <= _LARGEST_THUMBNAIL else None


def _data_url(image: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"
