import json
from dataclasses import asdict

import numpy as np
import pytest

from benchmarks.run_lengths import simulate_delays
from benchmarks.streams import draw_reference, true_log_odds
from calmonitor.errors import InputError
from calmonitor.stats.charts.design import STANDARD_CHARTS, ChartDesign, ChartSpec
from calmonitor.stats.charts.planning.run_lengths import estimate_run_lengths
from tests.stats.forecasts import class_scores, share_margin

POOL = true_log_odds("uniform")
SHIFT_UP = (STANDARD_CHARTS["shift_up"],)


def delay_of(run_lengths, delta, gamma):
    return next(delay for delay in run_lengths.delays if (delay.delta, delay.gamma) == (delta, gamma))


def compared(pool, design, reference, shifts, streams):
    """For each computed quantile: its level, the shares of simulated delays below and within it, and their margin."""
    run_lengths = estimate_run_lengths(pool, design, reference, change_after=1000)
    delays = [delay_of(run_lengths, *shift) for shift in shifts]
    simulated = simulate_delays(np.random.default_rng(0), pool, design, reference, run_lengths, delays, streams)
    for delay, runs in zip(delays, simulated, strict=True):
        for level, computed in (0.5, delay.median), (0.9, delay.p90):
            yield level, np.mean(runs < computed), np.mean(runs <= computed), share_margin(level, streams)


@pytest.mark.slow
def test_one_charts_delays_match_simulation_tuned_or_not():
    design = ChartDesign(20_000, SHIFT_UP)
    for level, below, within, margin in compared(POOL, design, None, [(2, 1), (4, 1)], streams=500):
        assert below - margin < level < within + margin


@pytest.mark.slow
def test_the_allowance_is_included():
    reference, design = draw_reference(np.random.default_rng(1), POOL, 200), ChartDesign(20_000, SHIFT_UP)
    for level, below, within, margin in compared(POOL, design, reference, [(2, 1)], streams=120):
        assert below - margin < level < within + margin
    allowing, plain = (
        delay_of(estimate_run_lengths(POOL, design, fit, change_after=1000), 2, 1) for fit in (reference, None)
    )
    assert allowing.median > plain.median


@pytest.mark.exhaustive
@pytest.mark.parametrize("classes", [None, ("a", "b", "c")])
def test_several_charts_signal_no_later_and_not_much_sooner(classes):
    pool = class_scores(np.random.default_rng(2), 1000, 3, spread=1) if classes else POOL
    design = ChartDesign(20_000, classes=classes)
    for level, below, within, margin in compared(pool, design, None, [(2, 1), (1, 0.5)], streams=200):
        assert below - margin - 0.1 < level < within + margin


def test_two_classes_give_the_binary_run_lengths():
    two = -np.logaddexp(0, np.outer(POOL, [1, -1]))
    binary, both = (
        estimate_run_lengths(scores, ChartDesign(2000, classes=classes), None, change_after=300)
        for scores, classes in ((POOL, None), (two, ("no", "yes")))
    )
    assert [(d.chart, d.median) for d in both.delays] == [(d.chart, d.median) for d in binary.delays]


def test_the_rate_is_what_is_attained_and_a_shift_that_no_chart_faces_is_never_caught():
    run_lengths = estimate_run_lengths(POOL, ChartDesign(5000, SHIFT_UP), None)
    assert 0.9 < run_lengths.false_alarm_rate / run_lengths.promised_rate <= 1
    assert delay_of(run_lengths, 0.5, 1).median is None
    assert [(delay.delta, delay.gamma) for delay in run_lengths.delays if delay.tuned] == [(2, 1)]
    assert json.loads(json.dumps(asdict(run_lengths)))["horizon"] == run_lengths.horizon


@pytest.mark.parametrize(
    ("options", "note"), [({"limits": "monte_carlo"}, "exact limits"), ({"max_segments": 5}, "whole stream")]
)
def test_other_designs_say_what_was_computed(options, note):
    design = ChartDesign(2000, (ChartSpec("bent", 1, 0.4, "prelec"),), **options)
    run_lengths = estimate_run_lengths(POOL, design, None, change_after=300)
    assert note in run_lengths.notes[-1]
    assert 0.8 < run_lengths.false_alarm_rate / run_lengths.promised_rate <= 1
    assert run_lengths.delays[-1].tuned
    assert run_lengths.delays[-1].median < 100


@pytest.mark.parametrize("scores", [[0.0], [-1000.0, 1000.0]])
def test_degenerate_predictions_give_run_lengths(scores):
    run_lengths = estimate_run_lengths(np.array(scores), ChartDesign(500), None)
    assert 0 <= run_lengths.false_alarm_rate <= run_lengths.promised_rate
    assert json.dumps(asdict(run_lengths), allow_nan=False)


def test_no_predictions_are_refused():
    with pytest.raises(InputError, match="no predictions"):
        estimate_run_lengths(np.empty(0), ChartDesign(), None)
