"""Image files in, logits out."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from calmonitor.config.scoring import ScoringSettings
from calmonitor.errors import CalmonitorError
from calmonitor.scoring.flavors.arrays import ArrayModule
from calmonitor.scoring.images.failures import ImageFailure, briefly
from calmonitor.scoring.pytorch.classifier import Classifier, ModelRaisedError
from calmonitor.scoring.pytorch.devices import choose_device, keep_freed_memory
from calmonitor.scoring.pytorch.features import narrowed
from calmonitor.scoring.pytorch.reader import ImageReader
from calmonitor.scoring.pytorch.saving import libraries_of, log_model
from calmonitor.scoring.pytorch.self_test import trial_images, try_out
from calmonitor.stats.input_watch.measures import LOOKS

_CACHED_MODELS = 4
_loading = threading.Lock()
# The indices of a mini-batch's paths, its scores and its features.
_Started = tuple[list[int], torch.Tensor, list[torch.Tensor] | None]


@dataclass(frozen=True)
class Scored:
    logits: np.ndarray
    """Float64 and finite, of shape (len(ok), n_classes)."""
    ok: np.ndarray
    """The indices of the paths that were scored, in increasing order."""
    failures: dict[int, ImageFailure]
    """By index, every other path."""
    looks: np.ndarray
    """Float32, a row of `LOOKS` for each of `ok`."""
    features: np.ndarray | None = None
    """Float32, a row for each of `ok`: if they were asked for, and the model gives any."""


class Scorer:
    """Scores images with the model in a local MLflow folder. One that doesn't fit its settings raises InputError."""

    def __init__(
        self, model_dir: Path, settings: ScoringSettings, *, n_classes: int, code_dir: Path, own_classes: bool = False
    ) -> None:
        self._load = functools.partial(
            Classifier, model_dir, n_classes=n_classes, code_dir=code_dir, own_classes=own_classes
        )
        self._settings, self._lock = settings, threading.Lock()
        keep_freed_memory()
        self._fallen_back: list[str] = []
        try:
            self._classifier = self._load(settings)
            # Where nothing tells the image size, the trial has to wait for a real image.
            self._tried = self._classifier.preprocessor.shape is not None
            if self._tried:
                try_out(self._classifier, trial_images(self._classifier))
        except (CalmonitorError, RuntimeError) as error:
            self._fall_back(error, None)
        self._reader = ImageReader(settings, self._classifier.preprocessor)

    def _fall_back(self, error: Exception, images: list[np.ndarray] | None) -> None:
        """Under `device: auto`, use the CPU if the model passes its trial there."""
        if self._settings.device != "auto" or (device := choose_device("auto")).type == "cpu" or self._fallen_back:
            raise error
        classifier = self._load(self._settings.model_copy(update={"device": "cpu"}))
        tried = images is not None or classifier.preprocessor.shape is not None
        if tried:
            try_out(classifier, images or trial_images(classifier))
        self._classifier, self._tried = classifier, tried
        self._fallen_back.append(
            f"The model fails its trial on {device} ({briefly(error.__cause__ or error)}), so it runs on the CPU. "
            "Set `device` to choose."
        )

    def _try_on(self, images: list[np.ndarray]) -> None:
        try:
            try_out(self._classifier, images)
        except (CalmonitorError, RuntimeError) as error:
            self._fall_back(error, images)
        self._tried = True

    @property
    def device(self) -> str:
        return self._classifier.loaded.runs_on or str(self._classifier.device)

    @property
    def device_setting(self) -> str:
        """`device`, or cpu once the model has failed on what `auto` chose."""
        return self._classifier.settings.device

    @property
    def warnings(self) -> list[str]:
        return [*self._classifier.warnings, *self._fallen_back]

    @property
    def classes(self) -> tuple[str, ...] | None:
        """The names of its outputs, where the model carries them."""
        return self._classifier.loaded.classes

    @property
    def libraries(self) -> list[str]:
        return libraries_of(self._classifier.module)

    @property
    def can_be_tuned(self) -> bool:
        return any(weight.is_floating_point() for weight in self._classifier.module.parameters())

    def register(self, module: torch.nn.Module, name: str) -> str:
        """Log a retrained module in the active MLflow run, as this model was logged. Returns its version."""
        loaded = self._classifier.loaded
        if loaded.log and type(module) is type(loaded.module):
            return loaded.log(module, name)
        return log_model(module, self.example(), registered_name=name)

    @property
    def batch_size(self) -> int:
        return self._classifier.batch_size

    def example(self) -> np.ndarray:
        """A made-up input of several images."""
        batch = self._classifier.model_input(trial_images(self._classifier)).cpu().contiguous()
        return (batch.float() if batch.is_floating_point() else batch).numpy()

    def as_model_takes(self, paths: Sequence[str]) -> np.ndarray:
        """These images as one array, in the model's own layout."""
        classifier, images = self._classifier, self._reader.read(paths, self.batch_size)
        prepared = [each for each in images if isinstance(each, np.ndarray)]
        rows = classifier.input.frozen_batch_size or len(prepared)
        batch = classifier.model_input([*prepared, *prepared[-1:] * rows][:rows]).cpu().contiguous()
        array = (batch.float() if batch.dtype == torch.bfloat16 else batch).numpy()
        return classifier.module.arranged(array) if isinstance(classifier.module, ArrayModule) else array

    @property
    def most_alike(self) -> int | None:
        """How many images one array may hold, if that is limited."""
        return self._classifier.input.frozen_batch_size or (None if self._classifier.preprocessor.shape else 1)

    def score(
        self, paths: Sequence[str], *, on_progress: Callable[[int], None] | None = None, with_features: bool = False
    ) -> Scored:
        """Score local paths or fsspec URLs. `on_progress` gets the number of paths finished since its last call."""
        logits = np.full((len(paths), self._classifier.n_classes), np.nan)
        failures: dict[int, ImageFailure] = {}
        features: list[np.ndarray] = []
        looks = np.full((len(paths), len(LOOKS)), np.nan, np.float32)
        with self._lock:
            batches = self._mini_batches(paths, failures, looks, on_progress)
            for indices, scores, tapped in self._started(batches, failures, with_features):
                logits[indices] = self._classifier.logits(scores).numpy()
                if tapped and tapped[0].shape[1]:
                    features.append(narrowed(torch.cat(tapped))[np.isfinite(logits[indices]).all(axis=1)])
        finite = np.isfinite(logits).all(axis=1)
        for index in np.flatnonzero(~finite).tolist():
            failures.setdefault(index, ImageFailure("the model gave NaN or infinity for it"))
        return Scored(
            logits[finite],
            np.flatnonzero(finite),
            dict(sorted(failures.items())),
            looks[finite],
            np.concatenate(features) if features else None,
        )

    def _mini_batches(
        self,
        paths: Sequence[str],
        failures: dict[int, ImageFailure],
        looks: np.ndarray,
        on_progress: Callable[[int], None] | None,
    ) -> Iterator[dict[int, np.ndarray]]:
        shape = self._classifier.preprocessor.shape
        batch: dict[int, np.ndarray] = {}
        reported = 0
        for index, image in enumerate(self._reader.read(paths, self.batch_size, looks)):
            if isinstance(image, ImageFailure):
                failures[index] = image
            else:
                batch[index] = image
            if len(batch) >= (self.batch_size if shape else 1) or index + 1 == len(paths):
                if batch:
                    yield batch
                if on_progress:
                    on_progress(index + 1 - reported)
                batch, reported = {}, index + 1

    def _started(
        self, batches: Iterator[dict[int, np.ndarray]], failures: dict[int, ImageFailure], with_features: bool
    ) -> Iterator[_Started]:
        """Each mini-batch's scores, handed on only once the next has been read, so that a GPU works meanwhile."""
        running: list[_Started] = []
        for batch in batches:
            yield from running
            running = []
            images = list(batch.values())
            try:
                if not self._tried:
                    self._try_on(images)
                features: list[torch.Tensor] | None = [] if with_features else None
                running.append((list(batch), self._classifier.start(images, features), features))
            except ModelRaisedError as error:
                if self._classifier.preprocessor.shape is not None:
                    raise
                # Images keep their own sizes here, and one of the wrong size must not stop the others.
                failures.update(dict.fromkeys(batch, ImageFailure(str(error))))
        yield from running


_load_scorer = functools.lru_cache(maxsize=_CACHED_MODELS)(Scorer)


def cached_scorer(
    model_dir: Path, settings: ScoringSettings, *, n_classes: int, code_dir: Path, own_classes: bool = False
) -> Scorer:
    """A Scorer that is loaded once a process. A folder must always hold the same model."""
    model_dir, code_dir, settings = Path(model_dir).resolve(), Path(code_dir).resolve(), settings.for_scoring_alone()
    with _loading:
        return _load_scorer(model_dir, settings, n_classes=n_classes, code_dir=code_dir, own_classes=own_classes)
