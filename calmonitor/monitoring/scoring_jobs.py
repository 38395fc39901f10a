"""Scoring in self-contained jobs, which can run here or on another machine."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax

from calmonitor.config.monitor import MonitorSettings
from calmonitor.monitoring.context import MonitorContext
from calmonitor.scoring.backend import Backend
from calmonitor.stats.log_odds import event_log_odds
from calmonitor.tracking import registry
from calmonitor.tracking.connection import Tracking
from calmonitor.tracking.registry import ModelVersion

IMAGES_A_JOB = 2048
Advance = Callable[[int], None]


@dataclass(frozen=True)
class JobResult:
    scores: NDArray[np.float64]
    """Of the images in `scored`."""
    scored: list[int]
    failures: dict[int, tuple[str, bool]]
    """Index -> the reason, and whether the file may just be incomplete."""
    warnings: tuple[str, ...] = ()


class ScoringJob:
    """Not a dataclass, so that Prefect doesn't search its thousands of paths for futures."""

    def __init__(self, monitor: MonitorContext, model: ModelVersion, paths: Sequence[str]) -> None:
        self.model = model
        self.paths = paths
        # Notification URLs have no business on a worker.
        self.settings = monitor.settings.model_copy(update={"notify": ()})
        self._tracking_uri = monitor.tracking.uri
        self._cache = monitor.model_cache
        self._code_folder = monitor.project.folder

    def model_folder(self) -> Path:
        return registry.local_copy(Tracking(self._tracking_uri, self._cache), self.model, self._cache)

    def scorer(self) -> Backend:
        # This is where torch is loaded, so a pass with nothing to score never pays for it.
        from calmonitor.scoring.pytorch.scorer import cached_scorer

        n_classes = len(self.settings.classes or ())
        return cached_scorer(self.model_folder(), self.settings, n_classes=n_classes, code_dir=self._code_folder)

    def run(self, advance: Advance | None = None) -> JobResult:
        if not self.paths:
            return JobResult(np.empty(0), [], {})
        scorer = self.scorer()
        scored = scorer.score(self.paths, on_progress=advance)
        failures = {index: (failure.reason, failure.may_be_incomplete) for index, failure in scored.failures.items()}
        return JobResult(
            _scores(scored.logits, self.settings), np.asarray(scored.ok).tolist(), failures, tuple(scorer.warnings)
        )


# Runs jobs, and gives their results in the same order.
JobRunner = Callable[[Iterable[ScoringJob], Advance], Iterator[JobResult]]


def run_here(jobs: Iterable[ScoringJob], advance: Advance) -> Iterator[JobResult]:
    for job in jobs:
        yield job.run(advance)


def score_all(monitor: MonitorContext, model: ModelVersion, paths: Sequence[str], description: str) -> JobResult:
    with monitor.listener.progress(description, len(paths)) as advance:
        result = ScoringJob(monitor, model, paths).run(advance)
    for warning in result.warnings:
        monitor.listener.warn(f"{monitor.name}: {warning}")
    return result


def _scores(logits: NDArray[np.float64], settings: MonitorSettings) -> NDArray[np.float64]:
    assert settings.classes
    if settings.event is None:
        return log_softmax(logits, axis=1) if len(logits) else logits
    return event_log_odds(logits, [index for index, name in enumerate(settings.classes) if name in settings.event])
