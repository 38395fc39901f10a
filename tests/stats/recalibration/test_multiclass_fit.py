import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax

from benchmarks.streams import draw_outcomes
from calmonitor.errors import InputError
from calmonitor.stats.log_odds import from_probabilities, log_loss_terms
from calmonitor.stats.recalibration.families import fit_recalibration, recalibration_from_dict
from tests.stats.forecasts import class_scores, share_margin


def test_two_classes_give_the_llo_fit():
    rng = np.random.default_rng(0)
    scores = class_scores(rng, 800, 2)
    y, z = draw_outcomes(rng, log_softmax(0.5 * scores + [0, 0.7], axis=1)), scores[:, 1] - scores[:, 0]
    both, binary = fit_recalibration(scores, y), fit_recalibration(z, y)
    assert np.diff(both.apply_scores(scores))[:, 0] == pytest.approx(binary.apply_scores(z))
    assert (both.lrt, both.p_value, both.gamma_interval) == (binary.lrt, binary.p_value, binary.gamma_interval)


def test_with_ample_rows_it_is_maximum_likelihood():
    rng = np.random.default_rng(1)
    scores, shifts = class_scores(rng, 6000, 4), np.array([1, 0, -0.3, -0.7])
    y = draw_outcomes(rng, log_softmax(0.5 * scores + shifts, axis=1))
    best = minimize(lambda v: log_loss_terms(log_softmax(v[0] * scores + [0, *v[1:]], axis=1), y).mean(), [1, 0, 0, 0])
    fit = fit_recalibration(scores, y)
    assert fit.gamma == pytest.approx(best.x[0], abs=fit.gamma_error / 5)
    assert fit.shifts[1:] - fit.shifts[0] == pytest.approx(best.x[1:], abs=fit.shift_errors.min() / 3)
    assert (np.abs(fit.shifts - shifts) < 3.5 * fit.shift_errors).all()


def test_no_class_is_a_baseline():
    rng = np.random.default_rng(2)
    scores, order = class_scores(rng, 300, 5), np.array([3, 0, 4, 1, 2])
    y = draw_outcomes(rng, log_softmax(scores + np.arange(5) / 2, axis=1))
    shuffled = fit_recalibration(scores[:, order], np.argsort(order)[y])
    assert shuffled.shifts == pytest.approx(fit_recalibration(scores, y).shifts[order], abs=1e-6)


def test_an_absent_class_keeps_a_modest_shift():
    rng = np.random.default_rng(3)
    scores = log_softmax(class_scores(rng, 400, 6, spread=2) + np.array([0, 0, 0, 0, 0, -7]), axis=1)
    fit = fit_recalibration(scores, draw_outcomes(rng, log_softmax(scores[:, :5], axis=1)))
    assert fit.class_counts[5] == 0
    assert -1 < fit.shifts[5] < 0


def test_many_rare_classes_are_not_overfitted():
    rng = np.random.default_rng(4)
    truth = class_scores(rng, 3000, 300, spread=4)
    given = log_softmax(2 * truth, axis=1)
    fit = fit_recalibration(given[:900], draw_outcomes(rng, truth[:900]))
    divergence = (np.exp(truth) * (truth - fit.apply_scores(given)))[900:].sum(axis=1).mean()
    # Free shifts would cost half a nat for each parameter, shared among the rows.
    assert divergence < 300 / 2 / 900 / 10
    assert len(json.dumps(fit.to_dict())) < 20_000


@pytest.mark.parametrize(("rows", "classes", "trials"), [(200, 3, 300), (120, 40, 200)])
def test_the_test_keeps_its_size(rows, classes, trials):
    rng = np.random.default_rng(5)
    samples = (class_scores(rng, rows, classes) for _ in range(trials))
    p_values = np.array([fit_recalibration(scores, draw_outcomes(rng, scores)).p_value for scores in samples])
    for level in 0.05, 0.5:
        assert np.mean(p_values < level) == pytest.approx(level, abs=share_margin(level, trials))


def test_huge_logits_change_only_the_scale():
    rng = np.random.default_rng(6)
    scores = class_scores(rng, 500, 5)
    y, huge = draw_outcomes(rng, scores), log_softmax(1000 * scores, axis=1)
    fit = fit_recalibration(huge, y)
    assert fit.apply_scores(huge) == pytest.approx(fit_recalibration(scores, y).apply_scores(scores), abs=0.01)
    assert fit.p_value < 1e-10


def test_constant_predictions_fit_the_shifts_alone():
    fit = fit_recalibration(np.full((1000, 3), -np.log(3)), np.repeat([0, 1, 2], [600, 300, 100]))
    assert (fit.gamma, fit.gamma_error) == (1, 0)
    assert fit.apply([1 / 3] * 3) == pytest.approx([0.6, 0.3, 0.1], abs=0.005)


def test_a_model_with_no_mistakes_is_refused():
    scores = class_scores(np.random.default_rng(7), 50, 4)
    with pytest.raises(InputError, match="best γ is infinite"):
        fit_recalibration(scores, scores.argmax(axis=1))


def test_world_cup_forecasts_are_stored_and_served(real_data):
    matches = pd.read_csv(real_data / "world_cup_matches_men.csv")
    p = matches[["prob1", "probtie", "prob2"]].to_numpy()
    y = matches[["prob1_outcome", "probtie_outcome", "prob2_outcome"]].to_numpy().argmax(axis=1)
    fit = fit_recalibration(from_probabilities(p)[0], y)
    restored = recalibration_from_dict(json.loads(json.dumps(fit.to_dict())))
    assert np.array_equal(restored.apply(p), fit.apply(p))
    assert restored.apply(p).sum(axis=0) == pytest.approx(np.bincount(y), abs=1)
    with np.errstate(divide="ignore"):  # A knockout match can't be tied.
        logits = np.log(p) + 5
    assert restored.apply(logits, log_odds=True) == pytest.approx(np.log(fit.apply(p)))
    with pytest.raises(InputError, match="for 3 classes"):
        restored.apply([[0.5, 0.5]])
    with pytest.raises(InputError, match="add up to 1"):
        restored.apply([[0.5, 0.5, 0.5]])
