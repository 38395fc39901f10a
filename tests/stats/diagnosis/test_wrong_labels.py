"""Which rows cast doubt on their labels: a few that are wrong at an even rate, or nearly all of one outcome."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, log_softmax

import calmonitor
from benchmarks.streams import draw_outcomes
from benchmarks.wrong_labels import mislabelled
from calmonitor.stats.diagnosis.facts.data_faults import one_outcome_fault
from calmonitor.stats.diagnosis.facts.wrong_labels import wrong_labels

RUNS = 20
# A share of 90% stays above this, and one of 10% below the rest, by three standard errors.
MOST = 0.9 - 3 * np.sqrt(0.9 * 0.1 / RUNS)


def calibrated(random, classes, rows=1000):
    if classes == 2:
        scores = random.normal(0, 6, rows)
    else:
        features = random.normal(size=(rows, classes)) + 3 * np.eye(classes)[random.integers(classes, size=rows)]
        scores = log_softmax(3 * features, axis=1)
    return scores, draw_outcomes(random, scores)


@pytest.mark.parametrize("classes", [2, 8])
def test_an_even_rate_of_wrong_labels_is_suspected_and_the_listed_rows_show_it(classes):
    random, shown = np.random.default_rng(0), []
    for _ in range(RUNS):
        scores, truth = calibrated(random, classes)
        given = mislabelled(random, truth, classes, 0.05)
        doubt = wrong_labels(scores, given, (), str)
        shown.append(bool(doubt) and (given != truth)[list(map(int, doubt.listed))].sum() >= doubt.changes_needed)
    assert np.mean(shown) > MOST


@pytest.mark.parametrize("drift", ["none", "shift", "scale", "rare events", "two confused", "a third wrong"])
def test_other_changes_are_seldom_taken_for_it(drift):
    random, suspected = np.random.default_rng(1), []
    for _ in range(RUNS):
        scores, outcomes = calibrated(random, 8 if drift == "two confused" else 2)
        if drift == "two confused":
            outcomes = np.where(outcomes < 2, random.integers(2, size=len(outcomes)), outcomes)
        elif drift == "a third wrong":
            outcomes = mislabelled(random, outcomes, 2, 1 / 3)
        else:
            scores = random.normal(-5, 0.3, len(scores)) if drift == "rare events" else scores
            outcomes = draw_outcomes(random, {"none": scores, "scale": scores / 2}.get(drift, scores + 1.5))
        suspected.append(wrong_labels(scores, outcomes, (), str) is not None)
    assert np.mean(suspected) < 1 - MOST


def test_labels_are_not_suspected_where_a_new_value_has_the_mistakes():
    random = np.random.default_rng(2)
    scores, outcomes = calibrated(random, 2, 3000)
    is_new = (np.arange(3000) >= 1000) & (random.random(3000) < 0.1)
    table = pd.DataFrame({"prob": expit(scores), "label": np.where(is_new, random.integers(2, size=3000), outcomes)})
    kinds = np.where(is_new, "unseen", random.choice(["a", "b"], 3000))
    without, named = (" ".join(calmonitor.check(each).findings) for each in (table, table.assign(kind=kinds)))
    assert ("labelled again" in without, "labelled again" in named) == (True, False)


@pytest.mark.parametrize(("kept", "healthy_again"), [(0, 0), (1, 0), (1, 1000)])
def test_a_table_that_keeps_one_outcome_is_at_fault_and_not_refitted(kept, healthy_again):
    random = np.random.default_rng(3)
    scores = random.normal(0, 1.5, 3000 + healthy_again)
    table = pd.DataFrame({"prob": expit(scores), "label": draw_outcomes(random, scores)})
    is_lost = table.index.isin(range(2000, 3000)) & (table["label"] != kept) & (random.random(len(table)) > 0.01)
    found = calmonitor.check(table[~is_lost])
    assert found.to_dict()["recommendation"] == {"decision": "dismiss", "firm": False}
    assert any("which rows are kept" in text for text in found.findings)


def test_one_class_whatever_was_predicted_is_a_fault():
    scores, _ = calibrated(np.random.default_rng(4), 8, 300)
    assert "300 have one outcome" in one_outcome_fault(scores, np.full(300, 5), 0)["one_outcome"]


@pytest.mark.parametrize(("log_odds", "rows"), [(-7, 50_000), (0, 30)], ids=["rare events", "a short climb"])
def test_one_outcome_is_no_fault_where_it_was_predicted_or_the_run_is_short(log_odds, rows):
    assert one_outcome_fault(np.full(rows, float(log_odds)), np.zeros(rows, np.int64), 0) == {}
