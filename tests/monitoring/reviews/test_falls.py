"""Falls in a segment's accuracy, in recall and in precision, from the settings to the advice."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import calmonitor
from calmonitor.errors import InputError
from calmonitor.monitoring.recalibration.fit import announce, calibrate
from calmonitor.state import epochs
from calmonitor.stats.charts.ensemble import ChartSet

RARE = {"threshold": 0.3, "recall_drop": 0.1, "precision_drop": 0.1}
# It sees none of the faults here, which leaves them to the charts under test.
IDLE_CHART = [{"name": "idle", "gamma": 50}]


def table(random, start, scores, truth):
    labels = (random.random(len(scores)) < expit(truth)).astype(int)
    return pd.DataFrame({"id": np.arange(start, start + len(scores)), "prob": expit(scores), "label": labels})


def cameras(start, rows, blind=False):
    """The yard is always far less accurate than the rest. A blind dock says that it is guessing."""
    random, names = np.random.default_rng(start), np.resize(["dock", "yard", *"abcdefgh"], rows)
    scores = random.normal(0, np.select([(names == "dock") & blind, names == "yard"], [0.1, 1.0], 5.5))
    return table(random, start, scores, scores).assign(camera=names)


def events(start, rows, *, harder=False, shift=0.0):
    """About 9% are events. Harder cases stay calibrated; a shift moves the probabilities and keeps their order."""
    random = np.random.default_rng(start)
    truth = random.normal(-2.8, 1.1, rows) if harder else random.normal(-4.5, 3, rows)
    return table(random, start, truth + shift, truth)


def with_reference(site, rows, **settings):
    site.put("reference.csv", rows, site.folder)
    return site.configure(reference="reference.csv", **settings)


def quoted(verdict):
    """The figures since and before."""
    return [float(each) / 100 for each in re.findall(r"([\d.]+)%", verdict)]


def assert_near(found, right):
    assert found == pytest.approx(right.mean(), abs=0.005 + 3 * right.sem())


def test_a_blind_camera_is_named_and_one_that_was_always_worse_is_not(site):
    before, since = cameras(0, 3000), cameras(3000, 5000, blind=True)
    assert site.configure(segment_by="camera", accuracy_drop=0.05).run(before).state == "in_control"
    status = site.run(since)
    (review,) = site.reviews()
    assert (review.chart, review.recommendation, review.firm) == ("accuracy/dock", "retrain", True)
    assert review.verdict.startswith("In segment dock, the model is worse but honest")
    assert (
        status.accuracy["summary"].startswith("in segment dock") and not status.charts["accuracy/yard"]["signal_step"]
    )
    for found, rows in zip(quoted(review.verdict), (since, before), strict=True):
        assert_near(found, ((rows.prob > 0.5) == rows.label)[rows.camera == "dock"])
    site.resolve("dismiss")
    site.run(cameras(8000, 3000, blind=True))
    assert "worse but honest" in site.reviews()[-1].verdict and "at the start" in site.run().accuracy["summary"]


def test_a_reference_shows_a_camera_that_is_blind_from_the_first_row(site):
    reference, rows, settings = cameras(10**6, 2500), cameras(0, 1500, blind=True), {"accuracy_drop": 0.05}
    status = with_reference(site, reference, segment_by="camera", **settings).run(rows)
    found = calmonitor.check(pd.concat([reference, rows]), recalibrate_on=2500, segment_by="camera", **settings)
    assert status.charts["accuracy/dock"]["signal_step"] == {s.name: s.step for s in found.signals}["accuracy/dock"]
    assert "in segment dock" in status.verdict.lower()


def test_an_epoch_that_began_without_segments_accuracy_goes_on_and_the_next_has_it(site, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(
            "calmonitor.monitoring.epochs.ChartSet", lambda *given, **_: ChartSet(*given, segment_accuracy=None)
        )
        site.configure(segment_by="camera", accuracy_drop=0.05).run(cameras(0, 200))
    status = site.run(cameras(200, 200))
    assert status.epoch == 1 and "accuracy/dock" not in status.charts
    status = site.configure(false_alarm_every=50_000).run(cameras(400, 200))
    assert status.epoch == 2 and "accuracy/dock" in status.charts


@pytest.mark.parametrize("reference", [None, 2000])
def test_recall_that_falls_on_harder_cases_calls_for_retraining(reference):
    before, since = events(0, 4000), events(4000, 5000, harder=True)
    found = calmonitor.check(pd.concat([before, since]), recalibrate_on=reference, threshold=0.3, recall_drop=0.1)
    assert found.verdict.startswith("Recall has fallen") and "accuracy" not in " ".join(found.findings)
    assert found.to_dict()["recommendation"] == {"decision": "retrain", "firm": True}
    for figure, rows in zip(quoted(found.verdict), (since, before[reference:]), strict=True):
        assert_near(figure, rows.prob[rows.label == 1] > 0.3)


@pytest.mark.parametrize(("rate", "shift"), [("recall", -2.0), ("precision", 2.0)])
def test_a_fall_that_a_refit_cures_is_never_firmly_a_case_for_retraining(site, rate, shift):
    with_reference(site, events(10**6, 3000), charts=IDLE_CHART, **RARE).run(events(0, 1000))
    for start in range(1000, 7000, 1000):
        site.run(events(start, 1000, shift=shift))
        assert not any(review.firm and review.recommendation == "retrain" for review in site.reviews())
    (review,) = site.reviews()
    assert (review.chart, review.recommendation, review.firm) == (rate, "recalibrate", True)
    assert review.verdict.startswith(f"{rate.capitalize()} has fallen")
    site.resolve("recalibrate")
    with site.open() as monitor, monitor.read() as connection:
        assert set(epochs.current(connection, monitor.id).progress.first_rates) == {"recall", "precision"}


def test_a_fall_that_does_not_last_is_dismissed():
    rows = pd.concat([events(0, 6000), events(6000, 1500, harder=True), events(7500, 6000)])
    found = calmonitor.check(rows, recalibrate_on=4000, threshold=0.3, recall_drop=0.1)
    assert found.signal.chart == "recall" and found.to_dict()["recommendation"]["decision"] == "dismiss"


@pytest.mark.parametrize(("fault", "reviews"), [({"shift": -2.0}, []), ({"harder": True}, ["retrain"])])
def test_adapt_absorbs_only_the_fall_that_it_cures(site, fault, reviews):
    with_reference(site, events(10**6, 3000), charts=IDLE_CHART, adapt=True, **RARE).run(events(0, 1000))
    for start in range(1000, 6000, 1000):
        site.run(events(start, 1000, **fault))
    assert [review.recommendation for review in site.reviews()] == reviews


def test_late_labels_of_picked_rows_give_the_whole_stream_s_recall(site):
    settings = {"labelling": {"share": 0.4}, "table": {"label": "label"}, "threshold": 0.3, "recall_drop": 0.1}
    with_reference(site, events(10**6, 3000), **settings)
    for start, rows in enumerate([events(0, 3000), since := events(3000, 9000, harder=True)]):
        site.put(f"{start}.csv", rows.drop(columns="label"))
        site.run()
        site.put(f"{start}.csv", rows[rows.id.astype(str).isin(site.to_label().id)][["id", "label"]], site.labels)
    site.run()
    (review,) = site.reviews()
    assert (review.chart, review.recommendation) == ("recall", "retrain")
    assert_near(quoted(review.verdict)[0], (since.prob[since.label == 1] > 0.3)[::3])


def test_calibrate_suggests_them_for_a_rare_event_and_says_where_they_cannot_work(site):
    def heard(**settings):
        with_reference(site, events(0, 2000), **settings)
        with site.open() as monitor, monitor.locked():
            announce(monitor, calibrate(monitor))
        lines, site.heard.lines = " ".join(site.heard.lines), []
        return lines

    assert "`recall_drop` or `precision_drop`" in heard()
    assert "use `recall_drop` and `precision_drop`" in heard(accuracy_drop=0.05)
    assert "_drop" not in heard(accuracy_drop=None, **RARE)
    said = heard(threshold=0.99)
    assert "`precision_drop` needs 50 predicted events" in said and "can't fall by `recall_drop`" in said


@pytest.mark.parametrize("setting", ["recall_drop", "precision_drop"])
def test_several_classes_with_no_event_are_refused(site, setting):
    refused = partial(pytest.raises, InputError, match=f"`{setting}` needs (an )?`event`")
    with refused():
        site.configure(classes=["a", "b", "c"], **{setting: 0.1}).open()
    with refused():
        rows = {"a": [0.2] * 3, "b": [0.3] * 3, "c": [0.5] * 3, "label": ["a", "b", "c"]}
        calmonitor.check(rows, prob=["a", "b", "c"], **{setting: 0.1})
