"""The CIFAR-10 network: loading, training and registration."""

from pathlib import Path
from types import SimpleNamespace

import mlflow
import numpy as np
import pytest
import yaml
from PIL import Image

from calmonitor.config.scoring import ScoringSettings
from calmonitor.errors import InputError
from calmonitor.scoring.pytorch.scorer import Scorer
from models import cifar, train


@pytest.fixture(scope="module")
def class_folders(tmp_path_factory):
    """Three images a class. Each class's are brighter than the one's before."""
    root = tmp_path_factory.mktemp("classes")
    for kind, name in enumerate(cifar.TEN_CLASSES):
        (root / name).mkdir()
        (root / name / ".DS_Store").touch()
        for number in range(3):
            Image.new("RGB", (32, 32), (20 * kind, number, 0)).save(root / name / f"{number}.png")
    return root


def test_a_folder_is_loaded_with_its_labels(class_folders):
    images = cifar.load_folder(class_folders, per_class=2)
    assert images.pixels.shape == (20, 32, 32, 3)
    assert np.array_equal(images.pixels[:, 0, 0, 0], 20 * images.labels(cifar.TEN_CLASSES))
    assert images.labels(cifar.TWO_CLASSES)[::2].tolist() == [1, 1, 0, 0, 0, 0, 0, 0, 1, 1]
    assert images.without_fliers().kinds[::2].tolist() == [1, 3, 4, 5, 6, 7, 8, 9]


def test_the_wrong_folder_is_named(class_folders):
    with pytest.raises(InputError, match="airplane has no images"):
        cifar.load_folder(class_folders.parent)


def test_torchvisions_arrays_are_taken_as_they_come(monkeypatch, tmp_path):
    dataset = SimpleNamespace(data=np.arange(30, dtype=np.uint8).reshape(30, 1, 1, 1), targets=[*range(10)] * 3)
    monkeypatch.setattr(cifar, "CIFAR10", lambda root, train, download: dataset)
    images = cifar.download(tmp_path, per_class=2)
    assert images.pixels.ravel()[:4].tolist() == [0, 10, 1, 11]
    assert images.kinds[:4].tolist() == [0, 0, 1, 1]


def test_training_is_seeded(class_folders):
    images = cifar.load_folder(class_folders)

    def logits(seed):
        network = train.train(images.pixels, images.kinds, n_classes=10, epochs=1, seed=seed, device="cpu")
        return train.predict(network, images.pixels)

    assert np.array_equal(logits(1), logits(1))
    assert not np.array_equal(logits(1), logits(2))


@pytest.mark.exhaustive
def test_brief_training_beats_always_saying_animal(cifar_images):
    images = cifar.load_folder(cifar_images, per_class=300)
    seen, unseen = images[np.arange(len(images)) % 3 > 0], images[::3]
    network = train.train(seen.pixels, seen.labels(cifar.TWO_CLASSES), n_classes=2, epochs=2)
    accuracy = np.mean(train.predict(network, unseen.pixels).argmax(axis=1) == unseen.labels(cifar.TWO_CLASSES))
    assert accuracy > 0.6 + 5 * np.sqrt(0.6 * 0.4 / len(unseen))


def test_the_command_registers_a_champion_that_scores_with_the_printed_settings(
    class_folders, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    try:
        train.main(data=class_folders, fliers=False, epochs=1)
        folder = Path(mlflow.artifacts.download_artifacts("models:/vehicle-cnn@champion", dst_path="champion"))
    finally:
        mlflow.set_tracking_uri(None)
    assert {path.name for path in tmp_path.iterdir()} == {".calmonitor", "champion"}

    printed = yaml.safe_load(capsys.readouterr().out.partition("In calmonitor.yaml:")[2])
    assert printed["classes"] == ["animal", "vehicle"]
    settings = ScoringSettings(preprocess=printed["preprocess"], device="cpu")
    paths = sorted(class_folders.glob("*/0.png"))
    expected = train.predict(mlflow.pytorch.load_model(str(folder)), cifar.read_pixels(paths))
    logits = Scorer(folder, settings, n_classes=2, code_dir=tmp_path).score(paths).logits
    np.testing.assert_allclose(logits, expected, atol=1e-4)
