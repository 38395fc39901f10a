"""A small CIFAR-10 classifier with three convolutional layers, as in the paper's case study."""

import torch
from torch import nn

IMAGE_SHAPE = (3, 32, 32)
MEAN = STD = 0.5
# The `preprocess` setting of a monitor that watches this network.
PREPROCESS = {"size": list(IMAGE_SHAPE[1:]), "mean": [MEAN] * 3, "std": [STD] * 3}


def cifar_cnn(n_classes: int = 2) -> nn.Module:
    """From normalised images of shape (n, 3, 32, 32) to logits of shape (n, n_classes)."""
    # Pooling before the ReLU gives the same result as after it, for a quarter of the ReLU's work.
    network = nn.Sequential(
        nn.Conv2d(3, 32, 3),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Conv2d(32, 64, 3),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Conv2d(64, 64, 3),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(64 * 4 * 4, 64),
        nn.ReLU(),
        nn.Linear(64, n_classes),
    )
    # PyTorch's default weights shrink the signal at every layer, which wastes the first epoch.
    for layer in network[:-1]:
        if isinstance(layer, nn.Conv2d | nn.Linear):
            nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    return network


def normalise(pixels: torch.Tensor) -> torch.Tensor:
    """8-bit images of shape (n, 32, 32, 3) to the network's input, as PREPROCESS does in a monitor."""
    return ((pixels.float() / 255 - MEAN) / STD).permute(0, 3, 1, 2)
