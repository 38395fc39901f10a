"""A worked example of a trainer. In a calmonitor.yaml beside models/: `retrain: {trainer: "models.trainer:retrain"}`.

calmonitor registers what it returns as the challenger, then calibrates and judges it on rows that it held back.
"""

import mlflow.pytorch
import numpy as np
import pandas as pd
import torch

from calmonitor import InputError
from models import cifar
from models.network import cifar_cnn, normalise

_EPOCHS = 5
_BATCH_SIZE = 64
_LEARNING_RATE = 1e-3


def retrain(manifest: str, champion: str) -> torch.nn.Module:
    """Go on training the champion on the manifest's images.

    Args:
        manifest: A Parquet file with a row for each image: id, path, label, outcome, since_change, and any extra
            columns of the labels.
        champion: The model in service, as an MLflow URI. MLflow already points at the monitor's store.
    """
    rows = pd.read_parquet(manifest)
    weights = mlflow.pytorch.load_model(champion).state_dict()
    # The registry holds an exported graph, which can't be put in training mode, so its weights go into a new network.
    last_bias = list(weights.values())[-1]
    classes = cifar.TEN_CLASSES if len(last_bias) == len(cifar.TEN_CLASSES) else cifar.TWO_CLASSES
    network = cifar_cnn(len(classes))
    network.load_state_dict(weights)

    unknown = rows[~rows["label"].isin(classes)]
    if len(unknown):
        raise InputError(
            f"{manifest}: {unknown['id'].iloc[0]} has the label {unknown['label'].iloc[0]!r}. "
            f"This trainer needs one of {', '.join(classes)} for each image."
        )
    images = torch.from_numpy(cifar.read_pixels(rows["path"]))
    labels = torch.tensor([classes.index(label) for label in rows["label"]])
    _go_on_training(network, images, labels)
    return network.eval()


def _go_on_training(network: torch.nn.Module, images: torch.Tensor, labels: torch.Tensor) -> None:
    # A few thousand images are soon learned by heart. Their mirror images put that off.
    images, labels = torch.cat([images, images.flip(2)]), labels.repeat(2)
    random = np.random.default_rng(0)
    batches = [
        batch for _ in range(_EPOCHS) for batch in torch.from_numpy(random.permutation(len(labels))).split(_BATCH_SIZE)
    ]
    optimiser = torch.optim.Adam(network.parameters(), lr=_LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(batches))
    for batch in batches:
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(network(normalise(images[batch])), labels[batch]).backward()
        optimiser.step()
        schedule.step()
