"""The figures of reports, against scikit-learn's, and their intervals against the truth."""

import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn import metrics

from benchmarks.streams import draw_outcomes
from calmonitor.stats.reliability import Reliability
from calmonitor.stats.tally import ClassTally, Tally
from tests.stats.forecasts import class_scores

STREAMS = 400


def test_an_events_figures_are_scikit_learns_however_the_rows_are_cut():
    rng = np.random.default_rng(0)
    z, weights = rng.normal(-1, 2, 3000), rng.uniform(1, 9, 3000)
    y, said = (rng.random(3000) < expit(z / 2)).astype(int), expit(z) > 0.3
    first, second, third = (
        Tally.of(z[own], y[own], weights[own], 0.3, 2 * z[own]) for own in np.split(np.arange(3000), 3)
    )
    tally = first + second + third + second + -second
    served, unadapted = (metrics.log_loss(y, expit(each), sample_weight=weights) for each in (z, 2 * z))
    expected = {
        "accuracy": metrics.accuracy_score(y, said, sample_weight=weights),
        "recall": metrics.recall_score(y, said, sample_weight=weights),
        "precision": metrics.precision_score(y, said, sample_weight=weights),
        "brier": metrics.brier_score_loss(y, expit(z), sample_weight=weights),
        "ece": Reliability.of(z, y, weights).calibration_error,
        "adapt_gain": 1 - served / unadapted,
    }
    assert {name: tally.figure(name).value for name in expected} == pytest.approx(expected)
    assert tally.figure("cost") is None
    assert (first + -first).figure("accuracy") is None


def test_an_answer_outside_the_classes_is_a_mistake_and_each_class_has_its_rates():
    rng = np.random.default_rng(1)
    scores, weights = class_scores(rng, 2000, 4), np.ones(2000)
    y, said = np.where(rng.random(2000) < 0.1, -2, draw_outcomes(rng, scores)), scores.argmax(axis=1)
    assert Tally.of(scores, y, weights, 0.5, None).figure("accuracy").value == pytest.approx(np.mean(y == said))
    found = [ClassTally.of(scores, y, weights, 0.5).figures(index) for index in range(4)]
    precision, recall, _, support = metrics.precision_recall_fscore_support(y, said, labels=range(4))
    assert [each.recall.value for each in found] == pytest.approx(recall)
    assert [each.precision.value for each in found] == pytest.approx(precision)
    assert [each.labelled for each in found] == support.tolist()
    assert [each.expected_share for each in found] == pytest.approx(softmax(scores[y >= 0], axis=1).mean(axis=0))


@pytest.mark.parametrize("gamma", [1, 0.6])
@pytest.mark.parametrize("is_picked", [False, True])
def test_intervals_hold_the_truth_at_least_as_often_as_they_say(gamma, is_picked):
    rng = np.random.default_rng(2)
    z = rng.normal(-1, 2, 1_000_000)
    y = (rng.random(len(z)) < expit(gamma * z)).astype(int)
    whole, chances = Tally.of(z, y, np.ones(len(z)), 0.5, None), np.where(is_picked & (abs(z) < 1), 1, 0.3)
    truth = {name: whole.figure(name).value for name in ("accuracy", "recall", "precision", "brier", "ece")}
    truth["ece"] *= gamma != 1
    held = dict.fromkeys(truth, 0)
    for rows in np.split(np.arange(len(z)), 1000)[:STREAMS]:
        own = rows[rng.random(len(rows)) < chances[rows]]
        tally = Tally.of(z[own], y[own], 1 / chances[own], 0.5, None)
        for name, value in truth.items():
            held[name] += tally.figure(name).low <= value <= tally.figure(name).high
    assert min(held.values()) / STREAMS > 0.95 - 3 * np.sqrt(0.95 * 0.05 / STREAMS), held
