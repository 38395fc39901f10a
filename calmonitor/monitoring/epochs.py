"""Starting a new epoch when the model version, the recalibration or the chart design has changed."""

from typing import Any

import sqlalchemy as sa

from calmonitor.config.monitor import MonitorSettings
from calmonitor.errors import UnavailableError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.progress import Progress
from calmonitor.monitoring.recalibration.fit import latest_recalibration, watched_model
from calmonitor.monitoring.recalibration.stored import StoredRecalibration
from calmonitor.state import epochs, outbox, reviews
from calmonitor.state.sql import Record
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.tracking import registry
from calmonitor.tracking.registry import ModelVersion


def current_epoch(monitor: MonitorContext) -> Record:
    """The epoch that new predictions belong to, started now if need be."""
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        in_use = StoredRecalibration.of_epoch(connection, epoch) if epoch else None
    model, tags = _model_now(monitor, in_use.model if in_use else None)
    recalibration = latest_recalibration(monitor, model, tags)
    if epoch is None or in_use is None:
        cause = "the monitor is new"
    elif in_use.model != model:
        cause = f"the model is now {model}" if model else "the monitor now has no model"
    elif in_use.digest != recalibration.digest:
        cause = "a new recalibration"
    elif epoch.design != design_of(monitor.settings):
        cause = "a new chart design"
    else:
        return epoch
    with monitor.commit() as connection:
        return begin_epoch(monitor, connection, recalibration, cause)


def begin_epoch(monitor: MonitorContext, connection: sa.Connection, recalibration: Record, cause: str) -> Record:
    """An open review belongs to the epoch that ends, and closes with it."""
    now = monitor.now()
    stored = StoredRecalibration(recalibration.document)
    if review := reviews.open_review(connection, monitor.id):
        reviews.add_decision(connection, review.id, "superseded", "calmonitor", f"A new epoch began: {cause}.", now)
        close_review(monitor, connection, review)
    if previous := epochs.current(connection, monitor.id):
        outbox.add(connection, monitor.id, "publish_epoch", previous.id, now)
    design = design_of(monitor.settings)
    epoch = epochs.begin(
        connection,
        monitor.id,
        now=now,
        model_name=stored.model and stored.model.name,
        model_version=stored.model and stored.model.version,
        recalibration_id=recalibration.id,
        design=design,
        cause=cause,
        chart_state=ChartSet(ChartDesign.from_dict(design["charts"]), stored.fit).to_bytes(),
        progress=Progress().to_dict(),
    )
    outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)
    monitor.listener.say(f"{monitor.name}: epoch {epoch.number} begins ({cause}). Recalibration: {stored.describe()}.")
    return epoch


def close_review(monitor: MonitorContext, connection: sa.Connection, review: Record) -> None:
    now = monitor.now()
    reviews.update(connection, review.id, closed_at=now)
    outbox.add(connection, monitor.id, "publish_review", review.id, now)
    outbox.add(connection, monitor.id, "publish_epoch", review.epoch_id, now)


def design_of(settings: MonitorSettings) -> dict[str, Any]:
    return {
        "charts": settings.chart_design().to_dict(),
        "time_point": settings.time_point,
        "segment_by": settings.segment_by,
    }


def _model_now(monitor: MonitorContext, last_used: ModelVersion | None) -> tuple[ModelVersion | None, dict[str, str]]:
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
