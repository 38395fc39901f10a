import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax

from benchmarks.streams import draw_outcomes
from calmonitor.stats.log_odds import log_loss_terms, to_probabilities
from calmonitor.stats.recalibration.adjustment import adjust, fit_adjustment, plain_scores, vague_precision
from calmonitor.stats.recalibration.families import fit_recalibration, fit_that_changes_nothing, recalibration_from_dict
from calmonitor.stats.recalibration.shrinkage import Shrinkage

FAMILIES = [("auto", 0), ("llo", 0), ("prelec", 0), ("auto", 2), ("llo", 2), ("auto", 5), ("llo", 5)]


def rows(classes, adjustment=None, count=3000):
    random = np.random.default_rng(classes)
    scores = log_softmax(random.normal(0, 1.5, (count, classes)), axis=1) if classes else random.normal(0, 1.5, count)
    return scores, draw_outcomes(random, scores if adjustment is None else adjust(scores, adjustment))


def a_change(classes):
    return np.array([0.8, -0.3] if classes <= 2 else [0.8, 0, -0.4, 0, 0, -0.3])


@pytest.mark.parametrize("classes", [0, 2, 5])
def test_the_fitted_adjustment_is_the_one_that_a_general_optimiser_finds(classes):
    scores, outcomes = rows(classes, a_change(classes))
    weights, prior = np.random.default_rng(0).uniform(0.5, 2, len(outcomes)), vague_precision(a_change(classes))

    def loss(adjustment):
        return weights @ log_loss_terms(adjust(scores, adjustment), outcomes) + prior @ adjustment**2 / 2

    found = fit_adjustment(plain_scores(scores), outcomes, weights)
    assert loss(found) == pytest.approx(minimize(loss, 0 * found).fun, abs=0.3)


@pytest.mark.parametrize(("family", "classes"), FAMILIES)
def test_an_adjusted_fit_is_of_its_own_family_and_applies_both(family, classes):
    scores, outcomes = rows(classes)
    fit = fit_recalibration(scores, outcomes, family=family)
    adjusted = recalibration_from_dict(fit.adjusted(a_change(classes)).to_dict())
    wanted = to_probabilities(adjust(fit.apply_scores(scores), a_change(classes)))
    assert type(adjusted) is type(fit)
    # A curve's floor comes after the adjustment, and a Prelec function can only come near it.
    tolerance = {"llo": 1e-9, "auto": 0.002, "prelec": 0.02}[family]
    assert np.abs(to_probabilities(adjusted.apply_scores(scores)) - wanted).mean() < tolerance


def test_with_no_reference_an_adjustment_applies_to_the_probabilities_as_given():
    fit = fit_that_changes_nothing(0).adjusted(np.array([np.log(3), 0]))
    assert fit.apply([0.5, 0.25]) == pytest.approx([0.75, 0.5]) and not fit.warnings
    assert fit_that_changes_nothing(3).apply([[0.2, 0.3, 0.5]])[0] == pytest.approx([0.2, 0.3, 0.5])


@pytest.mark.parametrize(("family", "classes"), FAMILIES)
def test_a_shrunk_fit_goes_its_share_of_the_way(family, classes):
    scores, outcomes = rows(classes, a_change(classes))
    fit = fit_recalibration(scores, outcomes, family=family)
    shrunk = Shrinkage(scores, 0.25).applied_to(fit, scores, None)
    old, new, between = (
        to_probabilities(each).ravel() for each in (scores, *(f.apply_scores(scores) for f in (fit, shrunk)))
    )
    assert (between - old) @ (new - old) / np.sum((new - old) ** 2) == pytest.approx(0.25, abs=0.05)
