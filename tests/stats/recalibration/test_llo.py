import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from benchmarks.streams import draw_outcomes
from calmonitor.errors import InputError
from calmonitor.stats.recalibration.families import fit_recalibration, recalibration_from_dict
from calmonitor.stats.recalibration.llo import fit_llo
from calmonitor.stats.recalibration.newton import fit_logistic
from tests.stats.forecasts import share_margin


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    z = rng.normal(1, 4, 3000)
    return z, draw_outcomes(rng, 0.4 + 0.5 * z)


def test_hockey_forecasts_match_brcal(real_data):
    hockey = pd.read_csv(real_data / "hockey.csv")
    fit = fit_llo(hockey.x, hockey.y)
    # BRcal's optimiser stops short, hence the looser tolerance on the estimates.
    assert (fit.delta, fit.gamma) == pytest.approx((0.9453966, 1.4005730), abs=1e-3)
    assert fit.lrt == pytest.approx(4.267411, abs=1e-4)
    assert (fit.p_value, fit.prob_calibrated) == pytest.approx((0.1183966, 0.9903632), abs=1e-6)
    noise = fit_llo(hockey.rand, hockey.y)
    assert (noise.delta, noise.gamma, noise.lrt) == pytest.approx((1.139462, 0.071995, 70.66915), abs=1e-3)


def test_nba_forecasts(real_data):
    games = pd.read_csv(real_data / "nba_games.csv")
    fit = fit_llo(games.prob1, games.prob1_outcome)
    assert (fit.delta, fit.gamma) == pytest.approx((0.843961, 0.862758), abs=1e-6)


def test_cardiac_risk_model(real_data):
    early = pd.read_csv(real_data / "cardiacsurgery.csv").query("date < 730")
    fit = fit_llo(early.Parsonnet, (early.status == 1) & (early.time <= 30), log_odds=True)
    assert (fit.log_delta, fit.gamma) == pytest.approx((-3.790488, 0.079844), abs=1e-6)


def test_agrees_with_scikit_learn(rows):
    z, y = rows
    peer = LogisticRegression(C=np.inf, tol=1e-12).fit(z[:, None], y)
    fit = fit_llo(expit(z), y)
    assert (fit.log_delta, fit.gamma) == pytest.approx((peer.intercept_[0], peer.coef_[0, 0]), abs=1e-6)
    assert fit.apply(expit(z)) == pytest.approx(peer.predict_proba(z[:, None])[:, 1], abs=1e-6)
    assert fit.apply(z, log_odds=True) == pytest.approx(peer.decision_function(z[:, None]), abs=1e-5)


def test_intervals_cover_and_the_test_keeps_its_size():
    rng, trials = np.random.default_rng(1), 600
    fits = []
    for _ in range(trials):
        z = rng.normal(-1, 2, 500)
        fits.append(fit_llo(z, draw_outcomes(rng, z), log_odds=True))
    for misses in (
        [fit.p_value < 0.05 for fit in fits],
        [not fit.delta_interval[0] < 1 < fit.delta_interval[1] for fit in fits],
        [not fit.gamma_interval[0] < 1 < fit.gamma_interval[1] for fit in fits],
    ):
        assert np.mean(misses) == pytest.approx(0.05, abs=share_margin(0.05, trials))


@pytest.mark.parametrize(
    ("p", "y", "message"),
    [
        ([], [], "no labelled rows"),
        ([0.2, 0.6, 0.9], [1, 1, 1], "same outcome"),
        ([0.1, 0.2, 0.6, 0.9], [0, 0, 1, 1], "best γ is infinite"),
        ([0.1, 0.5, 0.5, 0.9], [0, 0, 1, 1], "best γ is infinite"),
        ([0.1, 0.2, 0.6, 0.9], [1, 1, 0, 0], "wrong way round"),
    ],
)
def test_data_with_no_finite_fit_are_refused(p, y, message):
    with pytest.raises(InputError, match=message):
        fit_llo(p, y)


def test_constant_predictions_fit_the_shift_alone():
    fit = fit_llo([0.1] * 100, [1] * 20 + [0] * 80)
    assert (fit.gamma, fit.degrees_of_freedom) == (1, 1)
    assert fit.apply(0.1) == pytest.approx(0.2)
    assert fit.lrt == pytest.approx(2 * (20 * np.log(2) + 80 * np.log(8 / 9)))
    assert "only the shift" in fit.warnings[0]


def test_a_reversed_model_is_warned_of(rows):
    z, y = rows
    with pytest.warns(UserWarning, match="order of the model's outputs"):
        assert fit_llo(-z, y, log_odds=True).gamma < 0


def test_huge_log_odds_change_only_the_scale(rows):
    z, y = rows
    plain, huge = fit_llo(z, y, log_odds=True), fit_llo(1000 * z, y, log_odds=True)
    assert (huge.delta, 1000 * huge.gamma) == pytest.approx((plain.delta, plain.gamma))


@pytest.mark.parametrize("family", ["llo", "prelec"])
@given(st.lists(st.tuples(st.sampled_from([-1000, 0, 1000]) | st.floats(-1000, 1000), st.booleans()), min_size=4))
def test_any_rows_give_a_finite_fit_or_a_stated_refusal(family, pairs):
    z, y = np.array(pairs, dtype=float).T
    try:
        fit = fit_recalibration(z, y, family=family)
    except InputError as refusal:
        assert "same outcome" in str(refusal) or "separate" in str(refusal)
        return
    assert "NaN" not in json.dumps([fit.to_dict(), fit.summary(), fit.gamma_interval])
    assert np.isfinite(fit.apply_scores(z)).all()


@pytest.mark.parametrize("family", ["llo", "prelec"])
def test_a_stored_fit_comes_back_exactly(rows, family):
    fit = fit_recalibration(*rows, family=family)
    restored = recalibration_from_dict(json.loads(json.dumps(fit.to_dict())))
    assert restored == fit
    assert np.array_equal(restored.apply_scores(rows[0]), fit.apply_scores(rows[0]))


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format": 2}, "newer calmonitor"), ({"format": None}, "no format"), ({"family": "beta"}, "unknown family")],
)
def test_an_unreadable_stored_fit_is_refused(rows, change, message):
    with pytest.raises(InputError, match=message):
        recalibration_from_dict(fit_recalibration(*rows).to_dict() | change)


def test_the_binned_sample_stands_in_for_the_rows(rows):
    fit = fit_recalibration(*rows)
    sample = fit.sample
    assert (sample.counts.sum(), sample.events.sum()) == (3000, rows[1].sum())
    refit = fit_logistic(np.stack([np.ones_like(sample.scores), sample.scores]).T, sample.events, sample.counts)
    errors = np.sqrt(np.diag(refit.covariance))
    assert (np.abs(refit.parameters - [0, 1]) < errors / 10).all()
    assert errors[1] == pytest.approx(np.sqrt(fit.covariance[1, 1]) / fit.gamma, rel=0.01)


def test_the_solver_recovers_from_a_start_where_full_steps_diverge():
    assert fit_logistic(np.ones((1, 1)), [30], [100], offset=500.0).parameters[0] == pytest.approx(logit(0.3) - 500)
