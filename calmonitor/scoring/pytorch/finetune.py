"""The built-in trainer: go on training a registered model on labelled images."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch

from calmonitor.errors import InputError
from calmonitor.scoring.pytorch.classifier import Classifier
from calmonitor.scoring.pytorch.conversion import widen, widened
from calmonitor.scoring.pytorch.devices import is_out_of_memory
from calmonitor.scoring.pytorch.reader import ImageReader
from calmonitor.scoring.pytorch.self_test import trial_images, try_out

_IMAGES_A_STEP = 32
_FEWEST_IMAGES = 20
_CACHE_BYTES = 256 * 2**20
_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.15, 1000
_WANTED_STEPS, _FEWEST_EPOCHS, _MOST_EPOCHS = 300, 4, 30
# A step moves each tensor by a share of its weights' typical size. Deep networks are far more sensitive than shallow
# ones, so the share is measured: it is the one at which a first step would move the logits by half their spread.
_LOGIT_CHANGE, _TRIAL_SHARE, _LARGEST_SHARE = 0.5, 1e-5, 0.05
# Recalibration follows, so losses are compared at the best of these factors on the logits. Otherwise a network that
# has forgotten everything would beat one that is merely overconfident.
_SHARPNESSES = [2 ** (half / 2) for half in range(-12, 3)]
_SMALLEST_TYPICAL_WEIGHT = 0.01
# Large but finite, so that one image that overflows doesn't make every epoch look alike.
_LOSS_OF_NAN = 100.0


def finetune(
    classifier: Classifier,
    *,
    paths: Sequence[str],
    targets: np.ndarray,
    epochs: int | None = None,
    learning_rate: float | None = None,
    seed: int = 0,
    on_progress: Callable[[int, int], None] | None = None,
) -> torch.nn.Module:
    """The classifier's module, tuned in place, in at least single precision, ready for `saving.log_model`.

    `targets` has shape (len(paths), n_classes) and marks the classes that each label allows; the loss is minus the
    log of their total probability. The model stays in evaluation mode throughout, which a pt2 model can't leave
    anyway. A share of the images is held out, and epochs that do clearly worse on it are discarded: if all do,
    the model comes back unchanged. `on_progress(done, total)` counts steps. Unreadable images are left out.
    """
    allowed, n_classes = np.asarray(targets, dtype=bool), classifier.n_classes
    if allowed.shape != (len(paths), n_classes) or not allowed.any(axis=1).all():
        raise InputError(f"`targets` must have shape ({len(paths)}, {n_classes}), and allow a class in every row.")
    _make_trainable(classifier)
    examples = _Examples(classifier, paths, allowed)
    random = np.random.default_rng(seed)
    shuffled = random.permutation(examples.readable)
    held_out, training = np.split(shuffled, [min(round(_HELD_OUT_SHARE * len(shuffled)), _MOST_HELD_OUT)])
    steps_an_epoch = math.ceil(len(training) / _IMAGES_A_STEP)
    epochs = epochs or min(max(math.ceil(_WANTED_STEPS / steps_an_epoch), _FEWEST_EPOCHS), _MOST_EPOCHS)

    trainer = _Trainer(classifier, examples, epochs * steps_an_epoch)
    trainer.take_baseline(held_out, training[: _MOST_HELD_OUT - len(held_out)])
    trainer.set_rates(learning_rate, training[: 4 * _IMAGES_A_STEP])
    for _ in range(epochs):
        trainer.run_epoch(np.array_split(random.permutation(training), steps_an_epoch), on_progress)
        trainer.review(held_out)
    return trainer.kept_module()


def _make_trainable(classifier: Classifier) -> None:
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

    def __init__(self, classifier: Classifier, examples: _Examples, steps: int) -> None:
        self._classifier, self._examples, self._steps = classifier, examples, steps
        self._weights = [weight for weight in classifier.module.parameters() if weight.requires_grad]
        self._rates: list[float] = []
        self._optimiser = torch.optim.Adam([{"params": [weight]} for weight in self._weights])
        self._steps_done = 0
        self._baseline = math.inf
        self._lowest_losses: np.ndarray | None = None
        self._keep_weights()

    def take_baseline(self, held_out: np.ndarray, others: np.ndarray) -> None:
        """The loss to beat. A small held-out set may by luck hold none of the model's mistakes, so more are seen."""
        losses = self._evaluate(np.concatenate([held_out, others]))
        self._baseline = max(_at_best_sharpness(part).mean() for part in (losses[: len(held_out)], losses))

    def set_rates(self, rate: float | None, sample: np.ndarray) -> None:
        sizes = [_typical_size(weight) for weight in self._weights]
        if rate is not None:
            self._rates = [rate] * len(sizes)
            return
        self._find_gradients(sample)
        before = self._centred_logits(sample)
        for weight, size in zip(self._weights, sizes, strict=True):
            if weight.grad is not None:
                weight.data -= _TRIAL_SHARE * size * weight.grad.nan_to_num().sign()  # as Adam's first step does
        change = _typical_size(self._centred_logits(sample) - before, 1e-12) / _typical_size(before, 1.0)
        self._set_weights(self._kept)
        share = min(_TRIAL_SHARE * _LOGIT_CHANGE / change, _LARGEST_SHARE)
        self._rates = [share * size for size in sizes]

    def _centred_logits(self, indices: np.ndarray) -> torch.Tensor:
        logits = torch.cat([logits for logits, _ in self._predictions(indices)]).nan_to_num(0, 0, 0)
        return logits - logits.mean(dim=1, keepdim=True)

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
            group["lr"] = rate * schedule
        self._find_gradients(indices)
        if torch.nn.utils.clip_grad_norm_(self._weights, 1.0).isfinite():
            self._optimiser.step()

    def _find_gradients(self, indices: np.ndarray) -> None:
        while not self._found_gradients(indices):
            self._classifier.halve_batch_size()

    def _found_gradients(self, indices: np.ndarray) -> bool:
        """False when memory ran out. Gradients add up over mini-batches, so their size doesn't change a step."""
        self._optimiser.zero_grad()
        try:
            for images, allowed in self._examples.batches(indices, self._classifier.batch_size):
                logits = self._classifier.logits(self._classifier.forward(images))
                (_losses(logits, allowed).sum() / len(indices)).backward()
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            return False
        return True

    def _predictions(self, indices: np.ndarray) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        for images, allowed in self._examples.batches(indices, self._classifier.batch_size):
            yield self._classifier.logits(self._classifier.start(images)), allowed

    def _evaluate(self, indices: np.ndarray) -> np.ndarray:
        """Losses, with a row for each image and a column for each sharpness."""
        losses = [
            torch.stack([_losses(logits * sharpness, allowed) for sharpness in _SHARPNESSES], dim=1)
            for logits, allowed in self._predictions(indices)
        ]
        if not losses:
            raise InputError("The images were removed during fine-tuning. Keep them in the inbox until it ends.")
        return torch.cat(losses).nan_to_num(_LOSS_OF_NAN, _LOSS_OF_NAN).numpy()

    def review(self, held_out: np.ndarray) -> None:
        """Go back and slow down after an epoch that did harm. Otherwise keep it, unless it clearly overfits."""
        losses = _at_best_sharpness(self._evaluate(held_out))
        if losses.mean() > self._baseline:
            self._set_weights(self._kept)
            self._optimiser.state.clear()
            self._rates = [rate / 4 for rate in self._rates]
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


def _losses(logits: torch.Tensor, allowed: torch.Tensor) -> torch.Tensor:
    return -logits.log_softmax(dim=1).masked_fill(~allowed, -math.inf).logsumexp(dim=1)


def _at_best_sharpness(losses: np.ndarray) -> np.ndarray:
    return losses[:, losses.mean(axis=0).argmin()]


def _typical_size(values: torch.Tensor, at_least: float = _SMALLEST_TYPICAL_WEIGHT) -> float:
    return max(float(values.detach().square().mean().sqrt()), at_least)
