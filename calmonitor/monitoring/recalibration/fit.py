"""Calibrating: fitting a recalibration, keeping it with the model version, and finding it again."""

import json
from typing import Any

import sqlalchemy as sa

from calmonitor.config.project import Project
from calmonitor.errors import InputError
from calmonitor.monitoring.context import MonitorContext, tracking_of
from calmonitor.monitoring.recalibration.reference_data import read_reference
from calmonitor.monitoring.recalibration.stored import StoredRecalibration, basis_of
from calmonitor.reports.calibration import calibration_picture
from calmonitor.state import epochs, outbox
from calmonitor.state.sql import Record
from calmonitor.stats.recalibration.families import Recalibration
from calmonitor.tracking import registry, runs
from calmonitor.tracking.connection import Tracking
from calmonitor.tracking.registry import ModelVersion

DOCUMENT = "recalibration.json"


def calibrate(monitor: MonitorContext) -> StoredRecalibration:
    if not monitor.settings.reference:
        raise InputError(
            f"{monitor.name} has no `reference`. Set it to labelled data that the model was not trained on."
        )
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
        stored = in_registry(tracking, name, tags, basis_of(settings, model))
    elif version:
        raise InputError(f"{name} has no `model`, so it has no model versions. Leave model_version out.")
    else:
        with MonitorContext(project, name) as monitor, monitor.read() as connection:
            record = epochs.latest_recalibration(connection, monitor.id, basis_of(settings, None))
        stored = StoredRecalibration(record.document) if record else None
    if stored is None or stored.fit is None:
        raise InputError(
            f"{name} has no stored recalibration for this model and these settings. Run `calmonitor calibrate`."
        )
    return stored.fit


def fit_reference(monitor: MonitorContext, model: ModelVersion | None) -> StoredRecalibration:
    data = read_reference(monitor, model) if monitor.settings.reference else None
    if data is None and model:
        raise InputError(
            f"{monitor.name}: {model} has no stored recalibration for these settings, and there is no `reference` to "
            "fit one from. Set `reference` to labelled images that the model was not trained on. Nothing was consumed."
        )
    return StoredRecalibration.make(monitor.settings, model, data, origin="the reference", now=monitor.now())


def keep(monitor: MonitorContext, connection: sa.Connection, stored: StoredRecalibration) -> Record:
    """Make `stored` the latest for its model version. MLflow gets it through the outbox."""
    record = epochs.add_recalibration(connection, monitor.id, stored.document)
    if stored.model:
        outbox.add(connection, monitor.id, "store_recalibration", record.id, monitor.now())
    return record


def latest_recalibration(monitor: MonitorContext, model: ModelVersion | None, tags: dict[str, str]) -> Record:
    """The newer of the state's and the model version's. With neither, one is fitted from the reference."""
    basis = basis_of(monitor.settings, model)
    with monitor.read() as connection:
        record = epochs.latest_recalibration(connection, monitor.id, basis)
    pointer = _pointer(monitor.name, tags, basis)
    if pointer and (record is None or pointer["created_at"] > record.created_at):
        stored = _download(monitor.tracking, pointer)
        with monitor.commit() as connection:
            return epochs.add_recalibration(connection, monitor.id, stored.document)
    if record is None:
        stored = fit_reference(monitor, model)
        for warning in stored.warnings:
            monitor.listener.warn(f"{monitor.name}: {warning}")
        with monitor.commit() as connection:
            return keep(monitor, connection, stored)
    return record


def in_registry(tracking: Tracking, monitor_name: str, tags: dict[str, str], basis: str) -> StoredRecalibration | None:
    pointer = _pointer(monitor_name, tags, basis)
    return _download(tracking, pointer) if pointer else None


def store_in_registry(monitor: MonitorContext, entry: Record) -> None:
    """A run holds the document, since it can outgrow a tag. The model version's tags point to the run."""
    with monitor.read() as connection:
        stored = StoredRecalibration(epochs.recalibration(connection, int(entry.subject)).document)
    model, document = stored.model, stored.document
    assert model and stored.fit
    run = runs.find_or_create(
        monitor.tracking, monitor.name, uid=f"calibration-{stored.digest}", name=f"calibration of v{model.version}"
    )
    log_recalibration(run, stored)
    figures = stored.fit.summary() | {
        f"{stage}/{name}": document["assessment"][stage][name]
        for stage in ("before", "after")
        for name in ("statistic", "p_value", "log_loss", "brier")
    }
    run.log_measures(
        runs.Measure(key, 0, value, document["created_at"]) for key, value in figures.items() if value is not None
    )
    description = "\n\n".join([f"Recalibration of {model}: {stored.describe()}.", *stored.warnings])
    run.describe(tags={runs.DESCRIPTION_TAG: description}, parameters={"model": model.uri, "rows": stored.fit.rows})
    run.link_to_model(model.name, model.version)
    run.finish()
    pointer = {"run_id": run.id, **{key: document[key] for key in ("basis", "created_at")}}
    tags = {
        _pointer_tag(monitor.name): json.dumps(pointer),
        f"calmonitor.{monitor.name}.recalibration": stored.describe(),
    }
    registry.set_tags(monitor.tracking, model.name, model.version, tags)


def log_recalibration(run: runs.Run, stored: StoredRecalibration) -> None:
    run.log_file(DOCUMENT, json.dumps(stored.document, indent=1))
    run.log_file("reliability.png", calibration_picture(stored.document["assessment"], multiclass=stored.multiclass))


def _pointer_tag(monitor_name: str) -> str:
    return f"calmonitor.{monitor_name}.stored_at"


def _pointer(monitor_name: str, tags: dict[str, str], basis: str) -> dict[str, Any] | None:
    tag = _pointer_tag(monitor_name)
    try:
        pointer = json.loads(tags[tag]) if tag in tags else None
        return pointer if pointer and pointer["basis"] == basis else None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"The model version's tag {tag} has been edited. Run `calmonitor calibrate` again.") from None


def _download(tracking: Tracking, pointer: dict[str, Any]) -> StoredRecalibration:
    document = json.loads(runs.read_file(tracking, pointer["run_id"], DOCUMENT))
    return StoredRecalibration(document | {"created_at": pointer["created_at"]})
