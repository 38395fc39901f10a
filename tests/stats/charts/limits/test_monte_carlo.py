import json

import numpy as np
import pytest

from benchmarks.false_alarm_oracles import enumerate_alarms, llo_steps, simulate_rate
from calmonitor.errors import InputError
from calmonitor.stats.charts.limits.computed import GridLimits
from calmonitor.stats.charts.limits.monte_carlo import MonteCarloLimits, _upper_quantile, checked_draws
from tests.stats.forecasts import class_scores


def limits_of(engine, steps, sizes, alpha):
    return engine.advance(*steps, sizes, np.full(len(sizes), alpha))[0]


@pytest.mark.parametrize(("classes", "size"), [(None, 1), (None, 3), (5, 1)])
def test_limits_attain_alpha_and_agree_with_the_computed_ones(classes, size):
    rng, alpha, sizes = np.random.default_rng(0), 0.01, np.full(400, size)
    steps = llo_steps(class_scores(rng, 400, classes, spread=1.5) if classes else rng.logistic(size=400 * size), 1, 0.5)
    limits = limits_of(MonteCarloLimits.start(1, 10_000, alpha), steps, sizes, alpha)
    computed = limits_of(GridLimits(), steps, sizes, alpha)
    assert limits == pytest.approx(computed, abs=0.5)
    # Neither can spend all of α over the first steps, where the statistic has few values.
    (rate, error), (exact, _) = (simulate_rate(*steps, sizes, given, 10_000, 0) for given in (limits, computed))
    noise = alpha / np.sqrt(100 * 100)  # A hundred paths above each limit, and a hundred steps in a run.
    assert rate == pytest.approx(exact, abs=3.5 * np.sqrt(2 * error**2 + noise**2))


def test_a_tie_with_the_limit_is_not_a_signal():
    alpha, sizes = 0.02, np.ones(60, np.int64)
    steps = llo_steps(np.full(60, -3.0), 2, 1)
    limits = limits_of(MonteCarloLimits.start(0, 20_000, alpha), steps, sizes, alpha)
    assert (enumerate_alarms(*steps, sizes, limits) <= 1.05 * (1 - (1 - alpha) ** np.arange(1, 61))).all()


def test_cutting_and_restoring_change_no_bit():
    rng = np.random.default_rng(1)
    sizes = rng.integers(1, 4, 30)
    weights, chances = llo_steps(rng.logistic(size=sizes.sum()), 2, 1)
    whole = limits_of(MonteCarloLimits.start([7, 1], None, 0.005), (weights, chances), sizes, 0.005)
    engine, pieces = MonteCarloLimits.start([7, 1], None, 0.005), []
    for first, stop in (0, 1), (1, 12), (12, 12), (12, 30):
        rows = slice(sizes[:first].sum(), sizes[:stop].sum())
        pieces.append(limits_of(engine, (weights[rows], chances[rows]), sizes[first:stop], 0.005))
        engine = MonteCarloLimits.from_dict(json.loads(json.dumps(engine.to_dict())))
    assert np.array_equal(np.concatenate(pieces), whole)
    other_seed = limits_of(MonteCarloLimits.start([7, 2], None, 0.005), (weights, chances), sizes, 0.005)
    assert not np.array_equal(other_seed, whole)


@pytest.mark.parametrize("alpha", [0.001, 0.0123, 0.5, 0.99])
def test_the_limit_is_the_usual_sample_quantile(alpha):
    values = np.random.default_rng(2).normal(size=1000)
    assert _upper_quantile(values, alpha) == pytest.approx(np.quantile(values, 1 - alpha))


def test_the_default_draws_are_the_papers():
    assert (checked_draws(None, 0.005), checked_draws(None, 1e-5)) == (5000, 100_000)


@pytest.mark.parametrize(
    ("draws", "alpha", "message"),
    [(5000, 1e-5, "Give at least 100,000"), (None, 1e-9, "Use the computed limits"), (10**9, 0.01, "the most is")],
)
def test_unworkable_draws_are_refused(draws, alpha, message):
    with pytest.raises(InputError, match=message):
        MonteCarloLimits.start(0, draws, alpha)
