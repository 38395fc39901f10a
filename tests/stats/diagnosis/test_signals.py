import numpy as np

from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartTrace
from calmonitor.stats.diagnosis.signals import first_crossings, steps_to_diagnose


def trace(name, statistic, limit):
    statistic = np.array(statistic, dtype=float)
    return ChartTrace(name, name, None, np.arange(len(statistic)), statistic, np.full(3, limit), statistic > limit)


def test_the_earliest_crossing_is_first_and_at_one_step_the_furthest_above_its_limit():
    traces = [
        trace("late", [0, 0, 50], 1),
        trace("twice its limit", [0, 2, 9], 1),
        trace("three above", [0, 13, 0], 10),
        trace("latched", [9, 9, 9], 1),
        trace("quiet", [1, 1, 1], 1),
    ]
    found = [(each.name, each.step, each.statistic) for each in first_crossings(traces, 100, {"latched"})]
    assert found == [("three above", 102, 13), ("twice its limit", 102, 2), ("late", 103, 50)]


def test_the_steps_diagnosed_are_bounded_and_begin_after_the_last_restart():
    binary, many = ChartDesign(), ChartDesign(classes=tuple(map(str, range(1000))))
    assert steps_to_diagnose(binary, 10, 30) == range(1, 31)
    assert steps_to_diagnose(binary, 100_000, 10**6) == range(50_000, 120_001)
    assert steps_to_diagnose(many, 100_000, 10**6) == range(95_000, 105_001)
    assert steps_to_diagnose(binary, 500, 900, restarts=[100, 300, 700]) == range(301, 901)
