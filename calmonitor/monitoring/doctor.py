"""`doctor`'s checks of a monitor. Each does what a pass would, and so fails with the same advice."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy.special import softmax

from calmonitor.config.labelling import OWN_FEATURES
from calmonitor.config.sql import SqlSettings
from calmonitor.errors import CalmonitorError, InputError, describe, redact
from calmonitor.inputs.batches import may_be_image
from calmonitor.inputs.class_order import wrong_order
from calmonitor.inputs.databases import Range
from calmonitor.inputs.tables.columns.names import column_key
from calmonitor.inputs.tables.formats.file_names import tables_in
from calmonitor.inputs.tables.formats.records import Records
from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.status import status
from calmonitor.monitoring.novelty import novelty_source
from calmonitor.monitoring.publishing.notifications import sender
from calmonitor.monitoring.recalibration.fit import take_classes, watched_model
from calmonitor.monitoring.recalibration.pointer import in_registry
from calmonitor.monitoring.recalibration.reference_images import labelled_images
from calmonitor.monitoring.recalibration.stored import CANT_TUNE, bases_for
from calmonitor.monitoring.scoring_jobs import ScoringJob
from calmonitor.monitoring.served_model import publisher
from calmonitor.monitoring.sites import site_of
from calmonitor.monitoring.table_rows import outcome_of, read_rows
from calmonitor.monitoring.top_answers import take_up_answers
from calmonitor.reports.calibration import fault_sentence
from calmonitor.reports.wording import counted, percent
from calmonitor.scoring.user_code import import_named
from calmonitor.state import recalibrations
from calmonitor.state.rows import SourceKind
from calmonitor.tracking import published

if TYPE_CHECKING:
    from calmonitor.scoring.pytorch.scorer import Scorer

_ROWS_TRIED, _IMAGES_TRIED, _IMAGES_FOR_ACCURACY = 1000, 3, 400


@dataclass(frozen=True)
class DoctorResult:
    subject: str
    result: Literal["ok", "note", "bad_input", "unavailable"]
    text: str


def examine(subject: str, check: Callable[[], str]) -> DoctorResult:
    try:
        return DoctorResult(subject, "ok", check())
    except Exception as error:
        return DoctorResult(subject, "bad_input" if isinstance(error, InputError) else "unavailable", describe(error))


def check_monitor(monitor: MonitorContext) -> Iterator[DoctorResult]:
    settings = monitor.settings
    checks: dict[str, Callable[[], str]] = {"MLflow": lambda: _mlflow(monitor)}
    for setting in ("inbox", "labels", "reference"):
        if getattr(settings, setting):
            is_sql = isinstance(getattr(settings, setting), SqlSettings)
            checks[setting] = partial(_database if is_sql else _folder, monitor, setting)
    if settings.model:
        checks |= {"model": lambda: _model(monitor), "recalibration": lambda: _recalibration(monitor)}
    elif isinstance(settings.inbox, str) or settings.reference:
        checks["tables"] = lambda: _tables(monitor)
    if settings.model and settings.novelty not in (None, OWN_FEATURES):
        checks["novelty"] = lambda: _encoder(monitor, str(settings.novelty))
    if settings.publish_as:
        checks["publish_as"] = lambda: _publishing(monitor, str(settings.publish_as))
    if settings.notify:
        checks["notify"] = lambda: _notify(monitor)
    if trainer := settings.retrain.trainer:
        checks["trainer"] = lambda: f"{import_named(trainer, monitor.project.folder).__name__} can be imported."
    for subject, check in checks.items():
        yield examine(f"{monitor.name}: {subject}", check)
    if not settings.notify:
        yield DoctorResult(
            f"{monitor.name}: notify", "note", "Nobody is told of a signal. Add Apprise URLs under `notify`."
        )
    for warning in status(monitor).warnings:
        yield DoctorResult(f"{monitor.name}: status", "note", warning)


def _mlflow(monitor: MonitorContext) -> str:
    with monitor.tracking.connect() as client:
        client.search_experiments(max_results=1)
    return f"{redact(monitor.tracking.uri)} answers."


def _folder(monitor: MonitorContext, setting: str) -> str:
    folder = monitor.folder(setting)
    files = 1 if setting == "reference" and not monitor.settings.model and folder.is_file() else len(folder.all_files())
    return f"{redact(folder.location)} has {counted(files, 'file')}."


def _tables(monitor: MonitorContext) -> str:
    """The start of the last table in each place."""
    take_up_answers(monitor, store=False)
    settings, urls = monitor.settings, []
    for folder in (monitor.folder(each) for each in ("reference", "inbox") if isinstance(getattr(settings, each), str)):
        urls += [folder.location] if folder.is_file() else [folder.url(file.path) for file in tables_in(folder)[-1:]]
    read = []
    for url in urls:
        rows = next(read_rows(settings, url, "table"))
        if doubts := [note.text for note in rows.notes if note.kind == "class_order"]:
            raise InputError(f"{redact(url)}: {doubts[0]}")
        for setting, column in (("segment_by", settings.segment_by), ("group_by", settings.group_by)):
            if column and not settings.labels and len(rows) and column_key(column) not in rows.extras:
                raise InputError(f"`{setting}` is {column}, but {redact(url)} has no such column.")
        read.append(f"{redact(url)} has {_roles(rows)}.")
    return " ".join(read) or "There is none to try yet."


def _roles(rows: Rows) -> str:
    return ", ".join(f"{role} in {names[0]}" for role, names in rows.columns.items() if names)


def _database(monitor: MonitorContext, setting: str) -> str:
    take_up_answers(monitor, store=False)
    with monitor.sql_table(setting) as table:
        first, waiting = table.rows(Range(None, None), _ROWS_TRIED), table.count_without_cursor()
        found = "no rows yet"
        if first and (monitor.settings.classes or not monitor.settings.model):
            kind: SourceKind = "table" if setting == "inbox" else "labels"
            found = _roles(next(read_rows(monitor.settings, Records(table.columns, first), kind, name=table.name)))
        elif first:
            found = "rows"
        unread = f" Not read until {table.cursor_name} has a value: {counted(waiting, 'row')}." if waiting else ""
        return f"It is {table.name}, which has {found}.{unread}"


def _model(monitor: MonitorContext) -> str:
    model, _ = watched_model(monitor)
    assert model
    take_classes(monitor, model)
    scorer = ScoringJob(monitor, model, ()).scorer()
    own = f" its own {len(scorer.classes or ()):,} classes" if monitor.settings.has_models_classes else " `classes`"
    said = [f"{model} loads, fits{own} and `outputs`, and scores on the device {scorer.device}.", *scorer.warnings]
    said += _real_image(monitor, scorer)
    said += [_accuracy(monitor, scorer)] if monitor.settings.reference else []
    if not scorer.can_be_tuned and not monitor.settings.retrain.has_trainer:
        said.append(CANT_TUNE)
    return " ".join(said)


def _real_image(monitor: MonitorContext, scorer: "Scorer") -> list[str]:
    """One damaged file is no fault of the settings, so a few are tried."""
    settings = monitor.settings
    folder = monitor.folder("reference" if settings.reference else "inbox")
    try:
        images = [file for file in folder.all_files() if may_be_image(file) and not file.problem]
    except CalmonitorError:
        return []  # The folder's own check says why.
    if not images and settings.reference:
        raise InputError(f"It loads, but {redact(folder.location)} has no image to try it on.")
    if not (tried := images[:: max(1, len(images) // _IMAGES_TRIED)][:_IMAGES_TRIED]):
        return []
    scored = scorer.score([folder.url(file.path) for file in tried])
    if not len(scored.ok):
        raise InputError(
            f"It loads, but can't score {tried[0].path} in `{folder.setting}`: {scored.failures[0].reason}"
        )
    chances = softmax(scored.logits[0])
    answer = f"{(settings.classes or ())[chances.argmax()]} ({percent(chances.max())})"
    return [f"It takes {tried[scored.ok[0]].path} for {answer}."]


def _accuracy(monitor: MonitorContext, scorer: "Scorer") -> str:
    """On a sample of the reference. It shows classes in the wrong order, and wrong preprocessing."""
    settings, folder = monitor.settings, monitor.folder("reference")
    classes, (images, _) = settings.classes or (), labelled_images(settings, folder)
    sample = [images[index] for index in np.random.default_rng(0).permutation(len(images))[:_IMAGES_FOR_ACCURACY]]
    scored = scorer.score([folder.url(image.path) for image in sample])
    sample, answers = [sample[index] for index in scored.ok], scored.logits.argmax(axis=1)
    if found := wrong_order(classes, answers, np.array([image.label for image in sample], int), "`classes`"):
        raise InputError(found)
    right = [
        classes[answer] == classes[image.label]
        if image.label >= 0
        else outcome_of(classes[answer], classes, settings.event) == image.outcome
        for answer, image in zip(answers, sample, strict=True)
    ]
    found = f"Its accuracy on {counted(len(right), 'image')} of the reference is {np.mean(right):.0%}."
    return f"{found} If you expected more, check that `preprocess` does what training did."


def _publishing(monitor: MonitorContext, name: str) -> str:
    if not (monitor.settings.reference or monitor.settings.model):
        return f"With no `reference`, {name} gets its first version when a review recalibrates."
    if site_of(monitor) is None:
        with monitor.locked():
            pass  # That names the site.
    is_ours = published.require_free(monitor.tracking, name, publisher(monitor))
    return f"This monitor publishes {name}." if is_ours else f"{name} is free. The first usable fit is published there."


def _encoder(monitor: MonitorContext, name: str) -> str:
    model, _ = watched_model(monitor)
    assert model
    return " ".join(novelty_source(monitor, model, name)[1]) or f"The encoder {name} loads."


def _recalibration(monitor: MonitorContext) -> str:
    model, tags = watched_model(monitor)
    bases = bases_for(monitor, model)
    with monitor.read() as connection:
        record = recalibrations.latest(connection, monitor.id, bases)
    if stored := record.document if record else in_registry(monitor.tracking, monitor.name, tags, bases):
        if stored.fault in ("reversed", "class_order"):
            raise InputError(fault_sentence(stored.fault))
        return fault_sentence(stored.fault) if stored.fault else f"One is stored for {model}."
    if not monitor.settings.reference:
        raise InputError(f"None is stored for {model}. Set `reference`, and run `calmonitor calibrate`.")
    return f"None is stored for {model} yet. The next pass will fit one; `calmonitor calibrate` does so now."


def _notify(monitor: MonitorContext) -> str:
    for position, url in enumerate(monitor.settings.notify, 1):
        sender(url.get_secret_value(), position)
    return f"Apprise understands {counted(len(monitor.settings.notify), 'URL')}. Nothing was sent."
