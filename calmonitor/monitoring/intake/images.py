"""Scoring new images and storing their predictions."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from calmonitor.inputs import batches
from calmonitor.inputs.batches import Contents, ImageInbox
from calmonitor.inputs.folders import File
from calmonitor.inputs.ordering import stable_hash
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.labels import take_label_table
from calmonitor.monitoring.intake.reading import rejection, store_arrivals
from calmonitor.monitoring.outcomes import outcome_of
from calmonitor.monitoring.recalibrations import StoredRecalibration
from calmonitor.monitoring.scoring_jobs import IMAGES_A_JOB, JobResult, JobRunner, ScoringJob
from calmonitor.scoring.formats import IMAGE_SUFFIXES
from calmonitor.state import predictions, retention, sources
from calmonitor.state.predictions import Arrivals
from calmonitor.state.records import Record
from calmonitor.state.sources import Rejection


@dataclass
class _Batch:
    source: Record
    contents: Contents
    stamp: str
    sample: str
    rejected_before: dict[str, str | None]
    rejections: list[Rejection] = field(default_factory=list)


@dataclass(frozen=True)
class _Piece:
    batch: _Batch
    images: list[File]
    ranks: list[int]
    is_last: bool


def take_batches(
    monitor: MonitorContext, epoch: Record, inbox: ImageInbox, names: list[str], run_jobs: JobRunner
) -> int:
    """Score the images of these batches that haven't been. Returns how many were."""
    with monitor.read() as connection:
        model = StoredRecalibration.of_epoch(connection, epoch).model
    assert model
    under_way: deque[_Piece] = deque()

    def jobs() -> Iterator[ScoringJob]:
        for name in names:
            for piece in _pieces(monitor, inbox, name):
                under_way.append(piece)
                yield ScoringJob(monitor, model, [inbox.folder.url(image.path) for image in piece.images])

    scored = 0
    with monitor.listener.progress("Scoring") as advance:
        for result in run_jobs(jobs(), advance):
            piece = under_way.popleft()
            _store(monitor, epoch, piece, result)
            scored += len(result.scored)
            if piece.is_last:
                _finish(monitor, inbox, piece.batch)
    return scored


def _pieces(monitor: MonitorContext, inbox: ImageInbox, name: str) -> Iterator[_Piece]:
    assert monitor.settings.classes
    files = inbox.files(name)
    contents = batches.sort_out(name, files, monitor.settings.classes, IMAGE_SUFFIXES)
    paths = [image.path for image in contents.images]
    with monitor.commit() as connection:
        source = sources.ensure(connection, monitor.id, "batch", batches.storable(name))
        rejected_before = sources.waiting_stamps(connection, source.id)
    with monitor.read() as connection:
        known = predictions.known_keys(connection, monitor.id, paths)
        pruned = retention.pruned_hashes(connection, source.id)
    batch = _Batch(
        source, contents, batches.batch_stamp(name, files), inbox.folder.content_sample(files), rejected_before
    )

    # A listing goes class by class. Charted in that order, a healthy model would signal.
    ranks = stable_hash(paths)
    is_new = np.array([path not in known for path in paths], dtype=bool) & ~np.isin(ranks, pruned)
    order = np.flatnonzero(is_new)[np.argsort(ranks[is_new], kind="stable")]
    for start in range(0, max(len(order), 1), IMAGES_A_JOB):
        chosen = order[start : start + IMAGES_A_JOB]
        images = [contents.images[index] for index in chosen.tolist()]
        yield _Piece(batch, images, ranks[chosen].tolist(), start + IMAGES_A_JOB >= len(order))


def _store(monitor: MonitorContext, epoch: Record, piece: _Piece, result: JobResult) -> None:
    classes, batch = monitor.settings.classes, piece.batch
    assert classes
    for index, (reason, may_be_incomplete) in result.failures.items():
        batch.rejections.append(
            rejection(monitor, piece.images[index], reason, batch.rejected_before, may_be_incomplete)
        )
    if not result.scored:
        return
    images = [piece.images[index] for index in result.scored]
    keys = [image.path for image in images]
    labels = [None if (index := batch.contents.class_of(image)) is None else classes[index] for image in images]
    outcomes = {
        label: None if label is None else outcome_of(label, classes, monitor.settings.event) for label in set(labels)
    }
    arrivals = Arrivals(
        keys=keys,
        scores=result.scores,
        ranks=[piece.ranks[index] for index in result.scored],
        labels=labels,
        outcomes=[outcomes[label] for label in labels],
        name_hashes=batches.name_hashes(keys).tolist(),
    )
    with monitor.commit() as connection:
        store_arrivals(monitor, connection, batch.source, epoch, arrivals)


def _finish(monitor: MonitorContext, inbox: ImageInbox, batch: _Batch) -> None:
    """The stamp is stored last, and only when nothing waits, so an interrupted batch is looked at again."""
    tables_done = [take_label_table(monitor, inbox.folder, table, "batch_labels") for table in batch.contents.tables]
    rejections = [*(Rejection(*item) for item in batch.contents.rejected.items()), *batch.rejections]
    done = all(tables_done) and not any(item.waiting_stamp for item in rejections)
    with monitor.commit() as connection:
        sources.clear_rejections(connection, batch.source.id)
        sources.reject(connection, batch.source, rejections, monitor.now())
        sources.update(connection, batch.source.id, stamp=batch.stamp if done else None, sample=batch.sample)
