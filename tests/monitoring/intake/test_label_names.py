"""Labels that name their image or row otherwise than the prediction does, and the files that bring them."""

import base64
import json
import os

import pandas as pd
import pytest

from calmonitor.inputs.batches import likeliest_images
from calmonitor.monitoring.intake.labels import matching
from tests.sites import DAY, stream

PATHS = ["day1/a.png", "day2/a.png", "day1/B.png", "day1/c.png", "day1/c.jpg", "day2/x/d.png", "d.png"]


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("a", ["day1/a.png", "day2/a.png"]),
        ("DAY2/A", ["day2/a.png"]),
        ("b.JPG", ["day1/B.png"]),
        ("c.jpg", ["day1/c.jpg"]),
        ("c", ["day1/c.png", "day1/c.jpg"]),
        ("x/d.png", ["day2/x/d.png"]),
        ("day3/b.png", []),
        ("day3/d.png", []),
        ("/bucket/copies/b.png", ["day1/B.png"]),
        ("/bucket/day3/a.png", ["day1/a.png", "day2/a.png"]),
    ],
)
def test_the_images_that_an_id_may_mean(given, meant):
    assert likeliest_images(given, PATHS) == meant


def annotation(label):
    return {"id": 1, "result": [{"from_name": "label", "value": {"choices": [label]}}]}


def test_label_studios_addresses_find_their_images_where_batches_reuse_names(image_site):
    site = image_site
    site.batch("day0", 7, seed=1, class_folders=False)
    labels = site.batch("day 1", 7, seed=1, class_folders=False)
    names = labels["id"].str.removeprefix("day 1/")
    addresses = [
        f"s3://bucket/inbox/day 1/{names[0]}",
        f"https://images.example/day%201/{names[1]}?X-Amz-Signature=secret",
        f"/data/local-files/?d=photos%5Cday%201%5C{names[2]}",
        f"http://localhost:8080/data/local-files/?d=day%201/{names[3]}",
        f"C:\\photos\\day 1\\{names[4]}",
        "/tasks/6/resolve/?fileuri=" + base64.urlsafe_b64encode(f"gs://b/day 1/{names[5]}".encode()).decode(),
    ]
    tasks = [{"data": {"image": each}, "annotations": [annotation("dark")]} for each in addresses]
    (site.labels / "export.json").write_text(json.dumps(tasks))
    stored = annotation("dark") | {"task": {"data": {"image": f"s3://bucket/day 1/{names[6]}"}}}
    (site.labels / "7").write_text(json.dumps(stored))
    site.run()
    assert sorted(site.history()["predictions"].dropna(subset="step")["id"]) == sorted(labels["id"])


def test_every_file_in_a_batch_is_read_or_accounted_for(image_site):
    site, batches = image_site, {}
    for seed, name in enumerate(["roboflow", "fiftyone", "lines", "kaggle"]):
        batches[name] = site.batch(name, 6, seed=seed, class_folders=False)
        batches[name]["id"] = batches[name]["id"].str.removeprefix(f"{name}/")
    marks = {f" {name}": (batches["roboflow"]["label"] == name) * 1 for name in ("bright", "dark")}
    pd.DataFrame({"filename": batches["roboflow"]["id"], **marks}).to_csv(
        site.inbox / "roboflow/_classes.csv", index=False
    )
    numbers = {row.id[:-4]: ["bright", "dark"].index(row.label) for row in batches["fiftyone"].itertuples()}
    (site.inbox / "fiftyone/labels.json").write_text(json.dumps({"classes": ["bright", "dark"], "labels": numbers}))
    batches["lines"].to_json(site.inbox / "lines/output.manifest", orient="records", lines=True)
    site.put("kaggle/train.csv", batches["kaggle"].assign(id=batches["kaggle"]["id"].str[:-4].str.upper()))
    for key in site.batch("keys", 6, seed=9)["id"]:
        (site.inbox / key).rename(site.inbox / key[:-4])
    (site.inbox / "keys/_labels.csv").write_text("id,label\n")
    status = site.run()
    assert (status.scored, status.charted, status.quarantined) == (30, 30, 0)
    labels = site.history()["predictions"].set_index("id")["label"]
    assert all(labels[f"{name}/{row.id}"] == row.label for name, rows in batches.items() for row in rows.itertuples())
    site.ahead += 2 * DAY
    assert any("keys/_labels.csv" in each for each in site.run().warnings)


def test_json_lines_are_read_under_any_name(site):
    for part in range(2):
        file = site.inbox / f"prediction.results-0000{part}-of-00002"
        stream(1 + 30 * part, seed=0, start=100 * part).drop(columns="time").to_json(file, orient="records", lines=True)
        os.utime(file, (site.now() - 3600,) * 2)
    (site.inbox / "model.bin").write_bytes(b"\0\1")
    status = site.run()
    assert (status.charted, status.quarantined) == (32, 1)


@pytest.mark.parametrize("labels_come_first", [False, True])
def test_rows_join_whatever_the_case_and_the_images_suffix_where_that_is_unique(site, labels_come_first):
    keys = ["A1B2-C3", "day1/im0.png", "im1", "im2.jpg", "xY", "Xy", "2024/17", "ab", "https://h/get.png?id=1"]
    given = ["a1b2-c3", "IM0", "im1.JPG", "s3://b/im2.jpg", "xy", "2023/17", "17", "ab", "AB", "https://h/get.png?id=2"]
    frames = pd.DataFrame({"id": keys, "p": 0.4}), pd.DataFrame({"id": given, "label": 1})
    site.run(stream(1, seed=0), frames[1] if labels_come_first else None)
    status = site.run(frames[0], None if labels_come_first else frames[1])
    assert set(site.history()["predictions"].dropna(subset="step")["id"]) == {"r0", *keys[:4], "ab"}
    assert status.unmatched_labels == 5 and "A prediction's id is " in status.warnings[0]
    assert site.run(stream(9, seed=0, start=1)).unmatched_labels == 5


def test_a_pass_tries_only_the_waiting_labels_that_could_match_what_is_new(site, monkeypatch):
    site.run(stream(1, seed=0), pd.DataFrame({"id": range(500), "label": 1}))
    tried, match = [], matching.match_ids
    monkeypatch.setattr(matching, "match_ids", lambda *given: tried.extend(given[-1]) or match(*given))
    assert site.run(pd.DataFrame({"id": ["007", "8", "900"], "p": 0.5})).charted == 3 and tried == ["7", "8"]
