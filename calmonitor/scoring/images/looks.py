"""How a picture looks, in the few numbers by which people notice a camera's faults."""

import math

import numpy as np
from PIL import Image

# A few lines are enough, at about the width at which networks see a picture.
_MOST_LINES, _MOST_WIDTH = 32, 224


def looks_of(image: Image.Image) -> tuple[float, float, float, float]:
    """Its brightness from 0 to 1, its contrast and sharpness, and the log of its number of pixels.

    Contrast is relative to brightness and sharpness to contrast, so that a darker picture is no flatter or blurrier.
    """
    size = min(image.width, _MOST_WIDTH), min(image.height, _MOST_LINES)
    sampled = image if size == image.size else image.resize(size, Image.Resampling.NEAREST)
    grey = np.frombuffer(sampled.convert("L").tobytes(), np.uint8).astype(np.float64)
    steps, mean = grey[1:] - grey[:-1], float(grey.sum()) / len(grey)
    steps[size[0] - 1 :: size[0]] = 0  # From the end of a line to the start of the next.
    # The 1 is a grey level, so that a blank picture has neither contrast nor sharpness.
    spread = math.sqrt(max(float(grey @ grey) / len(grey) - mean**2, 0))
    sharpness = math.sqrt(float(steps @ steps) / len(grey)) / (spread + 1)
    return mean / 255, spread / (mean + 1), sharpness, math.log(image.width * image.height)
