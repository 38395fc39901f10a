"""Monitors of tables that give only the top answer and its probability."""

import json
import sqlite3

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import calmonitor
from calmonitor.monitoring.labelling.to_label import label_studio_setup

CLASSES = np.array(["ant", "bee", "fly", "moth", "tick", "wasp"])


def answers(start, rows, gamma=1.0, sharpness=3.0):
    random = np.random.default_rng(start)
    logits = random.normal(0, sharpness, (rows, 6))
    truth, chances = (gamma * logits + random.gumbel(size=logits.shape)).argmax(axis=1), softmax(logits, axis=1)
    top = [[{"label": str(CLASSES[j]), "score": row[j]} for j in np.argsort(-row)[:3]] for row in chances]
    columns = {"pred_label": CLASSES[logits.argmax(axis=1)], "confidence": chances.max(axis=1), "top": top}
    return pd.DataFrame({"id": [f"r{start + row}" for row in range(rows)], **columns, "true_label": CLASSES[truth]})


@pytest.mark.parametrize("settings", [{}, {"classes": CLASSES.tolist()}])
@pytest.mark.parametrize("columns", [["pred_label", "confidence"], ["top"]])
def test_late_and_early_labels_meet_their_answers_and_overconfidence_signals(site, settings, columns):
    site.configure(**settings).run()
    healthy, later = answers(0, 1200), answers(1200, 1000, gamma=0.3)
    site.run(healthy[["id", *columns]])
    status = site.run(None, pd.concat([healthy, later[:100]])[["id", "true_label"]])
    assert (status.state, status.charted, status.unmatched_labels) == ("in_control", 1200, 100)
    assert status.accuracy["since"] == pytest.approx((healthy["pred_label"] == healthy["true_label"]).mean(), abs=0.03)
    status = site.run(later[["id", *columns]], later[100:][["id", "true_label"]])
    stored = site.history()["predictions"].merge(both := pd.concat([healthy, later]), on="id")
    assert len(stored) == len(both) and (stored["outcome"] == (stored["pred_label"] == stored["true_label"])).all()
    assert (
        status.state == "signal" and "event" not in status.verdict and (stored["label"] == stored["true_label"]).all()
    )


def test_a_reference_is_fitted_and_served_and_accuracy_is_the_share_of_right_answers(site):
    answers(10**6, 2500, gamma=0.6).drop(columns="top").to_csv(site.folder / "reference.csv", index=False)
    site.configure(reference="reference.csv", accuracy_drop=0.05, classes=CLASSES.tolist())
    status = site.run(answers(0, 500, gamma=0.6).drop(columns="top"))
    assert (status.state, status.epoch, status.warnings) == ("in_control", 1, [])
    assert calmonitor.load_recalibration("m", config=site.config).apply(0.9) < 0.8
    status = site.run(answers(500, 2000, gamma=0.6, sharpness=1).drop(columns="top"))
    assert status.epoch == 1 and status.charts["accuracy"]["signal_step"]


def test_a_json_column_in_a_database_and_a_labelling_budget(site):
    rows = answers(0, 600)
    with sqlite3.connect(site.folder / "log.db") as log:
        rows[["id"]].assign(n=range(600), output=rows["top"].map(json.dumps)).to_sql("log", log, index=False)
    site.configure(inbox={"url": "sqlite:///log.db", "table": "log", "cursor": "n"}, labelling={"share": 0.1}).run()
    asked = site.to_label()
    with site.open() as monitor:
        assert 'value="wasp"' in label_studio_setup(monitor, asked)
    labels = asked["id"].map(rows.set_index("id")["true_label"].str.upper())
    assert site.run(None, asked.assign(label=["unsure", *labels[1:]])).charted == len(asked) - 1 > 50


def test_a_monitor_that_has_charted_every_class_refuses_lists_that_leave_some_out(site):
    whole = pd.DataFrame(np.eye(6) * 0.4 + 0.1, columns=CLASSES).assign(label=CLASSES)
    site.configure(classes=CLASSES.tolist()).run(whole)
    with pytest.raises(calmonitor.InputError, match="Log a score for every class"):
        site.run(answers(0, 50)[["top", "true_label"]])


def test_check_says_what_it_charts():
    result = calmonitor.check(pd.concat([answers(0, 1000), answers(1000, 1000, gamma=0.3)]).drop(columns="top"))
    assert result.used == 2000 and 950 < result.change.row < 1100 and "event" not in result.verdict
    assert "top answer" in result.warnings[0]
