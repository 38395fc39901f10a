"""Models of every flavor score as they do by themselves, and those that aren't image classifiers are refused."""

import importlib.util

import mlflow
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import log_softmax

from calmonitor.errors import InputError, UnavailableError
from tests.scoring import flavors
from tests.scoring.flavors import SIDE, logits_of, pixels_of, save_onnx, save_pyfunc
from tests.scoring.support import save, scorer_for, write_pictures


@pytest.fixture(scope="module")
def squares(tmp_path_factory):
    return write_pictures(tmp_path_factory.mktemp("squares"), [(SIDE, SIDE)] * 7)


def assert_scores_as_itself(scorer, paths):
    found = log_softmax(scorer.score(paths, with_features=True).logits, axis=1)
    np.testing.assert_allclose(found, log_softmax(logits_of(pixels_of(paths)), axis=1), atol=1e-5)


@pytest.mark.parametrize(
    "shape", [("n", 3, SIDE, SIDE), (1, 3, SIDE, SIDE), (3, SIDE, SIDE, 3), ("n", 3, "height", "width")], ids=str
)
def test_onnx_in_either_layout_with_any_batch_size(tmp_path, squares, shape):
    scorer = scorer_for(save_onnx(tmp_path / "m", shape=shape), 3, device="auto")
    assert_scores_as_itself(scorer, squares)
    assert not scorer.can_be_tuned


def test_onnx_takes_the_gpu_that_was_named_and_says_when_it_has_none(tmp_path, monkeypatch):
    import onnxruntime

    folder, asked, real = save_onnx(tmp_path / "m"), [], onnxruntime.InferenceSession

    def session(file, options, providers):
        asked.append(providers[0])
        return real(file, options, providers=["CPUExecutionProvider"])

    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider"])
    monkeypatch.setattr(onnxruntime, "InferenceSession", session)
    assert scorer_for(folder, 3, device="auto").device == "cpu"
    with pytest.raises(InputError, match="onnxruntime-gpu"):
        scorer_for(folder, 3, device="cuda:1")
    assert asked == [("CUDAExecutionProvider", {"device_id": number}) for number in (0, 1)]


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({}, {}),
        ({"returned": "logits.tolist()", "name": "image", "dtype": "float64"}, {}),
        ({"returned": "pd.DataFrame(softmax(logits, axis=1))"}, {"outputs": "probabilities"}),
        (
            {"returned": "pd.DataFrame(softmax(logits, axis=1)).assign(label='a', number=1)"},
            {"outputs": "probabilities"},
        ),
        ({"returned": "{'names': np.array(['a'] * len(logits)), 'raw': logits}"}, {}),
        ({"returned": "pd.DataFrame({'name': 'a', 'raw': list(logits)})"}, {}),
        ({"dtype": "uint8"}, {"preprocess": {"scale": 1}}),
    ],
)
def test_a_pyfunc_with_a_tensor_signature(tmp_path, squares, options, settings):
    assert_scores_as_itself(scorer_for(save_pyfunc(tmp_path / "m", **options), 3, **settings), squares)


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (lambda f: save_pyfunc(f, signature=False), {}, "no signature.*leave `model` out"),
        (
            lambda f: save_pyfunc(f, signature=mlflow.models.infer_signature(pd.DataFrame({"age": [1.0]}))),
            {},
            "takes.*age.*leave `model` out",
        ),
        (lambda f: save_pyfunc(f, shape=(-1, 20)), {}, "not images.*leave `model` out"),
        (lambda f: save_pyfunc(f, shape=(-1, 20)), {"preprocess": {"size": 4}}, "not for images.*leave `model` out"),
        (lambda f: save_pyfunc(f, shape=(-1, 128), dtype="int64"), {}, "no batch of images.*leave `model` out"),
        (lambda f: save(torch.nn.Linear(20, 3), f, shape=(20,)), {}, "not images.*leave `model` out"),
        (lambda f: save_pyfunc(f, "logits.argmax(axis=1)"), {}, "like class numbers"),
        (lambda f: save_onnx(f, ending="Softmax"), {}, "Set `outputs: probabilities`"),
        (lambda f: save_onnx(f, ending="Sigmoid"), {}, "multi-label"),
        (lambda f: save_onnx(f, ending="Sigmoid"), {"outputs": "probabilities"}, "multi-label"),
    ],
)
def test_other_models_are_told_at_once_what_to_do(tmp_path, make, settings, message):
    with pytest.raises(InputError, match=message):
        scorer_for(make(tmp_path / "m"), 3, **settings)


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    folder, find = save_onnx(tmp_path / "m"), importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "onnxruntime" else find(name))
    with pytest.raises(InputError, match=r"onnxruntime is not installed.*`onnx` extra"):
        scorer_for(folder, 3)


@pytest.mark.slow
def test_a_multi_label_pipeline_is_refused(tmp_path):
    pipeline = flavors.tiny_pipeline(problem_type="multi_label_classification")
    with pytest.raises(InputError, match="give each label a monitor"):
        scorer_for(flavors.save_pipeline(pipeline, tmp_path / "m"), 3)


@pytest.mark.parametrize("keys", [[0, 1, 2], ["red", "green", "blue"]])
def test_onnxs_zipmap_is_read_in_the_order_of_the_outputs(tmp_path, squares, keys):
    mlflow.onnx.save_model(flavors.with_zipmap(keys), str(tmp_path / "m"), pip_requirements=[])
    scorer = scorer_for(tmp_path / "m", 3, outputs="probabilities")
    assert_scores_as_itself(scorer, squares)
    assert scorer.classes == (None if keys[0] == 0 else tuple(keys))


def test_onnx_runtimes_own_faults_are_not_blamed_on_the_images(tmp_path, squares, monkeypatch):
    import onnxruntime
    from onnxruntime.capi.onnxruntime_pybind11_state import Fail

    real, fault = onnxruntime.InferenceSession.run, []

    def run(session, names, inputs):
        if fault or len(inputs["pixels"]) > 2:
            raise Fail(*fault or ["Failed to allocate memory for requested buffer of size 3221225472"])
        return real(session, names, inputs)

    monkeypatch.setattr(onnxruntime.InferenceSession, "run", run)
    scorer = scorer_for(save_onnx(tmp_path / "m"), 3, batch_size=16)
    assert_scores_as_itself(scorer, squares)
    assert scorer.batch_size == 2
    fault.append("CUDA failure 700: an illegal memory access was encountered")
    with pytest.raises(UnavailableError, match="No image is at fault"):
        scorer.score(squares)
