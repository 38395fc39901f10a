"""The limits against calculations that share no code with them."""

import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logit
from scipy.stats import binom

import calmonitor
from benchmarks.attained_rate import attained, class_rates, limits_for, worst_excess
from benchmarks.false_alarm_oracles import enumerate_alarms, llo_steps, simulate_rate, tilted_rate
from benchmarks.streams import true_log_odds
from calmonitor.stats.charts.design import STANDARD_CHARTS
from calmonitor.stats.charts.limits.computed import GridLimits
from calmonitor.stats.charts.limits.kernels import REACH

every_chart = pytest.mark.parametrize("spec", STANDARD_CHARTS.values(), ids=STANDARD_CHARTS)


def draw(source, rows):
    return np.random.default_rng(0).choice(true_log_odds(source), rows)


def assert_between(estimate, low, high):
    ratio, error = estimate
    assert error < 0.03, "too noisy to show anything"
    assert low - 3 * error <= ratio <= high + 3 * error


@pytest.mark.slow
def test_the_three_oracles_agree():
    steps = *llo_steps(np.full(60, -1.0), 2, 1), np.ones(60, int), np.full(60, 3.0)
    alarms = enumerate_alarms(*steps)
    for rate, error in (tilted_rate(*steps, 3000, 0), simulate_rate(*steps, 50_000, 0)):
        assert rate == pytest.approx(alarms[-1] / (60 - alarms[:-1].sum()), abs=4 * error)


@every_chart
def test_uniform_predictions_attain_alpha(spec):
    assert_between(attained(spec, 1e-3, draw("uniform", 5000), 1, simulate_rate, 20_000), 0.90, 1.05)


@every_chart
def test_a_real_network_attains_alpha(spec, real_data):
    assert_between(attained(spec, 1e-5, draw("cifar", 30_000), 1, tilted_rate, 30), 0.85, 1.05)


@every_chart
def test_the_smallest_alpha_is_attained(spec):
    assert_between(attained(spec, 1e-10, draw("uniform", 10_000), 1, tilted_rate, 40), 0.85, 1.05)


@every_chart
def test_log_odds_of_a_thousand_disturb_nothing(spec):
    scores = draw("uniform", 4000)
    scores[::10] = np.linspace(-1000, 1000, 400)
    assert_between(attained(spec, 1e-3, scores, 1, simulate_rate, 8000), 0.90, 1.05)


@every_chart
def test_time_points_of_ten_attain_alpha(spec):
    assert_between(attained(spec, 5e-3, draw("uniform", 5000), 10, simulate_rate, 4000), 0.90, 1.05)


@pytest.mark.parametrize("name", ["shift_up", "shift_down"])
def test_time_points_of_thousands_keep_the_promise(name):
    assert_between(attained(STANDARD_CHARTS[name], 1e-3, draw("rare", 20_000), 2000, tilted_rate, 800), 0.6, 1.05)


@pytest.mark.parametrize(("classes", "paths"), [(3, 60), (10, 25), (1000, 100)])
def test_multiclass_monitors_attain_their_budget(classes, paths):
    assert_between(class_rates(classes, 1500, 1000, paths)["all"], 0.80, 1.05)


@every_chart
@pytest.mark.parametrize(("size", "time_points"), [(1, 60), (3, 10), (30, 4), (500, 1)])
def test_ties_never_break_the_promise(spec, size, time_points):
    for p, alpha in itertools.product((1e-5, 1e-3, 0.02, 0.3, 0.5, 0.9), (0.1, 5e-3, 1e-5, 1e-10)):
        assert worst_excess(spec, alpha, [logit(p)], size, time_points) <= 1.05, (p, alpha)


@every_chart
@pytest.mark.parametrize("log_odds", [[-2, 3], [-4.6, -1.3], [1000, -1000, -3]])
def test_ties_among_a_few_values_never_break_the_promise(spec, log_odds):
    for (size, time_points), alpha in itertools.product([(1, 25), (60, 1)], (0.02, 1e-3, 1e-6)):
        assert worst_excess(spec, alpha, log_odds, size, time_points) <= 1.05, (size, alpha)


@pytest.mark.parametrize("name", ["shift_down", "scale_up"])
def test_a_long_run_of_near_certainties_coming_true_is_no_signal(name):
    scores, sizes = np.full(5000, logit(1e-5)), np.ones(5000, int)
    weights, _ = llo_steps(scores, STANDARD_CHARTS[name].delta, STANDARD_CHARTS[name].gamma)
    assert (weights[:, 0].cumsum() < limits_for(STANDARD_CHARTS[name], 0.01, scores, sizes)).all()


@pytest.mark.parametrize(("size", "p", "alpha"), [(50, 0.1, 1e-3), (1000, 0.01, 1e-5), (5000, 0.002, 1e-10)])
def test_the_first_limit_is_the_binomial_quantile(size, p, alpha):
    exact = binom.isf(alpha, size, p) * np.log(2) - size * np.log1p(p)
    (limit,) = limits_for(STANDARD_CHARTS["shift_up"], alpha, np.full(size, logit(p)), [size])
    assert exact < limit < exact + 0.1


def test_limits_that_climb_without_end_keep_the_state_bounded():
    weights, _ = llo_steps(draw("uniform", 20_000), 2, 1)
    _, drifting = llo_steps(draw("uniform", 20_000) + 1, 1, 1)
    grid = GridLimits()
    limits, _ = grid.advance(weights, drifting, np.ones(20_000, int), np.full(20_000, 1e-5))
    assert limits[-1] > (weights * drifting).sum() > 1000
    assert len(grid.masses) <= REACH


def test_signal_chances_under_a_shift_match_enumeration():
    scores, sizes = np.resize([-1.0, 0.4], 40), np.array([1, 2, 1] * 10)
    weights, _ = llo_steps(scores, 2, 1)
    _, shifted = llo_steps(scores + 0.7, 1, 1)
    limits = np.full(30, 2.5)
    chances = GridLimits().signal_chances(weights, shifted, sizes, limits)
    assert 1 - np.cumprod(1 - chances) == pytest.approx(enumerate_alarms(weights, shifted, sizes, limits), abs=0.005)


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    # A file where each folder would go blocks the cache for root too, which permissions would not.
    shutil.copytree(Path(calmonitor.__file__).parent, tmp_path / "calmonitor", ignore=shutil.ignore_patterns("__py*"))
    blocked = tmp_path / "calmonitor" / "stats" / "charts" / "limits" / "__pycache__"
    blocked.touch()
    environment = {**os.environ, **dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))}
    code = "import numpy, calmonitor.stats.charts.limits.kernels as k; print(k.total(numpy.ones(5), 1, 4), k.__file__)"
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.stdout.startswith(f"3.0 {tmp_path}"), result.stderr
    assert not list(tmp_path.rglob("*.nbi"))
