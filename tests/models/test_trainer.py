"""The worked example of a trainer. test_case_study.py runs it through a review."""

import pandas as pd
import pytest
import torch
from PIL import Image

from calmonitor import InputError
from models import cifar, trainer
from models.network import cifar_cnn
from models.train import predict


def write_manifest(folder, labels):
    """Each label's images have a colour of their own."""
    paths = [str(folder / f"{number}.png") for number in range(len(labels))]
    for path, label in zip(paths, labels, strict=True):
        Image.new("RGB", (32, 32), (255, 0, 0) if label == labels[0] else (0, 0, 255)).save(path)
    pd.DataFrame({"id": paths, "path": paths, "label": labels}).to_parquet(folder / "manifest.parquet")
    return str(folder / "manifest.parquet"), paths


def use_champion(monkeypatch, n_classes):
    torch.manual_seed(0)
    champion = cifar_cnn(n_classes)
    monkeypatch.setattr(trainer.mlflow.pytorch, "load_model", {"models:/cnn/1": champion}.get)
    return champion


@pytest.mark.parametrize("classes", [cifar.TWO_CLASSES, cifar.TEN_CLASSES])
def test_it_learns_the_manifests_labels_starting_from_the_champion(tmp_path, monkeypatch, classes):
    champion = use_champion(monkeypatch, len(classes))
    manifest, paths = write_manifest(tmp_path, [classes[-1], classes[0]] * 32)
    challenger = trainer.retrain(manifest, "models:/cnn/1")
    assert predict(challenger, cifar.read_pixels(paths[:2])).argmax(axis=1).tolist() == [len(classes) - 1, 0]
    old, new = (network[0].weight.detach().flatten() for network in (champion, challenger))
    assert 0 < (new - old).norm() < 0.1 * old.norm()


def test_a_label_that_names_no_class_is_refused(tmp_path, monkeypatch):
    use_champion(monkeypatch, 2)
    manifest, _ = write_manifest(tmp_path, ["animal", "boat"])
    with pytest.raises(InputError, match=r"1\.png has the label 'boat'"):
        trainer.retrain(manifest, "models:/cnn/1")
