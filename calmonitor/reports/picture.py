"""The charts against their limits, and the reliability diagram, as PNG."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator

from calmonitor.reports.canvas import BLUE, GREY, INK, VERMILION, Sheet, drawable, drawing, shortened
from calmonitor.reports.data import ChartPicture, ChartSeries, ReportData, StepNames, by_urgency
from calmonitor.stats.reliability import Reliability

MOST_PANELS = 6
_WIDTH, _HEADER, _ROW, _FOOTER = 9.0, 0.58, 1.75, 0.2
_NAMES = 0.14
_STATISTIC_BUCKETS, _LIMIT_BUCKETS = 700, 120
_MOST_MARKS = 50
_LONGEST_BOLD_TITLE, _LONGEST_SEGMENT_IN_A_TITLE = 52, 18
# Up to this multiple of the limit the axis is linear, and beyond it logarithmic.
_LINEAR_REACH = 1.5

_Tables = Sequence[tuple[str, Reliability]]
_Style = dict[str, Any]
_STATISTIC: _Style = {"color": INK, "linewidth": 1.0}
_LIMIT: _Style = {"color": BLUE, "linewidth": 1.7, "linestyle": (0, (1, 1.3))}
_CHANGE: _Style = {"color": VERMILION, "linewidth": 1.0, "linestyle": (0, (5, 2.5))}
_RESTART: _Style = {"color": GREY, "linewidth": 0.8, "linestyle": "-."}
_SIGNAL: _Style = {"color": VERMILION, "marker": "o", "markersize": 8, "mfc": "none", "mew": 1.8, "linestyle": "none"}


def draw_charts(data: ReportData) -> ChartPicture:
    """A panel for each chart or, of many, for those that signalled or are nearest their limit."""
    change_step = data.change.step if data.change else None
    urgent = by_urgency(data.charts)
    shown = urgent[:MOST_PANELS]
    signalled = bool(shown) and len(shown[0].signal_steps) > 0
    if not signalled and len(urgent) <= MOST_PANELS:
        # A quiet monitor's panels keep their places from pass to pass.
        shown = [chart for chart in data.charts if len(chart.steps)]
    close_up = _close_up(shown[0], change_step) if signalled else None
    views: list[tuple[ChartSeries, tuple[int, int] | None]] = [(chart, None) for chart in shown]
    if close_up:
        shown = shown[: MOST_PANELS - 1]
        views = [views[0], (shown[0], close_up), *views[1 : len(shown)]]
    rows = max(1, (len(views) + 1) // 2)
    pitch, names = _ROW + (_NAMES if data.step_names else 0), data.step_names and cache(data.step_names)
    height = _HEADER + rows * pitch + _FOOTER
    with drawing(_WIDTH, height) as sheet:
        sheet.write(0.12, 0.17, data.title, room=_WIDTH - 0.3, size=11, bold=True)
        if not views:
            sheet.write(_WIDTH / 2, height / 2, "Nothing has been charted yet.", room=4, color=GREY, align="center")
            return ChartPicture(sheet.png(), [])
        first = min(chart.steps[0] for chart in shown)
        last = max(chart.steps[-1] for chart in shown)
        corners = [(place % 2 * _WIDTH / 2, _HEADER + place // 2 * pitch) for place in range(len(views))]
        for (chart, window), (edge, top) in zip(views, corners, strict=True):
            left, width = edge + 0.55, _WIDTH / 2 - 0.9
            _name_panel(sheet, chart, left, top, width, close_up=window is not None)
            panel = sheet.add_panel(left, top + 0.4, width, _ROW - 0.7)
            heights = _draw_chart(panel, chart, window or (first, last), change_step, data.restarts)
            ticks = _ticks(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1), *panel.get_xlim())
            sheet.mark_axes(panel, {tick: f"{tick:,.0f}" for tick in ticks}, {y: _height(y) for y in heights})
            if panel.get_yscale() != "linear":
                sheet.write(left + 0.04, top + 0.48, "log scale", room=1, size=7, color=GREY)
            if names:
                _name_steps(sheet, panel, ticks, window or (first, last), names, left, top + _ROW - 0.04, width)
        _add_legend(sheet, signalled=signalled, change=change_step is not None, restart=len(data.restarts) > 0)
        axis_title = "Step, and its date or batch" if names else "Step"
        sheet.write(_WIDTH / 2, height - 0.1, axis_title, room=3, size=8, color=GREY, align="center")
        if len(urgent) > len(shown):
            note = f"{len(shown)} of {len(urgent)} charts: the first to signal, or the nearest to their limit"
            sheet.write(_WIDTH - 0.25, 0.44, note, room=4.4, size=8, color=GREY, align="right")
        return ChartPicture(*sheet.png_with_pieces([(x, y, x + _WIDTH / 2, y + pitch) for x, y in corners]))


def reliability_png(tables: _Tables, *, multiclass: bool = False, beside: _Tables = ()) -> bytes:
    """A panel for each named table: how often predictions came true, on one scale with any `beside` them."""
    side, pitch = 2.3, 3.1
    with drawing(pitch * len(tables), side + 0.95) as sheet:
        for place, (name, table) in enumerate(tables):
            left = 0.65 + place * pitch
            sheet.write(left, 0.13, name, room=side, bold=True)
            sheet.write(left, 0.3, f"{table.total:,} predictions", room=side, size=8, color=GREY)
            panel = sheet.add_panel(left, 0.45, side, side)
            _draw_reliability(panel, table, reach := _reliability_reach([table for _, table in (*tables, *beside)]))
            ticks = {tick: f"{100 * tick:g}%" for tick in (0, reach / 2, reach)}
            sheet.mark_axes(panel, ticks, ticks)
            across = "Probability of the top prediction" if multiclass else "Predicted"
            sheet.write(left + side / 2, side + 0.82, across, room=3, size=8, color=GREY, align="center")
            sheet.write(left - 0.5, 0.45 + side / 2, "Came true", room=side, size=8, color=GREY, align="upright")
        return sheet.png()


def peaks(steps: np.ndarray, values: np.ndarray, buckets: int) -> np.ndarray:
    """Indices of the ends, and of the highest value in each of `buckets` equal stretches of steps."""
    if len(steps) <= buckets:
        return np.arange(len(steps))
    starts = np.unique(np.searchsorted(steps, np.linspace(steps[0], steps[-1], buckets, endpoint=False)))
    highest = [start + bucket.argmax() for start, bucket in zip(starts, np.split(values, starts[1:]), strict=True)]
    return np.unique([0, *highest, len(steps) - 1])


def _close_up(chart: ChartSeries, change_step: int | None) -> tuple[int, int] | None:
    """The steps around the latest signal, if the climb to it is too short to see in the whole series."""
    steps, signal = chart.steps, max(chart.signal_steps)
    at_rest = steps[(chart.statistic <= 0) & (steps < signal)]
    start = at_rest[-1] if len(at_rest) else steps[0]
    if change_step is not None and change_step <= signal:
        start = min(start, change_step)
    climb = max(signal - start, 20)
    first, last = max(steps[0], start - 1.5 * climb), min(steps[-1], signal + climb)
    worthwhile = last - first < 0.25 * (steps[-1] - steps[0]) and np.sum((steps >= first) & (steps <= last)) >= 8
    return (int(first), int(last)) if worthwhile else None


def _name_panel(sheet: Sheet, chart: ChartSeries, left: float, top: float, width: float, *, close_up: bool) -> None:
    """By what it watches for, with the name that commands use under that."""
    room, (_, _, segment) = width, chart.name.partition("/")
    if len(chart.signal_steps) and not close_up:
        room -= 1.4
        mark = f"SIGNAL at {max(chart.signal_steps):,}"
        sheet.write(left + width, top + 0.28, mark, room=2, size=8, color=VERMILION, bold=True, align="right")
    segment = shortened(drawable(segment), _LONGEST_SEGMENT_IN_A_TITLE)
    question = f"{segment}: {chart.meaning}?" if segment else f"{chart.meaning[:1].upper()}{chart.meaning[1:]}?"
    title = "Close-up of the signal" if close_up else question
    style: _Style = {"bold": True} if len(title) <= _LONGEST_BOLD_TITLE else {"size": 7.7}
    sheet.write(left - 0.4, top + 0.12, title, room=width + 0.7, **style)
    sheet.write(left - 0.4, top + 0.28, chart.name, room=room + 0.4, size=8, color=GREY)


def _draw_chart(
    panel: Axes, chart: ChartSeries, window: tuple[int, int], change_step: int | None, restarts: Sequence[int]
) -> list[float]:
    """Returns the heights to mark on its axis."""
    first, last = window
    inside = slice(np.searchsorted(chart.steps, first), np.searchsorted(chart.steps, last, side="right"))
    steps, statistic, limit = chart.steps[inside], chart.statistic[inside], chart.limit[inside]
    single: _Style = {"marker": "."} if len(steps) == 1 else {}
    signals = [step for step in chart.signal_steps if first <= step <= last][-_MOST_MARKS:]
    crossings = np.minimum(np.searchsorted(steps, signals), len(steps) - 1)
    # The limit gets few points, or it would fill in its own dots: those where the statistic comes closest to it.
    for values, kept, style in (
        (statistic, np.union1d(*(peaks(steps, sign * statistic, _STATISTIC_BUCKETS) for sign in (1, -1))), _STATISTIC),
        (limit, peaks(steps, statistic - limit, _LIMIT_BUCKETS), _LIMIT),
    ):
        drawn = np.union1d(kept, crossings)
        panel.plot(steps[drawn], values[drawn], **style, **single)
    for step in [step for step in restarts if first <= step <= last][-_MOST_MARKS:]:
        panel.axvline(step, **_RESTART)
    if change_step is not None and first <= change_step <= last:
        panel.axvline(change_step, **_CHANGE)
    panel.plot(steps[crossings], statistic[crossings], clip_on=False, zorder=5, **_SIGNAL)

    margin = max(0.01 * (last - first), 0.5)
    panel.set_xlim(first - margin, last + margin)
    return _scale_statistic(panel, float(np.max(limit, where=np.isfinite(limit), initial=1)), float(statistic.max()))


def _name_steps(
    sheet: Sheet,
    panel: Axes,
    ticks: list[float],
    window: tuple[int, int],
    names: StepNames,
    left: float,
    top: float,
    width: float,
) -> None:
    """Under each tick, its date or batch, unless that is the same as the last tick's."""
    start, end = panel.get_xlim()
    steps = tuple(int(np.clip(tick, *window)) for tick in ticks)
    found, previous = names(steps), None
    room = min(width * (ticks[1] - ticks[0]) / (end - start) if len(ticks) > 1 else width, 1.1)
    for tick, step in zip(ticks, steps, strict=True):
        if (name := found.get(step)) not in (None, previous):
            place = left + width * (tick - start) / (end - start)
            sheet.write(
                min(place, left + width + 0.3 - room / 2),
                top,
                str(name),
                room=room,
                size=7,
                color=GREY,
                align="center",
            )
        previous = name


def _scale_statistic(panel: Axes, limit: float, peak: float) -> list[float]:
    """A statistic far above its limit is squeezed into a shaded strip at the top, so that the crossing stays clear.

    Returns the heights to mark.
    """
    knee = _LINEAR_REACH * limit
    heights = MaxNLocator(4, steps=[1, 2, 5, 10])
    if peak <= 2.5 * knee:
        top = 1.08 * max(limit, peak)
        return _ticks(heights, *panel.set_ylim(-0.02 * top, top))
    per_log = 0.6 * knee / np.log(peak / knee)
    forward = lambda y: np.minimum(y, knee) + per_log * np.log(np.maximum(y, knee) / knee)  # noqa: E731
    inverse = lambda v: np.minimum(v, knee) * np.exp(np.maximum(v - knee, 0) / per_log)  # noqa: E731
    panel.set_yscale("function", functions=(forward, inverse))
    top = float(inverse(1.68 * knee))
    panel.set_ylim(-0.03 * knee, top)
    panel.axhspan(knee, top, color="#efefef", linewidth=0, zorder=0)
    return [*_ticks(heights, 0, knee), float(f"{peak:.2g}")]


def _ticks(locator: MaxNLocator, low: float, high: float) -> list[float]:
    return [float(tick) + 0.0 for tick in locator.tick_values(low, high) if low <= tick <= high]  # Never -0.


def _height(value: float) -> str:
    return f"{value:,g}" if value < 10_000 else EngFormatter(sep="", usetex=False, useMathText=False)(value)


def _add_legend(sheet: Sheet, *, signalled: bool, change: bool, restart: bool) -> None:
    entries = [
        ("CUSUM", _STATISTIC, True),
        ("limit", _LIMIT, True),
        ("signal", _SIGNAL, signalled),
        ("change", _CHANGE, change),
        ("restart", _RESTART, restart),
    ]
    left, top, inches = 0.13, 0.44, sheet.figure.dpi_scale_trans
    for label, style in ((label, style) for label, style, is_wanted in entries if is_wanted):
        ends = [left + 0.11] if "marker" in style else [left, left + 0.22]
        sheet.figure.add_artist(Line2D(ends, [sheet.height - top] * len(ends), transform=inches, **style))
        left += 0.42 + sheet.write(left + 0.28, top, label, room=1, size=8)


def _reliability_reach(tables: Sequence[Reliability]) -> float:
    """Rare events would huddle in a corner of the full square."""
    highest = max((max(row.predicted, row.observed) for table in tables for row in table.rows()), default=1)
    return next(reach for reach in (0.02, 0.05, 0.1, 0.2, 0.5, 1) if highest <= 0.9 * reach or reach == 1)


def _draw_reliability(panel: Axes, table: Reliability, reach: float) -> None:
    rows = table.rows()
    predicted, observed = [row.predicted for row in rows], [row.observed for row in rows]
    panel.plot([0, reach], [0, reach], **_LIMIT)
    panel.vlines(predicted, [row.interval[0] for row in rows], [row.interval[1] for row in rows], color="#a8a8a8", lw=1)
    areas = [6 + 50 * np.sqrt(row.count / table.total) for row in rows]
    panel.scatter(predicted, observed, areas, color=INK, linewidths=0, zorder=3)
    panel.set(xlim=(-0.04 * reach, 1.04 * reach), ylim=(-0.04 * reach, 1.04 * reach))
