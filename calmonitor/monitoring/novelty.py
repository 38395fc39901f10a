"""Scoring labelled images together with their novelty, which needs a set of familiar ones to measure it from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calmonitor.config.labelling import OWN_FEATURES
from calmonitor.errors import CalmonitorError, InputError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.scoring_jobs import IMAGES_A_JOB, JobResult, ScoringJob, score_all
from calmonitor.scoring.images.failures import ImageFailure
from calmonitor.stats.groups import draw_from_groups
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.novelty import MOST_NEIGHBOURS, Neighbours
from calmonitor.stats.recalibration.familiarity import NoveltySource
from calmonitor.tracking.registry import ModelVersion

# Distances that differ by less than this differ by rounding only.
_LEAST_SPREAD = 5e-6
_NO_FEATURES = (
    "The model gives no features that tell its images apart, as happens with TorchScript, so there is no novelty. "
    "Set `labelling.novelty` to an encoder."
)


class Novelty(NamedTuple):
    source: NoveltySource
    values: Floats
    neighbours: Neighbours | None = None
    warnings: Sequence[str] = ()


def score_with_novelty(
    monitor: MonitorContext,
    model: ModelVersion,
    paths: Sequence[str],
    groups: Integers,
    familiar: int,
    description: str,
) -> tuple[JobResult, Novelty | None]:
    """The neighbours are drawn from the first `familiar` paths. No image is measured against its own group."""
    if monitor.settings.novelty is None or not familiar:
        return score_all(monitor, model, paths, description), None
    source, warnings = novelty_source(monitor, model, monitor.settings.novelty)
    members = draw_neighbours(groups[:familiar])
    others = np.setdiff1d(np.arange(len(paths)), members)
    pieces = [members, *np.split(others, range(IMAGES_A_JOB, len(others), IMAGES_A_JOB))]
    neighbours, place_of_group = None, dict[int, int]()
    rows, scores, measures, distances, answers = [], [], [], [], []
    failures: dict[int, ImageFailure] = {}
    with monitor.progress(description, len(paths)) as advance:
        for piece in pieces:
            result = ScoringJob(monitor, model, [paths[index] for index in piece], source).run(advance)
            failures |= {int(piece[index]): failure for index, failure in result.failures.items()}
            if not result.scored:
                continue
            rows.append(piece[result.scored])
            scores.append(result.scores)
            answers.append(result.answers)
            if result.features is not None:
                if neighbours is None:
                    neighbours = Neighbours.of(result.features)
                    place_of_group = {group: place for place, group in enumerate(groups[rows[-1]].tolist())}
                own = np.array([place_of_group.get(group, -1) for group in groups[rows[-1]].tolist()])
                distances.append(neighbours.distances(result.features, own))
            measured = result.with_sketch(neighbours).measures
            assert measured is not None
            measures.append(measured)
            told = result.warnings
    if not rows:
        return JobResult(np.empty(0), [], failures), None
    for warning in told:
        monitor.listener.warn(f"{monitor.name}: {warning}")
    order = np.argsort(np.concatenate(rows))
    scored = np.concatenate(rows)[order].tolist()
    whole = JobResult(np.concatenate(scores)[order], scored, failures, measures=np.concatenate(measures)[order])
    whole = replace(whole, answers=np.concatenate(answers)[order])
    if neighbours is None or np.ptp(np.concatenate(distances)) < _LEAST_SPREAD:
        if monitor.settings.labelling.novelty:
            raise InputError(_NO_FEATURES)
        return whole, None
    return whole, Novelty(
        replace(source, neighbours=neighbours.digest), np.concatenate(distances)[order], neighbours, warnings
    )


def draw_neighbours(groups: Integers) -> Integers:
    """The indices of the rows to measure novelty from: one of each group, up to `MOST_NEIGHBOURS`."""
    return np.sort(np.random.default_rng(0).permutation(draw_from_groups(groups))[:MOST_NEIGHBOURS])


def novelty_source(monitor: MonitorContext, model: ModelVersion, name: str) -> tuple[NoveltySource, list[str]]:
    """The default encoder gives way if it can't be had. One that was named doesn't."""
    if name == OWN_FEATURES:
        return NoveltySource(name), []
    try:
        return NoveltySource(name, encoder=ScoringJob(monitor, model, ()).encoder(name).digest), []
    except CalmonitorError as error:
        if monitor.settings.labelling.novelty:
            raise
        return NoveltySource(OWN_FEATURES), [
            f"Novelty is measured in the model's own features alone, which find new kinds later. {error}"
        ]
