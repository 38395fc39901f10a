"""Two models that we didn't train, against their own libraries' preprocessing."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from PIL import Image
from scipy.special import softmax
from sklearn.datasets import load_sample_images

from calmonitor.config.scoring import ScoringSettings
from calmonitor.scoring.pytorch.scorer import Scorer
from tests.marks import exhaustive_case
from tests.scoring.flavors import save_pipeline
from tests.scoring.support import save, scorer_for, small_cnn, usual_logits

IMAGENET = {"size": 224, "interpolation": "bicubic", "mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225]}


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    """scikit-learn's two photographs, and an upright crop whose margins come out odd."""
    paths = list(load_sample_images().filenames)
    upright = tmp_path_factory.mktemp("photos") / "upright.jpg"
    Image.open(paths[0]).crop((0, 0, 256, 343)).save(upright)
    return [*paths, str(upright)]


def from_the_hub(load, name, **options):
    try:
        return load(name, **options)
    except OSError as error:
        pytest.skip(f"Hugging Face can't be reached: {error}")


@pytest.mark.slow
def test_timms_resnet_18(tmp_path, photos):
    timm = pytest.importorskip("timm")
    network = from_the_hub(timm.create_model, "hf_hub:timm/resnet18.a1_in1k", pretrained=True).eval()
    own = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    folder = save(network, tmp_path / "m", "pt2", shape=(3, 224, 224))
    logits = scorer_for(folder, 1000, preprocess={**IMAGENET, "resize": 235}, batch_size=3).score(photos).logits
    np.testing.assert_allclose(logits, expected := usual_logits(network, photos, own), atol=1e-4)

    pickled, settings = save(network, tmp_path / "pickled", shape=None), ScoringSettings(device="cpu", batch_size=3)
    scorer = Scorer(pickled, settings, n_classes=1000, code_dir=tmp_path, own_classes=True)
    np.testing.assert_allclose(scorer.score(photos).logits, expected, atol=1e-4)
    assert (len(scorer.classes), scorer.classes[0]) == (1000, "tench, Tinca tinca")
    # A monitor that names its classes gets what it always got, and the settings that would do better.
    (warning,) = scorer_for(pickled, 1000).warnings
    assert yaml.safe_load(warning.split("`")[1])["preprocess"] == {**IMAGENET, "size": [224, 224], "resize": 235}


@pytest.mark.slow
@pytest.mark.parametrize("name", [exhaustive_case("microsoft/resnet-50"), "timm/resnet18.a1_in1k"])
def test_a_pipeline_brings_its_own_classes_and_preprocessing(tmp_path, photos, name):
    transformers = pytest.importorskip("transformers")
    pipeline = from_the_hub(lambda name: transformers.pipeline("image-classification", model=name), name)
    scorer = scorer_for(save_pipeline(pipeline, tmp_path / "m"), 1000, batch_size=1)
    for photo, chances in zip(photos, softmax(scorer.score(photos).logits, axis=1), strict=True):
        own, top = pipeline(photo, top_k=5), np.argsort(-chances)[:5]
        assert [scorer.classes[index] for index in top] == [each["label"] for each in own]
        np.testing.assert_allclose(chances[top], [each["score"] for each in own], atol=1e-5)


@pytest.mark.slow
def test_a_recipe_can_follow_hugging_faces_processor(tmp_path, photos):
    transformers = pytest.importorskip("transformers")
    processor = from_the_hub(transformers.AutoImageProcessor.from_pretrained, "microsoft/resnet-50", backend="pil")
    network = small_cnn(side=224)
    recipe = {**IMAGENET, "resize": 256, "crop_rounding": "down"}
    logits = scorer_for(save(network, tmp_path / "m", shape=None), preprocess=recipe).score(photos).logits
    own = usual_logits(network, photos, lambda image: processor(image, return_tensors="pt").pixel_values[0])
    np.testing.assert_allclose(logits, own, atol=1e-4)


@pytest.mark.exhaustive
def test_a_hugging_face_export_loads_in_a_process_that_never_imported_transformers(tmp_path, pictures):
    transformers = pytest.importorskip("transformers")
    tiny = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1], num_labels=2)
    network = transformers.ResNetForImageClassification(tiny).eval()
    folder = save(network, tmp_path / "m", "pt2")
    code = (
        "import sys, pathlib, numpy; from tests.scoring.support import scorer_for\n"
        "numpy.save(sys.argv[1], scorer_for(pathlib.Path(sys.argv[2])).score(sys.argv[3:]).logits)"
    )
    root = Path(__file__).parents[3]
    subprocess.run([sys.executable, "-c", code, tmp_path / "logits.npy", folder, *pictures], check=True, cwd=root)
    expected = usual_logits(lambda batch: network(batch).logits, pictures)
    np.testing.assert_allclose(np.load(tmp_path / "logits.npy"), expected, atol=1e-5)
