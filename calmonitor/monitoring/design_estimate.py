"""A design's false alarms and delays, worked out on the user's own predictions."""

from dataclasses import asdict, dataclass
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calmonitor.errors import InputError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.volume import DAY, DAYS_A_MONTH, charted_per_day
from calmonitor.monitoring.recalibration.fit import watched_model
from calmonitor.monitoring.recalibration.reference_data import read_reference
from calmonitor.monitoring.recalibration.stored import fit_to
from calmonitor.monitoring.table_rows import read_rows
from calmonitor.state import epochs, predictions, recalibrations
from calmonitor.stats.charts.planning.run_lengths import RunLengths, estimate_run_lengths

_SAMPLE_ROWS = 20_000
_LEAST_ROWS = 200
_VOLUME_ROWS = 1_000_000


@dataclass(frozen=True)
class DesignEstimate:
    monitor: str
    based_on: str
    false_alarm_every: float
    per_day: float | None
    run_lengths: RunLengths

    @property
    def false_alarms_a_month(self) -> float | None:
        return self.per_day and self.run_lengths.false_alarm_rate * self.per_day * DAYS_A_MONTH

    def to_dict(self) -> dict[str, Any]:
        """As `calmonitor design --json` gives it."""
        return {
            "monitor": self.monitor,
            "based_on": self.based_on,
            "false_alarm_every": self.false_alarm_every,
            "per_day": self.per_day,
            "false_alarms_a_month": self.false_alarms_a_month,
            "format": 1,
            **asdict(self.run_lengths),
        }


def estimate_design(
    monitor: MonitorContext, *, table: str | None, per_day: float | None, false_alarm_every: int | timedelta | None
) -> DesignEstimate:
    """From `table`, or else the monitor's latest predictions, or else its reference."""
    design = monitor.settings.chart_design()
    if false_alarm_every is not None:
        design = design.with_budget(false_alarm_every)
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        stored = recalibrations.of_epoch(connection, epoch) if epoch else None
        rows = predictions.latest(connection, epoch.id, _SAMPLE_ROWS) if epoch else []
        volume = per_day or (charted_per_day(connection, epoch, _VOLUME_ROWS) if epoch else None)
    volume = volume or _volume([row.timestamp for row in rows])
    if design.false_alarm_period:
        if not volume:
            raise InputError("`false_alarm_every` is a time, and the volume isn't known yet. Give it with --per-day.")
        design = design.with_budget(max(2, round(volume * design.false_alarm_period / DAY)))
    scores, source = predictions.scores_of(rows), "the latest predictions"
    if monitor.settings.reference and (stored is None or (table is None and len(rows) < _LEAST_ROWS)):
        model, _ = watched_model(monitor)
        data = read_reference(monitor, model)
        stored = fit_to(monitor, model, data, origin="the reference")
        scores, source = data.scores, "the reference"
    if table is not None:
        scores, source = _scores_in(monitor, table), table
    if not len(scores):
        raise InputError(f"{monitor.name} has no predictions yet, and no `reference`. Give a table with --predictions.")
    run_lengths = estimate_run_lengths(
        stored.apply(scores) if stored else scores, design, stored.fit if stored else None
    )
    return DesignEstimate(
        monitor.name, f"{len(scores):,} rows of {source}", design.false_alarm_every, volume, run_lengths
    )


def _scores_in(monitor: MonitorContext, table: str) -> NDArray[np.float64]:
    chunks = [rows.scores for rows in read_rows(monitor.settings, table, "table") if rows.scores is not None]
    return np.concatenate(chunks)[-_SAMPLE_ROWS:]


def _volume(timestamps: list[float]) -> float | None:
    """Predictions a day, if they span long enough to tell. The earliest ones were made before the span."""
    if not timestamps or max(timestamps) - min(timestamps) < DAY:
        return None
    return (len(timestamps) - timestamps.count(min(timestamps))) * DAY / (max(timestamps) - min(timestamps))
