"""A labelling budget through whole passes."""

import numpy as np
import pandas as pd
import pytest

import calmonitor
from calmonitor.errors import InputError
from calmonitor.monitoring.design_estimate import estimate_design
from calmonitor.state import requests
from tests.marks import exhaustive_case
from tests.sites import DAY, START, Site, with_novelty

BUDGET = {"share": 0.04, "novelty": "distance"}


def on_a_budget(site, **settings):
    with_novelty(2500, seed=100).to_csv(site.folder / "reference.csv", index=False)
    return site.configure(**{"reference": "reference.csv", "labelling": BUDGET, **settings})


def arrive(site, rows, start=0, **change):
    frame = with_novelty(rows, seed=1, start=start, **change)
    site.put(f"{start}.csv", frame.drop(columns="label"))
    return frame, site.run()


def answers(site, frame):
    return site.to_label().merge(frame[["id", "label"]])


def mistakes(frame):
    return frame[(frame.prob > 0.5) != frame.label][["id", "label"]]


def test_requests_are_made_answered_charted_and_lapse(stored_site):
    site = on_a_budget(stored_site, table={"label": "label"})
    frame, status = arrive(site, 2500)
    asked = site.to_label()
    assert list(asked) == ["id", "path", "reason"] and set(asked.reason) == {"novel", "uncertain", "random"}
    assert (len(asked), status.open_requests, status.skipped) == (100, 100, {"not picked for labelling": 2400})
    site.put("answers.csv", answers(site, frame)[:60], site.labels)
    status = site.run()
    assert (status.charted, status.open_requests, status.warnings) == (60, 40, [])
    stored = site.history()["predictions"]
    charted = stored[stored.step > 0]
    right = np.average((charted.recalibrated > 0.5) == charted.outcome, weights=1 / charted.pick_chance)
    assert stored.pick_chance.sum() == pytest.approx(100) and status.accuracy["since"] == pytest.approx(right)
    site.ahead = 15 * DAY
    assert site.to_label().empty
    status = site.run()
    assert status.skipped["a request for a label that lapsed"] == 40 and "40 of 100 recent" in status.warnings[0]


def test_picks_depend_on_no_outcome_and_survive_a_crash(tmp_path, empty_mlflow, monkeypatch):
    monkeypatch.setattr("calmonitor.monitoring.labelling.draws.ROWS_A_DRAW", 500)
    plain, labelled, crashed = (on_a_budget(Site(tmp_path / name, empty_mlflow)) for name in "abc")
    frame, _ = arrive(plain, 1500)
    labelled.put("0.csv", frame.assign(label=1 - frame.label))
    assert labelled.run().charted == 60
    record, calls = requests.record_draw, iter([False, True, False, False])
    monkeypatch.setattr(requests, "record_draw", lambda *given: (record(*given), next(calls) and 1 / 0))
    with pytest.raises(ZeroDivisionError):
        arrive(crashed, 1500)
    crashed.run()
    picks = [site.history()["predictions"][["id", "pick_chance", "pick_reason"]] for site in (plain, labelled, crashed)]
    assert picks[0].equals(picks[1]) and picks[0].equals(picks[2])


@pytest.mark.parametrize("way", ["with_predictions", "own_table", "one_by_one", "among_the_answers"])
def test_complaints_that_nobody_asked_for_stay_off_the_charts(site, way):
    site, frame = on_a_budget(site), with_novelty(4000, seed=1)
    complaints = mistakes(frame)
    unlabelled = frame.drop(columns="label")
    site.run(unlabelled.merge(complaints, how="left") if way == "with_predictions" else unlabelled)
    asked = site.to_label()
    on_picks = complaints.id.isin(asked.id)
    if way == "one_by_one":
        for row in [complaints[~on_picks][:1], complaints[on_picks][:1], complaints[on_picks][1:3]]:
            site.run(None, row)
    elif way != "with_predictions":
        some = [asked[:40].merge(frame[["id", "label"]])[["id", "label"]]] * (way == "among_the_answers")
        site.run(None, pd.concat([complaints, *some]).drop_duplicates())
    held = {*complaints.id, *(asked.id[:40] if way == "among_the_answers" else ())}
    assert on_picks.sum() > 10 and site.run().charted == 0 and site.to_label().equals(asked)
    first = answers(site, frame)[:80]
    assert 50 < site.run(None, first).charted < 110
    stored = site.history()["predictions"]
    assert set(stored.id[stored.step > 0]) - held == set(first.id) - held
    status = site.run(None, pd.concat([answers(site, frame)[["id", "label"]], complaints]).drop_duplicates())
    assert (status.state, status.charted, status.open_requests) == ("in_control", 160, 0)


@pytest.mark.parametrize("passes_over_complaints", [True, exhaustive_case(False)])
def test_picks_that_were_complained_of_are_charted_in_step_with_the_answers(site, passes_over_complaints):
    frame, _ = arrive(on_a_budget(site, labelling=BUDGET | {"share": 0.2}), 15_000)
    complaints, asked = mistakes(frame), answers(site, frame)[["id", "label"]].sample(frac=1, random_state=0)
    site.run(None, complaints)
    held = asked.id.isin(complaints.id)
    to_do = asked[~held] if passes_over_complaints else asked
    site.run(None, to_do[: len(to_do) // 2])
    charted = site.history()["predictions"].query("step > 0").id.isin(complaints.id).sum()
    assert held.sum() > 200 and charted == pytest.approx(held.sum() / 2, abs=3.5 * np.sqrt(held.sum()) / 2)
    status = site.run(None, to_do[len(to_do) // 2 :])
    assert (status.state, status.charted, status.open_requests) == ("in_control", 3000, 0)


@pytest.mark.exhaustive
def test_complaints_get_their_share_of_the_charts_when_runs_are_small_and_some_requests_go_unanswered(site):
    site.configure(labelling={"share": 0.2})
    frame = with_novelty(1500, seed=1)
    for start in range(0, len(frame), 25):
        site.ahead += 3600
        site.run(frame[start : start + 25].drop(columns="label"))
    complaints, asked = frame.sample(frac=0.3, random_state=0)[["id", "label"]], answers(site, frame)[["id", "label"]]
    site.run(None, complaints)
    site.run(None, asked.sample(frac=0.7, random_state=1))
    held, charted = asked.id[asked.id.isin(complaints.id)], site.history()["predictions"].query("step > 0").id
    assert held.isin(charted).mean() == pytest.approx(0.7, abs=3.5 * np.sqrt(0.7 * 0.3 / len(held)))


def test_answers_that_came_among_complaints_count_once_they_are_sent_by_themselves(site):
    frame, _ = arrive(on_a_budget(site), 4000)
    some = answers(site, frame)[["id", "label"]][:60]
    assert site.run(None, pd.concat([mistakes(frame), some]).drop_duplicates()).charted == 0
    assert site.run(None, some).charted == 60


def test_no_day_gets_more_than_its_number_and_hourly_rows_get_like_chances(site):
    site.configure(labelling={"per_day": 48})
    for number in range(15):
        site.set_clock(START + pd.Timedelta(hours=10 + 4 * number))
        site.run(with_novelty(200, seed=1, start=200 * number).drop(columns="label"))
    stored = site.history()["predictions"]
    a_day = stored.groupby(stored.requested_at.dt.day).size()
    assert a_day.max() == 48 and a_day.min() >= 36 and stored.pick_chance.min() > 0
    np.testing.assert_allclose(stored.pick_chance[-1000:].to_numpy().reshape(5, 200).sum(axis=1), 8, rtol=0.01)


def frames_of_clips(rows, frames, start=0):
    frame = with_novelty(rows, seed=1, start=start)
    return frame.assign(clip=(start + frame.index) // frames)


@pytest.mark.parametrize(
    ("labelling", "requests"), [({"share": 0.05}, 100), ({"share": 0.004}, 40), ({"per_day": 30}, 30)]
)
def test_a_group_gets_one_request_at_most_and_every_answer_is_charted(stored_site, labelling, requests):
    site, frame = stored_site.configure(labelling=labelling, group_by="clip"), frames_of_clips(10_000, 100)
    site.run(frame.drop(columns="label"))
    asked = site.to_label().merge(frame)
    status = site.run(None, asked[["id", "label"]])
    assert status.charted == len(asked) == asked["clip"].nunique() == pytest.approx(requests, abs=1)
    assert status.skipped == {"not picked for labelling": 10_000 - len(asked)}


def test_a_group_that_spans_passes_has_one_chance_and_groups_that_keep_returning_are_told_of(site):
    site.configure(labelling={"share": 0.02}, group_by="clip")
    frame = frames_of_clips(4000, 20).drop(columns="label")
    for part in range(4):
        status = site.run(frame[part::4])
    stored = site.history()["predictions"].merge(frame, on="id")
    assert set((stored.pick_chance > 0).groupby(stored["clip"]).sum()) == {1}
    assert status.open_requests == 20 and "calibration is not being checked" in status.warnings[0]
    # What the later frames earned goes to the next clips.
    assert site.run(frames_of_clips(1000, 5, start=4000).drop(columns="label")).open_requests == 100


def until_a_signal(site, **change):
    frame, _ = arrive(site, 10_000)
    site.run(None, answers(site, frame))
    frame, unlabelled = arrive(site, 15_000, 10_000, **change)
    assert unlabelled.state == "in_control"
    assert site.run(None, answers(site, frame)).state == "signal"
    return site.reviews()[0]


def test_unseen_kinds_show_before_any_label_and_their_review_says_retrain(site):
    review = until_a_signal(on_a_budget(site), unseen=0.05)
    assert review.findings[0].startswith("Recommended: retrain. The evidence lies on unfamiliar inputs")
    site.run(publish=True)
    assert b"Unfamiliar inputs are " in site.artifact("report.html")
    assert site.metrics()["hint/unfamiliar_share"][-1][1] > 1.5 * site.metrics()["hint/unfamiliar_share"][0][1]
    stored = site.history()["predictions"].query("step > 0").sort_values("step")
    step, rate = site.metrics()["rolling/observed_rate"][-1]
    assert rate == pytest.approx(np.average(stored.outcome[:step], weights=1 / stored.pick_chance[:step]))


def test_a_change_in_all_rows_is_recalibrated_to_the_whole_stream_and_goes_on_picking(site):
    assert until_a_signal(on_a_budget(site), gamma=0.3).recommendation == "recalibrate"
    site.resolve("recalibrate")
    frame, _ = arrive(site, 5000, 25_000, gamma=0.3)
    assert "novel" in set(site.to_label().reason)
    status = site.run(None, answers(site, frame))
    assert (status.epoch, status.state, status.warnings) == (2, "in_control", [])
    fit = calmonitor.load_recalibration(config=site.config)
    assert fit.gamma_interval[0] < 0.3 * 0.97 < fit.gamma_interval[1]


def test_answering_by_reason_gives_no_weighted_figure_and_no_refit(site):
    frame, _ = arrive(on_a_budget(site), 12_000, gamma=0.1)
    status = site.run(None, answers(site, frame).query("reason == 'novel'"))
    assert status.state == "signal" and status.accuracy is None and "can't be weighted back" in status.warnings[0]
    with pytest.raises(InputError, match="100% of the `novel` requests are answered"):
        site.resolve("recalibrate")
    assert site.run(None, answers(site, frame)).accuracy["since"] < 0.75


def test_a_rare_flag_will_do_as_novelty(site):
    reference, frame = (
        each.assign(distance=each.distance > 2).astype({"distance": int})
        for each in (with_novelty(2500, seed=s) for s in (2, 3))
    )
    reference.to_csv(on_a_budget(site).folder / "reference.csv", index=False)
    site.run(frame.drop(columns="label"))
    assert set(site.to_label().query("reason == 'novel'").merge(frame).distance) == {1}


def test_only_a_change_of_novelty_or_of_having_a_budget_starts_an_epoch(site):
    assert on_a_budget(site, labelling=None).run().epoch == 1
    with pytest.raises(InputError, match="no labelling budget"):
        site.to_label()
    assert site.configure(threshold=0.3).run().epoch == 1
    assert site.configure(labelling=BUDGET).run().epoch == 2
    assert site.configure(labelling={"per_day": 9, "novelty": "distance"}).run().epoch == 2
    assert site.configure(labelling={"per_day": 9}).run().epoch == 3


def test_a_missing_or_bad_novelty_is_named(site):
    frame = with_novelty(300, seed=1)
    on_a_budget(site).put("a.csv", frame[:100].drop(columns="distance"))
    site.put("b.csv", frame[100:].assign(distance=["far", *[None] * 99, *frame.distance[200:]]))
    told = " ".join(site.run().warnings)
    assert "no column 'distance', which `labelling.novelty` names" in told and "99 of the latest 199" in told
    assert "b.csv, row 2. 'far' in column 'distance' is not a finite number" in told
    with_novelty(60, seed=1).to_csv(site.folder / "reference.csv", index=False)
    assert any("picked without novelty" in text for text in site.do("calibrate").warnings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"labelling": {"share": 2}}, "such as 0.05 or 5%"),
        ({"labelling": {"share": 0.1, "per_day": 5}}, "not both"),
        ({"labelling": BUDGET}, "needs a `reference`"),
        ({"labelling": {"share": 0.1}, "unlabelled": "non_event", "label_wait": "1d"}, "can't be right"),
        ({"classes": ["a", "b", "c"], "threshold": 0.3}, "needs an `event`"),
    ],
)
def test_settings_that_cannot_work_are_refused(site, settings, message):
    with pytest.raises(InputError, match=message):
        site.configure(**settings).open()


@pytest.mark.slow
def test_design_gives_the_delays_of_the_budget(site):
    on_a_budget(site, labelling={"per_day": 400, "novelty": "distance"}, accuracy_drop=0.05, false_alarm_every=10_000)
    with site.open() as monitor:
        found = estimate_design(monitor, table=None, per_day=10_000, false_alarm_every=None)
    delays = {each.shift: each.median for each in found.run_lengths.delays}
    assert (found.labelled_share, found.per_day) == (0.04, 400)
    assert delays["odds × 4"] < delays["odds × 2"] and delays["accuracy falls by 10 points"] > 0
