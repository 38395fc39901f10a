"""Monitors of rows that belong together or are rounded, and budgets in time."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from calmonitor import InputError, check
from calmonitor.monitoring.design_estimate import estimate_design
from calmonitor.monitoring.grouping import group_names
from calmonitor.monitoring.health.volume import charted_per_day
from calmonitor.state import epochs
from calmonitor.stats.groups import GROUP_IS_CHARTED
from tests.marks import postgresql_is_exhaustive
from tests.sites import DAY, START, Site, stream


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


def sixty_days(slipped=()):
    """A hundred rows a day, up to today. The rows `slipped` are dated ten years ahead."""
    rows = stream(6000, seed=3)
    rows["time"] = pd.Timestamp.now().floor("D") - pd.to_timedelta((6000 - rows.index) * 864, "s")
    rows.loc[list(slipped), "time"] += pd.Timedelta(days=3653)
    return rows


@pytest.fixture
def right_and_wrong(tmp_path, empty_mlflow):
    return [Site(tmp_path / name, empty_mlflow, false_alarm_every="1y", charts=["shift_up"]) for name in "ab"]


def last_limit(site):
    return site.history()["charts"]["limit"][-200:].mean()


@pytest.mark.parametrize("slipped", [range(100, 105), range(0, 6000, 3)], ids=["five rows", "one device in three"])
def test_dates_in_the_future_are_told_of_and_leave_a_budget_in_time_as_it_was(right_and_wrong, slipped):
    for site, rows in zip(right_and_wrong, (sixty_days(), sixty_days(slipped)), strict=True):
        for start in range(0, 6000, 500):
            status = site.run(rows[start : start + 500])
        assert (status.charted, warned(status, "Dated in the future")) == (6000, site is right_and_wrong[1])
        with site.open() as monitor, monitor.read() as connection:
            volume = charted_per_day(connection, epochs.current(connection, monitor.id), 6000)
        assert volume == pytest.approx(100, rel=0.05)
    assert last_limit(right_and_wrong[1]) == pytest.approx(last_limit(right_and_wrong[0]), abs=0.5)


def test_a_stream_whose_every_date_is_in_the_future_goes_by_its_arrivals(right_and_wrong):
    for site, rows in zip(right_and_wrong, (sixty_days().drop(columns="time"), sixty_days(range(6000))), strict=True):
        for day in range(3):
            site.ahead = day * DAY
            site.run(rows[100 * day : 100 * (day + 1)])
    assert last_limit(right_and_wrong[1]) == pytest.approx(last_limit(right_and_wrong[0]), abs=0.01)


def test_a_clock_that_has_already_jumped_recovers_within_its_epoch(right_and_wrong):
    right, wrong = right_and_wrong
    right.run(sixty_days())
    wrong.ahead = 4000 * DAY  # So that the dates are believed.
    wrong.run(sixty_days(range(100, 105))[:500])
    wrong.ahead = 0
    status = wrong.run(sixty_days()[500:])
    assert (status.epoch, status.charted) == (1, 6000) and last_limit(wrong) == pytest.approx(
        last_limit(right), abs=0.05
    )


def test_check_names_a_row_that_is_dated_in_the_future():
    right, wrong = (check(rows, false_alarm_every="1y") for rows in (sixty_days(), sixty_days(range(100, 105))))
    assert warned(wrong, "Dated in the future: 5 rows, such as row 101.") and not warned(right, "future")
    assert wrong.false_alarm_every == pytest.approx(right.false_alarm_every, rel=0.2)


@pytest.mark.parametrize(("every", "told"), [(40_000, True), (50_000, False)])
def test_status_warns_of_more_than_a_false_alarm_a_month(site, every, told):
    site.configure(false_alarm_every=every).put("a.csv", stream(3000, seed=1))
    assert warned(site.run(), "At about 1,440 predictions a day") == told
