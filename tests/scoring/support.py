"""Small models and pictures for the scoring tests."""

import mlflow.pytorch
import numpy as np
import torch
from mlflow.models import ModelSignature
from mlflow.types import Schema, TensorSpec
from PIL import Image
from torch import nn
from torchvision import transforms

from calmonitor.config.scoring import ScoringSettings
from calmonitor.scoring.pytorch.scorer import Scorer

SIDE = 16


def small_cnn(outputs=2, channels=3, side=SIDE, seed=0):
    torch.manual_seed(seed)
    features = 8 * ((side - 2) // 2) ** 2
    layers = [nn.Conv2d(channels, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()]
    return nn.Sequential(*layers, nn.Linear(features, outputs)).eval()


class Then(nn.Module):
    """A network whose output goes through a function."""

    def __init__(self, network, function):
        super().__init__()
        self.network, self.function = network, function

    def forward(self, images):
        return self.function(self.network(images))


def save(module, folder, kind="pickle", *, shape=(3, SIDE, SIDE), rows=2, dtype=torch.float32, free_rows=True):
    """An MLflow model folder, saved as a user would. With `shape=None` it has no signature."""
    options = {}
    if shape is not None:
        declared = TensorSpec(
            np.dtype("uint8" if dtype == torch.uint8 else "float32"), (-1 if free_rows else rows, *shape)
        )
        options["signature"] = ModelSignature(Schema([declared]))
    if kind == "pt2":
        options["input_example"] = torch.zeros(rows, *shape, dtype=dtype)
    mlflow.pytorch.save_model(module, str(folder), serialization_format=kind, pip_requirements=[], **options)
    return folder


def scorer_for(model_dir, n_classes=2, **settings):
    settings = ScoringSettings(**{"device": "cpu", **settings})
    return Scorer(model_dir, settings, n_classes=n_classes, code_dir=model_dir.parent)


def picture(seed=0, width=SIDE, height=SIDE):
    """A smooth picture with no symmetry."""
    corners = np.random.default_rng(seed).integers(0, 256, (4, 4, 3), dtype=np.uint8)
    return Image.fromarray(corners).resize((width, height), Image.Resampling.BICUBIC)


def write_pictures(folder, sizes, suffix=".png"):
    folder.mkdir(exist_ok=True)
    paths = [str(folder / f"{index}{suffix}") for index in range(len(sizes))]
    for index, (path, size) in enumerate(zip(paths, sizes, strict=True)):
        picture(index, *size).save(path)
    return paths


def usual_logits(module, paths, *steps, mode="RGB"):
    """What the usual PIL and torchvision pipeline gives, an image at a time."""
    transform = transforms.Compose(steps or [transforms.ToTensor()])
    with torch.no_grad():
        rows = [module(transform(Image.open(path).convert(mode))[None]) for path in paths]
    return torch.cat(rows).double().numpy()
