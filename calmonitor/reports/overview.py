"""All monitors on one page, in Markdown: unlike HTML, its links work inside MLflow's UI."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Self

from calmonitor.documents import UNLESS_EMPTY, Document
from calmonitor.reports.markdown import escaped
from calmonitor.reports.wording import counted, format_time

# Most urgent first. Each has a shape as well as a word, so that nothing depends on colour.
STATES = {
    "signal": "▲ Signal",
    "failing": "✕ Failing",
    "silent": "◆ Silent",
    "inputs_changed": "◐ Inputs changed",
    "waiting": "○ Waiting",
    "not_started": "○ Not started",
    "in_control": "✓ In control",
}
_LEGEND = (
    "Each chart shows the CUSUM nearest its limit, the dotted line, since the charts last started. While no new data "
    "come, the last run is brought up to date about once an hour."
)
_STOPPED = "Nothing has been heard from it in time. Its own pages are from its last run."
_WIDTH, _HEIGHT, _LIMIT_HEIGHT = 144, 28, 19
_BARS = "▁▂▃▄▅▆▇█"


@dataclass(frozen=True)
class OverviewRow(Document, name="row of the overview", format=1):
    monitor: str
    site: str
    state: str
    verdict: str
    chart: str | None
    """The address of its small chart, within the UI."""
    labels_waiting: str
    last_run: float | None
    links: dict[str, str]
    warnings: Annotated[int, UNLESS_EMPTY] = 0
    worst_warning: Annotated[str, UNLESS_EMPTY] = ""
    silent_from: Annotated[float | None, UNLESS_EMPTY] = None
    """When it will be silent if nothing more comes. A monitor that has stopped can't say so itself."""
    chart_text: Annotated[str, UNLESS_EMPTY] = ""
    """Shown where the picture can't be."""

    def is_overdue(self, now: float) -> bool:
        is_quiet = self.state in ("inputs_changed", "waiting", "in_control")
        return is_quiet and self.silent_from is not None and now > self.silent_from

    def as_of(self, now: float) -> Self:
        return replace(self, state="silent", verdict=_STOPPED) if self.is_overdue(now) else self


def overview(rows: Sequence[OverviewRow], now: float, ui_address: str) -> str:
    """MLflow shows a picture only if its address has a scheme. With no host after that, it is relative to the page."""
    scheme, names = "https" if ui_address.startswith("https") else "http", [row.monitor for row in rows]
    # In a table, MLflow would give the verdict a fifth of the width and show two rows.
    parts = [f"## {tally(rows)}"]
    for row in sorted(rows, key=lambda row: ([*STATES].index(row.state), not row.warnings, row.monitor, row.site)):
        name = f"**{escaped(row.monitor)}**" + (f" (site {row.site})" if names.count(row.monitor) > 1 else "")
        # One that starts with # opens in the same tab, and going back from there crashes MLflow's page.
        links = " · ".join(f"[{text}]({'?' * link.startswith('#')}{link})" for text, link in row.links.items())
        warnings = f" **⚠ {counted(row.warnings, 'warning')}.** {escaped(row.worst_warning)}" if row.warnings else ""
        chart = f"![chart {row.chart_text}]({scheme}:{row.chart})" if row.chart else ""
        last_run = "never" if row.last_run is None else format_time(row.last_run)
        facts = f"Labels waiting: {row.labels_waiting}. Last run: {last_run}."
        parts += [
            "---",
            f"{name} · **{STATES[row.state]}.** {escaped(row.verdict)}{warnings} {links}",
            f"{chart} {facts}".strip(),
        ]
    return "\n\n".join([*parts, "---", f"As of {format_time(now)}. {_LEGEND}\n"])


def tally(rows: Sequence[OverviewRow]) -> str:
    states = [row.state for row in rows]
    words = {state: state.replace("_", " ") for state in STATES} | {"inputs_changed": "with changed inputs"}
    parts = [f"{states.count(state)} {words[state]}" for state in STATES if state in states]
    warned = sum(row.warnings > 0 for row in rows)
    return f"{counted(len(rows), 'monitor')}: {', '.join(parts)}" + (f"; {warned} with warnings" if warned else "")


def small_chart_text(nearness: Sequence[float]) -> str:
    """A full bar is over the limit."""
    highest = (max(nearness[start : start + 4]) for start in range(0, len(nearness), 4))
    return "".join(_BARS[-1 if each > 1 else int(each * (len(_BARS) - 2))] for each in highest)


def small_chart(nearness: Sequence[float]) -> bytes:
    """A bar for each ratio of statistic to limit. Matplotlib would take longer over it than a whole pass."""
    from PIL import Image, ImageDraw

    image = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    pen = ImageDraw.Draw(image)
    for place, each in enumerate(nearness):
        left, right = (_WIDTH * edge // len(nearness) for edge in (place, place + 1))
        top = max(0, _HEIGHT - 1 - round(each * _LIMIT_HEIGHT))
        pen.rectangle((left, top, max(left, right - 1), _HEIGHT), "#c43e00" if each > 1 else "#767676")
    for left in range(0, _WIDTH, 4):
        pen.rectangle((left, _HEIGHT - _LIMIT_HEIGHT - 2, left + 1, _HEIGHT - _LIMIT_HEIGHT - 1), "#0050d0")
    png = io.BytesIO()
    image.save(png, "PNG")
    return png.getvalue()
