"""A design's false alarms and delays, worked out on the user's own predictions."""

from dataclasses import asdict, dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from calmonitor.errors import InputError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.volume import DAY, DAYS_A_MONTH, charted_per_day, rows_per_day
from calmonitor.monitoring.recalibration.fit import take_classes, watched_model
from calmonitor.monitoring.recalibration.reference_data import read_reference
from calmonitor.monitoring.recalibration.stored import bases_for, fit_to
from calmonitor.monitoring.table_rows import read_rows
from calmonitor.monitoring.top_answers import take_up_answers
from calmonitor.state import epochs, predictions, recalibrations
from calmonitor.stats.charts.planning.run_lengths import Picked, RunLengths, estimate_run_lengths
from calmonitor.stats.input_watch.mishaps import Mishap, estimate_mishaps
from calmonitor.stats.input_watch.simulation import Setup
from calmonitor.stats.log_odds import Floats, Mask
from calmonitor.stats.picking import Picker

_SAMPLE_ROWS = 20_000
_LEAST_ROWS = 200
_VOLUME_ROWS = 1_000_000


@dataclass(frozen=True)
class DesignEstimate:
    monitor: str
    based_on: str
    false_alarm_every: float
    per_day: float | None
    mishaps: list[Mishap]
    run_lengths: RunLengths
    labelled_share: float | None = None
    """Under a routine labelling budget. The counts of `run_lengths` are then of labelled predictions."""
    is_on_change_alone: bool = False
    """The `run_lengths` are then what labels for all rows would give."""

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
            "labelled_share": self.labelled_share,
            "format": 1,
            "mishaps": [asdict(each) for each in self.mishaps],
            **asdict(self.run_lengths),
        }


def estimate_design(
    monitor: MonitorContext, *, table: str | None, per_day: float | None, false_alarm_every: int | timedelta | None
) -> DesignEstimate:
    """From `table`, or else the monitor's latest predictions, or else its reference."""
    take_up_answers(monitor, table, store=False)
    if monitor.settings.classes is None:
        take_classes(monitor, watched_model(monitor)[0])
    design, labelling = monitor.settings.chart_design(), monitor.settings.labelling
    if false_alarm_every is not None:
        design = design.with_budget(false_alarm_every)
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        stored = recalibrations.of_epoch(connection, epoch) if epoch else None
        rows = predictions.latest(connection, epoch, _SAMPLE_ROWS) if epoch else []
        volume = per_day or (
            charted_per_day(connection, epoch, _VOLUME_ROWS) if epoch and not labelling.has_budget else None
        )
    volume, share = volume or rows_per_day(predictions.credible_times_of(rows, monitor.now()).tolist()), labelling.share
    if labelling.per_day:
        if not volume:
            raise InputError("`labelling` is a number a day, and the volume isn't known yet. Give it with --per-day.")
        share = min(1, labelling.per_day / volume)
    volume = volume and volume * (share or 1)
    if design.false_alarm_period:
        if not volume:
            raise InputError("`false_alarm_every` is a time, and the volume isn't known yet. Give it with --per-day.")
        design = design.with_budget(max(2, round(volume * design.false_alarm_period / DAY)))
    scores, novelty, source = predictions.scores_of(rows), predictions.novelty_of(rows), "the latest predictions"
    is_outdated = stored is None or (labelling.has_budget and stored.basis not in bases_for(monitor, stored.model))
    if monitor.settings.reference and (is_outdated or (table is None and len(rows) < _LEAST_ROWS)):
        model, _ = watched_model(monitor)
        take_classes(monitor, model)
        data = read_reference(monitor, model)
        stored = fit_to(monitor, model, data, origin="the reference")
        scores, source = data.scores, "the reference"
        novelty = data.novelty.values if data.novelty else np.full(len(scores), np.nan)
    if table is not None:
        (scores, novelty), source = _scores_in(monitor, table), table
    if not len(scores):
        raise InputError(f"{monitor.name} has no predictions yet, and no `reference`. Give a table with --predictions.")
    based_on, scores, picked = f"{len(scores):,} rows of {source}", stored.apply(scores) if stored else scores, None
    unfamiliar = stored.unfamiliar(novelty) if stored else np.zeros(len(scores), bool)
    strata, fit = stored.strata if stored and share else None, stored.fit if stored else None
    setup = Setup(design, fit, 0 if labelling.is_on_change_alone else share, labelling.on_change, strata)
    mishaps = list(estimate_mishaps(scores, novelty, unfamiliar, setup))
    if share:
        scores, picked = _picked(scores, unfamiliar, setup)
    run_lengths = estimate_run_lengths(scores, design, fit, picked=picked)
    return DesignEstimate(
        monitor.name,
        based_on,
        design.false_alarm_every,
        volume,
        mishaps,
        run_lengths,
        share,
        labelling.is_on_change_alone,
    )


def _picked(scores: Floats, unfamiliar: Mask, setup: Setup) -> tuple[Floats, Picked]:
    """A sample like the rows that would be labelled: each is taken in proportion to its chance."""
    draw = Picker.start(0).draw(scores, unfamiliar if setup.strata else None, setup.share or 0, mix=setup.routine_mix)
    chances, random = draw.chances, np.random.default_rng(0)
    rows = random.choice(len(scores), len(scores), p=chances / chances.sum())
    fair = random.random(len(rows)) * chances[rows] < chances.min()
    return scores[rows], Picked(setup.strata, unfamiliar[rows], fair)


def _scores_in(monitor: MonitorContext, table: str) -> tuple[Floats, Floats]:
    """With their novelty."""
    chunks = list(read_rows(monitor.settings, table, "table"))
    scores = np.concatenate([rows.scores for rows in chunks if rows.scores is not None])
    novelty = np.concatenate([np.full(len(rows), np.nan) if rows.novelty is None else rows.novelty for rows in chunks])
    return scores[-_SAMPLE_ROWS:], novelty[-_SAMPLE_ROWS:]
