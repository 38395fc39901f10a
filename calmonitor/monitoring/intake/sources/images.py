"""Batches of images. New ones are scored and stored. An image is known by its path, or after a move by its file."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import sqlalchemy as sa

from calmonitor.inputs import batches
from calmonitor.inputs.batches import Contents, ImageInbox
from calmonitor.inputs.folders import File, Folder
from calmonitor.inputs.ordering import stable_hash
from calmonitor.inputs.tables.formats.file_names import NEVER_RENAMED, SECONDS_TO_FINISH
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.labels.updates import attach_labels
from calmonitor.monitoring.intake.prediction_writer import add_predictions
from calmonitor.monitoring.intake.sources.files import take_file
from calmonitor.monitoring.scoring_jobs import IMAGES_A_JOB, JobResult, JobRunner, ScoringJob
from calmonitor.monitoring.table_rows import outcome_of
from calmonitor.state import notes, predictions, recalibrations, retention, sources
from calmonitor.state.labels import Label
from calmonitor.state.predictions import Arrivals
from calmonitor.state.rows import EpochRow, NoteRow, PredictionRow, SourceRow
from calmonitor.state.sources import Rejection
from calmonitor.state.sql import storable
from calmonitor.stats.log_odds import Floats

_RECENT_SECONDS = 600  # A file changed this lately may still be being copied.
_SAMPLED = 4  # Digests of this many images tell a batch from another with the same names, without reading them all.
_SAME_SCORE = 0.01  # GPUs multiply in TensorFloat-32, which has three digits.


@dataclass
class _Batch:
    folder: Folder
    name: str
    source: SourceRow
    contents: Contents
    signature: str
    rejected_before: dict[str, str | None]
    rejections: list[Rejection] = field(default_factory=list)


@dataclass(frozen=True)
class _Piece:
    """As many of a batch's new images as one scoring job takes. `ranks` give their order on the chart."""

    batch: _Batch
    images: list[File]
    ranks: list[int]
    is_last: bool


def take_batches(
    monitor: MonitorContext, epoch: EpochRow, inbox: ImageInbox, names: list[str], run_jobs: JobRunner
) -> None:
    """Score, through `run_jobs`, and store the new images of the batches `names`, and read the labels beside them."""
    with monitor.read() as connection:
        stored = recalibrations.of_epoch(connection, epoch)
        neighbours = recalibrations.neighbours_of(connection, monitor.id, stored) if monitor.settings.novelty else None
    model, source = stored.model, stored.familiarity.source if stored.familiarity and neighbours else None
    assert model
    under_way: deque[_Piece] = deque()

    def scoring_jobs() -> Iterator[ScoringJob]:
        for name in names:
            for piece in _unscored_pieces(monitor, inbox, name):
                under_way.append(piece)
                yield ScoringJob(monitor, model, [inbox.folder.url(image.path) for image in piece.images], source)

    with monitor.progress("Scoring") as advance:
        for result in run_jobs(scoring_jobs(), advance):
            piece = under_way.popleft()
            novelty = neighbours.distances(result.features) if neighbours and result.features is not None else None
            _store_piece(monitor, epoch, piece, result.with_sketch(neighbours), novelty)
            if piece.is_last:
                _finish_batch(monitor, epoch, piece.batch)


def _unscored_pieces(monitor: MonitorContext, inbox: ImageInbox, name: str) -> Iterator[_Piece]:
    """Yield the never-stored images of the batch `name`, shuffled, a scoring job's worth at a time (at least once)."""
    assert monitor.settings.classes
    files = inbox.files(name)
    contents = batches.sort_out(inbox.folder, name, files, monitor.settings.classes)
    with monitor.commit() as connection:
        source = sources.ensure(connection, monitor.id, "batch", storable(name))
        rejected_before = sources.waiting_signatures(connection, source.id)
    batch = _Batch(inbox.folder, name, source, contents, batches.batch_signature(name, files), rejected_before)
    if _has_replaced_its_images(batch):
        # Its ids would be those of the earlier images, and its labels would be taken for theirs.
        contents.hold(f"Other images had these names before. Rename {'them' if name == batches.TOP else name}.")
    paths = [image.path for image in contents.images]
    with monitor.read() as connection:
        known = predictions.known_keys(connection, monitor.id, paths)
        pruned = retention.pruned_hashes(connection, source.id)
    is_new = np.array([path not in known for path in paths], dtype=bool)
    if pruned:
        is_new &= ~np.isin(stable_hash([batches.within(name, path) for path in paths]), pruned)

    # A listing goes class by class. Charted in that order, a healthy model would signal.
    ranks = stable_hash(paths)
    order = np.flatnonzero(is_new)[np.argsort(ranks[is_new], kind="stable")]
    for start in range(0, max(len(order), 1), IMAGES_A_JOB):
        chosen = order[start : start + IMAGES_A_JOB]
        images = [contents.images[index] for index in chosen.tolist()]
        yield _Piece(batch, images, ranks[chosen].tolist(), start + IMAGES_A_JOB >= len(order))


def _has_replaced_its_images(batch: _Batch) -> bool:
    """Whether the batch reuses its file names for other images: every sampled file still there has new content."""
    sample, images = batch.source.sample or {}, batch.contents.images
    present = [(image, digest) for image in images if (digest := sample.get(batches.within(batch.name, image.path)))]
    return bool(present) and all(batch.folder.digest(image) not in (digest, None) for image, digest in present)


def _store_piece(
    monitor: MonitorContext, epoch: EpochRow, piece: _Piece, result: JobResult, novelty: Floats | None
) -> None:
    """Store one scoring job's predictions for `piece`, and add its unreadable images to the batch's rejections.

    An image that was only moved updates its old prediction. `novelty`, (n,), is each scored image's unfamiliarity.
    """
    classes, batch = monitor.settings.classes, piece.batch
    assert classes
    for index, (reason, may_be_incomplete) in result.failures.items():
        image = piece.images[index]
        # A recent file gets until the next pass to be finished. Found unchanged then, it is quarantined.
        is_recent = monitor.now() - image.modified < _RECENT_SECONDS
        waits = may_be_incomplete and is_recent and batch.rejected_before.get(image.path) != image.signature
        batch.rejections.append(Rejection(image.path, reason, image.signature if waits else None))
    if not result.scored:
        return
    images = [piece.images[index] for index in result.scored]
    labels = [batch.contents.label_of(image, classes) for image in images]
    by_label = {label: outcome_of(label, classes, monitor.settings.event) for label in set(labels) if label is not None}
    outcomes = [None if label is None else by_label[label] for label in labels]
    hashes = batches.file_hashes(images).tolist()
    with monitor.commit() as connection:
        for warning in result.warnings:
            notes.put(connection, monitor.id, NoteRow("device", warning), monitor.now())
        moved, relabelled = _moved_images(connection, epoch, batch.folder, hashes, result.scores), []
        for index, row in moved.items():
            predictions.move(connection, row, batch.source, images[index].path)
            if (outcome := outcomes[index]) is not None:
                relabelled.append(Label(images[index].path, labels[index], outcome, None, monitor.now()))
        attach_labels(monitor, connection, [(label.key, label) for label in relabelled])
        if new := [index for index in range(len(images)) if index not in moved]:
            keys = [images[index].path for index in new]
            arrivals = Arrivals(
                keys=keys,
                scores=result.scores[new],
                ranks=[piece.ranks[result.scored[index]] for index in new],
                labels=[labels[index] for index in new],
                outcomes=[outcomes[index] for index in new],
                name_hashes=batches.name_hashes(keys).tolist(),
                file_hashes=[hashes[index] for index in new],
                novelty=None if novelty is None else novelty[new],
                measures=None if result.measures is None else result.measures[new],
            )
            add_predictions(monitor, connection, batch.source, epoch, arrivals)


def _moved_images(
    connection: sa.Connection, epoch: EpochRow, inbox: Folder, hashes: list[int], scores: Floats
) -> dict[int, PredictionRow]:
    """Map each image's index to its stored prediction, if it was moved here from a path that no longer exists.

    `hashes`, (n,), identify the files. They can collide, so within one epoch `scores`, (n,) or (n, K), must agree too.
    """
    place: dict[int | None, int] = {each: index for index, each in enumerate(hashes)}
    return {
        place[row.file_hash]: row
        for row in predictions.by_file_hash(connection, epoch.monitor_id, hashes)
        if row.epoch_id != epoch.id or same_image_scores(predictions.scores_of([row])[0], scores[place[row.file_hash]])
        if not inbox.has(row.key)
    }


def same_image_scores(first: Floats, second: Floats) -> bool:
    """Whether two scores for one image, each a scalar or (K,), are equal apart from rounding on another device."""
    tolerance = _SAME_SCORE * max(1, np.abs(first).max())
    return np.shape(first) == np.shape(second) and bool(np.abs(first - second).max() <= tolerance)


def _finish_batch(monitor: MonitorContext, epoch: EpochRow, batch: _Batch) -> None:
    """Read a batch's tables and quarantine its bad files. Record it as done unless a file needs another try."""
    tables_done = [take_file(monitor, epoch, "batch_labels", table) for table in batch.contents.tables]
    rejections = [*(Rejection(*item) for item in batch.contents.rejected.items()), *batch.rejections]
    for file in batch.contents.unfinished:
        waits = monitor.now() - file.modified < SECONDS_TO_FINISH
        rejections.append(Rejection(file.path, NEVER_RENAMED, file.signature if waits else None))
    done = all(tables_done) and not batch.contents.held and not any(item.waiting_signature for item in rejections)
    failed = {item.item for item in batch.rejections}
    taken = sorted(image for image in batch.contents.images if image.path not in failed)
    sample = {batches.within(batch.name, i.path): batch.folder.digest(i) for i in taken[:: len(taken) // _SAMPLED + 1]}
    with monitor.commit() as connection:
        sources.clear_rejections(connection, batch.source.id)
        sources.reject(connection, batch.source, rejections, monitor.now())
        signature = batch.signature if done else None
        sources.set_signature(connection, batch.source.id, signature, sample or batch.source.sample or {})
