"""Monitors of rows that belong together or are rounded, and budgets in time."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from calmonitor import InputError, check
from calmonitor.monitoring.design_estimate import estimate_design
from calmonitor.monitoring.grouping import group_names
from calmonitor.stats.groups import GROUP_IS_CHARTED
from tests.marks import postgresql_is_exhaustive
from tests.sites import START, stream


def warned(status, words):
    return any(words in warning for warning in status.warnings)


def test_a_group_is_charted_once_though_its_rows_come_in_different_runs(stored_site):
    site, rows = stored_site.configure(group_by="patient", time_point="batch"), stream(400, seed=1)
    for visit in range(4):
        site.put(f"{visit}.csv", rows.assign(patient=rows.index // 2, id=rows["id"] + f"-{visit}"))
        status = site.run()
    assert (status.scored, status.charted, status.skipped) == (1600, 200, {GROUP_IS_CHARTED: 1400})
    assert warned(status, "calibration is not being checked")
    site.put("new.csv", stream(100, seed=1, start=400).assign(patient=[*range(150, 240), *[None] * 10]))
    status = site.run()
    assert (status.charted, status.awaiting_labels, status.warnings) == (250, 0, [])


def test_a_missing_group_column_is_told_of(site):
    site.configure(group_by="patient").put("a.csv", stream(50, seed=1))
    assert warned(site.run(), "`group_by` is patient, but the latest rows have none")


@pytest.mark.parametrize(
    ("group_by", "expected"),
    [("folder", ["clip1", "clip1", "b2"]), (r"^(p\d+)_", ["p1", "p2", None]), ("patient", [None, None, "ann"])],
)
def test_an_images_group_is_its_folder_a_part_of_its_name_or_a_column(group_by, expected):
    paths = ["b1/clip1/cat/p1_0.jpg", "b2/Dog/clip1/p2_0.jpg", "b2/cat/x.jpg"]
    assert group_names(group_by, [None, None, {"patient": "ann"}], paths, ["cat", "dog"]) == expected


def test_images_are_grouped_by_a_pattern_in_the_reference_too(image_site):
    site = image_site.configure(group_by=r"^(s\d+-\d{3})")
    site.batch("a", 60, seed=1)
    assert site.run().charted == 6
    assert json.loads(site.history()["epochs"]["recalibration"][0])["fit"]["independent_rows"] == 40
    with pytest.raises(InputError, match="not a valid pattern"):
        site.configure(group_by="(").run()


@postgresql_is_exhaustive
def test_rounded_classes_are_charted_as_check_charts_them_however_they_are_cut(stored_site):
    rng, names = np.random.default_rng(0), list("abcdef")
    logits = rng.normal(0, 4, (900, 6))
    labels = np.array(names)[(np.repeat([1, 0.4], 450)[:, None] * logits + rng.gumbel(size=(900, 6))).argmax(axis=1)]
    frame = pd.DataFrame(softmax(logits, axis=1).round(2), columns=names).assign(label=labels)
    site = stored_site.configure(classes=names, labels=None)
    for start in (0, 300, 600):
        site.put(f"{start}.csv", frame[start : start + 300])
        status = site.run()
    assert site.reviews()[0].step == check(frame, prob=names).signal.step > 450
    assert warned(status, "2 decimals")


def test_a_budget_in_time_follows_the_volume_within_one_epoch(site):
    site.configure(false_alarm_every="90d", charts=["shift_up"])
    for number, (rows, gap) in enumerate([(1000, "1h"), (10_000, "30s")]):
        times = pd.date_range(START + pd.Timedelta(hours=1000 * number), periods=rows, freq=gap)
        site.put(f"{number}.csv", stream(rows, seed=1, start=1000 * number, delta=0.9).assign(time=times))
        status = site.run()
    limits = site.history()["charts"]["limit"]
    # A limit grows by about 1 for each factor of e in the rarity of alarms.
    assert limits[-500:].mean() - limits[500:1000].mean() == pytest.approx(np.log(120), abs=0.5)
    assert (status.epoch, status.warnings) == (1, [])
    with site.open() as monitor:
        assert estimate_design(monitor, table=None, per_day=10, false_alarm_every=None).false_alarm_every == 900


@pytest.mark.parametrize(("every", "told"), [(40_000, True), (50_000, False)])
def test_status_warns_of_more_than_a_false_alarm_a_month(site, every, told):
    site.configure(false_alarm_every=every).put("a.csv", stream(3000, seed=1))
    assert warned(site.run(), "At about 1,440 predictions a day") == told
