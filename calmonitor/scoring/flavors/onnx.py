"""mlflow.onnx, run by ONNX Runtime."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import torch

from calmonitor.errors import InputError
from calmonitor.scoring.flavors.arrays import of_arrays
from calmonitor.scoring.flavors.loaded import LoadedModel
from calmonitor.scoring.images.failures import briefly
from calmonitor.scoring.pytorch.model import read_description
from calmonitor.scoring.refusals import USE_TABLES

_CUDA, _CPU = "CUDAExecutionProvider", "CPUExecutionProvider"
_TYPES = {"float": "float32", "double": "float64"}


def load(model_dir: Path, device: str, code_dir: Path) -> LoadedModel:
    kind, _, number = device.partition(":")
    on_gpu = kind in ("auto", "cuda") and _CUDA in onnxruntime.get_available_providers()
    options = onnxruntime.SessionOptions()
    # By default it takes every core of the machine, whatever a container allows, and spins while images are decoded.
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    file = model_dir / read_description(model_dir).flavors["onnx"]["data"]
    providers = [(_CUDA, {"device_id": int(number or 0)}), _CPU] if on_gpu else [_CPU]
    try:
        session = onnxruntime.InferenceSession(str(file), options, providers=providers)
    except Exception as error:
        raise InputError(
            f"ONNX Runtime {onnxruntime.__version__} can't load {file}: {briefly(error)}. Upgrade it, or export the "
            "model again with an older opset."
        ) from error
    # It falls back to the CPU by itself when the driver won't start.
    runs_on = f"cuda:{number or 0}" if _CUDA in session.get_providers() else "cpu"
    if kind != "auto" and not runs_on.startswith(kind):
        raise InputError(
            f"`device` is {device}, which ONNX Runtime doesn't find. For CUDA, install onnxruntime-gpu in place of "
            "onnxruntime. Or set `device: auto`."
        )
    inputs, names = session.get_inputs(), [output.name for output in session.get_outputs()]
    if len(inputs) != 1:
        raise InputError(f"The model takes {len(inputs)} inputs, not one batch of images. {USE_TABLES}")

    maps = {output.name for output in session.get_outputs() if output.type.startswith("seq(map(")}
    keys = _map_keys(file) if maps else []

    def predict(batch: np.ndarray) -> object:
        outputs = dict(zip(names, session.run(names, {inputs[0].name: batch}), strict=True))
        return outputs | {
            name: np.array([[row[k] for k in keys] for row in outputs[name]], np.float32) for name in maps
        }

    dtype = inputs[0].type.removeprefix("tensor(").removesuffix(")")
    loaded = of_arrays(predict, _TYPES.get(dtype, dtype), inputs[0].shape, runs_on)
    return replace(loaded, classes=tuple(map(str, keys))) if keys and isinstance(keys[0], str) else loaded


def _map_keys(file: Path) -> Sequence[str | int]:
    """Those of its ZipMap, in the order of the model's outputs. The maps that it returns are sorted."""
    import onnx

    nodes = [node for node in onnx.load(file, load_external_data=False).graph.node if node.op_type == "ZipMap"]
    if len(nodes) != 1:
        raise InputError(f"The model returns maps, but has {len(nodes)} ZipMap nodes. Export it without ZipMap.")
    labels = next(each for each in nodes[0].attribute if each.strings or each.ints)
    return [name.decode() for name in labels.strings] or list(labels.ints)
