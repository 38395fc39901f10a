"""Load a local MLflow model folder, in pt2 or pickle format, and learn what input it takes."""

import importlib
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mlflow.pytorch
import torch
from mlflow.environment_variables import MLFLOW_ALLOW_MODEL_CODE_EXECUTION
from mlflow.exceptions import MlflowException
from mlflow.models import Model

from calmonitor.errors import InputError, UnavailableError
from calmonitor.scoring.images.failures import briefly
from calmonitor.scoring.pytorch.conversion import move, reloaded_on
from calmonitor.scoring.pytorch.devices import is_device_fault, is_out_of_memory
from calmonitor.scoring.pytorch.gpu_exports import for_the_cpu
from calmonitor.scoring.refusals import USE_TABLES
from calmonitor.scoring.user_code import make_importable

_HUGGING_FACE_OUTPUTS = "transformers.modeling_outputs"


@dataclass(frozen=True)
class ModelInput:
    """What a model is known to take. None stands for a size that is free or unknown."""

    dtype: torch.dtype
    frozen_batch_size: int | None = None
    image_shape: tuple[int | None, ...] = (None, None, None)

    @property
    def image_size(self) -> tuple[int, int] | None:
        match self.image_shape:
            case (_, int(height), int(width)):
                return height, width
        return None


def load_model(model_dir: Path, device: torch.device, code_dir: Path) -> tuple[torch.nn.Module, ModelInput]:
    """The model on `device`. MLflow does the loading, so that its switch against running a model's code holds."""
    description, archive = read_description(model_dir), _archive(model_dir)
    try:
        if not archive.exists():
            # A pickle refers to its classes by module, and those are often beside calmonitor.yaml.
            make_importable(code_dir)
        for name in modules_to_import(model_dir):
            importlib.import_module(name)
        with for_the_cpu(model_dir, archive) as folder:
            module = load_with_mlflow(mlflow.pytorch.load_model, folder, map_location="cpu")
        if isinstance(module, torch.jit.ScriptModule) and device.type != "cpu":
            module = reloaded_on(module, device)
        move(module, device)
    except Exception as error:
        raise loading_error(model_dir, device, error) from error
    return module, exported_input(module) or _declared_input(module, description)


def exported_input(module: torch.nn.Module) -> ModelInput | None:
    """The input that a loaded pt2 model was traced with; None for any other module."""
    if not isinstance(module, torch.fx.GraphModule):
        return None
    inputs = [node.meta.get("val") for node in module.graph.find_nodes(op="placeholder")]
    if not isinstance(inputs[0], torch.Tensor):
        return None
    if len(inputs) > 1:
        raise InputError(f"The model takes {len(inputs)} inputs, not a single batch of images. {USE_TABLES}")
    sizes = [size if isinstance(size, int) else None for size in inputs[0].shape]
    return ModelInput(inputs[0].dtype, sizes[0], tuple(sizes[1:]))


def weights_dtype(module: torch.nn.Module) -> torch.dtype:
    return next((weight.dtype for weight in module.parameters() if weight.is_floating_point()), torch.float32)


def _declared_input(module: torch.nn.Module, description: Model) -> ModelInput:
    schema = description.get_input_schema()
    if schema is None or not schema.is_tensor_spec():
        return ModelInput(weights_dtype(module))
    declared = schema.inputs[0]
    dtype = torch.uint8 if declared.type == "uint8" else weights_dtype(module)
    return ModelInput(dtype, None, tuple(size if size > 0 else None for size in declared.shape[1:]))


def read_description(model_dir: Path) -> Model:
    if not (model_dir / "MLmodel").is_file():
        raise InputError(f"{model_dir} has no MLmodel file. Log the model with one of MLflow's log_model functions.")
    return Model.load(str(model_dir / "MLmodel"))


def _archive(model_dir: Path) -> Path:
    return model_dir / read_description(model_dir).flavors["pytorch"]["model_data"] / "model.pt2"


def loadable_anywhere(model_dir: Path) -> AbstractContextManager[Path]:
    """The model's folder or, for an export from a GPU, a copy that needs none."""
    is_pytorch = "pytorch" in read_description(model_dir).flavors
    return for_the_cpu(model_dir, _archive(model_dir)) if is_pytorch else nullcontext(model_dir)


def modules_to_import(model_dir: Path) -> list[str]:
    """An export that returns one of Hugging Face's output classes loads only once importing has registered them."""
    if not (archive := _archive(model_dir)).exists():
        return []
    with zipfile.ZipFile(archive) as records:
        graphs = (name for name in records.namelist() if name.endswith("/model.json"))
        is_needed = any(_HUGGING_FACE_OUTPUTS.encode() in records.read(name) for name in graphs)
    return [_HUGGING_FACE_OUTPUTS] if is_needed else []


def load_with_mlflow(load: Callable[..., Any], model_dir: Path, **options: object) -> Any:
    """`load` is a flavor's load_model."""
    if MLFLOW_ALLOW_MODEL_CODE_EXECUTION.get():
        return load(str(model_dir), **options)
    # With the switch off, MLflow wants the model outside the Python path, and our cache is often inside it.
    with tempfile.TemporaryDirectory() as elsewhere:
        return load(str(model_dir), dst_path=elsewhere, **options)


def loading_error(model_dir: Path, device: torch.device, error: Exception) -> Exception:
    if is_out_of_memory(error):
        return UnavailableError(f"The model doesn't fit in the free memory of {device}. Free some, or change `device`.")
    if is_device_fault(error):
        return UnavailableError(f"{device} failed while the model was loaded: {briefly(error)}. Check its driver.")
    if isinstance(error, MlflowException):
        return InputError(f"MLflow won't load the model in {model_dir}: {error.message}")
    if isinstance(error, ImportError):
        remedy = "Install what its requirements.txt lists, or put its module beside calmonitor.yaml."
    else:
        remedy = f"Check that it is whole, and log it again from the CPU with PyTorch {torch.__version__}."
    return InputError(f"Can't load the model in {model_dir}: {briefly(error)}. {remedy}")
