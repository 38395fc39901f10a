"""Answers that name no class of the model, `other` and `unsure`."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from calmonitor.errors import InputError
from calmonitor.inputs.tables.values.labels import outside_name
from calmonitor.monitoring.labelling.to_label import label_studio_setup
from calmonitor.stats.outside import OutsideChart
from tests.sites import stream

CLASSES = ["cat", "dog", "deer"]


def animals(start, rows, horses=0.0, name="horse"):
    random = np.random.default_rng(start)
    chances = random.dirichlet([0.4] * 3, rows)
    drawn = (random.random((rows, 1)) > chances.cumsum(axis=1)).sum(axis=1).clip(max=2)
    labels = np.where(random.random(rows) < horses, name, np.array(CLASSES)[drawn])
    frame = pd.DataFrame(chances, columns=[f"p_{each}" for each in CLASSES])
    return frame.assign(id=[f"r{number}" for number in range(start, start + rows)], label=labels)


def accuracy(frame):
    return np.mean(np.array(CLASSES)[frame.filter(like="p_").to_numpy().argmax(axis=1)] == frame["label"])


@pytest.fixture
def zoo(site):
    return site.configure(classes=CLASSES, accuracy_drop=0.05)


@pytest.mark.parametrize("labels_are_late", [False, True])
def test_a_new_class_counts_as_a_mistake_and_its_review_names_it(zoo, state_url, labels_are_late):
    zoo.top["state"] = state_url
    assert "unknown class" not in zoo.configure().run(animals(0, 1500)).charts
    changed = animals(1500, 1000, horses=0.2, name="Horse")
    status = zoo.run(changed.drop(columns="label"), changed[["id", "label"]]) if labels_are_late else zoo.run(changed)
    review, horses = zoo.reviews()[0], int((changed["label"] == "Horse").sum())
    assert (status.quarantined, status.charted, review.chart) == (0, 2500, "unknown class")
    assert (review.recommendation, review.firm) == ("retrain", True) and abs(review.change_step - 1501) < 30
    assert any(f"{count} answers were `horse`" in review.verdict for count in range(horses - 3, horses + 1))
    assert "a model with an output for `horse`" in review.findings[0]
    assert status.accuracy["since"] == pytest.approx(accuracy(changed), abs=0.01)
    stored = zoo.history()["predictions"].query("label == 'horse'")
    assert len(stored) == horses and stored["outcome"].isna().all() and (stored["step"] > 1500).all()


def test_the_other_charts_go_on_as_if_those_rows_had_not_come(site):
    mixed = animals(0, 2000, horses=0.05)
    charts = []
    for name, frame in ("m", mixed), ("n", mixed[mixed["label"] != "horse"]):
        site.name = name
        charts.append(site.configure(classes=CLASSES, accuracy_drop=0.05).run(frame).charts)
    assert charts[0].pop("unknown class")["signal_step"] and charts[0] == charts[1]


def test_a_dismissal_accepts_the_share_that_there_is_but_not_a_far_larger_one(zoo):
    zoo.run(animals(0, 1000, horses=0.1, name="other"))
    zoo.resolve("dismiss")
    status = zoo.run(animals(1000, 3000, horses=0.1, name="other"))
    assert (status.state, status.warnings) == ("in_control", [])
    assert zoo.run(animals(4000, 300, horses=0.5, name="other")).open_review == 2
    assert zoo.run(animals(4300, 800)).open_review and zoo.reviews()[1].recommendation == "dismiss"


@pytest.mark.slow
def test_a_stream_of_nothing_else_is_reviewed_and_published(zoo):
    frame = animals(0, 60, horses=1, name="other")
    assert zoo.configure(adapt=True).run(frame, publish=True).open_review
    assert b"60 answers were <code>other</code>" in zoo.artifact("report.html")
    assert "charts/unknown class/ratio" in zoo.metrics()


def test_with_an_event_a_new_name_is_not_taken_for_a_non_event(site):
    frame = stream(1500, seed=0)
    frame["label"] = np.where(np.arange(1500) % 5, np.array(["ham", "spam"])[frame["label"]], "phishing")
    status = site.configure(classes=["ham", "spam"], event="spam").run(frame)
    assert [name for name, chart in status.charts.items() if chart["signal_step"]] == ["unknown class"]
    assert (
        "300 answers were `phishing`" in status.verdict and "Decide whether `phishing`" in site.reviews()[0].findings[0]
    )
    assert any("neither the event nor its absence" in each for each in status.warnings)


def test_slips_are_refused_placeholders_skipped_and_a_few_strays_only_reported(zoo):
    frame = animals(0, 400)
    frame.loc[:7, "label"] = ["dgo", "cats", "cat, dog", "unknown", "-1", "pending", "unsure", "horse"]
    status = zoo.run(frame)
    assert (status.state, status.quarantined, status.awaiting_labels, status.charted) == ("in_control", 4, 3, 393)
    assert any("1 answer was `horse`" in each for each in status.warnings)
    assert "write `other` for a class of its own" in zoo.history()["quarantine"]["reason"][0]


def test_a_column_that_names_no_class_at_all_is_still_refused(zoo):
    status = zoo.run(animals(0, 50).replace({"cat": "Katze", "dog": "Hund", "deer": "Hirsch"}))
    assert (status.charted, status.quarantined) == (0, 50)


@pytest.mark.parametrize(
    ("classes", "new", "refused"),
    [
        (["cat", "automobile", "golden_retriever"], ["cow", "sea lion", "Pferd"], ["cot", "auto", "automobil", "3"]),
        (["class 1", "class 2"], ["class 3"], ["clas 1", "class 1?", "yes"]),
        (["0", "1", "2"], ["3"], ["99", "255", "-1", "0.5"]),
    ],
)
def test_which_names_are_new(classes, new, refused):
    assert all(outside_name(name, classes) for name in new)
    assert not any(outside_name(name, classes) for name in refused)


def test_a_label_that_is_corrected_to_a_new_class_leaves_the_rows_that_a_refit_learns_from(zoo):
    frame = animals(0, 1500)
    frame["label"] = np.where(np.arange(1500) % 3, frame["label"], "dog")
    zoo.run(frame)
    zoo.run(None, frame[["id"]][::50].assign(label="other"))
    assert zoo.resolve("recalibrate").open is False


def test_unsure_closes_a_request_and_any_filled_in_table_counts_as_answers(site):
    frame = stream(1000, seed=0)
    site.configure(labelling={"share": 0.03}).run(frame.drop(columns="label"), frame[["id", "label"]][::7])
    asked = site.to_label()
    status = site.run(None, asked[:3].assign(label=["1", "other", "Unsure"]))
    assert (status.charted, status.open_requests) == (2, len(asked) - 3)
    assert status.skipped["a request that was answered unsure"] == 1
    assert any("`unsure`" in each for each in site.run(None, asked[3:].assign(label="unsure")).warnings)
    assert site.to_label().empty


@pytest.mark.parametrize("classes", [["cat", "dog"], ["cat", "Other"]])
def test_label_studio_offers_both_unless_a_class_has_that_name(site, classes):
    frame = stream(100, seed=0).assign(label="other")
    status = site.configure(classes=classes, event="cat", labelling={"share": 1}).run(frame)
    assert ("unknown class" in status.charts) == (classes[1] == "dog")
    with site.open() as monitor:
        text = label_studio_setup(monitor, site.to_label()).lower()
    assert text.count('"other"') == text.count('"unsure"') == 1


@pytest.mark.slow
def test_a_folder_beside_the_class_folders_is_a_new_class_which_the_fine_tuner_cant_add(image_site):
    image_site.batch("first", 100, seed=1)
    (folder := image_site.inbox / "first" / "striped").mkdir()
    for number in range(30):
        Image.new("L", (4, 4), 60 + number).save(folder / f"{number}.png")
    assert "answers were `striped`" in image_site.run().verdict
    with pytest.raises(InputError, match="can't give the model a new class"):
        image_site.resolve("retrain")


def test_the_chart_is_the_cusum_of_its_ratios_however_the_rows_are_cut():
    is_outside = np.random.default_rng(0).random(3000) < 0.02
    chart, expected, statistic = OutsideChart.start(1000), [], 0
    for each in is_outside[is_outside.argmax() :]:
        worse = 5 * 0.01 / (0.99 + 5 * 0.01)
        statistic = max(0, statistic + np.log(worse / 0.01 if each else (1 - worse) / 0.99))
        expected.append(statistic)
    assert np.concatenate([chart.follow(part) for part in np.array_split(is_outside, 170)]) == pytest.approx(expected)
