"""A model of another library, which takes and gives NumPy arrays, behind PyTorch's interface."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from calmonitor.errors import InputError
from calmonitor.scoring.flavors.loaded import LoadedModel
from calmonitor.scoring.pytorch.model import ModelInput
from calmonitor.scoring.pytorch.outputs import SCORE_COLUMNS
from calmonitor.scoring.refusals import USE_TABLES

_PIXEL_TYPES = {"float16": torch.float16, "float32": torch.float32, "float64": torch.float64, "uint8": torch.uint8}
_CHANNELS = (1, 3)


class ArrayModule(torch.nn.Module):
    def __init__(self, predict: Callable[[np.ndarray], object], arrange: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__()
        self._predict, self._arrange = predict, arrange

    def forward(self, batch: torch.Tensor) -> object:
        return _as_tensors(self._predict(self.arranged(batch.numpy())))

    def arranged(self, batch: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._arrange(batch))


def of_arrays(
    predict: Callable[[np.ndarray], object], dtype: str, shape: Sequence[object], runs_on: str
) -> LoadedModel:
    """`shape` is the input's, with anything but a positive number for a free size."""
    sizes = tuple(size if isinstance(size, int) and size > 0 else None for size in shape)
    if dtype not in _PIXEL_TYPES or len(sizes) not in (2, 3, 4):
        raise InputError(f"The model takes {dtype} of shape {tuple(shape)}, which is no batch of images. {USE_TABLES}")
    taken = ModelInput(_PIXEL_TYPES[dtype], sizes[0], sizes[1:])
    if len(sizes) == 3:
        taken = replace(taken, image_shape=(1, *sizes[1:]))
        module = ArrayModule(predict, lambda batch: batch[:, 0] if batch.ndim == 4 else batch)
    elif len(sizes) == 4 and sizes[3] in _CHANNELS and sizes[1] not in _CHANNELS:
        # As Keras has them. A user's transform may have put the channels last already.
        taken = replace(taken, image_shape=(sizes[3], *sizes[1:3]))
        module = ArrayModule(predict, lambda batch: np.moveaxis(batch, 1, 3) if batch.shape[1] == sizes[3] else batch)
    else:
        module = ArrayModule(predict, np.asarray)
    return LoadedModel(module, taken, torch.device("cpu"), runs_on)


def _as_tensors(output: object) -> object:
    """What isn't numbers, such as the names of classes, is left as it is."""
    if isinstance(output, Mapping):
        return {key: _as_tensors(part) for key, part in output.items()}
    if isinstance(output, tuple):
        return tuple(map(_as_tensors, output))
    if isinstance(output, pd.DataFrame) and not all(dtype.kind == "f" for dtype in output.dtypes):
        scores = output.select_dtypes("floating")
        parts = {name: _as_tensors(column.tolist()) for name, column in output.items()}
        return parts | ({SCORE_COLUMNS: _as_tensors(scores)} if scores.shape[1] > 1 else {})
    if isinstance(output, torch.Tensor):
        return output.detach().cpu()
    try:
        return torch.from_numpy(np.array(output))
    except (TypeError, ValueError):
        return output
