"""What is said of a challenger or any other version, and which one is promoted."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import torch

import calmonitor
from calmonitor.errors import InputError
from calmonitor.monitoring.reviews.next_steps import actions_for
from tests.sites import GREY_EXAMPLE, brightness_model, mid_grey_model, register

TRAINERS = """
import mlflow

def rescaled(manifest, champion):
    return "models:/brightness/2"

def overtaken(manifest, champion):
    mlflow.MlflowClient().set_registered_model_alias("brightness", "champion", "2")
    return "models:/brightness/3"
"""


def with_trainer(site, function, **options):
    module = f"challengers_{site.folder.parent.name}"
    (site.folder / f"{module}.py").write_text(TRAINERS)
    return site.configure(retrain={"trainer": f"{module}:{function}", **options})


def add_version(site, model):
    with site.open() as monitor:
        return register(monitor.tracking, model, GREY_EXAMPLE, "brightness", alias=None)


def aliases(site):
    return {alias: int(at) for alias, at in site.client().get_registered_model("brightness").aliases.items()}


def everything_stored(site):
    dumps = []
    for name in ("state.db", "mlflow.db"):
        with closing(sqlite3.connect(site.folder / ".calmonitor" / name)) as connection:
            dumps.append(list(connection.iterdump()))
    return dumps


@pytest.fixture
def retrained(image_site):
    """The champion has become far too sure, and the challenger is the same model with its log odds doubled."""
    site = with_trainer(image_site, "rescaled", auto_promote=True)
    site.batch("a", 600, seed=1, gamma=0.25)
    site.resolve("retrain", site.run().open_review)
    return site


def test_a_challenger_that_learnt_nothing_is_not_better_and_the_next_step_recalibrates(retrained):
    (review,) = retrained.reviews()
    comparison = review.retraining["comparison"]
    assert (comparison["better"], comparison["preferred"]) == (False, "recalibrated_champion")
    assert "Recalibrating the champion does as well" in comparison["summary"]
    assert aliases(retrained) == {"champion": 1, "challenger": 2}
    assert retrained.run().open_review == 1
    with retrained.open() as monitor:
        assert actions_for(monitor, review)[0].command == "calmonitor review resolve 1 recalibrate"
    assert not retrained.resolve("recalibrate").open
    status = retrained.run()
    assert (status.epoch, status.model_version) == (2, 1)


def test_promote_takes_the_version_that_the_review_names(retrained):
    """As when another monitor of the model has retrained since, and taken the alias."""
    retrained.client().set_registered_model_alias("brightness", "challenger", add_version(retrained, mid_grey_model()))
    assert retrained.do("promote", None, None).model_version == 2
    assert aliases(retrained) == {"champion": 2, "challenger": 3}
    assert any("stays on version 3" in line for line in retrained.heard.lines)
    assert retrained.do("promote", None, None).model_version == 3
    assert aliases(retrained) == {"champion": 3}


def test_no_other_version_stands_in_for_a_deleted_one(retrained):
    retrained.client().delete_model_version("brightness", "2")
    retrained.client().set_registered_model_alias("brightness", "challenger", "1")
    with pytest.raises(InputError, match="names version 2 of brightness, which is no longer registered"):
        retrained.do("promote", None, None)
    assert retrained.reviews()[0].open


@pytest.mark.exhaustive
def test_nothing_is_promoted_automatically_over_a_champion_that_came_meanwhile(image_site):
    site = with_trainer(image_site, "overtaken", auto_promote=True)
    add_version(site, mid_grey_model())
    site.batch("a", 600, seed=1, mid_grey=True)
    assert site.resolve("retrain", site.run().open_review).retraining["comparison"]["better"]
    assert aliases(site) == {"champion": 2, "challenger": 3}


def test_compare_leaves_out_what_a_challenger_was_trained_on(retrained):
    monitor = calmonitor.Monitor(config=retrained.config)
    found = monitor.compare("challenger")
    assert (found.challenger_version, found.rows, found.better) == (2, 300, False)
    assert "as version 2 of brightness was trained on them" in found.warnings[0]


@pytest.mark.exhaustive
def test_compare_weighs_picked_images_and_takes_one_of_a_group(image_site):
    site = image_site.configure(labelling={"share": 0.5, "novelty": "none"}, group_by=r"(-\d+)")
    site.batch("a", 700, seed=1, mid_grey=True)
    site.batch("b", 700, seed=2, mid_grey=True)
    site.run()
    found = calmonitor.Monitor(config=site.config).compare(2)
    rows = site.history()["predictions"].query("step > 0")
    assert found.rows <= len(rows) == rows.id.str[-8:].nunique()
    rows = rows.sort_values("step")[-found.rows :]
    right = (rows.recalibrated > 0.5) == rows.outcome
    assert found.champion["accuracy"] == pytest.approx(np.average(right, weights=1 / rows.pick_chance))


def test_compare_needs_no_signal_and_changes_nothing(image_site, command):
    site = image_site
    site.batch("a", 250, seed=1)
    assert site.run().open_review is None
    before = everything_stored(site)
    code, printed, _ = command(site.folder, "compare", "m", 2, "--json")
    found = json.loads(printed)
    assert (code, found["rows"], found["better"], found["warnings"]) == (0, 250, False, [])
    assert command(site.folder, "compare", 2)[1].strip() == found["summary"]
    assert everything_stored(site) == before

    add_version(site, torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(16, 3)))
    for arguments, message in (
        (["3"], "Version 3 can't be compared under these settings. The model returns 3 values"),
        (["9"], "no version or alias '9'"),
        (["@nobody"], "no version or alias '@nobody'"),
        (["models:/brightness/2"], "Give the number or an alias"),
        ([], "Name the version"),
    ):
        code, _, errors = command(site.folder, "compare", *arguments)
        assert (code, message in errors) == (2, True), errors


def test_compare_tells_of_images_that_a_version_may_have_seen_and_of_those_that_are_gone(image_site):
    site, monitor = image_site, calmonitor.Monitor(config=image_site.config)
    with pytest.raises(InputError, match="Run `calmonitor run` first"):
        monitor.compare(2)
    site.batch("a", 150, seed=1, gamma=-1)
    site.run()
    with pytest.raises(InputError, match="there are 150 rows and 200 are needed"):
        monitor.compare(2)
    version = add_version(site, brightness_model(-1))
    site.batch("b", 100, seed=2, gamma=-1)
    site.run()
    found = monitor.compare(version)
    assert (found.rows, found.better, found.preferred) == (250, False, "challenger")
    assert "only by reversing its answers" in found.summary
    assert "150 of these images came before version 3 of brightness was registered" in found.warnings[0]

    site.batch("c", 200, seed=3, gamma=-1)
    site.run()
    assert monitor.compare(version).rows == 300
    shutil.rmtree(site.inbox / "b")
    found = monitor.compare(version)
    assert (found.rows, "100 of 300 images can't be scored" in found.warnings[1]) == (200, True)
    shutil.rmtree(site.inbox / "c")
    with pytest.raises(InputError, match=r"too few labelled images.*must stay in the inbox"):
        monitor.compare(version)
