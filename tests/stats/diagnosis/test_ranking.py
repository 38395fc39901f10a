from itertools import combinations

import numpy as np
import pytest
from scipy.special import log_expit, log_softmax, ndtr
from sklearn.metrics import roc_auc_score

from benchmarks.streams import draw_outcomes
from calmonitor.stats.diagnosis.facts.ranking import ranking
from tests.stats.forecasts import class_scores, share_margin


def test_the_auc_is_scikit_learns_with_ties():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=500).round(1)
    outcomes = draw_outcomes(rng, scores)
    assert ranking(scores, outcomes).auc == pytest.approx(roc_auc_score(outcomes, scores))


def test_two_classes_give_the_binary_auc_and_interval():
    rng = np.random.default_rng(1)
    scores = rng.normal(-1, 2, 400)
    outcomes = draw_outcomes(rng, scores)
    as_classes = ranking(np.column_stack([log_expit(-scores), log_expit(scores)]), outcomes)
    assert vars(as_classes) == pytest.approx(vars(ranking(scores, outcomes)))


def test_several_classes_count_pairs_and_ignore_any_recalibration():
    rng = np.random.default_rng(2)
    scores = class_scores(rng, 120, 5)
    y = draw_outcomes(rng, scores)
    right = [
        scores[a, y[a]] - scores[a, y[b]] > scores[b, y[a]] - scores[b, y[b]]
        for a, b in combinations(range(120), 2)
        if y[a] != y[b]
    ]
    assert ranking(scores, y).auc == pytest.approx(np.mean(right))
    assert ranking(log_softmax(0.3 * scores + np.arange(5), axis=1), y).auc == pytest.approx(np.mean(right))


@pytest.mark.parametrize(("events", "others", "separation"), [(8, 12, 3), (30, 1000, 1), (150, 150, 3)])
def test_the_interval_covers_the_true_auc(events, others, separation):
    rng = np.random.default_rng(3)
    outcomes = np.repeat([1, 0], [events, others])
    found = [ranking(rng.normal(separation * outcomes), outcomes) for _ in range(500)]
    covered = np.mean([each.low <= ndtr(separation / np.sqrt(2)) <= each.high for each in found])
    assert covered >= 0.95 - share_margin(0.95, 500)


def test_four_rows_ranked_perfectly_prove_nothing_and_one_outcome_has_no_auc():
    assert ranking(np.arange(4.0), np.array([0, 0, 1, 1])).low < 0.5
    assert ranking(np.arange(4.0), np.ones(4, dtype=int)) is None
