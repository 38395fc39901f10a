"""New charts keep their grid in single precision, and those that began in double stay in it."""

import json
import zlib

import numpy as np
import pytest

from calmonitor.stats.charts.design import DEFAULT_CHARTS, ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.limits.computed import GridLimits
from calmonitor.stats.charts.null_models.exact import Forecasts
from calmonitor.stats.charts.stored import StoredCharts

ROWS = 20_000


@pytest.mark.parametrize("alpha", [1e-3, 1e-15])
@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize(("mean", "spread"), [(0, 2), (0, 15), (-7, 1), (1, 0)])
def test_single_precision_gives_the_limits_and_the_rate_of_double(mean, spread, size, alpha):
    forecasts = Forecasts(np.random.default_rng(0).normal(mean, spread, ROWS))
    schedule = np.full(ROWS // size, size), np.full(ROWS // size, alpha)
    for spec in DEFAULT_CHARTS[::2]:
        rows, exact = (forecasts.weights(spec), forecasts.chances), GridLimits()
        limits, _ = GridLimits(is_single_precision=True).advance(*rows, *schedule)
        expected, attained = exact.advance(*rows, *schedule)
        assert limits.mean() == pytest.approx(expected.mean(), rel=1e-3)
        # Both sets of limits are judged in double precision.
        found, usual = (GridLimits().signal_chances(*rows, schedule[0], each).sum() for each in (limits, expected))
        assert found <= 1.01 * usual and attained.max() <= alpha * (1 + 1e-9)


def precisions(charts):
    return {run.limits.is_single_precision for _, _, run in StoredCharts.from_bytes(charts.to_bytes()).runs}


def test_charts_keep_their_precision_through_a_restart_and_for_new_segments():
    new = ChartSet(ChartDesign(max_segments=5), None)
    stored = json.loads(zlib.decompress(new.to_bytes())) | {"format": 3}
    for _, _, run in stored["runs"]:
        del run["limits"]["is_single_precision"]
    for saved, is_single in (new.to_bytes(), True), (zlib.compress(json.dumps(stored).encode()), False):
        charts = ChartSet.from_bytes(saved)
        charts.restart()
        charts.update(np.zeros(2), np.arange(2), segments=["a", "b"])
        assert precisions(charts) == {is_single}
