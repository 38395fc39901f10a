"""The reference data, as scores and outcomes."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from calmonitor.errors import InputError, redact
from calmonitor.inputs import batches
from calmonitor.inputs.folders import File, Folder
from calmonitor.inputs.ordering import group_numbers
from calmonitor.inputs.tables.formats.file_names import tables_in
from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring import embeddings
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.grouping import group_names
from calmonitor.monitoring.novelty import Novelty, score_with_novelty
from calmonitor.monitoring.table_rows import extras_of, outcome_of, read_rows
from calmonitor.scoring.images.formats import IMAGE_SUFFIXES
from calmonitor.state.documents import Extras
from calmonitor.stats.novelty import Features
from calmonitor.stats.recalibration.familiarity import NoveltySource
from calmonitor.tracking.registry import ModelVersion


@dataclass(frozen=True)
class Labelled:
    """A model's own scores, before any recalibration, with their outcomes."""

    scores: NDArray[np.float64]
    outcomes: NDArray[np.int64]
    extras: list[Extras | None]
    warnings: list[str] = field(default_factory=list)
    group_names: list[str | None] | None = None
    """None where the rows are known to be independent."""
    score_columns: list[str] = field(default_factory=list)
    novelty: Novelty | None = None
    weights: NDArray[np.float64] | None = None
    """Where the rows were picked with unequal chances."""
    measures: Features | None = None
    """What the watch on the inputs takes of images or embeddings."""

    def among(self, rows: NDArray[np.int64]) -> "Labelled":
        """These rows, as an independent and fair sample."""
        novelty = self.novelty and self.novelty._replace(values=self.novelty.values[rows])
        extras = [self.extras[row] for row in rows]
        measures = None if self.measures is None else self.measures[rows]
        return Labelled(
            self.scores[rows], self.outcomes[rows], extras, self.warnings, novelty=novelty, measures=measures
        )


def read_reference(monitor: MonitorContext, model: ModelVersion | None) -> Labelled:
    folder = monitor.folder("reference")
    labelled = _scored_images(monitor, folder, model) if model else _tables(monitor, folder)
    if not len(labelled.outcomes):
        raise InputError(
            f"`reference` is {redact(folder.location)}, which has no usable rows. {' '.join(labelled.warnings)}"
        )
    return labelled


def _tables(monitor: MonitorContext, folder: Folder) -> Labelled:
    urls = [folder.location] if folder.is_file() else [folder.url(file.path) for file in tables_in(folder)]
    scores, outcomes, extras, notes, novelty, features = [], [], [], [], [], []
    skipped: Counter[str] = Counter()
    for url in urls:
        for rows in read_rows(monitor.settings, url, "table", require_labels=True, is_reference=True):
            _stop_at_problems(url, rows)
            notes += [note.text for note in rows.notes]
            assert rows.scores is not None
            known = rows.outcomes >= 0
            skipped.update({**rows.skipped, "no label": int((~known).sum())})
            scores.append(rows.scores[known])
            outcomes.append(rows.outcomes[known])
            novelty += [] if rows.novelty is None else [rows.novelty[known]]
            features += [] if rows.embeddings is None else [rows.embeddings[known]]
            extras += [extra for extra, keep in zip(extras_of(rows), known, strict=True) if keep]
    if not scores:
        raise InputError(f"`reference` is {redact(folder.location)}, which holds no table of predictions and labels.")
    warnings = [f"{rows:,} reference rows were left out: {reason}." for reason, rows in (+skipped).items()]
    group_by = monitor.settings.group_by
    groups = group_names(group_by, extras, None, None) if group_by else None
    columns = rows.columns.get("prob") or rows.columns["log_odds"]
    column = monitor.settings.novelty_column
    if column and sum(map(len, novelty)) and np.isnan(np.concatenate(novelty)).all():
        raise InputError(f"`labelling.novelty` is {column}, which is empty in {redact(folder.location)}. Fill it in.")
    labelled = Labelled(
        np.concatenate(scores),
        np.concatenate(outcomes),
        extras,
        [*dict.fromkeys(notes), *warnings],
        groups,
        columns,
        Novelty(NoveltySource(column), np.concatenate(novelty)) if column and novelty else None,
    )
    if not ((name := monitor.settings.table.embedding) and len(labelled.outcomes)):
        return labelled
    whole = embeddings.joined(features, name, redact(folder.location))
    if monitor.settings.novelty == name:
        numbers = group_numbers(groups or [None] * len(whole), range(len(whole)))
        labelled = replace(labelled, novelty=embeddings.novelty_of_reference(name, whole, numbers))
    neighbours = labelled.novelty.neighbours if labelled.novelty else None
    return replace(labelled, measures=embeddings.measures_of(whole, neighbours))


def _scored_images(monitor: MonitorContext, folder: Folder, model: ModelVersion) -> Labelled:
    settings = monitor.settings
    assert settings.classes
    contents = batches.sort_out(batches.TOP, folder.all_files(), settings.classes, IMAGE_SUFFIXES, is_reference=True)
    labels = {
        image.path: outcome_of(settings.classes[index], settings.classes, settings.event)
        for image in contents.images
        if (index := contents.class_of(image)) is not None
    }
    left_out = dict(contents.rejected)
    metadata: dict[str, Extras] = defaultdict(dict)
    for table in contents.tables:
        for path, outcome, columns in _rows_of_images(monitor, folder, table, contents.images, left_out):
            metadata[path] |= columns or {}
            if outcome >= 0:
                labels[path] = outcome
    if not labels:
        found = next(iter(left_out.values()), f"It has {len(contents.images):,} images.")
        raise InputError(
            f"`reference` is {redact(folder.location)}, which has no labelled images. {found} Put them in folders "
            f"named after `classes` (such as {settings.classes[0]}/), or beside a table with columns id and label."
        )
    left_out |= {image.path: "It has no label." for image in contents.images if image.path not in labels}
    paths = sorted(labels)
    extras = [metadata[path] or None for path in paths]
    names = group_names(settings.group_by, extras, paths, settings.classes) if settings.group_by else None
    groups, urls = group_numbers(names or [None] * len(paths), paths), [folder.url(path) for path in paths]
    result, novelty = score_with_novelty(monitor, model, urls, groups, len(paths), "Scoring the reference")
    left_out |= {paths[index]: reason for index, (reason, _) in result.failures.items()}
    warnings = [
        f"{len(left_out):,} items of the reference were left out, such as {item!r}: {reason}"
        for item, reason in list(left_out.items())[:1]
    ]
    return Labelled(
        result.scores,
        np.array([labels[paths[index]] for index in result.scored], np.int64),
        [extras[index] for index in result.scored],
        warnings,
        names and [names[index] for index in result.scored],
        novelty=novelty,
        measures=result.measures,
    )


def _rows_of_images(
    monitor: MonitorContext, folder: Folder, table: File, images: list[File], left_out: dict[str, str]
) -> Iterator[tuple[str, int, Extras | None]]:
    """Each row's image, outcome (negative with no label) and other columns. Rows with no one image go in `left_out`."""
    scope = batches.scope_of(table.path)
    paths = {image.path for image in images}
    nearby = [path for path in paths if path.startswith(scope)]
    by_name = defaultdict(list)
    for name_hash, path in zip(batches.name_hashes(nearby).tolist(), nearby, strict=True):
        by_name[name_hash].append(path)
    for rows in read_rows(monitor.settings, folder.url(table.path), "labels", beside_images=True, is_reference=True):
        _stop_at_problems(folder.url(table.path), rows)
        for number, text, outcome, extras in zip(
            rows.numbers, rows.ids or (), rows.outcomes, extras_of(rows), strict=True
        ):
            place = f"{table.path}, row {number}"
            try:
                image = batches.image_id(text, folder)
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            matches = [path for path in batches.candidate_paths(scope, image) if path in paths][:1]
            if not matches and "/" not in image:
                matches = by_name[int(batches.name_hashes([image])[0])]
            if len(matches) != 1:
                left_out[place] = f"{text} matches {len(matches)} images."
            else:
                yield matches[0], int(outcome), extras


def _stop_at_problems(url: str, rows: Rows) -> None:
    """Everything after rests on the reference, so a wrong row in it must be fixed rather than set aside."""
    if rows.problems:
        raise InputError(
            f"{redact(url)}, row {rows.problems[0].number}: {rows.problems[0].message}. Fix or remove the row."
        )
