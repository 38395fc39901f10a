import json

import numpy as np
import pytest
from scipy.special import logit
from scipy.stats import binomtest

from benchmarks.streams import draw_outcomes
from calmonitor.stats.reliability import Reliability


def test_rows_hold_the_counts_and_an_exact_interval():
    table = Reliability.of(logit([0.3, 0.34, 0.38, 0.995]), np.array([1, 0, 0, 1]))
    low, high = table.rows()
    assert (low.predicted, low.observed, low.count) == pytest.approx((0.34, 1 / 3, 3))
    assert low.interval == pytest.approx(tuple(binomtest(1, 3).proportion_ci()))
    assert high.interval == pytest.approx((0.025, 1))
    assert table.calibration_error == pytest.approx((0.02 + 0.005) / 4)


def test_parts_add_up_to_the_whole_and_survive_storage():
    rng = np.random.default_rng(0)
    z = rng.normal(0, 4, 500)
    y = draw_outcomes(rng, z)
    whole, parts = Reliability.of(z, y), Reliability.of(z[:0], y[:0])
    parts += Reliability() + Reliability.of(z[:99], y[:99]) + Reliability.of(z[99:], y[99:])
    assert np.array_equal([parts.counts, parts.events], [whole.counts, whole.events])
    assert parts.expected == pytest.approx(whole.expected)
    assert Reliability.from_dict(json.loads(json.dumps(whole.to_dict()))) == whole


def test_several_classes_count_by_the_top_prediction():
    (row,) = Reliability.of(np.log([[0.65, 0.3, 0.05], [0.1, 0.25, 0.65]]), np.array([0, 1])).rows()
    assert (row.predicted, row.observed) == pytest.approx((0.65, 0.5))
