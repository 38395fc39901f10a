import numpy as np
import pytest
from scipy.special import log_softmax, softmax
from sklearn.metrics import brier_score_loss, log_loss

from benchmarks.streams import draw_outcomes
from calmonitor.errors import InputError
from calmonitor.stats import log_odds
from tests.stats.forecasts import class_scores


def test_only_exact_zeros_and_ones_are_clipped_and_counted():
    scores, clipped = log_odds.from_probabilities([0, 1e-30, 0.5, np.nextafter(1, 0), 1])
    assert clipped == 2
    assert scores == pytest.approx([-36.841, -69.078, 0, 36.737, 36.841], abs=1e-3)


def test_class_probabilities_are_clipped_by_row_and_normalised():
    scores, clipped = log_odds.from_probabilities([[1, 0, 0], [0.33, 0.33, 0.33]])
    assert clipped == 1
    assert np.isfinite(scores).all()
    assert log_odds.to_probabilities(scores) == pytest.approx(np.array([[1, 0, 0], [1 / 3] * 3]))


def test_event_log_odds_survive_where_probabilities_round_to_one():
    logits = np.array([[0, 1000, 1000], [1, 2, 3]], dtype=np.float32)
    p = softmax([1, 2, 3])
    expected = [1000 + np.log(2), np.log(p[1:].sum() / p[0])]
    assert log_odds.event_log_odds(logits, [1, 2]) == pytest.approx(expected)


@pytest.mark.parametrize("event", [[], [0, 1]])
def test_an_event_needs_classes_on_both_sides(event):
    with pytest.raises(InputError, match="at least one class"):
        log_odds.event_log_odds(np.zeros((1, 2)), event)


def test_the_top_prediction_keeps_its_log_odds():
    scores = log_softmax(np.array([[0, 800.0, 0], [2, 0, 0]]), axis=1)
    top, happened = log_odds.as_binary(scores, np.array([1, 2]))
    assert top == pytest.approx([800 - np.log(2), 2 - np.log(2)])
    assert happened.tolist() == [1, 0]


@pytest.mark.parametrize("classes", [None, 4])
def test_losses_agree_with_scikit_learn(classes):
    rng = np.random.default_rng(0)
    scores = class_scores(rng, 200, classes) if classes else rng.normal(0, 2, 200)
    y, p = draw_outcomes(rng, scores), log_odds.to_probabilities(scores)
    assert log_odds.log_loss_terms(scores, y).mean() == pytest.approx(log_loss(y, p))
    assert log_odds.brier_terms(scores, y).mean() == pytest.approx(brier_score_loss(y, p))


@pytest.mark.parametrize(
    ("p", "y", "message"),
    [
        ([0.2, 1.7], [0, 1], r"p\[1\] is 1.7.*log_odds=True"),
        ([0.2, np.nan], [0, 1], r"p\[1\] is nan"),
        ([0.2, 0.3], [0, 0.5], r"y\[1\] is 0.5"),
        ([0.2, 0.3], [-1, 1], r"y\[0\] is -1"),
        ([0.2, 0.3], [0], "p has 2 entries and y has 1"),
        ([[0.2, 0.8]], [0], r"shape \(1, 2\)"),
        ([0.2], ["cat"], "y must hold numbers"),
    ],
)
def test_bad_arguments_are_named(p, y, message):
    with pytest.raises(InputError, match=message):
        log_odds.checked_rows(p, y)


def test_infinite_log_odds_count_as_an_exact_zero_or_one():
    assert np.array_equal(log_odds.checked_scores([-np.inf, np.inf], log_odds=True), log_odds.checked_scores([0, 1]))
