"""Find the scores in whatever a model returns, and turn them into logits."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch

from calmonitor.errors import InputError
from calmonitor.scoring.refusals import MULTI_LABEL

# The name of all of a frame's columns of floats together, where it has others too, such as the predicted class.
SCORE_COLUMNS = "score columns"
# Its reciprocal, the gradient of the logarithm, must still fit in single precision.
_SMALLEST_PROBABILITY = 1e-30
# Enough for a softmax taken in bfloat16, whatever type it is then returned in.
_ROUNDING_ALLOWED = 0.02


def pick_scores(output: Any, key: str | None, rows: int, n_classes: int) -> torch.Tensor:
    """The part of `output` that holds the scores, in shape (rows, columns)."""
    tensors = _tensors_by_name(output)
    chosen = [key] if key is not None else _likely_names(tensors, rows, n_classes)
    if len(chosen) != 1 or chosen[0] not in tensors:
        raise InputError(_unclear_output(output, tensors, key))
    scores = tensors[chosen[0]]
    if not scores.is_floating_point():
        raise InputError(f"The model returns {scores.dtype} values, like class numbers. Log one that returns scores.")
    if not _has_a_row_each(scores, rows):
        raise InputError(
            f"The model returns shape {tuple(scores.shape)} for {rows} images. "
            "Log one that returns a row of scores for each image."
        )
    return scores.reshape(rows, -1)


def _tensors_by_name(output: Any, name: str = "") -> dict[str, torch.Tensor]:
    """Every tensor in nested dicts, tuples and objects, under a name such as `logits`, `1` or `heads.0`."""
    if isinstance(output, torch.Tensor):
        return {name: output}
    parts: Mapping[Any, Any] = {}
    if isinstance(output, Mapping):
        parts = output
    elif hasattr(output, "_asdict"):
        parts = output._asdict()
    elif isinstance(output, tuple | list):
        parts = dict(enumerate(output))
    elif dataclasses.is_dataclass(output):
        parts = {field.name: getattr(output, field.name) for field in dataclasses.fields(output)}
    tensors: dict[str, torch.Tensor] = {}
    for key, part in parts.items():
        tensors |= _tensors_by_name(part, f"{name}.{key}" if name else str(key))
    return tensors


def _likely_names(tensors: dict[str, torch.Tensor], rows: int, n_classes: int) -> list[str]:
    if len(tensors) == 1:
        return list(tensors)
    if "logits" in tensors:
        return ["logits"]
    if SCORE_COLUMNS in tensors and tensors[SCORE_COLUMNS].shape[1] == n_classes:
        return [SCORE_COLUMNS]
    widths = (1, 2) if n_classes == 2 else (n_classes,)
    return [
        name
        for name, tensor in tensors.items()
        if tensor.is_floating_point() and _has_a_row_each(tensor, rows) and tensor.numel() // rows in widths
    ]


def _has_a_row_each(scores: torch.Tensor, rows: int) -> bool:
    # A model that ends in squeeze() loses the batch dimension on a single image.
    keeps_batch = scores.shape[:1] == (rows,)
    return (keeps_batch or rows == 1) and sum(size > 1 for size in scores.shape[keeps_batch:]) <= 1


def _unclear_output(output: Any, tensors: dict[str, torch.Tensor], key: str | None) -> str:
    if not tensors:
        return f"The model returns a {type(output).__name__} with no tensor in it. Log one that returns its scores."
    if "" in tensors:
        return f"`output_key` is '{key}', but the model returns a single tensor. Remove `output_key`."
    parts = ", ".join(f"'{name}' of shape {tuple(tensor.shape)}" for name, tensor in tensors.items())
    problem = "It is unclear which holds the scores" if key is None else f"There is no '{key}'"
    return f"The model returns {parts}. {problem}: set `output_key` to one of them."


def to_logits(scores: torch.Tensor, kind: str, n_classes: int) -> torch.Tensor:
    """Float64 logits of shape (rows, n_classes) on the CPU. Rows that weren't finite stay so; gradients flow."""
    _check_width(scores.shape[1], kind, n_classes)
    precision = torch.finfo(scores.dtype)
    values = scores.cpu().double()
    if kind == "one_logit":
        return torch.cat([torch.zeros_like(values), values], dim=1)
    if kind == "logits":
        return values
    values = values.where(values.isfinite(), torch.nan)
    if not are_probabilities(values.detach(), _ROUNDING_ALLOWED):
        raise InputError(
            "`outputs` is probabilities, but the model returns values that are outside 0 to 1 or don't sum to 1. "
            "For logits or log probabilities, set `outputs: logits`; for a single logit, `outputs: one_logit`. "
            + MULTI_LABEL
        )
    if values.shape[1] == 1:
        # Nothing lies between 1 - eps/2 and 1, so a rounded 1 says only that the other class has less than that.
        values = torch.cat([(1 - values).clamp(min=precision.eps / 4), values], dim=1)
    return values.clamp(min=max(precision.tiny * precision.eps, _SMALLEST_PROBABILITY)).log()


def are_probabilities(values: torch.Tensor, tolerance: float) -> bool:
    """Whether every row without NaN is a distribution, or in one column a probability, within `tolerance`."""
    out_of_range = ((values < 0) | (values > 1 + tolerance)).any()
    off_sum = values.shape[1] > 1 and ((values.sum(dim=1) - 1).abs() > tolerance).any()
    return not (out_of_range or off_sum)


def _check_width(width: int, kind: str, n_classes: int) -> None:
    if width == 1 and n_classes == 2:
        if kind == "logits":
            raise InputError(
                "The model returns one value an image. Set `outputs: one_logit`, "
                "or `outputs: probabilities` if it is the second class's probability."
            )
    elif width != n_classes:
        raise InputError(
            f"The model returns {width} {'value' if width == 1 else 'values'} an image, but `classes` has {n_classes} "
            "names. List every class, in the order of the model's outputs."
        )
    elif kind == "one_logit":
        raise InputError(f"`outputs` is one_logit, but the model returns {width} values an image. Set it to logits.")
