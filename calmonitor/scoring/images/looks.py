"""How a picture looks, in the few numbers by which people notice a camera's faults."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

# A few lines are enough, at about the width at which networks see a picture.
_MOST_LINES, _MOST_WIDTH = 32, 224


class GreyLines(NamedTuple):
    """Some lines of a picture, a byte for each pixel. They are measured many pictures at a time, which is quicker."""

    levels: bytes
    size: tuple[int, int]
    """Their width and number."""
    pixels: int
    """Of the whole picture."""


def grey_lines(image: Image.Image) -> GreyLines:
    width, height = image.size
    size = min(width, _MOST_WIDTH), min(height, _MOST_LINES)
    sampled = image if size == (width, height) else image.resize(size, Image.Resampling.NEAREST)
    # Green is most of what the eye takes for brightness, and needs no conversion.
    return GreyLines(sampled.tobytes("raw", "G" if image.mode == "RGB" else "L"), size, width * height)


def looks_of(pictures: Sequence[GreyLines | None]) -> NDArray[np.float32]:
    """For each: its brightness from 0 to 1, its contrast and sharpness, and the log of its pixels. NaN for None.

    Contrast is relative to brightness and sharpness to contrast, so that a darker picture is no flatter or blurrier.
    """
    looks = np.full((len(pictures), 4), np.nan, np.float32)
    by_size: dict[tuple[int, int], dict[int, GreyLines]] = defaultdict(dict)
    for index, lines in enumerate(pictures):
        if lines:
            by_size[lines.size][index] = lines
    for (width, height), alike in by_size.items():
        levels = np.frombuffer(b"".join(each.levels for each in alike.values()), np.uint8)
        grey = levels.reshape(-1, height, width).astype(np.float32)
        mean, spread = grey.mean(axis=(1, 2)), grey.std(axis=(1, 2))
        steps = np.sqrt(np.square(np.diff(grey)).sum(axis=(1, 2)) / (width * height))
        pixels = np.log([each.pixels for each in alike.values()])
        # The 1 is a grey level, so that a blank picture has neither contrast nor sharpness.
        looks[list(alike)] = np.column_stack([mean / 255, spread / (mean + 1), steps / (spread + 1), pixels])
    return looks
