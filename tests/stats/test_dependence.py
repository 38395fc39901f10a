import numpy as np
import pytest

from benchmarks.streams import draw_outcomes
from calmonitor.stats.dependence import REACHES, LagSums, Residuals, no_totals
from calmonitor.stats.groups import GROUPS_REMEMBERED, draw_from_groups, draw_from_new_groups
from tests.stats.forecasts import share_margin


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def design_effect(scores, outcomes):
    return LagSums.of(Residuals.of(scores, outcomes)).design_effect


def test_the_sums_are_those_of_the_definition_however_the_rows_are_cut(rng):
    z = rng.normal(size=1500)
    y = draw_outcomes(rng, z)
    whole, sums, totals = LagSums.of(Residuals.of(z, y)), LagSums.empty(), no_totals()
    for rows in np.split(np.arange(1500), [1, 7, 1200]):
        sums, totals = sums.extended(Residuals.of(z[rows], y[rows]), totals)
    assert sums.to_dict() == whole.to_dict()
    r = Residuals.of(z, y).values[0]
    for found, reach in zip(whole.products[0], REACHES, strict=True):
        kernel = np.concatenate([[0], np.ones(reach), np.full(3 * reach, -1 / 3)])
        assert found == pytest.approx(r @ np.convolve(r, kernel)[:1500])


@pytest.mark.parametrize("times", [2, 10])
def test_copies_give_their_number(rng, times):
    found = []
    for _ in range(20):
        z = rng.normal(0, 2, 1000)
        found.append(design_effect(np.repeat(z, times), np.repeat(draw_outcomes(rng, z), times)))
    # It is chosen among several estimates, so it errs upward.
    assert 0.9 * times < np.median(found) < 1.3 * times


@pytest.mark.parametrize(
    ("mean", "shift"), [(0, 0), (-6, 0), (0, 1), (-8, -10)], ids=["even", "rare", "miscalibrated", "no events"]
)
def test_independent_rows_are_rarely_taken_for_dependent(rng, mean, shift):
    scores = rng.normal(mean, 1.5, (200, 3000))
    assert np.mean([design_effect(z, draw_outcomes(rng, z + shift)) > 1 for z in scores]) < 0.01 + share_margin(
        0.01, 200
    )


def test_a_repeating_pattern_is_not_dependence():
    assert design_effect(np.zeros(2000), np.resize([1, 1, 1, 1, 1, 0, 0, 0, 0, 0], 2000)) == 1


def test_each_member_of_a_group_is_as_likely_to_be_drawn():
    places = draw_from_groups(np.repeat(np.arange(6000), 3)) % 3
    assert np.bincount(places) / 6000 == pytest.approx(1 / 3, abs=share_margin(1 / 3, 6000))


def test_a_bounded_number_of_groups_is_remembered():
    rows, seen = draw_from_new_groups(np.arange(GROUPS_REMEMBERED + 1), np.empty(0, np.int64))
    assert (len(rows), len(seen)) == (GROUPS_REMEMBERED + 1, GROUPS_REMEMBERED)
    assert draw_from_new_groups(np.array([5, 0, 7]), seen)[0].tolist() == [1]
