"""Monitors of models that aren't home-made PyTorch, and of classes that share a name."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import calmonitor
from calmonitor.errors import InputError
from calmonitor.monitoring.doctor import check_monitor
from calmonitor.monitoring.reviews.next_steps import actions_for
from calmonitor.orchestration.operations import Operations
from tests.scoring import flavors
from tests.scoring.flavors import logits_of, pixels_of, register_folder, write_colours

CLASSES = ["red", "green", "blue"]


def watch(site, folder, **settings):
    register_folder(site, folder, "colours")
    return site.configure(model="models:/colours@champion", reference="reference", labels=None, **settings)


def doctor(site):
    with site.open() as monitor:
        return {each.subject.partition(": ")[2]: each for each in check_monitor(monitor)}


def test_a_model_that_cant_be_tuned_says_so_before_a_review_offers_it(site, tmp_path):
    watch(site, flavors.save_onnx(tmp_path / "m"), classes=CLASSES)
    write_colours(site.folder / "reference", 400, seed=0)
    said = doctor(site)["model"].text
    assert "fine-tuner can't train" in said and ".png for " in said
    write_colours(site.inbox / "2026-03-02", 100, seed=1)
    write_colours(site.inbox / "2026-03-03", 200, seed=2, gamma=-1)
    site.run()
    (review,) = site.reviews()
    assert review.recommendation == "retrain"
    assert "fine-tuner can't train" in " ".join(review.findings)
    assert any("fine-tuner can't train" in line for line in site.heard.lines)
    assert re.search(r"since about batch (2026-03-02 or )?2026-03-03 \(step", review.verdict)
    with site.open() as monitor:
        assert not any(action.command.endswith("retrain") for action in actions_for(monitor, review))
    with pytest.raises(InputError, match=r"retrain\.trainer"):
        site.resolve("retrain")


@pytest.mark.parametrize("classes", [CLASSES, None])
def test_doctor_and_run_refuse_a_model_of_tables_in_the_same_words(site, tmp_path, classes):
    watch(site, flavors.save_pyfunc(tmp_path / "m", shape=(-1, 20)), classes=classes)
    write_colours(site.folder / "reference", 10, seed=0)
    with pytest.raises(InputError, match="leave `model` out") as refusal:
        site.run()
    assert doctor(site)["model"].text == str(refusal.value)


def test_doctor_finds_that_real_images_dont_fit(site, tmp_path):
    watch(site, flavors.save_onnx(tmp_path / "m", shape=("n", 3, 8, 8)), classes=CLASSES)
    write_colours(site.folder / "reference", 10, seed=0)
    found = doctor(site)["model"]
    assert found.result == "bad_input" and "set `preprocess.size`" in found.text


def test_outputs_that_share_a_name_are_one_class(site, tmp_path):
    names = ["crane", "heron", "crane"]
    watch(site, flavors.save_onnx(tmp_path / "m"), classes=names)
    write_colours(site.folder / "reference", 400, seed=0, names=names)
    paths = write_colours(site.inbox / "1", 200, seed=1, names=names)
    status = site.run(publish=True)
    assert (status.state, status.charted, status.quarantined) == ("in_control", 200, 0)
    rows = site.history()["predictions"].set_index("id").loc[[str(path.relative_to(site.inbox)) for path in paths]]
    own = softmax(logits_of(pixels_of(paths)), axis=1)
    np.testing.assert_allclose(np.exp(rows["model_log_probability:crane"]), own[:, 0] + own[:, 2], atol=1e-5)
    served = calmonitor.load_recalibration("m", site.config).apply(own)
    np.testing.assert_allclose(served[:, 0] + served[:, 2], rows["recalibrated:crane"], atol=1e-5)
    np.testing.assert_allclose(served[:, 0] / served[:, 2], own[:, 0] / own[:, 2], rtol=1e-5)


@pytest.mark.parametrize(("event", "outcomes"), [(None, [0, 1, 0, 2, 0]), ("crane", [1, 0, 1, 0, 1])])
def test_tables_may_give_such_a_class_by_name_or_by_either_number(site, event, outcomes):
    site.configure(classes=["crane", "heron", "crane", "ibis"], event=event)
    labels = ["crane", "heron", "crane" if event else "2", "ibis" if event else "3", "CRANE"]
    site.run(pd.DataFrame({"id": range(5), "prob": [[0.1, 0.25, 0.3, 0.35]] * 5, "label": labels}))
    rows = site.history()["predictions"].sort_values("id")
    assert rows["outcome"].tolist() == outcomes
    np.testing.assert_allclose(rows["recalibrated" if event else "recalibrated:crane"], 0.4)


@pytest.mark.slow
def test_a_pipeline_needs_three_settings_and_is_retrained_as_a_pipeline(site, tmp_path):
    watch(site, flavors.save_pipeline(flavors.tiny_pipeline(), tmp_path / "m"))
    site.configure(retrain={"epochs": 1}, event="pink")
    write_colours(site.folder / "reference", 200, seed=0)
    with pytest.raises(InputError, match="`event` names 'pink'"):
        site.run()
    site.configure(event=None)
    write_colours(site.inbox / "1", 600, seed=1, gamma=-1)
    assert site.run(publish=True).state == "signal"
    assert calmonitor.load_recalibration("m", site.config).apply([[0.2, 0.3, 0.5]]).shape == (1, 3)
    assert site.resolve("retrain").retraining["state"] == "finished"
    site.do("promote", None, None)
    write_colours(site.inbox / "2", 20, seed=3)
    status = site.run()
    assert (status.model_version, status.epoch, status.charted) == (2, 2, 620)


def test_a_version_named_by_number_is_looked_up_only_when_there_are_images_to_score(image_site):
    site = image_site.configure(model="models:/brightness/1")
    site.run(publish=True)
    for batch, is_asked in (None, False), ("1", True):
        if batch:
            site.batch(batch, 5, seed=1)
        with site.open() as monitor:
            Operations(monitor).run()
            assert monitor.tracking.is_connected == is_asked


@pytest.mark.slow
def test_commands_work_before_the_first_pass_has_taken_the_models_classes(site, tmp_path, command):
    watch(
        site,
        flavors.save_pipeline(flavors.tiny_pipeline(), tmp_path / "m"),
        labelling={"share": 0.1, "novelty": "model"},
    )
    write_colours(site.folder / "reference", 300, seed=0)
    for arguments in ["status"], ["status", "--prometheus"], ["to-label"], ["review", "list"]:
        assert command(site.folder, *arguments)[0] == 0
    code, printed, _ = command(site.folder, "design")
    assert code == 0 and "300 rows of the reference" in printed


def test_classes_in_the_wrong_order_are_not_left_to_look_healthy(site, tmp_path):
    watch(site, flavors.save_onnx(tmp_path / "m"), classes=["blue", "green", "red"], event="red")
    write_colours(site.folder / "reference", 400, seed=0)
    site.do("calibrate")
    assert doctor(site)["recalibration"].result == "bad_input"
    write_colours(site.inbox / "1", 50, seed=1)
    assert "in another order. Correct `classes`" in site.run().warnings[0]
