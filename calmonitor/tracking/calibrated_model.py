"""A model with calmonitor's recalibration after it, or the recalibration alone.

This file is copied into each published model, and runs where calmonitor is not installed. So it repeats what
calmonitor/stats/recalibration does to apply a fit, and a test holds the two together.
"""

import importlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mlflow.pyfunc
import numpy as np
from mlflow.pyfunc.model import PythonModel
from scipy.special import expit, exprel, log_expit, log_softmax, logit, logsumexp

# What an exact 0 stands for.
_CLIP = 1e-16


class Calibrated(PythonModel):
    # MLflow would take type hints on `predict` for a signature, and warns of their absence unless it is told this.
    _skip_type_hint_validation = True

    def load_context(self, context):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201
        self.recipe = json.loads(Path(context.artifacts["recipe"]).read_text(encoding="utf-8"))
        self.model = _load(context.artifacts["model"], self.recipe) if "model" in context.artifacts else None

    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201
        if self.model is None:
            values, order = _as_given(model_input, self.recipe)
            if order is None:
                return of_probabilities(self.recipe, values)
            return of_probabilities(self.recipe, values[..., order])[..., np.argsort(order)]
        return of_outputs(self.recipe, _scores_in(self.model(model_input), self.recipe))


def _as_given(given: Any, recipe: Any) -> tuple[np.ndarray, list[int] | None]:
    """The numbers and, where their columns have names, each class's place. MLflow makes dicts of some JSON requests."""
    if isinstance(given, list) and given and isinstance(given[0], Mapping):
        given = {name: [row[name] for row in given] for name in given[0]}
    if isinstance(given, Mapping) and len(given) == 1:
        given = np.atleast_1d(*given.values())
    if isinstance(given, Mapping):
        names, values = list(map(str, given)), np.column_stack(list(given.values())).astype(np.float64)
    else:
        names, values = [str(name) for name in getattr(given, "columns", ())], np.asarray(given, dtype=np.float64)
    classes = recipe["classes"]
    if "shifts" not in recipe["fit"] or names == classes:
        return values, None
    if sorted(names) == sorted(classes) and len(set(names)) == len(names):
        return values, [names.index(name) for name in classes]
    if names != [str(place) for place in range(len(names))]:
        raise ValueError(
            f"Name the columns after the classes, such as {classes[0]!r}, or give an array in their order."
        )
    return values, None


def of_probabilities(recipe: Any, p: np.ndarray) -> np.ndarray:
    """The result has the shape of `p`: the event's probabilities, or a column for each class."""
    if not ((p >= -1e-3) & (p <= 1 + 1e-3)).all():
        raise ValueError("This model takes probabilities, between 0 and 1, with none missing.")
    p, fit = p.clip(0, 1), recipe["fit"]
    if "shifts" not in fit:
        if p.ndim > 1 and p.size != len(p):
            raise ValueError(f"The input has shape {p.shape}. Give one number a row: the event's probability.")
        log_odds = np.nan_to_num(logit(p.ravel()), posinf=-np.log(_CLIP), neginf=np.log(_CLIP))
        return expit(_of_log_odds(fit, log_odds)).reshape(p.shape)
    rows = np.atleast_2d(p)
    # As nearly as rounding to whole percents allows.
    adds_up = (np.abs(rows.sum(axis=1) - 1) <= np.clip(0.005 * rows.shape[1], 0.05, 0.9)).all()
    if rows.shape[1:] != (len(recipe["classes"]),) or not adds_up:
        raise ValueError(f"Give each row {len(recipe['classes'])} probabilities that add up to 1.")
    return _of_classes(recipe, log_softmax(np.log(np.where(rows == 0, _CLIP, rows)), axis=1)).reshape(p.shape)


def of_outputs(recipe: Any, values: np.ndarray) -> np.ndarray:
    """Shape (n,) for an event, and a column for each output otherwise."""
    in_event = np.isin(recipe["classes"], recipe["event"] or [])
    logits = values.astype(np.float64)
    if recipe["outputs"] == "one_logit":
        logits = np.hstack([np.zeros_like(logits), logits])
    elif recipe["outputs"] == "probabilities":
        # As in scoring, a rounded 0 or 1 stands for what the model's type can't tell from it.
        precision = np.finfo(values.dtype)
        if values.shape[1] == 1:
            logits = np.hstack([np.maximum(1 - logits, float(precision.eps) / 4), logits])
        logits = np.log(np.maximum(logits, max(float(precision.tiny) * float(precision.eps), 1e-30)))
    if not in_event.any():
        return _of_classes(recipe, log_softmax(logits, axis=1))
    log_odds = logsumexp(logits[:, in_event], axis=1) - logsumexp(logits[:, ~in_event], axis=1)
    return expit(_of_log_odds(recipe["fit"], log_odds))


def _of_log_odds(fit: Any, z: np.ndarray) -> np.ndarray:
    if fit["family"] == "auto":
        z, floor = _curve(fit["shape"], z), np.log(0.5 / fit["independent_rows"])
        return np.logaddexp(log_expit(z), floor) - np.logaddexp(log_expit(-z), floor)
    if fit["family"] == "llo":
        return fit["log_delta"] + fit["gamma"] * z
    x = np.where(z > 40, z, -np.log(-log_expit(np.minimum(z, 40))))
    x = np.maximum(fit["log_delta"] + fit["gamma"] * x, -np.log(1e9))
    return x - np.exp(-x) - np.log(exprel(-np.exp(-x)))


def _of_classes(recipe: Any, outputs: np.ndarray) -> np.ndarray:
    """From log probabilities to probabilities. Outputs with one name are recalibrated together."""
    fit, places = recipe["fit"], dict[str, int]()
    classes = [places.setdefault(name, len(places)) for name in recipe["classes"]]
    scores = np.full((len(outputs), len(places)), -np.inf)
    np.logaddexp.at(scores.T, classes, outputs.T)
    if fit["family"] == "multiclass":
        chances = np.exp(log_softmax(fit["gamma"] * scores + fit["shifts"], axis=1))
    else:
        if len(places) == 2:
            logits = np.outer(_curve(fit["shape"], scores[:, 1] - scores[:, 0]), [0, 1])
        else:
            logits = _curve(fit["shape"], scores) + fit["shifts"]
        floor = 0.5 / fit["independent_rows"] / (len(places) - 1)
        chances = (np.exp(log_softmax(logits, axis=1)) + floor) / (1 + len(places) * floor)
    return chances[:, classes] * np.exp(outputs - scores[:, classes])


def _curve(shape: Any, scores: np.ndarray) -> np.ndarray:
    knots, heights = np.array(shape["knots"]), np.array(shape["values"])
    slopes, beyond = np.diff(heights) / np.diff(knots), scores - scores.clip(knots[0], knots[-1])
    return np.interp(scores, knots, heights) + np.where(beyond < 0, slopes[0], slopes[-1]) * 4 * np.arcsinh(beyond / 4)


def _load(folder: str, recipe: Any) -> Any:
    """A function from the model's input to its raw output. MLflow's own would give a pipeline's top classes only."""
    if recipe["flavor"] not in ("pytorch", "transformers"):
        return mlflow.pyfunc.load_model(folder).predict
    import torch

    processor = None
    if recipe["flavor"] == "transformers":
        parts = mlflow.transformers.load_model(folder, return_type="components")
        module = parts["model"].eval()
        processor = parts.get("image_processor") or parts.get("feature_extractor") or parts.get("processor")
    else:
        for name in recipe["imports"]:
            importlib.import_module(name)
        module = mlflow.pytorch.load_model(folder, map_location="cpu")
    like = next((weight for weight in module.parameters() if weight.is_floating_point()), torch.empty(0))

    def run(given: Any) -> Any:
        given = np.asarray(next(iter(given.values())) if isinstance(given, Mapping) else given)
        if processor and given.dtype.kind != "f":
            from transformers.image_utils import load_image

            batch = processor(images=[load_image(each) for each in given.ravel().tolist()], return_tensors="pt")
            batch = batch["pixel_values"]
        else:
            batch = torch.tensor(given)
        with torch.inference_mode():
            return module(batch.to(like.device, like.dtype if batch.is_floating_point() else None))

    return run


def _scores_in(output: Any, recipe: Any) -> np.ndarray:
    arrays = _arrays_by_name(output, recipe)
    key, widths = recipe["output_key"], (1, 2) if len(recipe["classes"]) == 2 else (len(recipe["classes"]),)
    if key is None:
        fitting = (name for name, each in arrays.items() if each.dtype.kind == "f" and each[:1].size in widths)
        key = "logits" if "logits" in arrays else next(fitting)
    return arrays[key].reshape(len(arrays[key]), -1)


def _arrays_by_name(output: Any, recipe: Any, name: str = "") -> dict[str, np.ndarray]:
    if hasattr(output, "detach"):
        output = (output.float() if str(output.dtype) == "torch.bfloat16" else output).cpu().numpy()
    elif hasattr(output, "columns") and not all(dtype.kind == "f" for dtype in output.dtypes):
        scores = output.select_dtypes("floating").to_numpy()
        together = {"score columns": scores} if scores.shape[1] == len(recipe["classes"]) else {}
        output = together | {key: np.array(column.tolist()) for key, column in output.items()}
    elif isinstance(output, list) and isinstance(output[0], Mapping):  # ONNX's ZipMap.
        output = np.array([[row[key] for key in recipe["own_classes"] or row] for row in output], np.float32)
    elif hasattr(output, "_asdict"):
        output = output._asdict()
    elif hasattr(output, "__dataclass_fields__") and not isinstance(output, Mapping):
        output = vars(output)
    elif isinstance(output, tuple) or (isinstance(output, list) and hasattr(output[0], "detach")):
        output = dict(enumerate(output))
    if not isinstance(output, Mapping):
        return {} if output is None else {name: np.atleast_1d(output)}
    parts = (_arrays_by_name(part, recipe, f"{name}.{key}" if name else str(key)) for key, part in output.items())
    return {key: array for each in parts for key, array in each.items()}


mlflow.models.set_model(Calibrated())
