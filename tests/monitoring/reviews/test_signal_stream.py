"""A segment's review rests on that segment's rows. Camera a drifts, and bad data are camera c's or its own."""

import numpy as np
import pandas as pd
import pytest

import calmonitor
from tests.sites import DAY, START, stream, with_novelty


def cameras(start, rows, odds=1.0):
    """Ten cameras in turn. Camera a's odds are multiplied."""
    healthy, drifted = (stream(rows, seed=1, start=start, delta=delta) for delta in (1, odds))
    camera = np.resize(list("abcdefghij"), rows)
    return healthy.assign(camera=camera, label=drifted["label"].where(camera == "a", healthy["label"]))


def other_camera(rows, start=10**5):
    return stream(rows, seed=2, start=start).assign(camera="c")


@pytest.fixture
def site(site):
    """With camera a's fault under way, but not yet signalled."""
    site.configure(segment_by="camera", classes=["no", "yes"], event="yes", charts=["shift_up"])
    assert site.run(pd.concat([cameras(0, 2000), cameras(2000, 150, odds=6)])).open_review is None
    return site


def outcome(site):
    review = site.reviews()[0]
    assert "segment a," in review.verdict
    return review.recommendation, "data may be at fault" in review.verdict


def test_a_late_row_of_another_camera_is_no_backfill(site):
    """Its weight is above 0, and the healthy cameras' sum is below, so of the whole stream's evidence it has all."""
    late = other_camera(1).assign(time=START - pd.Timedelta(days=20), prob=0.5, label=1)
    site.run(pd.concat([late, cameras(2150, 3000, odds=6)]))
    assert outcome(site) == ("retrain", False)


def test_corrections_count_only_in_the_cameras_own_rows(site):
    rows = cameras(2150, 3000, odds=6)
    site.run(rows)
    site.run(None, rows.query("camera != 'a'")[["id"]].assign(label=0))
    assert outcome(site) == ("retrain", False)
    site.run(None, rows.query("camera == 'a'")[["id"]].assign(label=0))
    assert outcome(site) == ("dismiss", True)


@pytest.mark.parametrize(("camera", "expected"), [("c", ("retrain", False)), ("a", ("dismiss", True))])
def test_labels_that_were_dropped_from_one_cameras_table(site, camera, expected):
    site.run(cameras(2150, 3000, odds=6))
    misspelt = other_camera(100, 5150).assign(camera=camera)
    site.run(misspelt.assign(label=misspelt["label"].astype(str).mask(misspelt.index < 20, "yse")))
    assert outcome(site) == expected


def test_another_cameras_rows_that_are_sorted_or_lack_a_time_for_one_outcome(site):
    site.run(cameras(2150, 3000, odds=6))
    site.run(other_camera(1000).sort_values("label").drop(columns="time"))
    assert outcome(site) == ("retrain", False)


@pytest.mark.parametrize(("quick", "expected"), [(0, ("retrain", False)), (1, ("dismiss", True))])
def test_another_cameras_one_sided_labels_count_only_where_they_make_the_fault_look_shared(site, quick, expected):
    site.run(cameras(2150, 3000, odds=6))
    rows = other_camera(9000).drop(columns="time")
    site.run(rows.drop(columns="label"))
    site.ahead = DAY
    assert any("label_wait" in each for each in site.run(None, rows[rows["label"] == quick][["id", "label"]]).warnings)
    assert outcome(site) == expected


@pytest.mark.parametrize(("camera", "is_named"), [("c", False), ("a", True)])
def test_unfamiliar_inputs_count_only_in_the_cameras_own_rows(site, camera, is_named):
    def with_distance(rows, further=0):
        return rows.assign(distance=np.random.default_rng(len(rows)).normal(size=len(rows)) + further)

    with_distance(stream(1500, seed=3)).to_csv(site.folder / "reference.csv", index=False)
    site.configure(reference="reference.csv", labelling={"novelty": "distance"})
    later = cameras(6000, 2400, odds=6)
    site.run(pd.concat([with_distance(cameras(4000, 2000)), with_distance(later, 3 * (later["camera"] == camera))]))
    assert outcome(site) == ("retrain", False)
    assert ("lies on unfamiliar inputs" in site.reviews()[0].findings[0]) == is_named


def test_one_outcome_on_unfamiliar_inputs_is_not_firm(site):
    with_novelty(1500, seed=1).to_csv(site.folder / "reference.csv", index=False)
    site.configure(segment_by=None, reference="reference.csv", labelling={"novelty": "distance"})
    site.run(with_novelty(1000, seed=1, start=5000))
    site.run(with_novelty(300, seed=1, start=6000, unseen=1).assign(label=1, prob=0.05))
    recommendation, *others = site.reviews()[0].findings
    assert recommendation.startswith("Too early to be sure; probably retrain. The evidence lies on unfamiliar inputs")
    assert any("labels since the change are the same" in each for each in others)


@pytest.mark.parametrize(("camera", "expected"), [("c", "retrain"), ("a", "dismiss")])
def test_check_asks_whether_a_time_gives_the_outcome_away_of_the_cameras_own_rows(camera, expected):
    untimed = other_camera(5).assign(camera=camera, label=0).drop(columns="time")
    table = pd.concat([cameras(0, 2000), cameras(2000, 4000, odds=6), untimed])
    found = calmonitor.check(table, segment_by="camera")
    assert (found.signal.segment, found.to_dict()["recommendation"]["decision"]) == ("a", expected)
