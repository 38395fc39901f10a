"""The built-in trainer: go on training a registered model on labelled images."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from calmonitor.config.scoring import ScoringSettings
from calmonitor.errors import InputError
from calmonitor.scoring.classifier import Classifier
from calmonitor.scoring.conversion import widen, widened
from calmonitor.scoring.devices import is_out_of_memory
from calmonitor.scoring.reader import ImageReader
from calmonitor.scoring.trial import trial_images, try_out

_IMAGES_A_STEP = 32
_FEWEST_IMAGES = 20
_CACHE_BYTES = 256 * 2**20
_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.15, 1000
_WANTED_STEPS, _FEWEST_EPOCHS, _MOST_EPOCHS = 300, 4, 30
# By default a step moves each tensor by about this share of its weights' typical size.
_RELATIVE_RATE = 0.03
_SMALLEST_TYPICAL_WEIGHT = 0.01
# Large but finite, so that one image that overflows doesn't make every epoch look alike.
_LOSS_OF_NAN = 100.0


def finetune(
    model_dir: Path,
    settings: ScoringSettings,
    *,
    paths: Sequence[str],
    targets: np.ndarray,
    n_classes: int,
    code_dir: Path,
    epochs: int | None = None,
    learning_rate: float | None = None,
    seed: int = 0,
    on_progress: Callable[[int, int], None] | None = None,
) -> torch.nn.Module:
    """A tuned copy of the model, in at least single precision, ready for `saving.log_model`.

    `targets` has shape (len(paths), n_classes) and marks the classes that each label allows; the loss is minus the
    log of their total probability. The model stays in evaluation mode throughout, which a pt2 model can't leave
    anyway. A share of the images is held out, and epochs that do clearly worse on it are discarded: if all do,
    the model comes back unchanged. `on_progress(done, total)` counts steps. Unreadable images are left out.
    """
    allowed = np.asarray(targets, dtype=bool)
    if allowed.shape != (len(paths), n_classes) or not allowed.any(axis=1).all():
        raise InputError(f"`targets` must have shape ({len(paths)}, {n_classes}), and allow a class in every row.")
    classifier = _trainable_classifier(model_dir, settings, n_classes, code_dir)
    examples = _Examples(classifier, paths, allowed)
    random = np.random.default_rng(seed)
    shuffled = random.permutation(examples.readable)
    held_out, training = np.split(shuffled, [min(round(_HELD_OUT_SHARE * len(shuffled)), _MOST_HELD_OUT)])
    steps_an_epoch = math.ceil(len(training) / _IMAGES_A_STEP)
    epochs = epochs or min(max(math.ceil(_WANTED_STEPS / steps_an_epoch), _FEWEST_EPOCHS), _MOST_EPOCHS)

    trainer = _Trainer(classifier, examples, learning_rate, epochs * steps_an_epoch)
    trainer.take_baseline(held_out, training[: _MOST_HELD_OUT - len(held_out)])
    for _ in range(epochs):
        trainer.run_epoch(np.array_split(random.permutation(training), steps_an_epoch), on_progress)
        trainer.review(held_out)
    return trainer.kept_module()


def _trainable_classifier(model_dir: Path, settings: ScoringSettings, n_classes: int, code_dir: Path) -> Classifier:
    classifier = Classifier(model_dir, settings, n_classes, code_dir)
    weights = [weight for weight in classifier.module.parameters() if weight.is_floating_point()]
    if not weights:
        raise InputError("The model has no weights that can be trained. Name your own trainer.")
    for weight in weights:
        weight.requires_grad_()
    widen(classifier.module)
    classifier.input = dataclasses.replace(classifier.input, dtype=widened(classifier.input.dtype))
    if not classifier.input.frozen_batch_size:
        classifier.batch_size = min(classifier.batch_size, _IMAGES_A_STEP)
    try_out(classifier, trial_images(classifier))
    return classifier


class _Examples:
    """Labelled images. As many as fit in a fixed budget stay in memory; the rest are read again when needed."""

    def __init__(self, classifier: Classifier, paths: Sequence[str], allowed: np.ndarray) -> None:
        self._reader = ImageReader(classifier.settings, classifier.preprocessor)
        self._paths, self._allowed = paths, allowed
        self._cache: dict[int, np.ndarray] = {}
        self.readable: list[int] = []
        for index, image in self._read(range(len(paths))):
            self.readable.append(index)
            if (len(self._cache) + 1) * image.nbytes <= _CACHE_BYTES:
                self._cache[index] = image
        if len(self.readable) < _FEWEST_IMAGES:
            raise InputError(
                f"Fine-tuning needs at least {_FEWEST_IMAGES} labelled images, and {len(self.readable)} of the "
                f"{len(paths)} given can be read. Wait for more labels, and keep the images in the inbox."
            )

    def _read(self, indices: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
        images = self._reader.read([self._paths[index] for index in indices], _IMAGES_A_STEP)
        return ((index, image) for index, image in zip(indices, images, strict=True) if isinstance(image, np.ndarray))

    def batches(self, indices: np.ndarray, size: int) -> Iterator[tuple[list[np.ndarray], torch.Tensor]]:
        for start in range(0, len(indices), size):
            wanted = indices[start : start + size].tolist()
            found = {index: self._cache[index] for index in wanted if index in self._cache}
            found.update(self._read([index for index in wanted if index not in found]))
            if kept := [index for index in wanted if index in found]:
                yield [found[index] for index in kept], torch.from_numpy(self._allowed[kept])


class _Trainer:
    """Adam with a warm-up and a cosine decay, which backs off when the held-out loss says that it does harm."""

    def __init__(self, classifier: Classifier, examples: _Examples, rate: float | None, steps: int) -> None:
        self._classifier, self._examples, self._steps = classifier, examples, steps
        self._weights = [weight for weight in classifier.module.parameters() if weight.requires_grad]
        self._rates = [rate or _RELATIVE_RATE * _typical_size(weight) for weight in self._weights]
        self._optimiser = torch.optim.Adam([{"params": [weight]} for weight in self._weights])
        self._caution = 1.0
        self._steps_done = 0
        self._baseline = math.inf
        self._lowest_losses: np.ndarray | None = None
        self._keep_weights()

    def take_baseline(self, held_out: np.ndarray, others: np.ndarray) -> None:
        """The loss to beat. A small held-out set may by luck hold none of the model's mistakes, so more are seen."""
        losses = self._evaluate(np.concatenate([held_out, others]))
        self._baseline = max(losses[: len(held_out)].mean(), losses.mean())

    def run_epoch(self, steps: list[np.ndarray], on_progress: Callable[[int, int], None] | None) -> None:
        """Ends on the mean of the weights over its second half, which is free of the last steps' noise."""
        averaged = math.ceil(len(steps) / 2)
        means = [torch.zeros_like(weight) for weight in self._weights]
        for number, indices in enumerate(steps):
            self._step(indices)
            if number >= len(steps) - averaged:
                for mean, weight in zip(means, self._weights, strict=True):
                    mean.add_(weight.detach(), alpha=1 / averaged)
            if on_progress:
                on_progress(self._steps_done, self._steps)
        self._set_weights(means)

    def _step(self, indices: np.ndarray) -> None:
        self._steps_done += 1
        progress = self._steps_done / (self._steps + 1)
        schedule = min(1.0, 10 * progress) * (1 + math.cos(math.pi * progress)) / 2
        for group, rate in zip(self._optimiser.param_groups, self._rates, strict=True):
            group["lr"] = rate * schedule * self._caution
        while not self._found_gradients(indices):
            self._classifier.halve_batch_size()
        if torch.nn.utils.clip_grad_norm_(self._weights, 1.0).isfinite():
            self._optimiser.step()

    def _found_gradients(self, indices: np.ndarray) -> bool:
        """False when memory ran out. Gradients add up over mini-batches, so their size doesn't change a step."""
        self._optimiser.zero_grad()
        try:
            for images, allowed in self._examples.batches(indices, self._classifier.batch_size):
                (self._losses(self._classifier.forward(images), allowed).sum() / len(indices)).backward()
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            return False
        return True

    def _losses(self, scores: torch.Tensor, allowed: torch.Tensor) -> torch.Tensor:
        log_probabilities = self._classifier.logits(scores).log_softmax(dim=1)
        return -log_probabilities.masked_fill(~allowed, -math.inf).logsumexp(dim=1)

    def _evaluate(self, indices: np.ndarray) -> np.ndarray:
        batches = self._examples.batches(indices, self._classifier.batch_size)
        losses = [self._losses(self._classifier.start(images), allowed) for images, allowed in batches]
        if not losses:
            raise InputError("The images were removed during fine-tuning. Keep them in the inbox until it ends.")
        return torch.cat(losses).nan_to_num(_LOSS_OF_NAN, _LOSS_OF_NAN).numpy()

    def review(self, held_out: np.ndarray) -> None:
        """Go back and slow down after an epoch that did harm. Otherwise keep it, unless it clearly overfits."""
        losses = self._evaluate(held_out)
        if losses.mean() > self._baseline:
            self._set_weights(self._kept)
            self._optimiser.state.clear()
            self._caution /= 4
            return
        lowest = self._lowest_losses
        # The lengths differ only when an image was deleted meanwhile.
        if lowest is None or len(lowest) != len(losses) or losses.mean() < lowest.mean():
            lowest = self._lowest_losses = losses
        excess = losses - lowest
        if excess.mean() <= 2 * excess.std() / math.sqrt(len(excess)):
            self._keep_weights()

    def _keep_weights(self) -> None:
        self._kept = [weight.detach().to("cpu", copy=True) for weight in self._weights]

    def _set_weights(self, values: list[torch.Tensor]) -> None:
        with torch.no_grad():
            for weight, value in zip(self._weights, values, strict=True):
                weight.copy_(value)

    def kept_module(self) -> torch.nn.Module:
        self._set_weights(self._kept)
        self._optimiser.zero_grad()
        self._classifier.use_layout(torch.contiguous_format)
        return self._classifier.module


def _typical_size(weight: torch.Tensor) -> float:
    return max(float(weight.detach().square().mean().sqrt()), _SMALLEST_TYPICAL_WEIGHT)
