import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.special import expit, log_softmax, softmax

from benchmarks.streams import draw_outcomes
from calmonitor import CalibrationCusum, InputError, fit_llo
from calmonitor.stats.log_odds import from_probabilities, log_loss_terms, to_probabilities
from calmonitor.stats.recalibration.auto_multiclass import _CurveLikelihood
from calmonitor.stats.recalibration.families import fit_recalibration, recalibration_from_dict
from tests.stats.forecasts import class_scores, share_margin


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def auto(scores, outcomes, **options):
    return fit_recalibration(scores, outcomes, family="auto", **options)


def divergence(fit, scores, truth):
    """From the true chances to the fit's, per row."""
    true, fitted = (to_probabilities(each) for each in (truth, fit.apply_scores(scores)))
    if scores.ndim == 1:
        true, fitted = (np.column_stack([1 - each, each]) for each in (true, fitted))
    return np.sum(true * np.log(true / fitted), axis=1).mean()


def test_it_is_llo_where_llo_fits_and_has_its_attributes(rng):
    z = rng.normal(0, 2, 5000)
    y = draw_outcomes(rng, 0.4 + 0.6 * z)
    fit, line = auto(z, y), fit_llo(z, y, log_odds=True)
    for name in ("delta", "gamma", "delta_interval", "gamma_interval", "lrt", "p_value", "prob_calibrated", "rows"):
        assert getattr(fit, name) == getattr(line, name)
    features = np.column_stack([np.ones(9), np.linspace(-4, 4, 9)])
    errors = np.sqrt(np.sum(features @ line.covariance * features, axis=1))
    assert (np.abs(fit.apply_scores(features[:, 1]) - line.apply_scores(features[:, 1])) < errors).all()


@pytest.mark.parametrize(
    "bent",
    [np.arcsinh, lambda z: np.clip(z, -2, 1), lambda z: np.maximum(z, 0) - 2],
    ids=["tails", "plateaus", "hinge"],
)
def test_it_bends_where_the_rows_say_so(rng, bent):
    z = rng.normal(0, 5, 5000)
    y = draw_outcomes(rng, bent(z))
    # Maximum likelihood with d parameters leaves a divergence of d/2n. The curve has fewer than 20.
    assert divergence(auto(z, y), z, bent(z)) < 20 / 2 / 5000 < divergence(fit_recalibration(z, y), z, bent(z)) / 2


def test_many_classes_with_zeros_and_shifts(rng):
    truth = class_scores(rng, 4000, 6)
    given_p = softmax(2 * truth + np.linspace(-1, 1, 6), axis=1).round(3)
    scores, y = from_probabilities(given_p / given_p.sum(axis=1, keepdims=True))[0], draw_outcomes(rng, truth)
    fit, line = auto(scores, y), fit_recalibration(scores, y)
    assert divergence(fit, scores, truth) < divergence(line, scores, truth) / 3
    assert (fit.gamma, fit.lrt, fit.shifts.shape) == (line.gamma, line.lrt, (6,))
    assert fit.apply(given_p).sum(axis=1) == pytest.approx(1)


def test_the_multiclass_likelihood_has_the_right_derivatives(rng):
    scores = class_scores(rng, 50, 4)
    knots, values, shifts = np.array([scores.min(), -3, -1, 0]), np.array([-5, -2, -1.5, 0]), rng.normal(size=4)
    y = draw_outcomes(rng, scores)
    likelihood = _CurveLikelihood(scores, y, knots, shifts, 1)
    point, direct = likelihood(values), log_softmax(np.interp(scores, knots, values) + shifts, axis=1)
    assert point.log_likelihood + shifts[y].sum() == pytest.approx(-log_loss_terms(direct, y).sum())
    assert point.gradient == pytest.approx(approx_fprime(values, lambda v: likelihood(v).log_likelihood), abs=1e-4)
    assert point.information == pytest.approx(-approx_fprime(values, lambda v: likelihood(v).gradient), abs=1e-4)


def test_few_values_and_exact_ends_get_their_own_rates(rng):
    values, rates = np.array([0, 0.2, 0.4, 0.8, 1]), np.array([0.03, 0.5, 0.52, 0.75, 0.9])
    picks = rng.integers(5, size=10_000)
    fit = auto(from_probabilities(values[picks])[0], rng.random(10_000) < rates[picks])
    assert (np.abs(fit.apply(values) - rates) < share_margin(rates, 2000)).all()


@pytest.mark.parametrize("classes", [1, 2, 5])
def test_separable_rows_get_a_cautious_fit_and_a_warning(rng, classes):
    scores = rng.normal(0, 20, 300) if classes == 1 else class_scores(rng, 300, classes, spread=20)
    y = scores > 0 if classes == 1 else scores.argmax(axis=1)
    fit = auto(scores, y)
    assert "no mistake" in fit.warnings[0]
    assert 1 - 1 / 300 < to_probabilities(fit.apply_scores(scores)).max() < 1 - 0.4 / 300
    with pytest.raises(InputError, match="wrong way round"):
        auto(scores, scores < 0 if classes == 1 else scores.argmin(axis=1))


def test_reversed_predictions_are_reversed_with_a_warning(rng):
    z = rng.normal(0, 2, 1000)
    fit = auto(z, draw_outcomes(rng, -z))
    assert fit.apply(0.9) < 0.2 < 0.8 < fit.apply(0.1)
    assert "reverses" in fit.warnings[0]


def test_a_group_counts_as_one_row_whatever_its_size(rng):
    sizes = np.tile([1, 19], 500)
    y, groups = np.repeat(rng.random(1000) < np.where(sizes == 1, 0.8, 0.2), sizes), np.repeat(np.arange(1000), sizes)
    for family in ("auto", "llo"):
        fit = fit_recalibration(np.zeros(len(y)), y, family=family, groups=groups)
        assert fit.apply(0.5) == pytest.approx(0.5, abs=share_margin(0.5, 1000))
        assert fit.covariance[0, 0] == pytest.approx(4 / 1000, rel=0.05)


def test_it_works_as_a_charts_reference(rng):
    p = rng.uniform(size=4000).round(1)
    y = rng.random(4000) < 0.1 + 0.7 * p
    fit = auto(from_probabilities(p[:2000])[0], y[:2000])
    chart = CalibrationCusum(delta=1, gamma=0.5, alpha=1e-6, reference=fit)
    assert not chart.update(fit.apply(p[2000:]), y[2000:]).signal.any()
    assert CalibrationCusum.from_bytes(chart.to_bytes()).update(fit.apply(p[:300]), 1 - y[:300]).signal.any()


@given(
    seed=st.integers(0, 10**6),
    rows=st.sampled_from([4, 30, 400]),
    classes=st.sampled_from([1, 1, 2, 3, 30]),
    spread=st.sampled_from([0, 1e-3, 1, 30, 1e6]),
    decimals=st.sampled_from([0, 1, 3, None]),
)
def test_any_rows_give_a_monotone_fit_that_can_be_stored(seed, rows, classes, spread, decimals):
    rng = np.random.default_rng(seed)
    scores = rng.normal(0, spread, rows) if classes == 1 else class_scores(rng, rows, classes, spread)
    y = draw_outcomes(rng, np.arcsinh(scores) if classes == 1 else log_softmax(np.arcsinh(scores), axis=1))
    if decimals is not None:
        scores = from_probabilities(to_probabilities(scores).round(decimals))[0]
    try:
        fit = auto(scores, y)
    except InputError as error:
        assert "same outcome" in str(error) or "wrong way round" in str(error)
        return
    again = recalibration_from_dict(json.loads(json.dumps(fit.to_dict(), allow_nan=False)))
    assert np.array_equal(again.apply_scores(scores), fit.apply_scores(scores))
    assert np.isfinite(fit.apply_scores(scores)).all()
    steps = np.diff(fit.shape(np.sinh(np.linspace(-15, 15, 300))))
    assert (steps >= -1e-9).all() or (steps <= 1e-9).all()
    if classes == 1:
        assert expit(np.abs(fit.apply_scores(scores)).max()) < 1 - 0.3 / rows
