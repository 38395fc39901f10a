"""What every flavor's loader gives."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from PIL import Image

from calmonitor.scoring.pytorch.model import ModelInput

Transform = Callable[[Image.Image], object]


@dataclass(frozen=True)
class LoadedModel:
    module: torch.nn.Module
    """From a batch of shape (n, channels, height, width) to anything that holds its scores."""
    input: ModelInput
    device: torch.device
    """Where that batch must be."""
    runs_on: str | None = None
    """Set where another library does the work, unseen by PyTorch."""
    classes: tuple[str, ...] | None = None
    transform: Transform | None = None
    """The preprocessing that it was trained with."""
    recipe: str | None = None
    """That as a value of `preprocess`, where it may be only the architecture's default."""
    log: Callable[[torch.nn.Module, str], str] | None = None
    """Registers a tuned copy under a name, with all that this one carries, and returns the version."""
