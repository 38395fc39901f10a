"""From what the charts drew to a diagnosis of the first signal. `check` and reviews both go this way."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet, ChartTrace
from calmonitor.stats.diagnosis.comparisons import Baseline
from calmonitor.stats.diagnosis.data_faults import segment_fault, with_data_faults
from calmonitor.stats.diagnosis.diagnose import Diagnosis, beside_other_segments, diagnose
from calmonitor.stats.diagnosis.neighbours import explaining_design_effect
from calmonitor.stats.diagnosis.questions import main_question
from calmonitor.stats.log_odds import Floats, Integers

STEPS_BEFORE, STEPS_AFTER = 50_000, 20_000
# With hundreds of classes, fewer steps are taken.
_MOST_SCORES_A_SIDE = 5_000_000


class Crossing(NamedTuple):
    """Where a chart first went above its limit."""

    name: str
    chart: str
    segment: str | None
    step: int
    statistic: float
    limit: float


def first_crossings(traces: Iterable[ChartTrace], steps_before: int, latched: Container[str]) -> list[Crossing]:
    """Of the charts that haven't signalled before: earliest first, and at one step the furthest above its limit."""
    crossings = []
    for trace in traces:
        if trace.name not in latched and trace.signal.any():
            at = int(trace.signal.argmax())
            step, statistic, limit = steps_before + int(trace.rows[at]) + 1, trace.statistic[at], trace.limit[at]
            crossings.append(Crossing(trace.name, trace.chart, trace.segment, step, float(statistic), float(limit)))
    return sorted(crossings, key=lambda crossing: (crossing.step, crossing.limit - crossing.statistic, crossing.name))


def steps_to_diagnose(design: ChartDesign, signal_step: int, charted: int, restarts: Iterable[int] = ()) -> range:
    """A disturbance that was dismissed must not be taken for the start of this one, so none precede a restart."""
    most = _MOST_SCORES_A_SIDE // design.scores_a_row
    restart = max((step for step in restarts if step < signal_step), default=0)
    first = max(restart + 1, signal_step - min(STEPS_BEFORE, most))
    return range(first, min(charted, signal_step + min(STEPS_AFTER, most)) + 1)


@dataclass(frozen=True)
class Window:
    """Consecutive steps of the whole stream, with recalibrated scores."""

    scores: Floats
    outcomes: Integers
    extras: Mapping[str, Sequence[str | None]]
    segments: Sequence[str | None] | None
    signal_index: int


@dataclass(frozen=True)
class Explanation:
    """A diagnosis, with its rows as indices into the window. Its own count only the rows of the signalling segment."""

    diagnosis: Diagnosis
    change: int
    earliest: int
    latest: int
    heaviest: dict[int, float]
    """Index -> weight, heaviest first."""


def explain_signal(
    charts: ChartSet, chart: str, segment: str | None, window: Window, baseline: Baseline | None
) -> Explanation:
    """Diagnose from the rows that the signalling chart saw. `baseline` is the reference set's, if there is one."""
    seen = np.ones(len(window.outcomes), bool) if segment is None else charts.in_segment(segment, window.segments or ())
    rows = np.flatnonzero(seen)
    weights = charts.weights(chart, window.scores, window.outcomes)
    extras = {name: [column[row] for row in rows.tolist()] for name, column in window.extras.items()}
    scores = charts.null_model.unrounded(window.scores)[rows]
    diagnosis = diagnose(
        scores,
        window.outcomes[rows],
        weights=weights[rows],
        signal_index=int(np.searchsorted(rows, window.signal_index, side="right")) - 1,
        extras={name: column for name, column in extras.items() if any(column)},
        classes=charts.design.classes,
        baseline=baseline,
    )
    change, earliest, latest = rows[[diagnosis.change_index, *diagnosis.change_range]].tolist()
    diagnosis = beside_other_segments(diagnosis, weights[change:][~seen[change:]])
    question = main_question(scores, window.outcomes[rows])
    effect = explaining_design_effect(question, weights[rows], diagnosis.change_index, charts.null_model.design_effect)
    diagnosis = replace(diagnosis, design_effect=effect, firm=diagnosis.firm and effect == 1)
    if segment is not None:
        has_segment = np.array([each is not None for each in window.segments or ()])
        diagnosis = with_data_faults(diagnosis, segment_fault(seen, has_segment, window.scores, window.outcomes))
    heaviest = {row: float(weights[row]) for row in rows[list(diagnosis.heaviest)].tolist()}
    return Explanation(diagnosis, change, earliest, latest, heaviest)
