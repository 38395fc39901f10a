"""JPEG files to logits, against the loops that people write: `python -m benchmarks.scoring`.

The images are CIFAR-10's test JPEGs, from `--images` or from the archive in CALMONITOR_TEST_DATA. For ResNet-18 they
are tiled into JPEGs of 500 by 375 pixels, ImageNet's commonest size. Weights are random, which doesn't affect speed.
"""

import argparse
import copy
import os
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mlflow.pytorch
import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader
from torchvision import datasets, transforms
from torchvision.models import resnet18

from calmonitor.config.scoring import Preprocess, ScoringSettings
from calmonitor.scoring.pytorch.scorer import Scorer
from models.cifar import read_pixels
from models.network import IMAGE_SHAPE, PREPROCESS, cifar_cnn

PHOTOS = 96
IMAGENET = Preprocess(resize=256, size=(224, 224), mean=(0.485, 0.456, 0.406), std=(0.229, 0.224, 0.225))


def clocks() -> np.ndarray:
    """The CPU seconds of this process and its finished children, and the seconds that have passed."""
    return np.array([sum(os.times()[:4]), time.perf_counter()])


def best_rates(contenders: dict[str, Callable[[], object]], images: int, rounds: int) -> dict[str, float]:
    """Images a CPU second at each one's best, its workers' included. They take turns, so a busy spell falls on all."""
    seconds = dict.fromkeys(contenders, np.full(2, np.inf))
    for _ in range(rounds):
        for name, run in contenders.items():
            started = clocks()
            run()
            seconds[name] = np.minimum(seconds[name], clocks() - started)
    for name, (cpu, elapsed) in seconds.items():
        print(f"  {name:<52}{images / cpu:>9,.1f} images a CPU second, {images / elapsed:>9,.1f} by the clock")
    return {name: images / cpu for name, (cpu, _) in seconds.items()}


def make_scorer(network: torch.nn.Module, folder: Path, recipe: Preprocess, shape: tuple[int, ...]) -> Scorer:
    example = np.zeros((2, *shape), np.float32)
    mlflow.pytorch.save_model(network, str(folder), input_example=example, pip_requirements=[])
    n_classes = network(torch.from_numpy(example)).shape[1]
    return Scorer(folder, ScoringSettings(preprocess=recipe, device="cpu"), n_classes=n_classes, code_dir=folder)


@torch.inference_mode()
def usual_loop(network: torch.nn.Module, dataset: datasets.ImageFolder, workers: int) -> torch.Tensor:
    return torch.cat([network(batch) for batch, _ in DataLoader(dataset, batch_size=64, num_workers=workers)])


@torch.inference_mode()
def bare_forward(network: torch.nn.Module, batches: list[torch.Tensor]) -> torch.Tensor:
    return torch.cat([network(batch) for batch in batches])


def as_onnx(network: torch.nn.Module, folder: Path, recipe: Preprocess, shape: tuple[int, ...]) -> Scorer:
    example = torch.zeros(2, *shape)
    exported = torch.onnx.export(network, (example,), dynamic_shapes=({0: "images"},), verbose=False)
    mlflow.onnx.save_model(exported.model_proto, str(folder), pip_requirements=[])
    settings = ScoringSettings(preprocess=recipe, device="cpu")
    return Scorer(folder, settings, n_classes=network(example).shape[1], code_dir=folder)


def report(what: str, rates: dict[str, float], baseline: float) -> None:
    print(f"  {rates['calmonitor'] / baseline:.2f}x {what}; as ONNX, {rates['as ONNX'] / baseline:.2f}x")


def small_images(dataset: datasets.ImageFolder, scratch: Path, rounds: int) -> None:
    print(f"CIFAR-10 CNN, {len(dataset):,} JPEGs")
    network = cifar_cnn().eval()
    scorer = make_scorer(network, scratch / "cnn", Preprocess.model_validate(PREPROCESS), IMAGE_SHAPE)
    paths = [path for path, _ in dataset.samples]
    loops = {
        f"ImageFolder and DataLoader, {workers} workers": partial(usual_loop, network, dataset, workers)
        for workers in sorted({0, 1, 2, min(os.cpu_count() or 1, 8)})
    }
    onnx = as_onnx(network, scratch / "cnn-onnx", Preprocess.model_validate(PREPROCESS), IMAGE_SHAPE)
    ours = {"calmonitor": partial(scorer.score, paths), "as ONNX": partial(onnx.score, paths)}
    rates = best_rates(ours | loops, len(paths), rounds)
    report("the usual loop at its best", rates, max(rates[name] for name in loops))
    difference = np.abs(scorer.score(paths).logits - usual_loop(network, dataset, 0).numpy()).max()
    print(f"  largest difference in a logit: {difference:.1e}")


def write_photos(tiles: list[str], folder: Path) -> list[str]:
    random = np.random.default_rng(0)
    paths = [str(folder / f"{number}.jpg") for number in range(PHOTOS)]
    for path in paths:
        mosaic = read_pixels(random.choice(tiles, 48)).reshape(6, 8, 32, 32, 3).swapaxes(1, 2).reshape(192, 256, 3)
        Image.fromarray(mosaic).resize((500, 375), Image.Resampling.BICUBIC).save(path, quality=90)
    return paths


def large_images(paths: list[str], scratch: Path, rounds: int) -> None:
    print(f"ResNet-18 at 224 px, {len(paths)} JPEGs of {Path(paths[0]).stat().st_size // 1000} kB")
    network = resnet18().eval()
    scorer = make_scorer(network, scratch / "resnet", IMAGENET, (3, 224, 224))
    ready = torch.randn(len(paths), 3, 224, 224)
    plain = {
        f"bare forward pass, batches of {size}": partial(bare_forward, network, list(ready.split(size)))
        for size in (8, 32)
    }
    tuned_network = copy.deepcopy(network).to(memory_format=torch.channels_last)
    tuned_batches = list(ready.contiguous(memory_format=torch.channels_last).split(scorer.batch_size))
    tuned = "bare forward pass in calmonitor's layout and batches"
    onnx = as_onnx(network, scratch / "resnet-onnx", IMAGENET, (3, 224, 224))
    contenders = {"calmonitor": partial(scorer.score, paths), "as ONNX": partial(onnx.score, paths), **plain}
    rates = best_rates({**contenders, tuned: partial(bare_forward, tuned_network, tuned_batches)}, len(paths), rounds)
    report("the bare forward pass", rates, max(rates[name] for name in plain))
    report(f"the {tuned}", rates, rates[tuned])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, help="CIFAR-10's test JPEGs, a folder per class")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    data = os.environ.get("CALMONITOR_TEST_DATA")
    if not options.images and not data:
        parser.error("give --images, or set CALMONITOR_TEST_DATA")
    print(f"PyTorch {torch.__version__}, {torch.get_num_threads()} threads, on the CPU")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if not options.images:
            with tarfile.open(f"{data}/cifar10-test.tar.xz") as archive:
                archive.extractall(scratch, filter="data")
        usual = transforms.Compose([transforms.ToTensor(), transforms.Normalize(PREPROCESS["mean"], PREPROCESS["std"])])
        dataset = datasets.ImageFolder(options.images or scratch / "test", usual)
        small_images(dataset, scratch, options.rounds)
        large_images(write_photos([path for path, _ in dataset.samples], scratch), scratch, options.rounds)


if __name__ == "__main__":
    main()
