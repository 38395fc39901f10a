"""Which loader takes a model."""

import importlib
import importlib.util
from pathlib import Path

from calmonitor.errors import InputError
from calmonitor.scoring.flavors.loaded import LoadedModel
from calmonitor.scoring.pytorch.model import read_description
from calmonitor.scoring.refusals import USE_TABLES

# Each flavor's module here and the library that it needs, which the extra of the module's name installs.
# Nearly every model is a pyfunc too, so that comes last.
_FLAVORS = {
    "pytorch": ("pytorch", "torch"),
    "transformers": ("transformers", "transformers"),
    "onnx": ("onnx", "onnxruntime"),
    "python_function": ("pyfunc", "mlflow"),
}


def flavor_of(model_dir: Path) -> str:
    flavors = read_description(model_dir).flavors
    for flavor in _FLAVORS:
        if flavor in flavors:
            return flavor
    raise InputError(f"The model was logged as {', '.join(flavors)}, which Python can't run. {USE_TABLES}")


def load_any(model_dir: Path, device: str, code_dir: Path) -> LoadedModel:
    """Every flavor's module has a `load` with this signature. `device` is the setting of that name."""
    flavor = flavor_of(model_dir)
    module, library = _FLAVORS[flavor]
    if importlib.util.find_spec(library) is None:
        raise InputError(
            f"The model was logged with mlflow.{flavor}, and {library} is not installed. "
            f"Install calmonitor's `{module}` extra, or run `pip install {library}`."
        )
    return importlib.import_module(f"{__package__}.{module}").load(model_dir, device, code_dir)


def classes_of(model_dir: Path, code_dir: Path) -> tuple[str, ...]:
    loaded = load_any(model_dir, "cpu", code_dir)
    if len(loaded.input.image_shape) < 2:
        raise InputError(f"The model takes rows of shape {loaded.input.image_shape}, not images. {USE_TABLES}")
    if loaded.classes is None:
        raise InputError(
            "The model doesn't carry the names of its classes. Set `classes` to them, in the order of its outputs, and "
            "`preprocess` to what it was trained with. A Hugging Face or timm model carries both if it is logged with "
            "mlflow.transformers."
        )
    return loaded.classes
