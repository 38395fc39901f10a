"""The case study's figures over shuffles."""

import math

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import beta

from calmonitor.stats.charts.design import ChartDesign
from models.case_study.shuffles import Scored, Shuffled, shuffle


def forecasts(rows, gamma, seed):
    random = np.random.default_rng(seed)
    scores = random.normal(0, 3, rows)
    return Scored(scores, (random.random(rows) < expit(gamma * scores)).astype(np.int64))


@pytest.mark.exhaustive
def test_a_rarer_change_takes_longer_and_leaves_the_images_as_they_were():
    usual, unusual = forecasts(4000, 1, seed=0), forecasts(1000, 0, seed=1)
    changes = {"half": (unusual, 0.5), "tenth": (unusual, 0.1), "none": (unusual, 0.0)}
    result = shuffle(ChartDesign(), usual, changes, reference=1000, before=500, after=3000, shuffles=15, seed=0)
    assert all(len(delays) == result.alarmed.count(False) for delays in result.delays.values())
    half, tenth, none = (np.median(delays) for delays in result.delays.values())
    assert half < tenth < none == math.inf
    assert np.array_equal(usual.scores, forecasts(4000, 1, seed=0).scores)


def test_streams_that_never_signal_count_towards_the_quantiles():
    result = Shuffled(ChartDesign(), 7500, [True] + [False] * 5, {"a": [10, 20, 30, math.inf, math.inf], "b": []})
    assert result.delay("a")[:2] == ["30", "10 to beyond the end"]
    assert result.delay("a")[2].startswith("60.0%")
    assert result.delay("b")[0] == "none was quiet until the change"
    low, high = beta.ppf(0.025, 1, 6), beta.ppf(0.975, 2, 5)
    assert result.false_alarms() == ["7,500", f"16.7% ({low:.1%} to {high:.1%})", f"{-math.expm1(-0.075):.1%}"]
