import json
import zlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from benchmarks.streams import calibrated_rows, true_log_odds
from calmonitor.errors import InputError
from calmonitor.stats.charts.cusum import CalibrationCusum
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.recalibration.llo import fit_llo


def rows(count, seed=0):
    return calibrated_rows(np.random.default_rng(seed), true_log_odds("uniform"), count)


def chart(**options):
    return CalibrationCusum(**{"delta": 2, "gamma": 1, "alpha": 1e-3, **options})


@pytest.mark.parametrize(
    ("delta", "published"), [(2, [-0.024, 0.669, -0.433, 0.260]), (0.5, [0.012, -0.681, 0.316, -0.377])]
)
def test_steiners_weights(delta, published):
    for (parsonnet, died), weight in zip([(0, 0), (0, 1), (50, 0), (50, 1)], published, strict=True):
        # Three surprises first lift the statistic clear of its floor at 0.
        p, y = [0.5] * 3 + [expit(-3.68 + 0.077 * parsonnet)], [delta > 1] * 3 + [died]
        assert np.diff(chart(delta=delta).update(p, y).statistic)[-1] == pytest.approx(weight, abs=1e-3)


def test_the_statistic_follows_the_papers_recursion():
    scores, y = rows(300)
    p, sizes = expit(scores), [3, 1, 6] * 30
    g = 2 * p**0.5 / (2 * p**0.5 + (1 - p) ** 0.5)
    expected = [0.0]
    for weights in np.split(np.log(np.where(y, g / p, (1 - g) / (1 - p))), np.cumsum(sizes)[:-1]):
        expected.append(max(0, expected[-1] + weights.sum()))
    assert chart(gamma=0.5).update(p, y, sizes=sizes).statistic == pytest.approx(expected[1:])


def test_plain_limits_do_not_depend_on_outcomes():
    scores, y = rows(500)
    first, second = (chart().update(scores, outcomes, log_odds=True).limit for outcomes in (y, 1 - y))
    assert np.array_equal(first, second)


@pytest.mark.parametrize("kind", ["plain", "reference", "monte_carlo"])
def test_restoring_at_every_step_changes_no_bit(kind):
    options = {
        "plain": {},
        "reference": {"reference": fit_llo(*rows(200, seed=1), log_odds=True)},
        "monte_carlo": {"limits": "monte_carlo", "draws": 1000, "seed": 3},
    }[kind]
    sizes = [1, 1, 4] * 70
    scores, y = rows(sum(sizes))
    whole, restored, steps = chart(**options), chart(**options), []
    for part in np.split(np.arange(len(y)), np.cumsum(sizes)[:-1]):
        steps.append(restored.update(scores[part], y[part], sizes=[len(part)], log_odds=True))
        restored = CalibrationCusum.from_bytes(restored.to_bytes())
    assert np.array_equal(np.concatenate(steps, axis=1), whole.update(scores, y, sizes=sizes, log_odds=True))
    assert restored.to_bytes() == whole.to_bytes()


def test_simulated_limits_are_seeded_and_near_the_computed_ones():
    scores, y = rows(300)
    computed = chart(alpha=0.01).update(scores, y, log_odds=True).limit
    first, again, other = (
        chart(alpha=0.01, limits="monte_carlo", draws=20_000, seed=seed).update(scores, y, log_odds=True).limit
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert np.abs(first - computed).mean() < 3 * np.abs(first - other).mean()


@given(
    st.lists(st.tuples(st.floats(allow_nan=False) | st.floats(-1000, 1000), st.booleans()), min_size=1, max_size=30),
    st.sampled_from([(2, 1), (1, 0.5), (1, 2), (1e-6, 100), (1.001, 1), (1, 0), (3, -1)]),
    st.sampled_from([0.5, 0.1, 1e-5, 1e-10, 1e-15]),
    st.booleans(),
    st.booleans(),
)
def test_any_log_odds_give_finite_values(pairs, alternative, alpha, together, allow):
    scores, y = np.tile(np.transpose(pairs), 12)
    reference = fit_llo(*rows(100), log_odds=True) if allow else None
    drawn = chart(delta=alternative[0], gamma=alternative[1], alpha=alpha, reference=reference)
    trace = drawn.update(scores, y, sizes=[len(pairs)] * 12 if together else None, log_odds=True)
    assert np.isfinite([trace.statistic, trace.limit]).all()
    assert (trace.limit > 0).all()


def test_a_certainty_that_fails_signals_at_once():
    assert chart(delta=1, gamma=0.5, alpha=1e-5).update([1.0, 0.0, 1.0], [1, 0, 0]).signal.tolist() == [0, 0, 1]


def test_scalars_series_and_nothing_are_taken():
    drawn = chart()
    assert len(drawn.update([], []).limit) == 0
    parts = drawn.update(0.2, 1), drawn.update(pd.Series([0.4], index=[7]), pd.Series([True]))
    assert np.array_equal(np.concatenate(parts, axis=1), chart().update([0.2, 0.4], [1, 1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0}, "alpha is 0"),
        ({"alpha": 100_000}, "alpha is 100000"),
        ({"alpha": "1e-5"}, "alpha is '1e-5'"),
        ({"delta": 1}, "perfect calibration"),
        ({"delta": -2}, "delta is -2"),
        ({"gamma": float("nan")}, "gamma is nan"),
        ({"reference": 500}, "Give a fit"),
        ({"limits": "exact"}, "computed or monte_carlo"),
        ({"draws": 5000}, "monte_carlo limits only"),
        ({"limits": "monte_carlo", "draws": 10}, "too few"),
        ({"limits": "monte_carlo", "reference": object()}, "don't allow"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        chart(**options)


@pytest.mark.parametrize("sizes", [[1, 1], [4], [0, 3], [-1, 4], [1.5, 1.5], [[3]], ["3"], [np.nan], []])
def test_bad_sizes_are_refused_and_change_nothing(sizes):
    drawn = chart()
    with pytest.raises(InputError, match="sizes"):
        drawn.update([0.1, 0.2, 0.3], [0, 1, 0], sizes=sizes)
    assert drawn.to_bytes() == chart().to_bytes()


def test_other_bytes_are_refused():
    saved = chart().to_bytes()
    newer = zlib.compress(json.dumps({**json.loads(zlib.decompress(saved)), "format": 99}).encode())
    for stored, message in (
        (saved[:-5], "damaged"),
        (b"", "damaged"),
        (newer, "newer calmonitor"),
        (ChartSet(ChartDesign(), None).to_bytes(), "a monitor's charts"),
    ):
        with pytest.raises(InputError, match=message):
            CalibrationCusum.from_bytes(stored)
