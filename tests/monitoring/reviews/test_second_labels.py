"""A review that suspects wrong labels lists rows to label again, and goes by the answers."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import calmonitor
from calmonitor.errors import InputError
from calmonitor.state import reviews


def sharp(rows, *, start=0, wrong=0.0):
    """A calibrated model that is often very sure, with a share of the labels flipped. `truth` is not sent."""
    random = np.random.default_rng([7, start])
    z = random.normal(0, 6, rows)
    truth = (random.random(rows) < expit(z)).astype(int)
    ids = [f"r{number}" for number in range(start, start + rows)]
    return pd.DataFrame({"id": ids, "prob": expit(z), "label": truth ^ (random.random(rows) < wrong), "truth": truth})


ROWS = pd.concat([sharp(1000), sharp(2000, start=1000, wrong=0.05)]).set_index("id", drop=False).rename_axis(None)
SENT = ["id", "prob", "label"]


def diagnosis(site):
    with site.open() as monitor, monitor.read() as connection:
        return reviews.get(connection, 1).findings.diagnosis


def said(site):
    return " ".join(site.reviews()[0].findings)


def listed_rows(site):
    site.put("all.csv", ROWS[["id", "label"]][:2500], site.labels)
    site.run(ROWS[["id", "prob"]][:2500])
    return ROWS.loc[site.to_label()["id"]]


def test_the_list_stays_and_changed_labels_put_the_labelling_at_fault(stored_site):
    site = stored_site
    listed = listed_rows(site)
    assert (len(listed), diagnosis(site).recommendation, diagnosis(site).firm) == (10, "recalibrate", False)
    site.run(ROWS[SENT][2500:])
    assert f"labelled again: {', '.join(listed['id'])}." in said(site)

    answers = site.to_label().assign(label=listed["truth"].to_numpy())
    site.run(None, answers[:2])
    assert list(site.to_label()["id"]) == list(listed["id"][2:])
    site.run(None, answers[2:])
    assert (site.reviews()[0].recommendation, list(diagnosis(site).data_faults)) == ("dismiss", ["wrong_labels"])
    assert "put the labelling right" in said(site)


@pytest.mark.parametrize("way", ["new file", "appended", "written over"])
def test_labels_that_come_back_the_same_let_the_review_be_firm(site, way):
    answers = listed_rows(site)[["id", "label"]]
    if way == "appended":
        answers.to_csv(site.labels / "all.csv", mode="a", header=False, index=False)
    else:
        site.put("again.csv" if way == "new file" else "all.csv", answers, site.labels)
    status = site.run()
    assert (diagnosis(site).recommendation, diagnosis(site).firm) == ("recalibrate", True)
    assert "0 changed and 10 stayed the same" in said(site)
    assert (status.changed_labels, len(site.history()["label_changes"])) == (0, 0)


def test_an_overlapping_export_is_no_answer_and_a_decision_ends_the_wait(site):
    listed = listed_rows(site)
    site.put("latest.csv", ROWS[["id", "label"]][900:2500], site.labels)
    site.run()
    assert list(site.to_label()["id"]) == list(listed["id"])
    site.resolve("dismiss")
    with pytest.raises(InputError, match="asks for no labels"):
        site.to_label()


def test_under_a_budget_the_rows_are_offered_with_the_other_requests(site):
    rows = sharp(3000, wrong=0.08).set_index("id", drop=False)
    site.configure(labelling={"share": 0.3}).run(rows[["id", "prob"]])
    site.run(None, rows.loc[site.to_label()["id"], ["id", "label"]])
    site.run(sharp(100, start=3000)[["id", "prob"]])
    asked = site.to_label()
    assert list(asked["reason"] == "again") == [True] * 10 + [False] * (len(asked) - 10)
    site.run(None, asked.assign(label=asked["id"].map(rows["truth"]).fillna(0).astype(int)))
    assert "The labels are at fault" in said(site)


def test_check_names_the_rows_of_the_segment_that_signalled():
    rows = pd.concat([sharp(9000), sharp(9000, start=9000, wrong=0.06)], ignore_index=True)
    rows["site"] = np.resize(list("abcdefghij"), len(rows))
    rows["label"] = rows["label"].where(rows["site"] == "a", rows["truth"])
    found = calmonitor.check(rows[["prob", "label", "site"]], segment_by="site")
    [asked] = [text for text in found.findings if "labelled again" in text]
    numbers = [int(each.replace(",", "")) for each in re.findall(r"row ([\d,]+)", asked)]
    named = rows.iloc[np.array(numbers) - 1]
    assert (found.signal.segment, set(named["site"]), found.to_dict()["recommendation"]["firm"]) == ("a", {"a"}, False)
    assert (named["label"] != named["truth"]).mean() > 1 / 2
