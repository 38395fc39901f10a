"""CIFAR-10 in memory, from a folder of class folders or from torchvision's download."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torchvision.datasets import CIFAR10

from calmonitor.config.scoring import ScoringSettings
from calmonitor.errors import InputError
from calmonitor.inputs.image_names import IMAGE_SUFFIXES
from calmonitor.scoring.images.decoding import decode
from calmonitor.scoring.images.failures import UnusableImageError, briefly
from calmonitor.scoring.images.files import read_file
from models.network import IMAGE_SHAPE

TEN_CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")
TWO_CLASSES = ("animal", "vehicle")
VEHICLES = ("airplane", "automobile", "ship", "truck")
FLIERS = ("airplane", "bird")

_LIMITS = ScoringSettings()


@dataclass(frozen=True)
class Images:
    pixels: np.ndarray
    """8-bit, of shape (n, 32, 32, 3)."""
    kinds: np.ndarray
    """Each image's index in TEN_CLASSES."""

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, rows: np.ndarray | slice) -> "Images":
        return Images(self.pixels[rows], self.kinds[rows])

    def is_among(self, names: Iterable[str]) -> np.ndarray:
        return np.isin(self.kinds, [TEN_CLASSES.index(name) for name in names])

    def without_fliers(self) -> "Images":
        return self[~self.is_among(FLIERS)]

    def labels(self, classes: tuple[str, ...]) -> np.ndarray:
        """Indices into `classes`, which is TWO_CLASSES or TEN_CLASSES."""
        return {TWO_CLASSES: self.is_among(VEHICLES), TEN_CLASSES: self.kinds}[classes].astype(np.int64)


def load_folder(folder: Path, *, per_class: int | None = None) -> Images:
    """The images in `folder`/airplane, `folder`/automobile and so on: the first `per_class` of each, by name."""
    paths: list[Path] = []
    kinds: list[int] = []
    for kind, name in enumerate(TEN_CLASSES):
        found = [path for path in (folder / name).glob("[!.]*") if path.suffix.lower() in IMAGE_SUFFIXES]
        if not found:
            raise InputError(f"{folder / name} has no images. Give the folder that holds CIFAR-10's ten class folders.")
        paths += sorted(found)[:per_class]
        kinds += [kind] * (len(paths) - len(kinds))
    return Images(read_pixels(paths), np.array(kinds))


def read_pixels(paths: Iterable[Path | str]) -> np.ndarray:
    """32 by 32 images from local paths or fsspec URLs, in shape (n, 32, 32, 3)."""
    return np.stack([_read_image(str(path)) for path in paths])


def _read_image(path: str) -> np.ndarray:
    try:
        image = decode(read_file(path, _LIMITS.max_file_megabytes), mode="RGB", max_megapixels=_LIMITS.max_megapixels)
    except UnusableImageError as error:
        raise InputError(f"{path}: {error}. Fix or remove it.") from error
    if image.size != IMAGE_SHAPE[1:]:
        raise InputError(f"{path} is {image.width} by {image.height}, and CIFAR-10 is 32 by 32. Remove it.")
    return np.asarray(image)


def download(root: Path, *, train: bool = True, per_class: int | None = None) -> Images:
    """The 50,000 training or 10,000 test images, which torchvision keeps under `root` (170 MB, fetched once)."""
    try:
        dataset = CIFAR10(root, train=train, download=True)
    except (OSError, RuntimeError) as error:
        raise InputError(f"Can't download CIFAR-10 to {root} ({briefly(error)}). Use a local folder.") from error
    images = Images(dataset.data, np.array(dataset.targets))
    by_class = [np.flatnonzero(images.kinds == kind)[:per_class] for kind in range(len(TEN_CLASSES))]
    return images[np.concatenate(by_class)]
