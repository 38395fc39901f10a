"""All monitors on one page, in Markdown: unlike HTML, its links work inside MLflow's UI."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

from calmonitor.documents import Document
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
_HEADING = ("Monitor", "Verdict", "Chart", "Labels waiting", "Last run")
_LEGEND = (
    "Each chart runs from the start of the epoch to now. It shows the CUSUM nearest its limit, which is the dotted "
    "line. While no new data come, the last run is brought up to date about once an hour."
)
_WIDTH, _HEIGHT, _LIMIT_HEIGHT = 144, 40, 28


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


def overview(rows: Sequence[OverviewRow], ui_address: str) -> str:
    """MLflow's UI shows a picture only by its whole address."""
    names = [row.monitor for row in rows]
    lines: list[Sequence[str]] = [_HEADING, ["---"] * len(_HEADING)]
    for row in sorted(rows, key=lambda row: ([*STATES].index(row.state), row.monitor, row.site)):
        name = f"**{escaped(row.monitor)}**" + (f" (site {row.site})" if names.count(row.monitor) > 1 else "")
        links = " · ".join(f"[{text}]({link})" for text, link in row.links.items())
        last_run = "never" if row.last_run is None else format_time(row.last_run)
        verdict = f"**{STATES[row.state]}.** {escaped(row.verdict)} {links}"
        lines.append(
            [name, verdict, f"![chart]({ui_address}/{row.chart})" if row.chart else "", row.labels_waiting, last_run]
        )
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return f"## {tally(rows)}\n\n{table}\n\n{_LEGEND}\n"


def tally(rows: Sequence[OverviewRow]) -> str:
    states = [row.state for row in rows]
    words = {state: state.replace("_", " ") for state in STATES} | {"inputs_changed": "with changed inputs"}
    parts = [f"{states.count(state)} {words[state]}" for state in STATES if state in states]
    return f"{counted(len(rows), 'monitor')}: {', '.join(parts)}"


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
