"""Trained networks, kept on disk so that a second run need not train them again."""

import hashlib
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from models.cifar import Images
from models.network import cifar_cnn
from models.train import train


@dataclass(frozen=True)
class Recipe:
    epochs: int
    seed: int
    cache: Path


def trained(name: str, images: Images, classes: tuple[str, ...], recipe: Recipe) -> torch.nn.Module:
    """Weights are reused only if they came from the same images, labels, epochs and seed."""
    digest = hashlib.sha256(images.pixels.tobytes() + images.labels(classes).tobytes()).hexdigest()[:12]
    file = recipe.cache / f"{name}-{digest}-epochs{recipe.epochs}-seed{recipe.seed}.npz"
    if file.exists():
        print(f"Reusing {file}.")
    else:
        _train_into(file, name, images, classes, recipe)
    network = cifar_cnn(len(classes))
    with np.load(file) as weights:
        network.load_state_dict({key: torch.from_numpy(weights[key]) for key in weights})
    return network.eval()


def _train_into(file: Path, name: str, images: Images, classes: tuple[str, ...], recipe: Recipe) -> None:
    def report(epoch: int, loss: float) -> None:
        print(f"Training {name} on {len(images):,} images: epoch {epoch} of {recipe.epochs}, loss {loss:.4f}")

    labels, started = images.labels(classes), time.process_time()
    network = train(
        images.pixels, labels, n_classes=len(classes), epochs=recipe.epochs, seed=recipe.seed, on_epoch=report
    )
    print(f"Training took {time.process_time() - started:.0f} s of CPU time.")
    recipe.cache.mkdir(parents=True, exist_ok=True)
    unfinished = file.with_suffix(".part.npz")
    np.savez(unfinished, **{key: value.numpy() for key, value in network.state_dict().items()})
    unfinished.replace(file)
