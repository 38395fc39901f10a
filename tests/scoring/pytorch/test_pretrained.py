"""Two models that we didn't train, against their own libraries' preprocessing."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.datasets import load_sample_images

from tests.scoring.support import save, scorer_for, usual_logits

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
    np.testing.assert_allclose(logits, usual_logits(network, photos, own), atol=1e-4)


@pytest.mark.slow
def test_microsofts_resnet_50(tmp_path, photos):
    transformers = pytest.importorskip("transformers")
    name = "microsoft/resnet-50"
    network = from_the_hub(transformers.AutoModelForImageClassification.from_pretrained, name)
    folder = save(network, tmp_path / "m", shape=(3, 224, 224))

    def own_logits(backend):
        processor = transformers.AutoImageProcessor.from_pretrained(name, backend=backend)
        with torch.no_grad():
            return network(**processor([Image.open(path) for path in photos], return_tensors="pt")).logits.numpy()

    recipe = {**IMAGENET, "resize": 256, "crop_rounding": "down"}
    logits = scorer_for(folder, 1000, preprocess=recipe, batch_size=1).score(photos).logits
    np.testing.assert_allclose(logits, own_logits("pil"), atol=1e-4)

    # Its default backend resizes tensors, which rounds otherwise than PIL. Naming the processor follows that too.
    (tmp_path / "resnet_50_input.py").write_text(
        "from transformers import AutoImageProcessor\n"
        f"processor = AutoImageProcessor.from_pretrained({name!r})\n"
        "def prepare(image):\n"
        "    return processor(image, return_tensors='pt').pixel_values\n"
    )
    scorer = scorer_for(folder, 1000, preprocess={"transform": "resnet_50_input:prepare"}, batch_size=1)
    np.testing.assert_allclose(scorer.score(photos).logits, own_logits("torchvision"), atol=1e-4)


@pytest.mark.slow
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
