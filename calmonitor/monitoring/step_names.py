"""When a step was, in the user's terms: its prediction's own time, or else the batch that it came in."""

from collections.abc import Sequence
from typing import NamedTuple

from calmonitor.inputs.batches import TOP
from calmonitor.monitoring.context import MonitorContext
from calmonitor.reports.wording import format_time, short_times
from calmonitor.state import predictions, sources
from calmonitor.state.rows import SourceRow


class Moment(NamedTuple):
    timestamp: float
    source: SourceRow | None
    """Set where its name says more than the time, which is then only when calmonitor read it."""

    def __str__(self) -> str:
        if self.source is None:
            return format_time(self.timestamp)
        noun, name = "batch" if self.source.kind == "batch" else "file", self.source.path
        return name if noun in name.lower() else f"{noun} {name}"

    def or_else(self, other: "Moment") -> str:
        if self.source and other.source and other.source.id != self.source.id:
            return f"{self} or {other.source.path}"
        return str(self)


def moments(monitor: MonitorContext, epoch_id: int, steps: Sequence[int]) -> dict[int, Moment]:
    """Of the steps that retention has left. A file is named only if these steps, or the first, are from several."""
    with monitor.read() as connection:
        rows = predictions.charted_at(connection, epoch_id, [1, *steps])
        origins = {each: sources.get(connection, each) for each in {row.source_id for row in rows}}

    def has_telling_name(source: SourceRow) -> bool:
        # Frames and databases have no signature.
        return source.path != TOP if source.kind == "batch" else len(origins) > 1 and source.signature is not None

    named = {each: source for each, source in origins.items() if has_telling_name(source)}
    return {
        row.step: Moment(row.timestamp, named.get(row.source_id) if row.time is None else None)
        for row in rows
        if row.step and row.step in steps
    }


def axis_names(monitor: MonitorContext, epoch_id: int, steps: Sequence[int]) -> dict[int, str]:
    found = moments(monitor, epoch_id, steps)
    times = short_times([each.timestamp for each in found.values()])
    return {
        step: each.source.path if each.source else time for (step, each), time in zip(found.items(), times, strict=True)
    }
