"""The reference data, as scores and outcomes."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from calmonitor.errors import InputError, redact
from calmonitor.inputs.class_order import wrong_order
from calmonitor.inputs.folders import Folder
from calmonitor.inputs.ordering import group_numbers
from calmonitor.inputs.tables.formats.file_names import tables_in
from calmonitor.monitoring import embeddings
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.grouping import group_names
from calmonitor.monitoring.novelty import Novelty, score_with_novelty
from calmonitor.monitoring.recalibration.reference_images import labelled_images, stop_at_problems
from calmonitor.monitoring.table_rows import extras_of, read_rows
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
    has_wrong_order: bool = False
    """Of the classes. One of the `warnings` gives a better one."""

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
            stop_at_problems(url, rows)
            notes += rows.notes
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
    columns = [] if rows.is_ranked else rows.columns.get("prob") or rows.columns["log_odds"]
    column = monitor.settings.novelty_column
    if column and sum(map(len, novelty)) and np.isnan(np.concatenate(novelty)).all():
        raise InputError(f"`labelling.novelty` is {column}, which is empty in {redact(folder.location)}. Fill it in.")
    labelled = Labelled(
        np.concatenate(scores),
        np.concatenate(outcomes),
        extras,
        [*dict.fromkeys(note.text for note in notes), *warnings],
        groups,
        columns,
        Novelty(NoveltySource(column), np.concatenate(novelty)) if column and novelty else None,
        has_wrong_order=any(note.kind == "class_order" for note in notes),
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
    settings, (images, left_out) = monitor.settings, labelled_images(monitor.settings, folder)
    paths = [image.path for image in images]
    names = (
        group_names(settings.group_by, [i.extras for i in images], paths, settings.classes)
        if settings.group_by
        else None
    )
    groups, urls = group_numbers(names or [None] * len(paths), paths), [folder.url(path) for path in paths]
    result, novelty = score_with_novelty(monitor, model, urls, groups, len(paths), "Scoring the reference")
    left_out |= {paths[index]: reason for index, (reason, _) in result.failures.items()}
    warnings = [
        f"{len(left_out):,} items of the reference were left out, such as {item!r}: {reason}"
        for item, reason in list(left_out.items())[:1]
    ]
    scored, classes = [images[index] for index in result.scored], settings.classes or ()
    # With two classes, the fit itself shows a reversal.
    order = len(classes) > 2 and wrong_order(
        classes, result.answers, np.array([i.label for i in scored], int), "`classes`"
    )
    return Labelled(
        result.scores,
        np.array([image.outcome for image in scored], np.int64),
        [image.extras for image in scored],
        [order, *warnings] if order else warnings,
        names and [names[index] for index in result.scored],
        novelty=novelty,
        measures=result.measures,
        has_wrong_order=bool(order),
    )
