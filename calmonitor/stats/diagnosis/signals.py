"""Finding signals in what the charts drew, and the steps to diagnose one from."""

from collections.abc import Container, Iterable
from typing import TYPE_CHECKING, NamedTuple

from calmonitor.stats.charts.design import ChartDesign

if TYPE_CHECKING:
    # The state names a `Crossing`, and `status` should not have to import the charts for that.
    from calmonitor.stats.charts.ensemble import ChartTrace

# These bound a diagnosis's time and memory. With hundreds of classes, the bound on scores allows fewer steps.
STEPS_BEFORE, STEPS_AFTER = 50_000, 20_000
_MOST_SCORES_A_SIDE = 5_000_000


class Crossing(NamedTuple):
    """Where a chart first went above its limit."""

    name: str
    chart: str
    segment: str | None
    step: int
    statistic: float
    limit: float


def first_crossings(traces: Iterable["ChartTrace"], steps_before: int, latched: Container[str]) -> list[Crossing]:
    """Each chart trace's first signal, earliest first and, at one step, the furthest above its limit first.

    `steps_before` counts the steps charted before these traces. `latched` names charts to skip, as they have signalled.
    """
    crossings = []
    for trace in traces:
        if trace.name not in latched and trace.signal.any():
            at = int(trace.signal.argmax())
            step, statistic, limit = steps_before + int(trace.rows[at]) + 1, trace.statistic[at], trace.limit[at]
            crossings.append(Crossing(trace.name, trace.chart, trace.segment, step, float(statistic), float(limit)))
    return sorted(crossings, key=lambda crossing: (crossing.step, crossing.limit - crossing.statistic, crossing.name))


def steps_to_diagnose(design: ChartDesign, signal_step: int, charted: int, restarts: Iterable[int] = ()) -> range:
    """The step numbers, from 1, around `signal_step` to diagnose it from, up to the last step `charted`.

    They start after the last of the `restarts` (steps at which the chart was reset) that precedes the signal.
    """
    restart = max((step for step in restarts if step < signal_step), default=0)
    first = max(restart + 1, signal_step - min(STEPS_BEFORE, _MOST_SCORES_A_SIDE // design.scores_a_row))
    return range(first, min(charted, last_step_to_diagnose(design, signal_step)) + 1)


def last_step_to_diagnose(design: ChartDesign, signal_step: int) -> int:
    return signal_step + min(STEPS_AFTER, _MOST_SCORES_A_SIDE // design.scores_a_row)
