"""The demo's data and model: scikit-learn's 1,797 handwritten digits, and a small CNN that asks "5 or more?"."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from PIL import Image
from sklearn.datasets import load_digits
from torch import nn

CLASSES = ("low", "high")
WITHHELD = (3, 8)
_BETWEEN_IMAGES = np.timedelta64(90, "m")


@dataclass(frozen=True)
class Digits:
    images: NDArray[np.uint8]
    digits: NDArray[np.int64]
    times: NDArray[np.datetime64] | None = None

    def __len__(self) -> int:
        return len(self.digits)

    def __getitem__(self, which: slice | NDArray[np.intp]) -> "Digits":
        return Digits(self.images[which], self.digits[which], None if self.times is None else self.times[which])

    def tensor(self) -> torch.Tensor:
        return torch.from_numpy(self.images[:, None]).float() / 255

    def label(self, number: int) -> str:
        return CLASSES[int(self.digits[number] >= 5)]

    def save(self, folder: Path, *, labelled: bool = True) -> None:
        """As images, beside a table of their times or labels. It appears all at once, as a batch should."""
        unfinished = folder.with_name(f".{folder.name}")
        unfinished.mkdir(parents=True)
        table = pd.DataFrame({"image": [f"{number:03}.png" for number in range(len(self))]})
        for name, image in zip(table["image"], self.images, strict=True):
            Image.fromarray(image).save(unfinished / name)
        if self.times is not None:
            table["time"] = self.times
        if labelled:
            table = table.assign(label=[self.label(number) for number in range(len(self))], digit=self.digits)
        table.to_csv(unfinished / ("labels.csv" if labelled else "times.csv"), index=False)
        unfinished.rename(folder)


def deal(seed: int) -> tuple[Digits, Digits, Digits, Digits]:
    """Images for training, for the reference, for ordinary batches, and for batches with the withheld digits.

    The batches are dated as if they had come over the last two months.
    """
    data = load_digits()
    everything = Digits(np.round(data.images * 255 / 16).astype(np.uint8), data.target)
    random = np.random.default_rng(seed)
    is_withheld = np.isin(everything.digits, WITHHELD)
    known = random.permutation(np.flatnonzero(~is_withheld))
    drifted = random.permutation(np.concatenate([known[1100:], np.flatnonzero(is_withheld)]))
    stream = everything[np.concatenate([known[800:1100], drifted])]
    stream = replace(stream, times=np.datetime64("today") - _BETWEEN_IMAGES * np.arange(len(stream), 0, -1))
    return everything[known[:200]], everything[known[200:800]], stream[:300], stream[300:]


def train(data: Digits, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    network = nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(32 * 4 * 4, 2)),
    )
    inputs, targets = data.tensor(), torch.from_numpy(data.digits >= 5).long()
    optimiser = torch.optim.Adam(network.parameters(), lr=3e-3)
    for _ in range(30):
        for batch in torch.randperm(len(data)).split(32):
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(inputs[batch]), targets[batch]).backward()
            optimiser.step()
    return network.eval()
