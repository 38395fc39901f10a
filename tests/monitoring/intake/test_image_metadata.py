"""Tables beside images that give their camera, clip or time, with labels that come later or never."""

import json

import numpy as np
import pandas as pd
import pytest

from calmonitor.errors import InputError
from tests.marks import postgresql_is_exhaustive
from tests.sites import START


def metadata_of(images):
    """Three cameras take turns, an hour apart, in the reverse order of the files' names."""
    numbers = np.arange(len(images))
    times = START + pd.to_timedelta(numbers[::-1], "h")
    return pd.DataFrame({"id": images["id"].str.rpartition("/")[2], "camera": numbers % 3, "time": times})


def stored(site, images):
    """The images' predictions, in their order, with a column for each of their extras."""
    rows = site.history()["predictions"].set_index("id").loc[images["id"]].reset_index()
    return rows.join(pd.DataFrame([json.loads(each) for each in rows["extras"].fillna("{}")]))


def assert_described(site, images):
    rows, table = stored(site, images), metadata_of(images)
    assert (list(rows["camera"]), list(rows["time"])) == (list(table["camera"].astype(str)), list(table["time"]))


def cameras(status):
    return {name.partition("/")[2] for name in status.charts} - {""}


@pytest.mark.parametrize("labelled", [None, 0, 10], ids=["no label column", "an empty one", "partly filled"])
def test_metadata_is_stored_before_any_label_and_charted_with_the_late_ones(image_site, labelled):
    site = image_site.configure(segment_by="camera")
    images = site.batch("a", 30, seed=1, class_folders=False)
    table = metadata_of(images)
    site.put("a/frames.csv", table if labelled is None else table.assign(label=images["label"][:labelled]))
    status = site.run()
    assert (status.charted, status.quarantined, status.warnings) == (labelled or 0, 0, [])
    assert_described(site, images)

    site.put("late.csv", images.assign(annotator="kim", time="2026-06-01"), site.labels)
    status = site.run()
    assert (status.charted, cameras(status), status.warnings) == (30, {"0", "1", "2"}, [])
    assert_described(site, images)
    late = stored(site, images)[labelled:]
    assert late["step"].is_monotonic_decreasing and set(late["annotator"]) == {"kim"}


@postgresql_is_exhaustive
def test_tables_of_metadata_and_labels_wait_together_for_their_images(image_site, state_url):
    site = image_site
    site.top["state"] = state_url
    images = site.configure(segment_by="camera").batch("_a", 12, seed=1, class_folders=False)
    images["id"], table = images["id"].str[1:], metadata_of(images)
    (site.inbox / "a").mkdir()
    site.put("a/cameras.csv", pd.DataFrame({"id": [*table["id"], "mistyped.png"], "camera": 9}))
    site.put("a/labels.csv", images)
    site.put("times.csv", table[["time"]].assign(id=images["id"]))
    assert site.run().unmatched_labels == 37
    assert site.history()["unmatched_labels"]["outcome"].count() == 12
    site.put("a/cameras.csv", table[["id", "camera"]])
    for part in (images["id"][:5], images["id"][5:]):
        for path in part:
            (site.inbox / f"_{path}").rename(site.inbox / path)
        status = site.run()
    assert (status.charted, status.unmatched_labels, cameras(status), status.warnings) == (12, 0, {"0", "1", "2"}, [])
    assert_described(site, images)


def test_metadata_may_follow_its_images_and_be_corrected_until_they_are_charted(image_site):
    site = image_site.configure(segment_by="camera")
    waiting, charted = site.batch("a", 9, seed=1, class_folders=False), site.batch("b", 6, seed=2)
    site.run()
    site.put("a/frames.csv", metadata_of(waiting).assign(camera="unknown", time=START))
    assert site.run().warnings == [
        "`segment_by` is camera, but the latest rows have no such column, so no segment is being charted."
    ]
    site.put("a/frames.csv", metadata_of(waiting))
    site.put("b/frames.csv", metadata_of(charted))
    status = site.run()
    assert_described(site, waiting)
    assert stored(site, charted)["time"].isna().all() and not cameras(status)
    assert [text.partition(",")[0] for text in status.warnings] == ["b/frames.csv came too late for 6 images"]


def test_class_folders_take_their_time_points_and_budget_in_time_from_metadata(image_site):
    site = image_site.configure(time_point="day", false_alarm_every="1y", charts=["shift_up"])
    images = site.batch("a", 60, seed=1)
    site.put("a/frames.csv", metadata_of(images))
    status = site.run()
    assert (status.charted, status.held, list(site.history()["charts"]["step"])) == (48, 12, [24, 48])


def test_a_budget_asks_for_one_image_of_each_clip_and_the_reference_is_grouped_too(image_site):
    site = image_site.configure(group_by="clip", labelling={"share": 0.5, "novelty": "none"})
    names = sorted(file.name for file in (site.folder / "reference").rglob("*.png"))
    site.put("reference/clips.csv", pd.DataFrame({"id": names, "clip": np.arange(400) // 2}), site.folder)
    images = site.batch("a", 80, seed=1, class_folders=False)
    site.put("a/frames.csv", metadata_of(images).assign(clip=images.index // 4))
    site.run()
    assert json.loads(site.history()["epochs"]["recalibration"][0])["fit"]["independent_rows"] == 200
    answers = site.to_label().merge(images)
    site.put("answers.csv", answers, site.labels)
    assert site.run().charted == len(answers) == stored(site, answers)["clip"].nunique() == 20


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"id": [17], "price": [3]}, "neither labels nor metadata of images. Give it a column of their file names"),
        ({"id": ["s1-0000.png"]}, "neither labels nor metadata"),
        ({"camera": ["dock"], "lens": ["wide"]}, "no column clearly holds the ids. Name it with `table.id`"),
        ({"id": ["s1-0000.png"], "verdict": ["Dark"]}, "'verdict' holds names of classes.*`table.label`"),
    ],
)
def test_any_other_table_is_refused_with_its_name_and_the_fix(image_site, columns, message):
    site = image_site
    site.batch("a", 3, seed=1, class_folders=False)
    site.put("a/other.csv", pd.DataFrame(columns))
    assert site.run().scored == 3
    assert list(site.history()["quarantine"]["reason"].str.contains(f"a/other.csv: .*{message}")) == [True]
    site.put("reference/other.csv", pd.DataFrame(columns), site.folder)
    with pytest.raises(InputError, match=f"reference/other.csv: .*{message}"):
        site.do("calibrate")


@pytest.mark.parametrize(("table", "charted"), [({"label": "verdict"}, 3), ({"extras": ["verdict"]}, 0)])
def test_a_column_of_classes_is_taken_once_a_setting_says_what_it_is(image_site, table, charted):
    images = image_site.batch("a", 3, seed=1, class_folders=False)
    image_site.put("a/other.csv", images.rename(columns={"label": "verdict"}))
    assert image_site.run().quarantined == 1
    status = image_site.configure(table=table).run()
    assert (status.quarantined, status.charted) == (0, charted)
