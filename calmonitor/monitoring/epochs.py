"""Starting a new epoch when the model version, the recalibration or the chart design has changed."""

from collections.abc import Callable

import sqlalchemy as sa

from calmonitor.config.monitor import MonitorSettings
from calmonitor.errors import UnavailableError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.recalibration.fit import latest_recalibration, watched_model
from calmonitor.monitoring.served_model import offer
from calmonitor.state import adjustments, epochs, outbox, predictions, recalibrations, reviews
from calmonitor.state.documents import Adaptation, EpochDesign, Progress, WatchedInputs
from calmonitor.state.rows import EpochRow, RecalibrationRow
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.forecaster.cost import CostWatch
from calmonitor.stats.outside import ORDINARY_SHARE, OutsideChart
from calmonitor.tracking import registry
from calmonitor.tracking.registry import ModelVersion

# Told the cause, within the commit that is about to start an epoch.
OnChange = Callable[[MonitorContext, sa.Connection, str], None]

_TO_KEEP_A_REFIT = "To keep it, undo the change. Or put recent rows in `reference`, and run `calmonitor calibrate`."


def current_epoch(monitor: MonitorContext, on_change: OnChange, *, ask_registry: bool = True) -> EpochRow:
    """The epoch that new predictions belong to, started now if need be.

    Without `ask_registry`, a version named by its number is taken to be the one in use, and MLflow is not asked.
    """
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        in_use = recalibrations.of_epoch(connection, epoch) if epoch else None
    model, tags = _model_now(monitor, in_use.model if in_use else None, ask_registry)
    recalibration = latest_recalibration(monitor, model, tags)
    if epoch is None or in_use is None:
        cause = "the monitor is new"
    elif in_use.model != model:
        cause = f"the model is now {model}" if model else "the monitor now has no model"
    elif in_use.digest != recalibration.document.digest:
        cause = "a new recalibration"
        if in_use.is_a_reviews and in_use.basis != recalibration.document.basis:
            cause = "new settings need a fit of their own, in place of a review's"
            monitor.listener.warn(f"{monitor.name}: {cause}. {_TO_KEEP_A_REFIT}")
    elif epoch.design != design_of(monitor.settings):
        cause = "a new chart design"
    else:
        if monitor.settings.publish_as:
            with monitor.commit() as connection:
                offer(monitor, connection, recalibration)
        return epoch
    with monitor.commit() as connection:
        on_change(monitor, connection, cause)
        return begin_epoch(monitor, connection, recalibration, cause)


def begin_epoch(
    monitor: MonitorContext, connection: sa.Connection, recalibration: RecalibrationRow, cause: str
) -> EpochRow:
    assert reviews.open_review(connection, monitor.id) is None, "a review is closed before its epoch ends"
    now, stored, design = monitor.now(), recalibration.document, design_of(monitor.settings)
    if previous := epochs.current(connection, monitor.id):
        outbox.add(connection, monitor.id, "publish_epoch", previous.id, now)
    cost = CostWatch.start(design.charts.scores_a_row, stored.fit, design.charts.false_alarm_every)
    first_id = predictions.next_id(connection)
    progress = Progress(allows_for_rounding=True, cost=cost, inputs=WatchedInputs(first_id, first_id))
    is_same_model = previous and recalibrations.of_epoch(connection, previous).basis == stored.basis
    accepted = previous.progress.outside if previous and is_same_model else None
    progress.outside = OutsideChart.start(
        design.charts.false_alarm_every, accepted.ordinary if accepted else ORDINARY_SHARE
    )
    fits = stored.strata if design.picks else None
    known = stored.accuracy_by_segment(design.segment_by, design.charts.threshold)
    charts = ChartSet(
        design.charts, stored.fit, fits=fits, segment_accuracy=known, checks_changes=design.checks_changes
    )
    epoch = epochs.begin(
        connection,
        monitor.id,
        recalibration=recalibration,
        design=design,
        charts=charts.to_bytes(),
        progress=progress,
        cause=cause,
        now=now,
    )
    if previous and recalibrations.of_epoch(connection, previous).digest == stored.digest:
        _carry_on(connection, previous, epoch)
    outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)
    offer(monitor, connection, recalibration)
    # A fit with a verdict is told of by what made it, verdict first.
    fit = "" if stored.assessment and stored.assessment.verdict else f" Recalibration: {stored.describe()}."
    monitor.listener.say(f"{monitor.name}: epoch {epoch.number} begins ({cause}).{fit}")
    return epoch


def _carry_on(connection: sa.Connection, previous: EpochRow, epoch: EpochRow) -> None:
    """An epoch that keeps the fit keeps what goes with it, so that new charts change nothing that is served."""
    old, new = previous.progress, epoch.progress
    new.first_accuracy, new.offer = old.first_accuracy, old.offer
    was, now = previous.design, epoch.design
    if (was.charts.threshold, was.segment_by) == (now.charts.threshold, now.segment_by):
        new.first_rates = old.first_rates
    if old.adaptation and (served := adjustments.in_force(connection, previous.id)):
        new.adaptation = Adaptation(old.adaptation.follower, learned_through=0)
        new.charted_adjustment = adjustments.add(connection, epoch.id, served.adjustment, epoch.opened_at).id
    epochs.set_progress(connection, epoch.id, new)


def design_of(settings: MonitorSettings) -> EpochDesign:
    return EpochDesign(
        settings.chart_design(),
        settings.time_point,
        settings.segment_by,
        settings.group_by,
        settings.labelling.has_budget,
        bool(settings.labelling.on_change),
    )


def _model_now(
    monitor: MonitorContext, last_used: ModelVersion | None, ask_registry: bool
) -> tuple[ModelVersion | None, dict[str, str]]:
    if not ask_registry and last_used and last_used.uri == monitor.settings.model:
        return last_used, {}
    try:
        model, tags = watched_model(monitor)
        if model:
            # Fetched now, so that it is at hand if MLflow is down when images come.
            registry.local_copy(monitor.tracking, model, monitor.model_cache)
    except UnavailableError as error:
        reference = monitor.settings.model_reference
        if last_used is None or last_used.name != reference.name or reference.version not in (None, last_used.version):
            raise
        monitor.listener.warn(f"{monitor.name}: going on with {last_used}. {error}")
        return last_used, {}
    return model, tags
