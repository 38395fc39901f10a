"""The statistics of `labelling.on_change`: which rows are picked, and what their labels show."""

import numpy as np
import pytest
from scipy.special import expit

from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.diagnosis.signals import first_crossings
from calmonitor.stats.input_watch.harm import Labelled
from calmonitor.stats.input_watch.picks import Target, draw_for_check
from calmonitor.stats.picking import CHECK_REASONS
from tests.stats.forecasts import share_margin


def test_each_row_is_picked_as_often_as_its_stored_chance_says():
    rng, draws = np.random.default_rng(0), 1500
    scores, is_new, free = rng.normal(0, 3, 400), np.arange(400) < 40, np.arange(400) % 10 > 0
    target, counts = Target(is_new * 0.9, None, is_by_score=False), np.zeros(400)
    for _ in range(draws):
        draw = draw_for_check(scores, [target], free, 30, rng, by_doubt=True)
        counts += [reason is not None for reason in draw.reasons]
    chances = draw.chances[free]
    assert not counts[~free].any() and chances.min() > 0 and counts[is_new].sum() > 0.7 * counts.sum()
    assert (np.abs(counts[free] - draws * chances) <= 4.5 * np.sqrt(draws * chances * (1 - chances)) + 1).all()


def signals(rng, rows, every, reason, shift=0.0):
    scores, charts = rng.normal(0, 2.5, rows), ChartSet(ChartDesign(false_alarm_every=every), None, checks_changes=True)
    outcomes = (rng.random(rows) < expit(scores + shift)) * 1
    traces = charts.update(scores, outcomes, check=np.full(rows, CHECK_REASONS.index(reason)))
    return [each.chart for each in first_crossings(traces, 0, ())]


@pytest.mark.parametrize("reason", ["changed", "changed/random"])
def test_a_calibrated_models_checks_keep_the_promise_and_a_gross_shift_is_caught(reason):
    rng, streams, promised = np.random.default_rng(1), 100, 1 - (1 - 1 / 1000) ** 200
    alarms = np.mean([bool(signals(rng, 200, 1000, reason)) for _ in range(streams)])
    assert alarms < promised + share_margin(promised, streams)
    assert signals(rng, 300, 100_000, reason, shift=2.5)


@pytest.mark.parametrize(("shift", "scale"), [(np.log(3), 1), (-np.log(3), 1), (0, 0.5)])
def test_the_faults_that_a_check_rules_out_are_seldom_cleared_at_any_of_its_parts(shift, scale):
    rng, streams = np.random.default_rng(2), 300

    def is_ever_cleared(shift, scale):
        scores = rng.normal(0, 2, 300)
        outcomes, shows = (rng.random(300) < expit(shift + scale * scores)) * 1, np.ones(300, bool)
        parts = (Labelled(scores[:n], outcomes[:n], shows[:n]) for n in (100, 200, 300))
        return any(part.rule_out_gross_faults(~part.shows_change).is_harmless for part in parts)

    assert np.mean([is_ever_cleared(shift, scale) for _ in range(streams)]) < 0.01 + share_margin(0.01, streams)
    assert np.mean([is_ever_cleared(0, 1) for _ in range(streams)]) > 0.8
