"""Train the CIFAR-10 network and register it in MLflow as the champion: `python -m models.train --help`."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated

import mlflow
import numpy as np
import torch
import typer

from calmonitor.errors import CalmonitorError, InputError
from calmonitor.scoring.pytorch.devices import choose_device
from calmonitor.scoring.pytorch.saving import log_model
from models import cifar
from models.network import IMAGE_SHAPE, PREPROCESS, cifar_cnn, normalise

_EXPERIMENT = "cifar10-training"
_BATCH_SIZE = 64


def train(
    pixels: np.ndarray,
    labels: np.ndarray,
    *,
    n_classes: int,
    epochs: int = 15,
    seed: int = 0,
    device: str = "auto",
    on_epoch: Callable[[int, float], None] | None = None,
) -> torch.nn.Module:
    """A new network, on the CPU in evaluation mode. `on_epoch` gets each epoch's number and mean training loss.

    Nothing holds back overfitting, so many epochs give the overconfidence that the paper recalibrates.
    """
    target = choose_device(device)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = cifar_cnn(n_classes).to(target)
    for weight in network.parameters():
        if weight.ndim == 4:
            weight.data = weight.data.contiguous(memory_format=torch.channels_last)
    images, answers = torch.tensor(pixels, device=target), torch.tensor(labels, device=target)
    optimiser = torch.optim.Adam(network.parameters(), lr=1e-3, fused=True)
    random = np.random.default_rng(seed)
    for epoch in range(1, epochs + 1):
        total = torch.zeros((), device=target)
        for rows in np.array_split(random.permutation(len(labels)), math.ceil(len(labels) / _BATCH_SIZE)):
            loss = torch.nn.functional.cross_entropy(network(normalise(images[rows])), answers[rows])
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            total += loss.detach() * len(rows)
        if on_epoch:
            on_epoch(epoch, float(total) / len(labels))
    return network.cpu().eval()


def predict(network: torch.nn.Module, pixels: np.ndarray) -> np.ndarray:
    """Logits for 8-bit images in memory."""
    with torch.inference_mode():
        return torch.cat([network(normalise(part)) for part in torch.tensor(pixels).split(_BATCH_SIZE)]).numpy()


def register(
    network: torch.nn.Module,
    name: str,
    *,
    alias: str = "champion",
    params: Mapping[str, object] | None = None,
    losses: Sequence[float] = (),
    artifacts: Path | None = None,
) -> str:
    """Log the network in a run of its own at MLflow's current tracking URI, and point `alias` at the new version.

    `artifacts` is where a new experiment keeps its files. Left out, the tracking store decides.
    """
    client = mlflow.MlflowClient()
    if experiment := client.get_experiment_by_name(_EXPERIMENT):
        experiment_id = experiment.experiment_id
    else:
        experiment_id = client.create_experiment(_EXPERIMENT, artifacts.resolve().as_uri() if artifacts else None)
    with mlflow.start_run(experiment_id=experiment_id, run_name=name):
        mlflow.log_params(dict(params or {}))
        for epoch, loss in enumerate(losses, start=1):
            mlflow.log_metric("training_loss", loss, step=epoch)
        version = log_model(network, np.zeros((1, *IMAGE_SHAPE), np.float32), registered_name=name)
    client.set_registered_model_alias(name, alias, version)
    return version


def _use_monitors_store() -> Path | None:
    """Unless MLFLOW_TRACKING_URI says otherwise, use the store of a calmonitor.yaml in the current folder."""
    if os.environ.get("MLFLOW_TRACKING_URI"):
        return None
    home = Path(".calmonitor").resolve()
    home.mkdir(exist_ok=True)
    mlflow.set_tracking_uri(f"sqlite:///{(home / 'mlflow.db').as_posix()}")
    return home / "artifacts"


def main(
    data: Annotated[Path | None, typer.Option(help="A folder of CIFAR-10's ten class folders.")] = None,
    download: Annotated[Path | None, typer.Option(help="Or where to keep torchvision's download.")] = None,
    name: Annotated[str, typer.Option(help="The name in the model registry.")] = "vehicle-cnn",
    ten_classes: Annotated[bool, typer.Option("--ten-classes", help="All ten, not animal and vehicle.")] = False,
    fliers: Annotated[bool, typer.Option(help="Train on birds and airplanes too.")] = True,
    epochs: Annotated[int, typer.Option(min=1)] = 15,
    per_class: Annotated[int | None, typer.Option(min=1, help="Use only this many images of each class.")] = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Train the CIFAR-10 network, and register it in MLflow with the alias champion."""
    if data and not download:
        images = cifar.load_folder(data, per_class=per_class)
    elif download and not data:
        images = cifar.download(download, per_class=per_class)
    else:
        raise InputError("Give either --data FOLDER or --download FOLDER.")
    images = images if fliers else images.without_fliers()
    classes = cifar.TEN_CLASSES if ten_classes else cifar.TWO_CLASSES
    losses: list[float] = []

    def report(epoch: int, loss: float) -> None:
        losses.append(loss)
        typer.echo(f"Epoch {epoch} of {epochs}: training loss {loss:.4f}")

    labels = images.labels(classes)
    network = train(images.pixels, labels, n_classes=len(classes), epochs=epochs, seed=seed, on_epoch=report)
    params = {"classes": ", ".join(classes), "fliers": fliers, "epochs": epochs, "images": len(images), "seed": seed}
    version = register(network, name, params=params, losses=losses, artifacts=_use_monitors_store())
    typer.echo(f"Registered version {version} of {name}. In calmonitor.yaml:")
    typer.echo(f"  model: models:/{name}@champion\n  classes: [{', '.join(classes)}]")
    typer.echo(f"  preprocess: {{{', '.join(f'{key}: {value}' for key, value in PREPROCESS.items())}}}")


if __name__ == "__main__":
    try:
        typer.run(main)
    except CalmonitorError as error:
        typer.echo(error, err=True)
        raise SystemExit(2) from None
