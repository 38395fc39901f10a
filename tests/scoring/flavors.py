"""One small classifier, saved in each of MLflow's flavors as a user would."""

import mlflow
import numpy as np
from mlflow.models import ModelSignature
from mlflow.types import Schema, TensorSpec

SIDE = 4
# Three classes from the mean of each colour. The first and last are far apart.
WEIGHTS = np.array([[9.0, -6, -3], [-5, 8, -2], [-4, -2, 5]], np.float32)


def logits_of(pixels):
    """From shape (n, height, width, 3), on a scale of 0 to 1."""
    return pixels.mean(axis=(1, 2)) @ WEIGHTS.T


def onnx_model(shape=("n", 3, SIDE, SIDE), ending=None):
    from onnx import TensorProto, helper, numpy_helper

    axes = [1, 2] if shape[-1] == 3 else [2, 3]
    nodes = [
        helper.make_node("ReduceMean", ["pixels"], ["means"], axes=axes, keepdims=0),
        helper.make_node("MatMul", ["means", "weights"], ["raw"]),
        helper.make_node(ending or "Identity", ["raw"], ["scores"]),
        helper.make_node("ArgMax", ["raw"], ["label"], axis=1, keepdims=0),
    ]
    graph = helper.make_graph(
        nodes,
        "colours",
        [helper.make_tensor_value_info("pixels", TensorProto.FLOAT, shape)],
        [
            helper.make_tensor_value_info("label", TensorProto.INT64, shape[:1]),
            helper.make_tensor_value_info("scores", TensorProto.FLOAT, [shape[0], 3]),
        ],
        [numpy_helper.from_array(WEIGHTS.T, "weights")],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)


def with_zipmap(keys):
    """As scikit-learn's converter ends a classifier: a map from each class to its probability."""
    from onnx import TensorProto, helper

    model, are_names = onnx_model(ending="Softmax"), isinstance(keys[0], str)
    labels = {"classlabels_strings" if are_names else "classlabels_int64s": keys}
    model.graph.node.append(helper.make_node("ZipMap", ["scores"], ["maps"], domain="ai.onnx.ml", **labels))
    one_map = helper.make_map_type_proto(
        TensorProto.STRING if are_names else TensorProto.INT64, helper.make_tensor_type_proto(TensorProto.FLOAT, [])
    )
    model.graph.output[1].CopyFrom(helper.make_value_info("maps", helper.make_sequence_type_proto(one_map)))
    model.opset_import.append(helper.make_opsetid("ai.onnx.ml", 1))
    return model


def save_onnx(folder, **options):
    mlflow.onnx.save_model(onnx_model(**options), str(folder), pip_requirements=["onnxruntime"])
    return folder


def save_pyfunc(folder, returned="logits", shape=(-1, SIDE, SIDE, 3), dtype="float32", name=None, signature=None):
    """`returned` is an expression in `logits`."""
    folder.parent.mkdir(exist_ok=True)
    code = folder.with_suffix(".py")
    code.write_text(
        "import mlflow, numpy as np, pandas as pd\nfrom scipy.special import expit, softmax\n"
        "class Model(mlflow.pyfunc.PythonModel):\n"
        "    def predict(self, context, model_input, params=None):\n"
        f"        pixels = model_input[{name!r}] if {name!r} else model_input\n"
        "        pixels = pixels / 255 if pixels.dtype == np.uint8 else pixels\n"
        f"        logits = pixels.mean(axis=(1, 2)) @ np.array({WEIGHTS.T.tolist()})\n"
        f"        return {returned}\n"
        "mlflow.models.set_model(Model())\n"
    )
    if signature is None:
        signature = ModelSignature(Schema([TensorSpec(np.dtype(dtype), shape, name)]))
    mlflow.pyfunc.save_model(str(folder), python_model=str(code), signature=signature, pip_requirements=[])
    return folder


def tiny_pipeline(names=("red", "green", "blue"), **config):
    """Trained for a moment to follow `logits_of`."""
    import torch
    import transformers

    torch.manual_seed(0)
    sizes = {"embedding_size": 8, "hidden_sizes": [8], "depths": [1]}
    network = transformers.ResNetForImageClassification(
        transformers.ResNetConfig(**sizes, id2label=dict(enumerate(names)), **config)
    )
    processor = transformers.ConvNextImageProcessor(size={"shortest_edge": 16}, crop_pct=0.9)
    colours = np.random.default_rng(0).integers(0, 256, (64, 1, 1, 3))
    batch = processor(
        list(np.tile(colours, (1, SIDE, SIDE, 1)).astype(np.uint8)),
        input_data_format="channels_last",
        return_tensors="pt",
    )
    optimiser, wanted = torch.optim.Adam(network.eval().parameters(), 0.03), torch.tensor(logits_of(colours / 255))
    for _ in range(40):
        optimiser.zero_grad()
        (network(**batch).logits - wanted).square().mean().backward()
        optimiser.step()
    return transformers.pipeline("image-classification", model=network, image_processor=processor)


def save_pipeline(pipeline, folder):
    signature = mlflow.models.infer_signature(["a path"])
    mlflow.transformers.save_model(pipeline, str(folder), signature=signature, pip_requirements=["transformers"])
    return folder


def register_folder(site, folder, name):
    client = site.client()
    if not client.search_registered_models(f"name='{name}'"):
        client.create_registered_model(name)
    client.set_registered_model_alias(name, "champion", client.create_model_version(name, str(folder)).version)


def write_colours(folder, rows, *, seed, names=("red", "green", "blue"), gamma=1.0):
    """Plain squares whose classes follow `logits_of`, times `gamma`. Returns their paths."""
    from PIL import Image

    random = np.random.default_rng(seed)
    colours = random.integers(0, 256, (rows, 3))
    labels = (gamma * logits_of(colours[:, None, None] / 255) + random.gumbel(size=(rows, 3))).argmax(axis=1)
    paths = [folder / names[label] / f"{seed}-{number}.png" for number, label in enumerate(labels)]
    for path, colour in zip(paths, colours, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (SIDE, SIDE), tuple(colour.tolist())).save(path)
    return paths


def pixels_of(paths):
    from PIL import Image

    return np.stack([np.asarray(Image.open(path).convert("RGB"), np.float32) / 255 for path in paths])
