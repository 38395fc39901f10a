"""`publish_as`."""

import base64
import json
import os
import runpy
import sys
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, softmax

import calmonitor
from calmonitor.config.project import Project
from calmonitor.errors import InputError
from calmonitor.monitoring.doctor import check_monitor
from calmonitor.scoring.pytorch.outputs import to_logits
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.pooled import FitOfOutputs, pooled
from calmonitor.tracking import packaging, registry
from tests import servers, sites
from tests.scoring import flavors
from tests.sites import drifting, stream

CHAMPION = "models:/served@champion"
P = np.array([0, 1e-300, 1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-12, 1])


@pytest.fixture(scope="module")
def standalone():
    return runpy.run_path(str(packaging._CODE))


@pytest.fixture
def publisher(site, trial_in_this_process):
    site.put("reference.csv", stream(600, seed=1, gamma=0.6), site.folder)
    return site.configure(reference="reference.csv", publish_as="served")


@contextmanager
def champion(site):
    with site.open() as monitor, monitor.tracking.as_default():
        yield mlflow.pyfunc.load_model(CHAMPION, suppress_warnings=True)


def versions(site):
    """How many there are, and the champion."""
    client = site.client()
    found = client.search_model_versions("name='served'")
    return len(found), found and int(client.get_registered_model("served").aliases.get("champion", 0))


@pytest.mark.parametrize("family", ["auto", "llo", "prelec"])
def test_the_published_code_applies_a_fit_of_an_event_as_calmonitor_does(standalone, family):
    random = np.random.default_rng(0)
    z = random.normal(0, 3, 2000)
    fit = fit_recalibration(z, random.random(2000) < expit(np.where(z > 0, 0.4, 1) * z), family=family)
    recipe = {"fit": fit.to_dict(), "classes": ["a", "b"], "event": ["b"], "outputs": "one_logit"}
    np.testing.assert_allclose(standalone["of_probabilities"](recipe, P), fit.apply(P), atol=1e-12)
    wild = np.linspace(-90, 90, 61)
    np.testing.assert_allclose(standalone["of_outputs"](recipe, wild[:, None]), expit(fit.apply(wild, log_odds=True)))
    for wrong in (np.array([1.5]), np.array([np.nan]), np.array([[0.4, 0.6]])):
        with pytest.raises(ValueError, match="probabilit"):
            standalone["of_probabilities"](recipe, wrong)


@pytest.mark.parametrize("family", ["auto", "llo"])
@pytest.mark.parametrize("names", ["ab", "abcd", "abac", "aba"])
def test_and_a_fit_of_all_classes(standalone, family, names):
    random = np.random.default_rng(0)
    p = softmax(random.normal(0, 3, (1000, len(names))), axis=1)
    scores = pooled(np.log(p), names)
    fit = fit_recalibration(scores, (0.6 * scores + random.gumbel(size=scores.shape)).argmax(axis=1), family=family)
    p = np.vstack([p, np.eye(len(names))])
    found = standalone["of_probabilities"]({"fit": fit.to_dict(), "classes": list(names)}, p)
    np.testing.assert_allclose(found, FitOfOutputs(fit, names).apply(p), atol=1e-12)


def test_each_new_fit_is_one_version_and_a_rollback_stays(publisher):
    site = publisher
    site.do("calibrate")
    site.do("calibrate")
    site.run(drifting(300, 900, seed=2, delta=5), publish=True)
    assert versions(site) == (1, 1)
    site.resolve("recalibrate", publish=True)
    assert versions(site) == (2, 2)
    with champion(site) as model:
        expected = calmonitor.load_recalibration("m", site.config).apply(P)
        np.testing.assert_allclose(model.predict(P), expected, atol=1e-9)
        assert model.predict(np.float32([0.25])).shape == (1,)
    site.client().set_registered_model_alias("served", "champion", "1")
    assert any("moved to version 1" in each for each in site.run(stream(9, seed=3, start=5000), publish=True).warnings)
    assert versions(site) == (2, 1)
    site.client().delete_registered_model("served")
    warnings = " ".join(site.run(stream(9, seed=3, start=6000), publish=True).warnings)
    assert "published again" in warnings and "moved to" not in warnings
    with champion(site) as model:
        np.testing.assert_allclose(model.predict(P), expected, atol=1e-9)


@pytest.mark.parametrize("call", ["create_registered_model", "create_model_version", "set_registered_model_alias"])
def test_a_crash_after_any_call_leaves_one_version(publisher, monkeypatch, call):
    real = getattr(mlflow.MlflowClient, call)

    def dying(*arguments, **options):
        real(*arguments, **options)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(mlflow.MlflowClient, call, dying)
        publisher.do("calibrate")
    assert publisher.run(publish=True).warnings == []
    assert versions(publisher) == (1, 1)


def test_a_name_that_is_anothers_is_left_alone_until_it_is_handed_over(publisher, tmp_path):
    publisher.do("calibrate")
    staging = sites.Site(tmp_path / "staging", None, reference="reference.csv", publish_as="served")
    staging.top["mlflow"] = f"sqlite:///{publisher.folder}/.calmonitor/mlflow.db"
    staging.configure().put("reference.csv", stream(600, seed=5), staging.folder)
    (warning,) = staging.run(publish=True).warnings
    assert "Another site" in warning and versions(staging) == (1, 1)
    staging.client().set_registered_model_tag("served", "calmonitor.publisher", warning.split()[-1].rstrip("."))
    assert staging.run(publish=True).warnings == []
    assert versions(staging) == (2, 2)


def test_a_model_that_calmonitor_didnt_make_is_never_given_a_version(publisher, tmp_path):
    flavors.register_folder(publisher, tmp_path, "served")
    assert "somebody's model already" in publisher.run(publish=True).warnings[0]
    assert versions(publisher) == (1, 1)


def test_an_unusable_fit_is_not_published(publisher):
    publisher.put("reference.csv", stream(600, seed=1, gamma=-1), publisher.folder)
    publisher.do("calibrate")
    assert "not published" in publisher.run(publish=True).warnings[0]
    assert versions(publisher)[0] == 0


def test_nor_is_a_reviews_fit_that_reverses_the_models_order(publisher):
    publisher.run(drifting(300, 500, seed=2, gamma=-1), publish=True)
    publisher.resolve("recalibrate", publish=True)
    assert versions(publisher) == (1, 1)
    assert any("not published as served" in line for line in publisher.heard.lines)


def test_named_columns_go_by_their_names_and_come_back_in_their_own_order(standalone):
    model, fit = standalone["Calibrated"](), {"family": "multiclass", "gamma": 1, "shifts": [np.log(2), 0, 0]}
    model.recipe, model.model = {"fit": fit, "classes": ["dog", "cat", "owl"]}, None
    named = {"cat": [0.3], "owl": [0.2], "dog": [0.5]}
    # The last two are what MLflow makes of JSON's `inputs` and `instances`.
    for given in (pd.DataFrame(named), named, [{name: each[0] for name, each in named.items()}]):
        assert model.predict(None, given)[0] == pytest.approx(np.array([0.3, 0.2, 1]) / 1.5)
    assert model.predict(None, pd.DataFrame([[0.5, 0.3, 0.2]]))[0] == pytest.approx(np.array([1, 0.3, 0.2]) / 1.5)
    with pytest.raises(ValueError, match="Name the columns"):
        model.predict(None, pd.DataFrame(named).add_prefix("p_"))
    with pytest.raises(ValueError, match="add up to 1"):
        model.predict(None, np.array([[0.7, 0.7, 0]]))


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("outputs", [[[1.0], [0.0], [0.3]], [[1.0, 0.0], [0.0, 1.0], [0.3, 0.7]]])
def test_a_saturated_output_is_served_as_it_is_charted(standalone, dtype, outputs):
    scores, fit = torch.tensor(outputs, dtype=dtype), {"family": "llo", "log_delta": 0, "gamma": 0.1}
    recipe = {"fit": fit, "classes": ["a", "b"], "event": ["b"], "outputs": "probabilities"}
    charted = expit(0.1 * np.diff(to_logits(scores, "probabilities", 2).numpy())[:, 0])
    assert standalone["of_outputs"](recipe, scores.numpy()) == pytest.approx(charted)


def test_a_model_that_serves_other_probabilities_never_becomes_champion(publisher, monkeypatch):
    monkeypatch.setattr(packaging, "run_trial", lambda folder, inputs, code_dir: packaging.Served(inputs, []))
    assert "where the monitor charts" in publisher.run(publish=True).warnings[0]
    assert versions(publisher)[0] == 0


def test_requirements_have_what_the_inner_model_needs_and_no_old_mlflow(tmp_path):
    (tmp_path / "requirements.txt").write_text("mlflow==2.11.3\n-c constraints.txt\nonnxruntime-gpu>=1.17\nnumpy<3\n")
    found = packaging.Package({}, tmp_path, ["onnx", "onnxruntime"]).requirements()
    assert [each.partition("==")[0] for each in found] == ["onnxruntime-gpu>=1.17", "numpy<3", "onnx", "scipy"]


@pytest.mark.exhaustive
def test_a_model_whose_class_is_in_the_projects_folder_takes_that_code_along(site, tmp_path, monkeypatch):
    (site.folder / "own_weights.py").write_text("SCALE = 6\n")
    (site.folder / "own_net.py").write_text(
        "import torch\nfrom own_weights import SCALE\n\n\nclass Net(torch.nn.Module):\n"
        "    def forward(self, x):\n        return SCALE * x.mean(dim=(2, 3))\n"
    )
    monkeypatch.syspath_prepend(site.folder)
    options = {"serialization_format": "pickle", "pip_requirements": []}
    mlflow.pytorch.save_model(__import__("own_net").Net(), tmp_path / "m", **options)
    publish_colours(site, tmp_path / "m", classes=["red", "green", "blue"], preprocess={"size": 4})
    assert versions(site) == (1, 1)
    with site.open() as monitor:
        folder = registry.local_copy(monitor.tracking, registry.get_version(monitor.tracking, "served", "1"), tmp_path)
    assert sorted(file.name for file in (folder / "code").glob("*.py")) == ["own_net.py", "own_weights.py"]
    assert "torch==" in (folder / "requirements.txt").read_text()


def test_the_monitored_model_and_another_monitors_name_are_refused(image_site):
    with pytest.raises(InputError, match="which m monitors"):
        Project.load(image_site.configure(publish_as="brightness").config)
    image_site.others = {"other": {"publish_as": "served"}}
    with pytest.raises(InputError, match="which other publishes"):
        Project.load(image_site.configure(publish_as="served").config)


@pytest.mark.slow
def test_a_challenger_is_published_when_it_is_promoted_and_takes_the_models_input(image_site, trial_in_this_process):
    site = image_site.configure(publish_as="served")
    site.run(publish=True)
    site.client().set_registered_model_alias("brightness", "challenger", "2")
    site.do("promote", None, None, publish=True)
    assert versions(site) == (2, 2)
    batch = np.random.default_rng(0).random((5, 1, 4, 4), np.float32)
    with champion(site) as model, torch.no_grad():
        own = sites.brightness_model(2)(torch.from_numpy(batch)).softmax(dim=1)[:, 1]
        expected = calmonitor.load_recalibration("m", site.config).apply(own)
        np.testing.assert_allclose(model.predict(batch), expected, atol=1e-6)


def publish_colours(site, folder, **settings):
    flavors.register_folder(site, folder, "colours")
    site.configure(model="models:/colours@champion", reference="reference", publish_as="served", **settings)
    paths = flavors.write_colours(site.folder / "reference", 500, seed=0)[:4]
    site.do("calibrate")
    return paths, calmonitor.load_recalibration("m", site.config)


@pytest.mark.slow
def test_a_published_pipeline_takes_images_as_the_pipeline_does(site, tmp_path, trial_in_this_process):
    pipeline = flavors.tiny_pipeline()
    paths, fit = publish_colours(site, flavors.save_pipeline(pipeline, tmp_path / "m"))
    own = [{each["label"]: each["score"] for each in pipeline(str(path))} for path in paths]
    expected = fit.apply([[row[name] for name in ("red", "green", "blue")] for row in own])
    with champion(site) as model:
        for given in ([str(path) for path in paths], [base64.b64encode(path.read_bytes()).decode() for path in paths]):
            np.testing.assert_allclose(model.predict(given), expected, atol=1e-6)


@pytest.mark.slow
def test_it_is_served_where_calmonitor_cant_be_imported(site, tmp_path, trial_in_this_process):
    paths, fit = publish_colours(site, flavors.save_onnx(tmp_path / "m"), classes=["red", "green", "blue"])
    blocked, port = tmp_path / "blocked" / "calmonitor", servers.free_port()
    blocked.mkdir(parents=True)
    (blocked / "__init__.py").write_text("raise ImportError('calmonitor is not installed here')")
    with site.open() as monitor:
        folder = registry.local_copy(monitor.tracking, registry.get_version(monitor.tracking, "served", "1"), tmp_path)
        env = {"MLFLOW_TRACKING_URI": monitor.tracking.uri, "PYTHONPATH": str(blocked.parent)}
    assert "calmonitor" not in (folder / "requirements.txt").read_text()
    env["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["mlflow", "models", "serve", "-m", CHAMPION, "--env-manager", "local", "--port", port]
    pixels, address = flavors.pixels_of(paths), f"http://127.0.0.1:{port}"
    with servers.running(command, tmp_path, "serve.log", health=f"{address}/ping", env=env):
        body = json.dumps({"inputs": pixels.transpose(0, 3, 1, 2).tolist()}).encode()
        request = urllib.request.Request(f"{address}/invocations", body, {"Content-Type": "application/json"})
        with servers.DIRECT.open(request) as answer:
            found = json.load(answer)["predictions"]
    np.testing.assert_allclose(found, fit.apply(softmax(flavors.logits_of(pixels), axis=1)), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zipmap", "frame"])
def test_maps_and_frames_with_a_label_are_served_and_classes_in_the_wrong_order_are_not(
    site, tmp_path, kind, trial_in_this_process
):
    if kind == "zipmap":
        mlflow.onnx.save_model(flavors.with_zipmap(["c", "a", "b"]), str(tmp_path / "m"), pip_requirements=[])
    else:
        flavors.save_pyfunc(tmp_path / "m", "pd.DataFrame(softmax(logits, axis=1)).add_prefix('p').assign(label='a')")
    publish_colours(site, tmp_path / "m", classes=["green", "red", "blue"], event="red", outputs="probabilities")
    assert versions(site)[0] == 0
    with site.open() as monitor:
        assert any("[red, green, blue]" in each.text and each.result == "bad_input" for each in check_monitor(monitor))
    assert any(
        "[red, green, blue]" in each
        for each in site.configure(classes=["green", "red", "blue"]).do("calibrate").warnings
    )
    site.configure(classes=["red", "green", "blue"]).do("calibrate")
    assert versions(site) == (1, 1)
    with site.open() as monitor:
        assert any("Its accuracy on 400 images" in each.text for each in check_monitor(monitor))
