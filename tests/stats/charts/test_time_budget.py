import numpy as np
import pytest

from calmonitor.errors import InputError
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.time_budget import TimeBudget

DAY = 86_400


@pytest.mark.parametrize(
    "per_day",
    [[10] * 365, [2000] * 365, [20] * 180 + [2000] * 185, [2000] * 180 + [20] * 185, [0] * 6 + [700] * 1],
    ids=["few", "many", "growing", "shrinking", "weekly"],
)
@pytest.mark.parametrize("spread", [0, 1], ids=["dates", "times"])
def test_a_year_spends_about_one_false_alarm_whatever_the_volume(per_day, spread):
    days = np.repeat(np.arange(365), np.resize(per_day, 365))
    times = np.sort(days + spread * np.random.default_rng(0).random(len(days))) / 365
    assert TimeBudget().rates(times).sum() == pytest.approx(1, abs=0.07)


def test_a_rate_rests_on_no_later_row():
    times = np.linspace(0, 1, 1000)
    assert np.array_equal(TimeBudget().rates(times)[:400], TimeBudget().rates(times[:400]))


def test_the_limits_are_those_of_the_count_that_the_period_comes_to():
    rng = np.random.default_rng(0)
    scores, outcomes, times = rng.normal(size=20_000), np.zeros(20_000, int), np.arange(20_000) * DAY / 500
    in_time = ChartSet(ChartDesign(limits="plain", false_alarm_period=200 * DAY), None)
    counted = ChartSet(ChartDesign(200 * 500, limits="plain"), None).update(scores, outcomes)
    for ours, theirs in zip(in_time.update(scores, outcomes, times=times), counted, strict=True):
        assert ours.limit[-5000:].mean() == pytest.approx(theirs.limit[-5000:].mean(), rel=0.002)
    with pytest.raises(InputError, match="needs a time"):
        in_time.update(scores, outcomes)


@pytest.mark.parametrize(("row", "stray"), [(0, -56), (500, 36)])
def test_a_stray_date_hardly_changes_the_rates(row, stray):
    times = np.linspace(0, 0.1, 2000)
    mistyped = np.where(np.arange(2000) == row, stray, times)
    assert TimeBudget().rates(mistyped) == pytest.approx(TimeBudget().rates(times), rel=0.1)
