"""`labelling.on_change`."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from calmonitor.demo.receiver import receiver
from calmonitor.errors import InputError
from calmonitor.monitoring.reviews.next_steps import request_labels
from tests.sites import DAY

CAMERAS = ["dock", *"abcd"]


def rows(number, count=1000, *, new=0.0, gamma=1.0, shift=0.0, dock=1.0):
    """A share of the rows is of a `new` kind, which lies apart in the features and follows LLO(e^shift, gamma).

    The model's log odds for the camera `dock`, and the true ones, are multiplied by that.
    """
    random = np.random.default_rng(number)
    is_new, camera, features = random.random(count) < new, np.resize(CAMERAS, count), random.normal(2, 1, (count, 12))
    features[is_new, :3] -= 6
    log_odds = random.normal(0, 3.5, count) * np.where(camera == "dock", dock, 1)
    truth = np.where(is_new, shift + gamma * log_odds, log_odds)
    columns = {"id": [f"{number}-{row}" for row in range(count)], "logit": log_odds, "features": list(features)}
    return pd.DataFrame(columns).assign(camera=camera, label=(random.random(count) < expit(truth)) * 1, is_new=is_new)


class Team:
    """It sends predictions, and knows the answers."""

    def __init__(self, site):
        self.site, self.known, self.days, self.asked = site, rows(0, 0), 0, []

    def send(self, frame=None, **change):
        self.days += 1
        frame = rows(self.days, **change) if frame is None else frame
        self.known = pd.concat([self.known, frame]) if len(self.known) else frame
        return self.site.run(frame.drop(columns=["label", "is_new"]))

    def answer(self, share=1.0):
        asked = self.site.to_label()
        asked = asked[: round(share * len(asked))]
        self.asked.append(self.known.set_index("id").loc[asked["id"]])
        return self.site.run(None, asked.assign(label=self.asked[-1]["label"].to_numpy()))

    def answer_all(self):
        status = self.site.run()
        while status.open_requests:
            status = self.answer()
        return status


@pytest.fixture
def team(site):
    rows(10**6, 2500).drop(columns="is_new").to_parquet(site.folder / "reference.parquet")
    site.configure(reference="reference.parquet", table={"embedding": "features"}, labelling={"on_change": 300})
    return Team(site)


def test_new_kinds_are_asked_about_at_once_and_open_a_firm_review_within_the_budget(team, state_url):
    team.site.top["state"] = state_url
    with receiver() as (url, messages):
        team.site.configure(notify=url)
        healthy = team.send()
        assert (healthy.state, healthy.open_requests, healthy.awaiting_labels) == ("in_control", 0, 0)
        assert "No labels are requested until they change" in healthy.verdict
        asked = team.send(new=0.2, gamma=0.1)
        assert 95 <= asked.open_requests <= 100 and set(team.site.to_label()["reason"]) == {"changed"}
        assert f"lists {asked.open_requests} requests" in asked.inputs["summary"]
        assert messages[0]["message"] == asked.inputs["summary"].replace(
            "to-label", f"to-label m -c {team.site.config}"
        )
        assert team.send(new=0.2, gamma=0.1).open_requests == asked.open_requests
        status = team.answer_all()
    review = team.site.reviews()[0]
    assert (status.state, review.recommendation, review.firm, len(team.asked)) == ("signal", "retrain", True, 1)
    assert team.asked[0]["is_new"].mean() > 0.6 and "on the changed inputs" in review.verdict and len(messages) == 2
    assert review.change_step == 1 and all(name.startswith("changed") for name in status.charts)
    assert status.scored == status.charted + sum(status.skipped.values())
    assert team.send(new=0.2, gamma=0.1).open_requests == 0

    team.send()
    review = team.site.reviews()[0]
    assert (review.recommendation, review.firm) == ("dismiss", True) and "as they were before" in review.findings[0]


def test_a_harmless_change_is_cleared_and_taken_as_normal(team):
    team.send()
    team.send(count=3000, new=0.2)
    status = team.answer_all()
    assert (status.state, status.inputs["state"], status.open_review) == ("in_control", "harmless", None)
    assert f"Checked with {status.charted} labels, still calibrated" in status.verdict and status.charted <= 300
    assert "could have missed" in status.verdict
    assert (team.send(new=0.2).inputs["state"], len(team.site.to_label())) == ("harmless", 0)


def test_what_few_labels_cant_settle_is_asked_about_in_three_parts_and_then_slowly(team):
    team.site.configure(labelling={"on_change": 30})
    team.send(new=0.3)
    assert team.answer(share=0.5).open_requests == 5
    status = team.answer_all()
    assert 28 <= status.charted <= 30 and len(team.asked) == 4 and status.inputs["state"] == "changed"
    assert "not settled" in status.verdict and "One more is requested for every 100 predictions" in status.verdict
    assert team.send(count=500, new=0.3).open_requests == 0
    assert 9 <= team.send(count=500, new=0.3).open_requests <= 10


def test_weighted_labels_describe_the_whole_stream_however_often_its_rows_were_drawn_from(team):
    team.site.configure(labelling={"on_change": 900, "share": 0.05}, false_alarm_every=10**15)
    team.send(count=3000, new=0.15, gamma=0.75)
    team.answer_all()
    stored = team.site.history()["predictions"].merge(team.known[["id", "is_new"]])
    picked = stored[stored["step"] > 0]
    assert len(team.asked) > 1 and picked["is_new"].mean() > 0.35 and (stored["pick_chance"] > 0).all()
    for is_new, own in stored.groupby("is_new"):
        estimate = np.sum(1 / picked["pick_chance"][picked["is_new"] == is_new])
        assert estimate == pytest.approx(len(own), abs=3 * np.sqrt(np.sum(1 / own["pick_chance"] - 1)) + 1)


def test_a_shift_of_all_rows_calls_for_a_refit_which_requests_the_labels_that_it_lacks(team):
    team.site.configure(table=None, labelling={"on_change": 150})
    moved = rows(1, 3000).drop(columns="features")
    team.send(moved.assign(logit=moved["logit"] + 2.5))
    assert team.answer_all().open_review and team.site.reviews()[0].recommendation == "recalibrate"
    with pytest.raises(InputError, match=r"now lists \d+ requests"):
        team.site.resolve("recalibrate")
    waiting = len(team.site.to_label())
    with pytest.raises(InputError, match=f"now lists {waiting} requests"):
        team.site.resolve("recalibrate")
    team.answer()
    team.site.resolve("recalibrate")
    with team.site.open() as monitor, monitor.read() as connection:
        from calmonitor.state import epochs, recalibrations

        served = recalibrations.of_epoch(connection, epochs.current(connection, monitor.id))
    assert served.apply(np.array([2.5]))[0] == pytest.approx(0, abs=0.7)


@pytest.mark.parametrize("reference_has_cameras", [True, False])
def test_a_camera_that_is_worse_but_honest_opens_a_review_only_by_accuracy_drop(team, reference_has_cameras):
    if not reference_has_cameras:
        rows(10**6, 2500).drop(columns=["is_new", "camera"]).to_parquet(team.site.folder / "reference.parquet")
    team.site.configure(segment_by="camera", accuracy_drop=0.05)
    team.send(count=2000)
    team.send(count=2000, dock=0.05)
    status, review = team.answer_all(), team.site.reviews()[0]
    assert (review.chart, review.recommendation) == ("accuracy/dock", "retrain") and status.charted <= 300
    assert (team.asked[0]["camera"] == "dock").mean() > 0.8 and "worse but honest" in review.verdict

    team.site.configure(accuracy_drop=None).run()
    team.send(count=2000)
    team.send(count=2000, dock=0.05)
    assert team.answer_all().open_review is None


def test_one_cameras_fault_is_not_answered_with_a_refit_for_all(team):
    team.site.configure(segment_by="camera", table=None)
    team.send(rows(1, 2000).drop(columns="features"))
    moved = rows(2, 2000).drop(columns="features")
    team.send(moved.assign(logit=moved["logit"] + 4 * (moved["camera"] == "dock")))
    team.answer_all()
    review = team.site.reviews()[0]
    assert review.recommendation == "retrain" and "dock's inputs have changed" in review.findings[1]


def test_new_kinds_among_several_classes(site):
    def table(number, new):
        frame, random = rows(number, 2000, new=new), np.random.default_rng([number, 1])
        chances = softmax(random.normal(0, 3, (2000, 4)), axis=1)
        truth = np.where(frame["is_new"].to_numpy()[:, None], 0.25, chances)
        frame[[f"p_{name}" for name in "wxyz"]] = chances
        drawn = (random.random((2000, 1)) > truth.cumsum(axis=1)).sum(axis=1).clip(max=3)
        return frame.drop(columns="logit").assign(label=np.array(list("wxyz"))[drawn])

    table(10**6, 0).drop(columns="is_new").to_parquet(site.folder / "reference.parquet")
    site.configure(reference="reference.parquet", table={"embedding": "features"}, classes=list("wxyz"))
    team = Team(site.configure(labelling={"on_change": 300}, time_point="day", adapt=True))
    team.send(table(1, 0.2))
    assert team.answer_all().open_review and site.reviews()[0].recommendation == "retrain"


def test_labels_are_missed_only_while_some_are_requested(team):
    team.send()
    team.site.ahead += 30 * DAY
    assert team.send().state == "in_control"
    assert team.send(new=0.3).state == "in_control"
    team.site.ahead += 8 * DAY
    assert team.send(new=0.3).state == "silent"


def test_a_check_takes_nothing_from_a_spent_daily_budget_and_asks_once_of_a_group(team):
    team.site.configure(labelling={"on_change": 300, "per_day": 20}, group_by="clip")
    for number, new in enumerate([0, 0.3]):
        frame = rows(number, 3000, new=new)
        team.send(frame.assign(clip=[f"{number}-{row // 3}" for row in range(3000)]))
    reasons = team.site.to_label()["reason"]
    assert 95 <= (reasons == "changed").sum() <= 100 and 19 <= (reasons != "changed").sum() <= 20
    status = team.answer_all()
    clips = pd.concat(team.asked)["clip"]
    assert clips.is_unique and status.charted == len(clips) > 120


def test_the_random_labels_of_a_decision_leave_a_fault_on_the_changed_inputs_one_for_retraining(team):
    team.send()
    team.send(new=0.2, gamma=0.1)
    team.answer_all()
    with team.site.open() as monitor, monitor.locked():
        assert request_labels(monitor, 400) > 300
    team.answer_all()
    review = team.site.reviews()[0]
    assert review.recommendation == "retrain"
    assert "The fault lies on the inputs that have changed" in review.findings[0]
