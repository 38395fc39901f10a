"""Monitors that score batches of images with a registered model."""

import json
import os
import shutil
import unicodedata

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import calmonitor
from calmonitor.errors import InputError
from calmonitor.monitoring.intake.sources.images import same_image_scores
from tests.marks import postgresql_is_exhaustive
from tests.sites import write_images


def age(*files):
    for file in files:
        os.utime(file, (1e9, 1e9))


@postgresql_is_exhaustive
def test_class_folders_are_not_charted_class_by_class(image_site, state_url):
    site = image_site
    site.top["state"] = state_url
    site.configure().batch("batch-10", 500, seed=1)
    site.batch("batch-9", 500, seed=2)
    status = site.run()
    assert (status.state, status.scored, status.charted, status.model_version) == ("in_control", 1000, 1000, 1)
    charted = site.history()["predictions"].sort_values("step")
    assert list(charted["source"]) == ["batch-9"] * 500 + ["batch-10"] * 500
    levels = [Image.open(site.inbox / path).getpixel((0, 0)) for path in charted["id"]]
    np.testing.assert_allclose(charted["model_log_odds"], (np.array(levels) - 128) / 24, atol=1e-4)


def test_a_batch_is_counted_once_however_often_it_is_seen(image_site):
    site = image_site
    site.batch("a", 30, seed=1)
    site.run()
    age(*site.inbox.rglob("*.png"))
    assert site.run().scored == 30
    (site.inbox / "a").rename(site.inbox / "a-done")
    assert site.run().scored == 30
    site.batch("a-done", 5, seed=2)
    assert site.run().scored == 35
    assert all((site.inbox / path).exists() for path in site.history()["predictions"]["id"])


def test_unreadable_images_wait_or_are_quarantined_and_are_taken_once_fixed(image_site):
    site = image_site
    site.batch("a", 20, seed=1)
    folder = site.inbox / "a" / "dark"
    Image.effect_noise((64, 64), 60).save(folder / "whole.JPG", "JPEG")
    whole = (folder / "whole.JPG").read_bytes()
    for name in ("old.jpg", "growing.jpg", "stuck.jpg"):
        (folder / name).write_bytes(whole[: len(whole) // 2])
    age(folder / "old.jpg")
    for stray in (".DS_Store", "Thumbs.db", "._whole.JPG", "upload.jpg.part", "README.md"):
        (folder / stray).write_bytes(b"stray")
    status = site.run()
    assert (status.scored, status.quarantined) == (21, 1)
    assert any("a/dark/old.jpg" in warning for warning in status.warnings)

    (folder / "growing.jpg").write_bytes(whole)
    status = site.run()
    assert (status.scored, status.quarantined) == (22, 2)
    (folder / "old.jpg").write_bytes(whole)
    (folder / "stuck.jpg").unlink()
    status = site.run()
    assert (status.scored, status.quarantined) == (23, 0)


def test_a_misspelt_class_folder_holds_back_its_whole_batch(any_image_site):
    site = any_image_site
    site.batch("a", 40, seed=1)
    (site.inbox / "a" / "bright").rename(site.inbox / "a" / "brigth")
    site.batch("b", 10, seed=2)
    write_images(site.inbox / "b" / "unknown", 3, seed=3, class_folders=False)
    status = site.run()
    assert (status.scored, status.quarantined) == (10, 43)
    (site.inbox / "a" / "brigth").rename(site.inbox / "a" / " Bright")
    status = site.run()
    assert (status.charted, status.quarantined) == (50, 3)


def test_class_folders_at_the_top_and_names_in_any_script(image_site):
    site = image_site
    site.batch("", 20, seed=1)
    Image.new("L", (9, 5)).save(site.inbox / "dark" / "夜 é.png")
    Image.new("L", (4, 4)).save(site.inbox / "dark" / os.fsdecode(b"bad-\xff.png"))
    (site.inbox / "dark" / "clip.mp4").write_bytes(b"video")
    status = site.run()
    assert (status.charted, status.quarantined) == (21, 2)


def test_a_table_beside_the_images_gives_labels_times_and_extras(any_image_site):
    site = any_image_site
    labels = site.batch("a/photos", 30, seed=1, class_folders=False)
    times = pd.date_range("2026-03-01", periods=30, freq="h")[::-1]
    site.put(
        "a/labels.csv",
        pd.DataFrame({"file": labels["id"].str[9:], "label": labels["label"], "time": times, "site": "north"}),
    )
    assert site.run().charted == 30
    charted = site.history()["predictions"].sort_values("step")
    assert list(charted["id"]) == list(labels["id"][::-1])
    assert json.loads(charted["extras"].iloc[0]) == {"site": "north"}


@postgresql_is_exhaustive
def test_late_labels_join_by_path_or_unique_name_and_cannot_reach_outside(image_site, state_url):
    site = image_site
    site.top["state"] = state_url
    first = site.configure().batch("a", 4, seed=1, class_folders=False)["id"]
    site.batch("b", 1, seed=1, class_folders=False)
    Image.new("L", (4, 4)).save(site.inbox / "a" / unicodedata.normalize("NFD", "café.png"))
    assert site.run().awaiting_labels == 6
    ids = [
        "s1-0000.png",  # In both batches.
        "s1-0001.png",
        first[2].replace("/", "\\"),
        str(site.inbox / first[3]),
        "a/café.png",
        "a/../../reference/dark/s1000-0001.png",
        str(site.config),
    ]
    site.put("late.csv", pd.DataFrame({"id": ids, "label": "Dark"}), site.labels)
    status = site.run()
    assert (status.scored, status.charted, status.unmatched_labels, status.quarantined) == (6, 4, 1, 2)
    assert sum("points outside `inbox`" in warning for warning in status.warnings) == 2
    assert any("several images have this name" in warning for warning in status.warnings)


def test_calibrate_stores_the_fit_with_the_model_version(image_site):
    site = image_site
    stored = site.do("calibrate")
    client = site.client()
    pointer = json.loads(client.get_model_version("brightness", "1").tags["calmonitor.m.stored_at"])
    assert {"delta", "gamma", "before/p_value", "after/p_value"} <= set(client.get_run(pointer["run_id"]).data.metrics)
    assert {file.path for file in client.list_artifacts(pointer["run_id"])} == {"recalibration.json", "reliability.png"}

    # Another machine, with neither the state nor the reference, finds it there.
    for file in (site.folder / ".calmonitor").glob("state.db*"):
        file.unlink()
    site.configure(reference=None)
    served = calmonitor.load_recalibration(config=site.config, model_version=1)
    assert (served.gamma, served.gamma_interval) == (stored.fit.gamma, stored.fit.gamma_interval)
    site.batch("a", 10, seed=1)
    assert site.run().charted == 10


def test_a_moved_alias_starts_an_epoch_with_that_versions_own_recalibration(image_site):
    site = image_site
    site.batch("a", 20, seed=1)
    site.run()
    site.client().set_registered_model_alias("brightness", "champion", "2")
    site.batch("b", 20, seed=2)

    site.configure(reference=None)
    with pytest.raises(InputError, match=r"version 2 of brightness has no stored recalibration.*Nothing was consumed"):
        site.run()
    assert len(site.history()["predictions"]) == 20

    status = site.configure(reference="reference").run(publish=True)
    assert (status.epoch, status.model_version, status.charted, status.state) == (2, 2, 40, "in_control")
    first, second = (calmonitor.load_recalibration(config=site.config, model_version=version) for version in (1, 2))
    assert second.gamma == pytest.approx(first.gamma / 2, rel=1e-4)
    client = site.client()
    assert [client.get_model_version("brightness", v).tags["calmonitor.m.state"] for v in "12"] == [
        "closed",
        "in_control",
    ]
    run = client.get_run(site.run_id(2))
    assert (run.data.params["model_version"], len(run.inputs.model_inputs)) == ("2", 1)
    assert client.get_run(site.run_id(1)).info.status == "FINISHED"


def test_changed_preprocessing_needs_a_new_recalibration(image_site):
    image_site.run()
    assert image_site.configure(batch_size=7).run().epoch == 1
    assert image_site.configure(preprocess={"size": [4, 4], "std": 0.5}).run().epoch == 2


def test_a_reference_of_images_beside_a_table_and_classes_from_a_file(image_site):
    site = image_site
    by_folders = site.do("calibrate").fit
    shutil.rmtree(site.folder / "reference")
    labels = write_images(site.folder / "reference" / "all", 400, seed=1000, class_folders=False)
    site.put(
        "reference/y.csv",
        pd.DataFrame({"image": [file.name for file in labels], "class": labels.values()}),
        site.folder,
    )
    (site.folder / "classes.txt").write_bytes("dark\r\nbright\r\n\r\n".encode("utf-8-sig"))
    assert site.configure(classes="classes.txt").do("calibrate").fit.gamma == pytest.approx(by_folders.gamma)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "models:/brightness@missing"}, "has no model 'brightness' with the alias missing"),
        ({"model": "models:/other/1"}, "has no model 'other'"),
        ({"inbox": "nowhere"}, r"`inbox` is .*nowhere, which doesn't exist"),
        ({"classes": ["night", "day"], "event": "day"}, "has no labelled images"),
        ({"classes": ["dark", "bright", "grey"]}, "classes"),
    ],
)
def test_a_wrong_setting_is_explained_and_shows_in_status(image_site, settings, message):
    with pytest.raises(InputError, match=message):
        image_site.configure(**settings).run()
    assert calmonitor.Monitor(config=image_site.config).status().state == "failing"


@pytest.mark.slow
def test_a_pass_with_nothing_new_imports_no_torch_and_opens_no_image(image_site):
    site = image_site
    site.batch("a", 20, seed=1)
    site.run(publish=True)
    (site.folder / "sitecustomize.py").write_text(
        "import atexit, sys\n"
        "sys.addaudithook(lambda event, args: event == 'open' and '/inbox/' in str(args[0])"
        " and print('OPENED', args[0]))\n"
        "atexit.register(lambda: print('TORCH', 'torch' in sys.modules))\n"
    )
    done = site.command("run", "--no-prefect", env={"PYTHONPATH": str(site.folder)})
    assert (done.returncode, "TORCH False" in done.stdout, "OPENED" in done.stdout) == (0, True, False)


def test_moved_images_are_not_counted_again_and_keep_their_late_labels(image_site, state_url):
    site = image_site
    site.top["state"] = state_url
    labelled, late = site.configure().batch("a", 10, seed=1), site.batch("b", 10, seed=2, class_folders=False)
    site.run()
    (site.inbox / "done").mkdir()
    (site.inbox / "b").rename(site.inbox / "done" / "b")
    wrong = site.inbox / labelled.query("label == 'dark'")["id"].iloc[0]
    wrong.rename(site.inbox / "a" / "bright" / wrong.name)
    site.put("late.csv", late, site.labels)
    status = site.run()
    assert (status.scored, status.charted, status.changed_labels, status.unmatched_labels) == (20, 20, 1, 0)


def test_a_new_batch_under_an_old_name_waits_until_it_is_renamed(any_image_site):
    site = any_image_site

    def deliver(seed):
        labels = site.batch("monday", 20, seed=seed, class_folders=False)
        names = [f"{number}.png" for number in range(20)]
        for path, name in zip(labels["id"], names, strict=True):
            (site.inbox / path).rename(site.inbox / "monday" / name)
        site.put("monday/labels.csv", labels.assign(id=names))

    deliver(1)
    site.run()
    shutil.rmtree(site.inbox / "monday")
    deliver(2)
    status = site.run()
    assert (status.scored, status.changed_labels, status.quarantined) == (20, 0, 21)
    (site.inbox / "monday").rename(site.inbox / "monday-2")
    status = site.run()
    assert (status.charted, status.quarantined) == (40, 0)


@pytest.mark.parametrize(("right", "wrong"), [("dark", "darks"), ("a/dark", "a/darks/night")])
def test_a_misspelt_class_folder_at_any_depth(image_site, right, wrong):
    site = image_site
    site.batch(right.removesuffix("dark"), 20, seed=1)
    (site.inbox / wrong).parent.mkdir(exist_ok=True)
    (site.inbox / right).rename(site.inbox / wrong)
    status = site.run()
    assert (status.scored, status.quarantined) == (0, 20)


def test_a_link_that_loops_does_not_stop_the_pass(image_site):
    image_site.batch("a", 5, seed=1)
    for link in (image_site.inbox / "loop", image_site.inbox / "a" / "loop.png"):
        link.symlink_to(link)
    (image_site.inbox / "a" / "up").symlink_to(image_site.inbox / "a")
    status = image_site.run()
    assert (status.charted, status.quarantined) == (5, 2)


def test_a_moved_image_is_recognised_through_a_gpus_rounding():
    assert same_image_scores(np.array(8.0), np.array(8.02))
    assert not same_image_scores(np.array(8.0), np.array(8.2))
