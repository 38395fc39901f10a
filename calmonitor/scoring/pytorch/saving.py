"""Log and register a model so that it scores properly when it is loaded again."""

import io
from collections.abc import Sequence
from contextlib import redirect_stderr
from importlib.metadata import version
from typing import Any

import mlflow.pytorch
import numpy as np
import torch
from mlflow.exceptions import MlflowException
from mlflow.models import ModelSignature
from mlflow.types import Schema, TensorSpec

from calmonitor.errors import InputError
from calmonitor.scoring.images.failures import briefly
from calmonitor.scoring.pytorch.conversion import move
from calmonitor.scoring.pytorch.model import exported_input, weights_dtype


def log_model(module: torch.nn.Module, example: np.ndarray, *, registered_name: str) -> str:
    """Log `module` as pt2 in the active MLflow run, register it, and return the new version.

    The module is left on the CPU in evaluation mode. `example` is an input of one image or more. The batch size is
    free, unless the module is itself a loaded export that was frozen at one.
    """
    exported = exported_input(module)
    move(module, torch.device("cpu"))
    if exported is None:
        module.eval()
    # torch.export takes channels-last weights for views of something larger, and warns.
    for weight in module.parameters():
        weight.data = weight.data.contiguous()
    frozen_size = exported.frozen_batch_size if exported else None
    # An example of one row would freeze the batch size.
    batch = torch.from_numpy(np.stack([example[0]] * (frozen_size or 2)))
    if batch.is_floating_point():
        batch = batch.to(weights_dtype(module))
    declared = TensorSpec(example.dtype, (frozen_size or -1, *example.shape[1:]))
    pt2_example = batch if batch.dtype == torch.bfloat16 else batch.numpy()
    try:
        return _log(module, declared, registered_name, serialization_format="pt2", input_example=pt2_example)
    except (MlflowException, OSError):
        raise
    except Exception as error:
        raise InputError(
            f"torch.export can't save the model ({briefly(error)}). "
            "Remove branches that depend on its input's values, or register it from your own trainer."
        ) from error


def log_pickled(module: torch.nn.Module, image_shape: Sequence[int], *, registered_name: str) -> str:
    """As `log_model`, in the format that keeps the module's attributes."""
    move(module, torch.device("cpu"))
    declared = TensorSpec(np.dtype("float32"), (-1, *image_shape))
    return _log(module.eval(), declared, registered_name, serialization_format="pickle")


def _log(module: torch.nn.Module, declared: TensorSpec, registered_name: str, **options: Any) -> str:
    info = mlflow.pytorch.log_model(
        module,
        name="model",
        # Both would otherwise be inferred: the signature only for plain tensors, the requirements slowly.
        signature=ModelSignature(Schema([declared])),
        pip_requirements=requirements(module),
        **options,
    )
    # MLflow tells of it on standard error, where we have our own words.
    with redirect_stderr(io.StringIO()):
        return str(mlflow.register_model(info.model_uri, registered_name).version)


def requirements(module: torch.nn.Module) -> list[str]:
    return [f"{package}=={version(package).partition('+')[0]}" for package in ("torch", *libraries_of(module))]


def libraries_of(module: torch.nn.Module) -> list[str]:
    """Those beside PyTorch that it takes to load the module. An export names none but that of its output's class."""
    used = {type(part).__module__.partition(".")[0] for part in module.modules()}
    if output_class := getattr(getattr(module, "_out_spec", None), "type", None):
        used.add(output_class.__module__.partition(".")[0])
    packages = sorted(used & {"timm", "transformers"})
    return [*packages, "torchvision", "pillow"] if packages or "torchvision" in used else []
