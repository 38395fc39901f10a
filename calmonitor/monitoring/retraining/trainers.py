"""Handing labelled rows to a trainer: the built-in fine-tuner, the user's function, or their Prefect deployment."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import pandas as pd

from calmonitor.errors import InputError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.reviews.training_rows import Split
from calmonitor.monitoring.scoring_jobs import ScoringJob
from calmonitor.scoring.user_code import import_named
from calmonitor.state import predictions
from calmonitor.state.rows import RetrainingRow
from calmonitor.tracking import registry
from calmonitor.tracking.registry import ModelVersion
from calmonitor.tracking.runs import Run

# Runs the named deployment to its end, given its parameters and an idempotency key.
DeploymentRunner = Callable[[str, Mapping[str, object], str], None]


def write_manifest(monitor: MonitorContext, retraining: RetrainingRow, split: Split) -> tuple[str, pd.DataFrame]:
    """The rows to train on, and no others. Returns where they were written."""
    rows = [*split.before_change, *split.train, *split.outside]
    manifest = pd.DataFrame(
        {
            "id": [row.key for row in rows],
            "label": [row.label for row in rows],
            "outcome": [max(row.latest_outcome, -1) for row in rows],
            "since_change": [False] * len(split.before_change) + [True] * (len(rows) - len(split.before_change)),
        }
    )
    if monitor.settings.model:
        inbox = monitor.folder("inbox")
        manifest.insert(1, "path", [inbox.url(row.key) for row in rows])
    if (weights := predictions.weights_of(rows)) is not None:
        manifest["weight"] = weights
    extras = pd.DataFrame([row.extras or {} for row in rows])
    manifest = manifest.join(extras.rename(columns={name: f"{name}_extra" for name in manifest}))
    location = manifest_location(monitor, retraining)
    with fsspec.open(location, "wb") as file:
        manifest.to_parquet(file, index=False)
    return location, manifest


def manifest_location(monitor: MonitorContext, retraining: RetrainingRow) -> str:
    folder = monitor.settings.retrain.manifests
    root = monitor.project.locate(folder) if folder else monitor.project.work_folder / "manifests"
    return f"{root}/{monitor.name}-{retraining.uid[:12]}.parquet"


def train(
    monitor: MonitorContext,
    champion: ModelVersion | None,
    manifest: tuple[str, pd.DataFrame],
    run: Run,
    run_deployment: DeploymentRunner,
) -> ModelVersion | None:
    """The new version. A monitor with no model gets none back: its trainer's result is its owner's to deploy."""
    settings, (location, rows) = monitor.settings.retrain, manifest
    arguments = {"manifest": location, "champion": champion and champion.uri}
    if settings.deployment:
        before = champion and registry.newest_version(monitor.tracking, champion.name)
        run_deployment(settings.deployment, arguments, f"calmonitor-train-{Path(location).stem}")
        return champion and _registered_since(monitor, champion.name, before)
    trainer = settings.trainer and import_named(settings.trainer, monitor.project.folder)
    if champion is None:
        assert trainer
        trainer(**arguments)
        return None
    with monitor.tracking.as_default():
        trained = trainer(**arguments) if trainer else _fine_tune(monitor, champion, rows)
        return _register(monitor, champion, trained, run)


def _fine_tune(monitor: MonitorContext, champion: ModelVersion, rows: pd.DataFrame) -> Any:
    from calmonitor.scoring.pytorch.classifier import Classifier
    from calmonitor.scoring.pytorch.finetune import finetune

    settings = monitor.settings
    classes = np.array(settings.classes)
    is_event = np.isin(classes, settings.event or ())
    # A label such as 1 names no class where the event has several, so it allows each of them.
    targets = np.array(
        [
            classes == label if isinstance(label, str) else is_event == outcome
            for label, outcome in zip(rows["label"], rows["outcome"], strict=True)
        ]
    )
    with monitor.progress("Fine-tuning", 100) as advance:
        shown = 0

        def on_progress(done: int, total: int) -> None:
            nonlocal shown
            advance(100 * done // total - shown)
            shown = 100 * done // total

        job = ScoringJob(monitor, champion, ())
        folder, scoring = job.model_folder(), job.settings_as_scored()
        return finetune(
            Classifier(folder, scoring, len(classes), monitor.project.folder, settings.has_models_classes),
            paths=list(rows["path"]),
            targets=targets,
            epochs=settings.retrain.epochs,
            learning_rate=settings.retrain.learning_rate,
            on_progress=on_progress,
        )


def _register(monitor: MonitorContext, champion: ModelVersion, trained: Any, run: Run) -> ModelVersion:
    import torch

    if isinstance(trained, str):
        own_version = trained.removeprefix(f"models:/{champion.name}/")
        if own_version.isdigit():
            return registry.get_version(monitor.tracking, champion.name, own_version)
        return registry.register(monitor.tracking, champion.name, trained)
    if not isinstance(trained, torch.nn.Module):
        raise InputError(
            f"The trainer {monitor.settings.retrain.trainer} returned {type(trained).__name__}. "
            "It should return a torch.nn.Module, or the URI of a model that it logged to MLflow."
        )
    with run.active():
        version = ScoringJob(monitor, champion, ()).scorer().register(trained, champion.name)
    return registry.get_version(monitor.tracking, champion.name, version)


def _registered_since(monitor: MonitorContext, name: str, before: ModelVersion | None) -> ModelVersion:
    newest = registry.newest_version(monitor.tracking, name)
    if newest == before:
        raise InputError(
            f"The deployment {monitor.settings.retrain.deployment} finished, but registered no new version of {name}. "
            "It must do so, in the MLflow that calmonitor uses."
        )
    return newest
