"""What a monitor says of its inputs."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image, ImageFilter
from scipy.special import expit, logit, softmax

from calmonitor.demo.receiver import receiver
from calmonitor.monitoring.health.prometheus import exposition
from calmonitor.scoring.images.looks import grey_lines, looks_of
from tests.sites import START, stream


@pytest.fixture
def watched(site):
    site.put("reference.csv", stream(2000, seed=0, start=10**6), site.folder)
    return site.configure(reference="reference.csv")


@pytest.fixture
def messages(site):
    with receiver() as (url, received):
        site.configure(notify=url, watch_inputs=True)
        yield received


def day(number, rows=500, *, scale=1.0, among=None, gamma=1.0, labelled=False):
    """Calibrated predictions from five cameras, with the log odds of those `among` them times `scale`."""
    frame, random = stream(rows, seed=1, start=1000 * number), np.random.default_rng(number)
    frame = frame.assign(time=START + pd.Timedelta(days=number), camera=np.resize(["dock", *"abcd"], rows))
    log_odds = logit(frame["prob"]) * np.where(frame["camera"].isin(among) if among else True, scale, 1)
    frame = frame.assign(prob=expit(log_odds), label=(random.random(rows) < expit(gamma * log_odds)).astype(int))
    return frame if labelled else frame.drop(columns="label")


def test_a_few_hundred_stuck_scores_with_no_dates_or_labels_are_told_of_until_they_go_back(
    watched, messages, state_url
):
    watched.top["state"] = state_url
    assert watched.configure().run().inputs["state"] == "unknown"
    assert watched.run(day(0).drop(columns="time")).inputs["state"] == "steady"
    for number in (1, 2):
        status = watched.run(day(number, 300).drop(columns="time").assign(prob=0.995))
    assert (status.state, status.open_review, status.inputs["state"]) == ("waiting", None, "changed")
    assert "nearly all of the rows" in status.verdict and "toward the event, 100% against" in status.verdict
    assert [(each["title"], each["message"][:23]) for each in messages] == [
        ("calmonitor: m's inputs have changed", "The inputs have changed")
    ]
    assert watched.run(day(3).drop(columns="time")).inputs["state"] == "steady"
    watched.run(day(4, 300).drop(columns="time").assign(prob=0.995))
    assert len(messages) == 2


def test_nothing_is_sent_unless_it_was_asked_for_and_a_new_epoch_starts_afresh(watched, messages):
    assert watched.configure(watch_inputs=False).run(day(0, scale=0.05)).inputs["state"] == "changed"
    assert watched.configure(watch_inputs=True).run().epoch == 1
    assert watched.configure(false_alarm_every=5000).run().inputs["state"] == "unknown" and messages == []


@pytest.mark.slow
def test_no_page_says_in_control_alone_while_the_inputs_have_changed(watched, command):
    watched.run(day(0, labelled=True))
    status = watched.run(day(1, scale=0.05), publish=True)
    code, printed = command(watched.folder, "status")[:2]
    assert (status.state, code) == ("in_control", 0) and printed.startswith("m: inputs changed. The inputs have")
    client = watched.client()
    run = client.get_run(watched.run_id())
    experiments = [each.tags.get("mlflow.note.content", "") for each in client.search_experiments()]
    pages = [watched.artifact("report.html").decode(), run.data.tags["mlflow.note.content"], run.info.run_name]
    assert all("Inputs changed" in page and "In control" not in page for page in pages)
    assert "1 monitor: 1 with changed inputs" in experiments and not any("In control" in each for each in experiments)
    assert run.data.tags["calmonitor.state"] == "in_control"
    gauges = exposition([status])
    assert 'calmonitor_inputs{monitor="m",state="changed"} 1' in gauges and "but the inputs have changed" in gauges


def test_a_segment_is_compared_with_its_own_past_and_told_of_once(site, messages):
    site.configure(segment_by="camera")
    for number in range(8):
        status = site.run(day(number, scale=0.3, among=["a"]))
    assert status.inputs["state"] == "steady"
    for number in range(8, 14):
        status = site.run(
            day(number, scale=0.3, among=["a"]).pipe(
                lambda rows: rows.assign(prob=rows["prob"].mask(rows["camera"] == "dock", 0.5))
            )
        )
    assert status.inputs["summary"].startswith("dock's inputs have changed since 9 January 2026.")
    assert len(messages) == 1


def test_a_column_that_holds_the_change_is_named(watched):
    status = watched.run(
        pd.concat([day(number, scale=0.02, among=["dock", "a"]) for number in range(2)]).replace(
            {"camera": {"a": "dock"}}
        )
    )
    assert "or more of the rows, mostly where camera is dock" in status.inputs["summary"]


def test_a_new_mix_of_predicted_classes_is_called_that(site):
    def rows(number, toward):
        random = np.random.default_rng(number)
        p = softmax(random.normal(0, 2, (1000, 3)), axis=1)
        p = np.where(random.random((1000, 1)) < toward, np.sort(p, axis=1), p)
        return pd.DataFrame(p, columns=["cat", "deer", "dog"]).assign(id=1000 * number + np.arange(1000))

    site.configure(classes=["cat", "deer", "dog"]).run(rows(0, 0))
    summary = site.run(rows(1, 0.8)).inputs["summary"]
    assert "The mix of predicted classes has moved toward dog, 8" in summary and "sure of" not in summary


def test_labels_show_harder_inputs_to_be_harmless_and_they_become_normal(watched):
    assert watched.run(day(0, scale=0.4)).inputs["state"] == "changed"
    for number in (1, 2, 3):
        status = watched.run(day(number, scale=0.4, labelled=True))
    assert status.inputs["state"] == "harmless" and status.verdict.startswith("No signal")
    assert (
        "labels, still calibrated" in status.inputs["summary"] and "Accuracy on them is 6" in status.inputs["summary"]
    )
    assert watched.run(day(4, scale=0.4)).inputs["state"] == "harmless"


@pytest.mark.parametrize("harm", [{"gamma": 0.3}, {"accuracy_drop": 0.05}], ids=str)
def test_labels_that_show_harm_never_clear_a_change_even_if_its_review_is_dismissed(watched, harm):
    watched.configure(accuracy_drop=harm.get("accuracy_drop"))
    for number in range(3):
        status = watched.run(day(number, scale=0.4, gamma=harm.get("gamma", 1), labelled=True))
        if status.open_review:
            watched.resolve("dismiss", status.open_review)
    assert watched.run(day(3, 100, scale=0.4)).inputs["state"] == "changed" and watched.reviews()


def test_labels_that_miss_one_camera_clear_nothing(watched):
    for number in range(4):
        rows = day(number, 1000, scale=0.4, labelled=True)
        status = watched.run(rows.assign(label=rows["label"].astype("Int64").mask(rows["camera"] == "dock")))
    assert (status.state, status.inputs["state"]) == ("in_control", "changed")


def test_what_adapt_has_put_right_is_not_called_still_calibrated(watched):
    watched.configure(adapt=True)
    for number in range(5):
        status = watched.run(day(number, 1000, scale=2, gamma=0.5, labelled=True))
    assert status.inputs["state"] == "harmless" and "`adapt` corrects for it" in status.inputs["summary"]


def test_an_open_review_says_first_that_the_inputs_have_changed(watched):
    watched.run(day(0, labelled=True).assign(prob=0.99))
    [review] = watched.reviews()
    assert review.findings[1].startswith("The inputs have changed too, so check the camera or the pipeline")


def test_each_fault_has_its_own_sentences_and_message_and_a_shared_one_is_one(site, messages):
    def stuck(number, **cameras):
        rows = day(number)
        return rows.assign(prob=rows["camera"].map(cameras).fillna(rows["prob"]))

    site.configure(segment_by="camera")
    for number, cameras in enumerate([{}] * 4 + [{"dock": 0.01}] * 2 + [{"dock": 0.01, "a": 0.99}] * 2):
        first, second = [*site.run(stuck(number, **cameras)).inputs["summary"].split("dock's"), ""][:2]
    assert "a's inputs have changed since 7 January" in first and "toward the event" in first
    assert "since 5 January" in second and "toward no event" in second and len(messages) == 2
    assert [site.run(day(number)).inputs["state"] for number in range(8, 12)][-1] == "steady"
    summaries = [site.run(day(number, 1000, scale=0.3, labelled=True)).inputs["summary"] for number in range(12, 18)]
    assert all(each.startswith("The inputs have changed") for each in summaries)
    assert "still calibrated" in summaries[-1] and len(messages) == 3


def test_a_change_that_goes_much_further_is_told_of_again(watched, messages):
    for number in range(3):
        watched.run(day(number, 300, scale=0.4))
    status = watched.run(day(3, 300).assign(prob=0.998))
    assert "since 4 January 2026. That is nearly all" in status.verdict and len(messages) == 2


def test_the_frames_of_a_clip_count_once(watched):
    def clips(number):
        rows = day(number, 40).loc[np.repeat(np.arange(40), 50)]
        return rows.assign(clip=rows["id"], id=[f"{number}-{frame}" for frame in range(2000)])

    watched.configure(group_by="clip")
    assert [watched.run(clips(number)).inputs["state"] for number in range(6)][2:] == ["steady"] * 4


@pytest.mark.slow
def test_a_dark_camera_is_said_to_be_dark_and_shown(image_site):
    image_site.batch("1", 200, seed=1, class_folders=False)
    assert image_site.run().inputs["state"] == "steady"
    (image_site.inbox / "2").mkdir()
    for number in range(200):
        Image.new("L", (4, 4), number % 9).save(image_site.inbox / "2" / f"{number}.png")
    assert image_site.run(publish=True).verdict.startswith("The images are much darker")
    since, before = image_site.artifact("report.html").decode().split("Since the change")[1].split("Before it")
    assert "since batch 2." in image_site.run().verdict and since.count('alt="2/') == before.count('alt="1/') == 6


def test_each_look_answers_to_its_own_fault():
    picture = Image.fromarray(np.random.default_rng(0).integers(40, 220, (60, 80, 3), np.uint8)).resize((320, 240))
    faults = [
        picture.point(lambda level: level * 0.5),
        picture.point(lambda level: 65 + level * 0.5),
        picture.filter(ImageFilter.GaussianBlur(4)),
    ]
    usual, blank, *others = looks_of([grey_lines(each) for each in (picture, Image.new("L", (1, 1)), *faults)])
    darker, flatter, blurrier = others / usual
    assert darker == pytest.approx([0.5, 1, 1, 1], abs=0.05) and flatter == pytest.approx([1, 0.5, 1, 1], abs=0.05)
    assert blurrier[2] < 0.6 and not blank.any() and np.isnan(looks_of([None])).all()
