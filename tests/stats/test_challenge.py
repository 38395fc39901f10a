"""Which of a challenger, the champion and the recalibrated champion is preferred."""

import numpy as np
import pytest
from scipy.special import expit, log_softmax

from calmonitor.reports.comparison import comparison_summary
from calmonitor.stats.challenge import Challenge, challenge, cross_fitted


def world(seed, rows=1000, shift=1.5):
    """What the champion sees, what it doesn't, and outcomes whose odds have risen by `shift`."""
    random = np.random.default_rng(seed)
    seen, unseen = random.normal(0, 2, (2, rows))
    return seen, unseen, (random.random(rows) < expit(seen + unseen + shift)).astype(int)


@pytest.mark.parametrize(("scale", "extra", "better"), [(1, 0, False), (3, 0, False), (1, -1, False), (1, 1, True)])
def test_only_a_challenger_that_knows_more_is_better(scale, extra, better):
    for seed in range(5):
        seen, unseen, outcomes = world(seed)
        models = (cross_fitted(scores, outcomes, None, "llo") for scores in (seen, scale * seen + extra * unseen))
        result = challenge(seen, *models, outcomes)
        assert (result.better, result.is_unproven) == (better, False)
        assert ("Recalibrating the champion does as well" in comparison_summary(result, "It", "rows")) != better
        assert Challenge.from_dict(result.to_dict()) == result


def test_beating_a_poor_recalibration_is_not_enough():
    seen, unseen, outcomes = world(0, shift=0)
    result = challenge(seen + unseen, seen, seen + unseen, outcomes)
    assert (result.better, result.preferred) == (False, "champion")
    assert "as it stands" in comparison_summary(result, "It", "rows")


def test_a_lead_that_rests_on_one_row_is_unproven():
    champion, outcomes = np.zeros(20), np.arange(20) % 2
    result = challenge(champion, champion, np.r_[-5, champion[1:]], outcomes)
    assert (result.better, result.is_unproven) == (False, True)
    assert "as far as these rows can tell" in comparison_summary(result, "It", "rows")


def test_cross_fitting_recalibrates_each_row_by_a_fit_to_others():
    """Moving one row's score moves the fits of every fold but its own."""
    random = np.random.default_rng(0)
    scores, outcomes = log_softmax(random.normal(size=(200, 3)), axis=1), np.arange(200) % 3
    moved = np.r_[scores[:1, ::-1], scores[1:]]
    before, after = (cross_fitted(each, outcomes, None, "llo") for each in (scores, moved))
    assert (before == after).all(axis=1).sum() == 200 / 5 - 1


def test_cross_fitting_weighs_picked_rows():
    seen, _, outcomes = world(0, 4000)
    picked = (outcomes == 1) | (np.arange(4000) % 4 == 0)
    weights = np.where(outcomes[picked] == 1, 1.0, 4.0)
    chances = expit(cross_fitted(seen[picked], outcomes[picked], weights, "auto"))
    assert np.average(chances, weights=weights) == pytest.approx(outcomes.mean(), abs=0.03)
