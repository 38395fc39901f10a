"""Small versions of the case studies, on real images and through the real commands."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from calmonitor import InputError, Monitor, load_recalibration
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from models import cifar
from models.case_study import blur, figures, fliers, networks
from models.case_study.networks import Recipe, trained
from models.case_study.shuffles import Scored, signal_step
from models.case_study.site import Site
from models.case_study.study import Results, Study


@pytest.fixture(scope="module")
def study(cifar_images, tmp_path_factory):
    images = cifar.load_folder(cifar_images, per_class=550)
    is_test = np.arange(len(images)) % 550 < 300
    return Study(images[~is_test], images[is_test], Recipe(4, 0, tmp_path_factory.mktemp("weights")), 3, 0)


def new_site(folder, empty_mlflow):
    site = Site(folder / "site", prefect=False)
    (site.folder / ".calmonitor" / "mlflow.db").write_bytes(empty_mlflow.read_bytes())
    return site


@pytest.mark.exhaustive
def test_fliers_are_caught_and_the_example_trainer_fixes_the_model(study, tmp_path, empty_mlflow):
    site = new_site(tmp_path, empty_mlflow)
    network = trained("blind", study.training.without_fliers(), cifar.TWO_CLASSES, study.recipe)
    raw, recalibrated = fliers.calibration_lost(study, site, network, Results())

    monitor = Monitor(config=site.config)
    (review,) = monitor.reviews()
    assert review.step > study.before
    assert "airplane (new)" in " ".join(review.findings)
    assert [each["decision"] for each in review.decisions] == ["retrain", "promote"]
    comparison = review.retraining["comparison"]
    assert comparison["challenger"]["log_loss"] < comparison["recalibrated_champion"]["log_loss"]
    status = monitor.status()
    assert (status.state, status.epoch, status.model_version) == ("in_control", 2, 2)

    # The shuffles' short cut must signal where the monitor did.
    charted = pd.read_parquet(site.folder / "export" / monitor.name / "predictions.parquet")
    charted = charted[charted["epoch"] == 1].sort_values("step")
    fit = load_recalibration(config=site.config, model_version=1)
    stream = Scored(charted["model_log_odds"].to_numpy(), charted["outcome"].to_numpy(int))
    assert signal_step(ChartSet(ChartDesign(), fit), fit, stream) == review.step
    assert len(raw.statistic) == len(recalibrated.statistic) == len(study.test) - study.reference

    figures.recalibration(site.folder / "case-curve.png", fit, charted)
    assert {file.stem for file in site.folder.glob("*.png")} == {"case-charts", "case-curve", "case-retrained"}


@pytest.mark.exhaustive
def test_ten_classes_are_quiet_on_clean_images_and_signal_on_blurred_ones(study, tmp_path, empty_mlflow, monkeypatch):
    site, results = new_site(tmp_path, empty_mlflow), Results()
    network = trained("ten", study.training, cifar.TEN_CLASSES, study.recipe)
    # On real labels, a network this small can be too sure in its tails for any scale and shifts to fix, and then
    # quiet is not promised. So the labels are drawn from its own probabilities for the clean images.
    drawn = np.random.default_rng(0).multinomial(1, np.exp(blur.scored(network, study.test).scores)).argmax(axis=1)
    study = dataclasses.replace(study, test=cifar.Images(study.test.pixels, drawn))
    monkeypatch.setattr(blur, "retrain_and_promote", lambda *_: False)
    # It has learned little fine detail, so it takes more blur to mislead it.
    blur.focus_lost(study, site, network, 6.0, results)

    (review,) = Monitor(config=site.config).reviews()
    assert review.step > study.before
    assert f"On {study.before:,} clean images: no signal." in results.blocks
    assert any(name in " ".join(review.findings) for name in cifar.TEN_CLASSES)


def test_weights_are_reused_only_for_the_same_images_and_recipe(tmp_path, monkeypatch):
    calls, train = [], networks.train
    monkeypatch.setattr(networks, "train", lambda *args, **kwargs: calls.append(1) or train(*args, **kwargs))
    images = cifar.Images(np.random.default_rng(0).integers(256, size=(10, 32, 32, 3), dtype=np.uint8), np.arange(10))
    first, again = (trained("cnn", images, cifar.TWO_CLASSES, Recipe(1, 0, tmp_path)) for _ in range(2))
    assert len(calls) == 1
    assert np.array_equal(fliers.scored(first, images).scores, fliers.scored(again, images).scores)
    trained("cnn", images[1:], cifar.TWO_CLASSES, Recipe(1, 0, tmp_path))
    trained("cnn", images, cifar.TWO_CLASSES, Recipe(2, 0, tmp_path))
    trained("cnn", images, cifar.TWO_CLASSES, Recipe(1, 1, tmp_path))
    assert len(calls) == 4


def test_only_the_studys_own_folder_is_replaced(tmp_path):
    (Site(tmp_path / "own").folder / "old.png").touch()
    assert not (Site(tmp_path / "own").folder / "old.png").exists()
    (tmp_path / "calmonitor.yaml").write_text("monitors: {}")
    with pytest.raises(InputError, match="left alone"):
        Site(tmp_path)
    assert (tmp_path / "calmonitor.yaml").read_text() == "monitors: {}"
