"""Keeping a recalibration in MLflow: with its model version, and in the runs of the epochs that use it."""

import json

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.recalibration.pointer import (
    ADJUSTMENT,
    NEIGHBOURS_FILE,
    POINTER,
    RECALIBRATION_FILE,
    Pointer,
)
from calmonitor.monitoring.sites import prefix_to_write, site_of, tag_prefix
from calmonitor.reports.calibration import calibration_picture, verdict_sentences
from calmonitor.state import recalibrations
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.rows import OutboxEntry
from calmonitor.tracking import registry, runs

_KEYS = (POINTER, ADJUSTMENT, "recalibration", "state", "verdict", "run_id")


def store_in_registry(monitor: MonitorContext, entry: OutboxEntry) -> None:
    with monitor.read() as connection:
        stored = recalibrations.get(connection, int(entry.subject))
        neighbours = recalibrations.neighbours_of(connection, monitor.id, stored)
    model = stored.model
    assert model and stored.fit and stored.assessment
    run = runs.find_or_create(
        monitor.tracking, monitor.name, uid=f"calibration-{stored.digest}", name=f"calibration of v{model.version}"
    )
    if neighbours:
        run.log_file(NEIGHBOURS_FILE, neighbours.to_bytes())
    log_recalibration(run, stored)
    figures = stored.fit.summary()
    for name, stage in stored.assessment.stages.items():
        figures |= {f"{name}/statistic": stage.statistic, f"{name}/p_value": stage.p_value}
        figures |= {f"{name}/log_loss": stage.log_loss, f"{name}/brier": stage.brier}
    run.log_measures(runs.Measure(key, 0, value, stored.created_at) for key, value in figures.items())
    verdict = verdict_sentences(stored.assessment)
    description = "\n\n".join([*verdict, f"Recalibration of {model}: {stored.describe()}.", *stored.warnings])
    run.describe(tags={runs.DESCRIPTION_TAG: description}, parameters={"model": model.uri, "rows": stored.fit.rows})
    run.link_to_model(model.name, model.version)
    run.finish()
    pointer = json.dumps(Pointer(run.id, stored.basis, stored.created_at).to_dict())
    mark_version(monitor, model.name, model.version, {POINTER: pointer, "recalibration": stored.describe()})


def mark_version(monitor: MonitorContext, name: str, version: str, marks: dict[str, str]) -> None:
    prefix, beside = prefix_to_write(monitor, name), tag_prefix(monitor.name, site_of(monitor))
    tags = {f"{prefix}.{key}": value for key, value in marks.items()}
    # A site that has been made the owner takes its tags along.
    moves = {f"{beside}.{key}": f"{prefix}.{key}" for key in _KEYS} if prefix != beside else {}
    registry.set_tags(monitor.tracking, name, version, tags, moves)


def log_recalibration(run: runs.Run, stored: StoredRecalibration) -> None:
    if stored.assessment:
        run.log_file(RECALIBRATION_FILE, json.dumps(stored.to_dict(), indent=1))
        run.log_file("reliability.png", calibration_picture(stored.assessment, multiclass=stored.multiclass))
