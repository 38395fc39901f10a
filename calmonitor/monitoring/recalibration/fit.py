"""Calibrating: fitting a recalibration, storing it, and finding the one that applies."""

import sqlalchemy as sa

from calmonitor.config.project import Project
from calmonitor.errors import InputError
from calmonitor.monitoring.context import MonitorContext, tracking_of
from calmonitor.monitoring.recalibration.pointer import find_pointer, in_registry
from calmonitor.monitoring.recalibration.reference_data import read_reference
from calmonitor.monitoring.recalibration.stored import bases_of, fit_to
from calmonitor.reports.calibration import verdict_sentences
from calmonitor.state import outbox, recalibrations
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.rows import RecalibrationRow
from calmonitor.stats.recalibration.families import Recalibration
from calmonitor.tracking import registry
from calmonitor.tracking.registry import ModelVersion


def calibrate(monitor: MonitorContext) -> StoredRecalibration:
    if not monitor.settings.reference:
        raise InputError("There is no `reference`. Set it to labelled data that the model was not trained on.")
    stored = fit_reference(monitor, watched_model(monitor)[0])
    with monitor.commit() as connection:
        keep(monitor, connection, stored)
    return stored


def watched_model(monitor: MonitorContext) -> tuple[ModelVersion | None, dict[str, str]]:
    """The version that `model` means now, and its tags."""
    return (
        registry.resolve(monitor.tracking, monitor.settings.model_reference) if monitor.settings.model else (None, {})
    )


def served_recalibration(project: Project, name: str, version: str | None) -> Recalibration:
    settings = project.settings.monitors[name]
    if settings.model:
        tracking, reference = tracking_of(project), settings.model_reference
        model, tags = registry.resolve(
            tracking, reference._replace(alias=None, version=version) if version else reference
        )
        stored = in_registry(tracking, name, tags, bases_of(settings, model))
    elif version:
        raise InputError(f"{name} has no `model`, so it has no model versions. Leave model_version out.")
    else:
        with MonitorContext(project, name) as monitor, monitor.read() as connection:
            record = recalibrations.latest(connection, monitor.id, bases_of(settings, None))
        stored = record.document if record else None
    if stored is None or stored.fit is None:
        raise InputError(
            f"{name} has no stored recalibration for this model and these settings. Run `calmonitor calibrate`."
        )
    return stored.fit


def fit_reference(monitor: MonitorContext, model: ModelVersion | None) -> StoredRecalibration:
    data = read_reference(monitor, model) if monitor.settings.reference else None
    if data is None and model:
        raise InputError(
            f"{model} has no stored recalibration for these settings, and there is no `reference` to "
            "fit one from. Set `reference` to labelled images that the model was not trained on. Nothing was consumed."
        )
    return fit_to(monitor.settings, model, data, origin="the reference", now=monitor.now(), with_verdict=True)


def announce(monitor: MonitorContext, stored: StoredRecalibration) -> None:
    """Tell of a fit to the reference: the verdict, the figures, then the warnings."""
    if stored.assessment and stored.assessment.verdict:
        tell = monitor.listener.warn if stored.assessment.verdict.fault else monitor.listener.say
        tell(f"{monitor.name}: {' '.join(verdict_sentences(stored.assessment))} Recalibration: {stored.describe()}.")
    for warning in stored.warnings:
        monitor.listener.warn(f"{monitor.name}: {warning}")


def keep(monitor: MonitorContext, connection: sa.Connection, stored: StoredRecalibration) -> RecalibrationRow:
    """Make `stored` the latest for its model version. MLflow gets it through the outbox."""
    record = recalibrations.add(connection, monitor.id, stored)
    if stored.model:
        outbox.add(connection, monitor.id, "store_recalibration", record.id, monitor.now())
    return record


def latest_recalibration(monitor: MonitorContext, model: ModelVersion | None, tags: dict[str, str]) -> RecalibrationRow:
    """The newer of the state's and the model version's. With neither, one is fitted from the reference."""
    bases = bases_of(monitor.settings, model)
    with monitor.read() as connection:
        record = recalibrations.latest(connection, monitor.id, bases)
    pointer = find_pointer(monitor.name, tags, bases)
    if pointer and (record is None or pointer.created_at > record.document.created_at):
        stored = pointer.download(monitor.tracking)
        with monitor.commit() as connection:
            return recalibrations.add(connection, monitor.id, stored)
    if record is None:
        stored = fit_reference(monitor, model)
        announce(monitor, stored)
        with monitor.commit() as connection:
            return keep(monitor, connection, stored)
    return record
