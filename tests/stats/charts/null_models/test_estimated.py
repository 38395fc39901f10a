"""Quick versions of benchmarks/allowance.py, and what the allowance may learn from."""

from functools import partial

import numpy as np
import pytest
from scipy.special import log_softmax

from benchmarks.allowance import fliers_stream, promised, shift_at, shuffled, signals, simulated_stream, slide
from benchmarks.attained_rate import class_scores
from benchmarks.real_models import rate_ratio
from benchmarks.streams import calibrated_rows, draw_outcomes, draw_reference, median_delay, true_log_odds
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.null_models.margin import margin
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.llo import LloFit
from tests.stats.forecasts import share_margin

POOL = true_log_odds("uniform")
PROBE = np.linspace(-3, 3, 7), np.ones(7, int)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_only_the_allowance_keeps_the_promise(scenario, rows, every):
    """The budget is small, so that there are alarms enough to fail at 1.5 times the promise."""
    promise = promised(rows, every)
    ratio, error = rate_ratio(signals(scenario, 400, every=every), rows, every)
    assert ratio < 1 + 3 * error < 1.5 - 2 * error
    assert np.mean(signals(scenario, 60, "plain", every) <= rows) > promise + share_margin(promise, 60)


@pytest.mark.exhaustive
def test_false_alarms_on_real_outcomes(real_data):
    assert_only_the_allowance_keeps_the_promise(partial(shuffled, "cifar", 200), 7500, 20_000)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("pool", "size", "family"),
    [
        (POOL, 100, "llo"),
        (POOL, 100, "prelec"),
        (log_softmax(np.random.default_rng(0).normal(size=(2000, 3)), axis=1), 100, "llo"),
    ],
    ids=["llo", "prelec", "multiclass"],
)
def test_false_alarms_on_simulated_outcomes(pool, size, family):
    scenario = partial(simulated_stream, pool, size, 2000, family=family)
    assert_only_the_allowance_keeps_the_promise(scenario, 2000, 5000)


@pytest.mark.exhaustive
def test_false_alarms_with_a_reference_of_two_or_so_events():
    found = signals(partial(simulated_stream, true_log_odds("rare"), 200, 3000), 120)
    assert np.mean(found <= 3000) < promised(3000) + share_margin(promised(3000), 120)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("size", "most"), [(2500, 1.3), (500, 1.5)])
def test_fliers_are_caught_nearly_as_soon(real_data, size, most):
    plain, allowed = (signals(partial(fliers_stream, size), 60, how) for how in ("plain", "allow_for_error"))
    both_quiet = np.minimum(plain, allowed) > 3500
    assert median_delay(allowed[both_quiet], 3500) <= most * median_delay(plain[both_quiet], 3500)


@pytest.mark.exhaustive
def test_the_charts_do_not_go_deaf_with_age():
    young, old = (
        median_delay(signals(partial(simulated_stream, POOL, 500, at + 3000, truth=partial(shift_at, at)), 20), at)
        for at in (3500, 70_000)
    )
    assert old <= 1.5 * young < 1000


@pytest.mark.slow
def test_slow_drift_is_not_swallowed():
    assert np.mean(signals(partial(simulated_stream, POOL, 500, 50_000, truth=slide), 20) <= 50_000) >= 0.95


def test_the_margin_grows_with_the_error_and_with_the_rarity_of_alarms():
    by_error = [margin(error, 0.05, 1e-5, 1000) for error in (0, 0.03, 0.1, 0.3, 1)]
    assert by_error[0] == pytest.approx(0, abs=1e-3)
    assert (np.diff(by_error) > 0).all()
    assert margin(0.1, 0.05, 1e-9, 1000) > margin(0.1, 0.05, 1e-5, 1000)


def test_learning_approaches_the_fit_on_the_reference_and_the_older_half(rng):
    scores, outcomes = calibrated_rows(rng, POOL, 20_200)
    fit = LloFit.fit(scores[:200], outcomes[:200])
    charts = ChartSet(ChartDesign(1e9), fit)
    charts.update(fit.apply_scores(scores[200:]), outcomes[200:])
    refit, plain = LloFit.fit(scores[:9200], outcomes[:9200]), ChartSet(ChartDesign(), None)
    learned = charts.weights("shift_up", fit.apply_scores(PROBE[0]), PROBE[1])
    refitted, stored = (plain.weights("shift_up", f.apply_scores(PROBE[0]), PROBE[1]) for f in (refit, fit))
    assert np.abs(learned - refitted).max() < np.abs(stored - refitted).max() / 4


def test_the_newer_half_of_the_stream_is_not_learned_from(rng):
    fit, (scores, outcomes) = draw_reference(rng, POOL, 500), calibrated_rows(rng, POOL, 4000)
    other = np.concatenate([outcomes[:2100], draw_outcomes(rng, scores[2100:])])
    first, second = (ChartSet(ChartDesign(1e9), fit).update(scores, happened) for happened in (outcomes, other))
    assert all(np.array_equal(one.limit, two.limit) for one, two in zip(first, second, strict=True))


def test_nothing_is_learned_from_a_signal_until_a_restart(rng):
    charts = ChartSet(ChartDesign(1e7), draw_reference(rng, POOL, 2000))
    scores, outcomes = calibrated_rows(rng, POOL, 3000)
    charts.update(scores, outcomes)
    assert any(trace.signal.any() for trace in charts.update(scores[:50], 1 - outcomes[:50]))
    at_signal = charts.weights("shift_up", *PROBE)
    charts.update(*calibrated_rows(rng, POOL, 30_000))
    charts.restart()
    assert np.array_equal(charts.weights("shift_up", *PROBE), at_signal)
    assert not any(trace.signal.any() for trace in charts.update(*calibrated_rows(rng, POOL, 10_000)))
    assert 0 < np.abs(charts.weights("shift_up", *PROBE) - at_signal).max() < 0.05


@pytest.mark.parametrize(("error", "advised"), [(0.0, False), (0.4, True)])
def test_a_recalibration_that_was_off_from_the_start_is_told_of_without_a_signal(rng, error, advised):
    # Outcomes in exact proportion to the forecasts, so that the fit's error is the one put in.
    reference = np.repeat(np.log([1 / 4, 1, 4]), 50), np.concatenate([np.arange(50) < k for k in (10, 25, 40)])
    charts, scores = ChartSet(ChartDesign(1e7), fit_recalibration(*reference)), rng.choice(POOL, 20_000)
    assert not any(trace.signal.any() for trace in charts.update(scores, draw_outcomes(rng, scores + error)))
    assert any("recalibrate" in note for note in charts.notes()) == advised


def test_state_stays_bounded(rng):
    charts, lengths = ChartSet(ChartDesign(1e9), draw_reference(rng, POOL, 200)), []
    for rows in (3000, 300_000):
        charts.update(*calibrated_rows(rng, POOL, rows))
        lengths.append(len(charts.to_bytes()))
    assert max(lengths) < 100_000


def test_a_class_absent_from_the_reference_is_charted(rng):
    pool = class_scores(rng, 4, 3000)
    fit = draw_reference(rng, log_softmax(pool - [0, 0, 0, 40], axis=1), 500)
    scores, outcomes = calibrated_rows(rng, pool, 2000)
    traces = ChartSet(ChartDesign(classes=tuple("abcd")), fit).update(fit.apply_scores(scores), outcomes)
    assert fit.class_counts[3] == 0
    assert all(np.isfinite([trace.statistic, trace.limit]).all() for trace in traces)


@pytest.mark.exhaustive
def test_a_reference_of_constant_predictions_is_allowed_for():
    assert_only_the_allowance_keeps_the_promise(partial(simulated_stream, np.array([-1.0]), 60, 1500), 1500, 5000)
