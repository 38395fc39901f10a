"""Calibrating: fitting a recalibration, storing it, and finding the one that applies."""

import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.inputs.tables.columns.names import signed
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.recalibration.pointer import Pointer, find_pointer
from calmonitor.monitoring.recalibration.reference_data import read_reference
from calmonitor.monitoring.recalibration.stored import (
    bases_for,
    bases_of,
    fit_to,
    named_score_columns,
    unless_as_before,
)
from calmonitor.monitoring.scoring_jobs import ScoringJob
from calmonitor.monitoring.served_model import offer
from calmonitor.monitoring.sites import owner_of, site_of, tag_prefix
from calmonitor.monitoring.top_answers import take_up_answers
from calmonitor.reports.calibration import verdict_sentences
from calmonitor.reports.drops import suggestion
from calmonitor.state import monitors, outbox, recalibrations
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.rows import RecalibrationRow
from calmonitor.tracking import registry
from calmonitor.tracking.registry import ModelVersion


def calibrate(monitor: MonitorContext) -> StoredRecalibration:
    if not monitor.settings.reference:
        raise InputError("There is no `reference`. Set it to labelled data that the model was not trained on.")
    take_up_answers(monitor)
    stored = fit_reference(monitor, watched_model(monitor)[0])
    with monitor.commit() as connection:
        offer(monitor, connection, keep(monitor, connection, stored))
    return stored


def watched_model(monitor: MonitorContext) -> tuple[ModelVersion | None, dict[str, str]]:
    """The version that `model` means now, and its tags."""
    return (
        registry.resolve(monitor.tracking, monitor.settings.model_reference) if monitor.settings.model else (None, {})
    )


def take_classes(monitor: MonitorContext, model: ModelVersion | None) -> None:
    """Where `classes` is left out, make this version's the monitor's. A stored fit spares loading it."""
    if model is None or not monitor.settings.has_models_classes:
        return
    with monitor.read() as connection:
        record = recalibrations.latest(connection, monitor.id, bases_of(monitor.settings, model))
    classes = (record and record.document.classes) or ScoringJob(monitor, model, ()).own_classes()
    try:
        monitor.settings = monitor.settings.with_models_classes(classes)
    except ValueError as error:
        raise InputError(f"With the classes that {model} carries, {str(error).rstrip('.')}.") from None


def fit_reference(monitor: MonitorContext, model: ModelVersion | None) -> StoredRecalibration:
    take_classes(monitor, model)
    data = read_reference(monitor, model) if monitor.settings.reference else None
    if data is None and model:
        raise InputError(
            f"{model} has no stored recalibration for these settings, and there is no `reference` to "
            "fit one from. Set `reference` to labelled images that the model was not trained on. Nothing was consumed."
        )
    _note_score_columns(monitor, sorted(map(signed, data.score_columns)) if data else [])
    can_be_tuned = model is None or ScoringJob(monitor, model, ()).scorer().can_be_tuned
    stored = fit_to(monitor, model, data, origin="the reference", with_verdict=True, can_be_tuned=can_be_tuned)
    if data and data.novelty and data.novelty.neighbours:
        with monitor.commit() as connection:
            recalibrations.add_neighbours(connection, monitor.id, data.novelty.neighbours)
    return unless_as_before(monitor, stored, data) if data else stored


def _note_score_columns(monitor: MonitorContext, names: list[str]) -> None:
    if names:
        with monitor.commit() as connection:
            monitors.set_first_score_columns(connection, monitor.id, names)


def announce(monitor: MonitorContext, stored: StoredRecalibration) -> None:
    """Tell of a fit to the reference: the verdict, the figures, then the warnings."""
    if stored.assessment and stored.assessment.verdict:
        tell = monitor.listener.warn if stored.assessment.verdict.fault else monitor.listener.say
        tell(f"{monitor.name}: {' '.join(verdict_sentences(stored.assessment))} Recalibration: {stored.describe()}.")
    for warning in stored.warnings:
        monitor.listener.warn(f"{monitor.name}: {warning}")
    if advice := suggestion(stored.fit, monitor.settings.chart_design(), monitor.settings.threshold):
        monitor.listener.say(f"{monitor.name}: {advice}")


def keep(monitor: MonitorContext, connection: sa.Connection, stored: StoredRecalibration) -> RecalibrationRow:
    """Make `stored` the latest for its model version. MLflow gets it through the outbox."""
    record = recalibrations.add(connection, monitor.id, stored)
    if stored.model:
        outbox.add(connection, monitor.id, "store_recalibration", record.id, monitor.now())
    return record


def latest_recalibration(monitor: MonitorContext, model: ModelVersion | None, tags: dict[str, str]) -> RecalibrationRow:
    """The newer of the state's and of this site's on the model version. With neither, one is fitted."""
    take_classes(monitor, model)
    _note_score_columns(monitor, named_score_columns(monitor.settings))
    bases = bases_for(monitor, model)
    with monitor.read() as connection:
        record = recalibrations.latest(connection, monitor.id, bases)
    if model and (pointer := _newer_pointer(monitor, model, tags, bases, record)):
        stored = pointer.download(monitor.tracking)
        neighbours = pointer.download_neighbours(monitor.tracking) if stored.familiarity else None
        with monitor.commit() as connection:
            if neighbours:
                recalibrations.add_neighbours(connection, monitor.id, neighbours)
            return recalibrations.add(connection, monitor.id, stored)
    return record or refit_reference(monitor, model)


def refit_reference(monitor: MonitorContext, model: ModelVersion | None) -> RecalibrationRow:
    """Fit the reference, tell the user of the result, and keep it."""
    stored = fit_reference(monitor, model)
    announce(monitor, stored)
    with monitor.commit() as connection:
        return keep(monitor, connection, stored)


def _newer_pointer(
    monitor: MonitorContext,
    model: ModelVersion,
    tags: dict[str, str],
    bases: list[str],
    record: RecalibrationRow | None,
) -> Pointer | None:
    """Another site's fit is taken only by a monitor that has none, and no reference to make one from."""
    site, known_at = site_of(monitor), record.document.created_at if record else 0
    own, plain = (find_pointer(tag_prefix(monitor.name, each), tags, bases) for each in (site, None))
    if own and own.created_at > known_at:
        return own
    if plain is None or plain.created_at <= known_at:
        return None
    owner = owner_of(monitor, model.name)
    return plain if owner == site or (record is None and (owner is None or not monitor.settings.reference)) else None
