"""The model that `publish_as` registers for a fit, held against the monitor on its own rows."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import fsspec
import numpy as np

from calmonitor.errors import CalmonitorError, InputError
from calmonitor.inputs.batches import may_be_image
from calmonitor.inputs.tables.formats.file_names import tables_in
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.scoring_jobs import ScoringJob
from calmonitor.monitoring.table_rows import read_rows
from calmonitor.state import epochs, predictions
from calmonitor.state.documents import StoredRecalibration
from calmonitor.stats.log_odds import Floats, to_probabilities
from calmonitor.stats.recalibration.families import fit_that_changes_nothing
from calmonitor.stats.recalibration.pooled import class_of_each_output
from calmonitor.tracking.packaging import Package, require_agreement
from calmonitor.tracking.registry import ModelVersion

# All that it takes to apply a fit. The rest describes the rows that it was fitted on.
_TO_APPLY = ("family", "log_delta", "gamma", "shifts", "shape", "independent_rows")
_LIBRARIES = {
    "pytorch": ["torch"],
    "transformers": ["torch", "torchvision", "transformers", "pillow"],
    "onnx": ["onnx", "onnxruntime"],
}
_ROWS, _IMAGES = 200, 16
# A network rounds differently on another device, in another layout, and with another decoder.
_SAME_ROW, _SAME_IMAGE = 1e-4, 0.02
_LARGEST_EXACT = 20  # Log odds beyond it don't survive being written as a probability.


@contextmanager
def tried_package(monitor: MonitorContext, stored: StoredRecalibration) -> Iterator[Path]:
    """Its folder. Raises InputError if it can't be loaded alone, or serves other probabilities than are charted."""
    fit = stored.adjusted_fit or fit_that_changes_nothing(stored.class_count)
    recipe: dict[str, object] = {
        "fit": {key: value for key, value in fit.to_dict().items() if key in _TO_APPLY},
        "classes": stored.classes,
        "event": stored.event,
    }
    trial = _of_model(monitor, stored.model, recipe) if stored.model else _of_tables(monitor, stored, recipe)
    with trial as (package, inputs, scores), package.tried_on(inputs, monitor.project.folder) as (folder, served):
        served = served[: len(scores)]
        if served.ndim == 2:
            served = served @ np.eye(scores.shape[1])[class_of_each_output(stored.classes or ())]
        require_agreement(
            served, to_probabilities(fit.apply_scores(scores)), _SAME_IMAGE if stored.model else _SAME_ROW
        )
        yield folder


@contextmanager
def _of_tables(
    monitor: MonitorContext, stored: StoredRecalibration, recipe: dict[str, object]
) -> Iterator[tuple[Package, np.ndarray, Floats]]:
    """The package, its inputs, and their scores."""
    shape = (stored.class_count,) if stored.multiclass else ()
    scores = next((found for found in _logged_scores(monitor) if len(found) and found.shape[1:] == shape), None)
    if scores is None:
        scores = np.log(np.full((1, *shape), 1 / shape[0])) if shape else np.zeros(1)
    scores = scores[:_ROWS] if shape else scores[:_ROWS].clip(-_LARGEST_EXACT, _LARGEST_EXACT)
    inputs = np.maximum(to_probabilities(scores), np.finfo(float).tiny)
    if shape:
        outputs = class_of_each_output(stored.classes or ())
        inputs = inputs[:, outputs] / np.bincount(outputs)[outputs]
    yield Package(recipe, needs_signature=monitor.tracking.is_databricks), inputs, scores


def _logged_scores(monitor: MonitorContext) -> Iterator[Floats]:
    """The reference's first, and then the latest predictions."""
    if monitor.settings.reference:
        with suppress(CalmonitorError):
            folder = monitor.folder("reference")
            for url in [folder.location] if folder.is_file() else [folder.url(f.path) for f in tables_in(folder)[:1]]:
                scores = next(read_rows(monitor.settings, url, "table")).scores
                yield from [] if scores is None else [scores]
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        rows = predictions.latest(connection, epoch, _ROWS) if epoch else []
    yield from [predictions.scores_of(rows)] if rows else []


@contextmanager
def _of_model(
    monitor: MonitorContext, model: ModelVersion, recipe: dict[str, object]
) -> Iterator[tuple[Package, np.ndarray, Floats]]:
    from calmonitor.scoring.flavors.choice import flavor_of
    from calmonitor.scoring.pytorch.model import loadable_anywhere, modules_to_import

    settings, job = monitor.settings, ScoringJob(monitor, model, _some_images(monitor))
    scorer, scored, folder = job.scorer(), job.run(), job.model_folder()
    if not (urls := [job.paths[index] for index in scored.scored[: scorer.most_alike]]):
        raise InputError("Neither `reference` nor `inbox` has an image to try it on. Add one.")
    flavor = flavor_of(folder)
    imports = modules_to_import(folder) if flavor == "pytorch" else []
    # The fit is for what `preprocess` gives, which a pipeline's own processor may not.
    takes_pixels = flavor == "transformers" and settings.preprocess.is_given
    recipe |= {"flavor": flavor, "imports": imports, "takes_pixels": takes_pixels, "own_classes": scorer.classes}
    recipe |= {"outputs": settings.outputs, "output_key": settings.output_key}
    libraries = [*dict.fromkeys([*_LIBRARIES.get(flavor, []), *scorer.libraries])]
    with loadable_anywhere(folder) as portable, tempfile.TemporaryDirectory() as scratch:
        takes_files = flavor == "transformers" and not takes_pixels
        inputs = np.array(_local_copies(urls, Path(scratch))) if takes_files else scorer.as_model_takes(urls)
        yield Package(recipe, portable, libraries), inputs, scored.scores[: len(urls)]


def _some_images(monitor: MonitorContext) -> list[str]:
    """From all over the reference, or failing that the inbox."""
    for setting in ("reference", "inbox") if monitor.settings.reference else ("inbox",):
        with suppress(InputError):
            folder = monitor.folder(setting)
            if images := list(filter(may_be_image, folder.all_files())):
                return [folder.url(file.path) for file in images[:: -(-len(images) // _IMAGES)]]
    return []


def _local_copies(urls: list[str], folder: Path) -> list[str]:
    copies = [folder / str(number) for number in range(len(urls))]
    for url, copy in zip(urls, copies, strict=True):
        filesystem, path = fsspec.core.url_to_fs(url)
        copy.write_bytes(filesystem.cat_file(path))
    return list(map(str, copies))
