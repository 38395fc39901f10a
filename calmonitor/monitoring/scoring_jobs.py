"""Scoring in self-contained jobs, which can run here or on another machine."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax

from calmonitor.config.monitor import MonitorSettings
from calmonitor.errors import InputError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.scoring.images.failures import ImageFailure
from calmonitor.stats.log_odds import event_log_odds
from calmonitor.stats.novelty import Features, Neighbours, combined, sketch
from calmonitor.stats.recalibration.familiarity import NoveltySource
from calmonitor.stats.recalibration.pooled import pooled
from calmonitor.tracking import registry
from calmonitor.tracking.connection import Tracking
from calmonitor.tracking.registry import ModelVersion

if TYPE_CHECKING:
    from calmonitor.scoring.pytorch.encoder import Encoder
    from calmonitor.scoring.pytorch.scorer import Scorer

IMAGES_A_JOB = 2048
Advance = Callable[[int], None]


@dataclass(frozen=True)
class JobResult:
    scores: NDArray[np.float64]
    """Of the images in `scored`."""
    scored: list[int]
    failures: dict[int, ImageFailure]
    warnings: tuple[str, ...] = ()
    features: Features | None = None
    """Of the images in `scored`, where the job has a source of novelty."""
    measures: Features | None = None
    """Of the same images: their looks, and after `with_sketch` that of their features."""
    answers: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    """Of the same images: the model's highest output."""

    def with_sketch(self, neighbours: Neighbours | None) -> Self:
        if self.features is None or self.measures is None:
            return self
        return replace(self, measures=np.hstack([self.measures, sketch(self.features, neighbours)]))


class ScoringJob:
    """Not a dataclass, so that Prefect doesn't search its thousands of paths for futures."""

    def __init__(
        self, monitor: MonitorContext, model: ModelVersion, paths: Sequence[str], novelty: NoveltySource | None = None
    ) -> None:
        self.model = model
        self.novelty = novelty
        self.paths = paths
        # URLs with passwords have no business on a worker.
        self.settings = monitor.settings.model_copy(update={"notify": (), "labels": None})
        self._tracking_uri = monitor.tracking.uri
        self._cache = monitor.model_cache
        self._code_folder = monitor.project.folder

    def model_folder(self) -> Path:
        return registry.local_copy(Tracking(self._tracking_uri, self._cache), self.model, self._cache)

    def scorer(self) -> "Scorer":
        # This is where torch is loaded, so a pass with nothing to score never pays for it.
        from calmonitor.scoring.pytorch.scorer import cached_scorer

        classes, are_own = self.settings.classes or (), self.settings.has_models_classes
        scorer = cached_scorer(
            self.model_folder(), self.settings, n_classes=len(classes), code_dir=self._code_folder, own_classes=are_own
        )
        if are_own and scorer.classes != classes:
            raise InputError(
                f"{self.model} doesn't carry the same classes as the monitored version. Log it as that was logged, or "
                "set `classes` and `preprocess`."
            )
        if scorer.classes and scorer.classes != classes and sorted(scorer.classes) == sorted(classes):
            raise InputError(f"{self.model} has its outputs in another order than `classes`. Leave `classes` out.")
        return scorer

    def own_classes(self) -> tuple[str, ...]:
        from calmonitor.scoring.flavors.choice import classes_of

        return classes_of(self.model_folder(), self._code_folder)

    def settings_as_scored(self) -> MonitorSettings:
        """With the device that the model works on, so that nothing else picks a GPU that scoring gave up on."""
        return self.settings.model_copy(update={"device": self.scorer().device_setting})

    def encoder(self, name: str) -> "Encoder":
        from calmonitor.scoring.pytorch.encoder import load_encoder

        return load_encoder(name, self.settings_as_scored(), code_dir=self._code_folder, cache=self._cache)

    def _encoded(self, scored: list[int]) -> Features | None:
        if not (self.novelty and self.novelty.encoder and scored):
            return None
        encoder = self.encoder(self.novelty.name)
        if encoder.digest != self.novelty.encoder:
            raise InputError(
                f"The weights of {self.novelty.name} are not those that the reference was measured with. Put those "
                "back, or run `calmonitor calibrate`."
            )
        return encoder.features([self.paths[index] for index in scored])

    def run(self, advance: Advance | None = None) -> JobResult:
        if not self.paths:
            return JobResult(np.empty(0), [], {})
        scorer = self.scorer()
        scored = scorer.score(self.paths, on_progress=advance, with_features=self.novelty is not None)
        ok = np.asarray(scored.ok).tolist()
        features = combined(scored.features, self._encoded(ok))
        scores, answers = _scores(scored.logits, self.settings), scored.logits.argmax(axis=1)
        return JobResult(scores, ok, scored.failures, tuple(scorer.warnings), features, scored.looks, answers)


# Runs jobs, and gives their results in the same order.
JobRunner = Callable[[Iterable[ScoringJob], Advance], Iterator[JobResult]]


def run_here(jobs: Iterable[ScoringJob], advance: Advance) -> Iterator[JobResult]:
    for job in jobs:
        yield job.run(advance)


def score_all(monitor: MonitorContext, model: ModelVersion, paths: Sequence[str], description: str) -> JobResult:
    with monitor.progress(description, len(paths)) as advance:
        result = ScoringJob(monitor, model, paths).run(advance)
    for warning in result.warnings:
        monitor.listener.warn(f"{monitor.name}: {warning}")
    return result


def _scores(logits: NDArray[np.float64], settings: MonitorSettings) -> NDArray[np.float64]:
    assert settings.classes
    if settings.event is None:
        return pooled(log_softmax(logits, axis=1) if len(logits) else logits, settings.classes)
    return event_log_odds(logits, [index for index, name in enumerate(settings.classes) if name in settings.event])
