"""`check` as a backtest."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from calmonitor import check


def a_year(seed, shifts, cameras=1):
    """Of 12,000 rows. `shifts` maps a month to the shift of camera 0's log odds in it."""
    random, times = np.random.default_rng(seed), pd.date_range("2025-01-01", "2025-12-31", periods=12_000)
    scores, camera = random.normal(0, 1.5, len(times)), random.integers(cameras, size=len(times))
    true = scores + np.array([shifts.get(month, 0) for month in times.month]) * (camera == 0)
    return pd.DataFrame(
        {"time": times, "prob": expit(scores), "label": random.random(len(times)) < expit(true), "camera": camera}
    )


def days_from(row, date):
    return abs((pd.Timestamp(row["time"]) - pd.Timestamp(date, tz="UTC")).days)


@pytest.mark.parametrize("every", [None, "20y"])
def test_two_faults_that_passed_are_two_episodes_and_the_verdict_is_of_the_first(every):
    result = check(a_year(0, {3: -1.5, 10: 1.5}), false_alarm_every=every)
    found = result.to_dict()
    march, october = found["episodes"]
    assert (march["kind"], october["kind"]) == ("shift_down", "shift_up")
    ends = zip([march["start"], march["end"], october["start"], october["end"]], ["03", "04", "10", "11"], strict=True)
    assert all(days_from(row, f"2025-{month}-01") <= 4 for row, month in ends)
    assert march["signal"]["step"] == found["signal"]["step"] and march["start"]["step"] == found["change"]["step"]
    assert found["recommendation"] == {"decision": "dismiss", "firm": True}
    assert min(march["cost"], october["cost"]) > 0.1 > found["adapt_gain"] > 0.02
    assert "October 2025" in str(result) and "not independent" not in str(result)


def test_a_fault_that_goes_on_has_no_end_and_is_not_hidden_by_an_earlier_one():
    result = check(a_year(1, {2: 1.5, 11: -1, 12: -1}))
    assert [episode.end is None for episode in result.episodes] == [False, True]
    assert result.warnings[-1].endswith("goes on.")


@pytest.mark.parametrize("seed", range(3))
def test_a_mild_fault_that_lasts_is_one_episode(seed):
    found = check(a_year(seed, dict.fromkeys(range(3, 13), 0.4))).to_dict()
    assert [episode["end"] for episode in found["episodes"]] == [None]
    assert found["recommendation"] == {"decision": "recalibrate", "firm": True}


def test_a_segments_episodes_are_of_its_own_rows():
    result = check(a_year(2, {3: 3, 9: 3}, cameras=4), segment_by="camera")
    assert [(each.segment, each.start.time[:7]) for each in result.episodes if each.cost > 0.1] in (
        [("0", first), ("0", second)] for first in ("2025-02", "2025-03") for second in ("2025-08", "2025-09")
    )


def test_a_healthy_table_has_none_and_adapt_would_gain_nothing():
    result = check(a_year(3, {}))
    assert result.episodes == [] and abs(result.adapt_gain) < 0.003 and "next to no log loss" in str(result)


def test_copies_of_rows_are_named_as_such_though_they_make_many_short_episodes():
    results = [check(a_year(seed, {})[:750].drop(columns="time").loc[np.repeat(range(750), 10)]) for seed in range(8)]
    several = [result for result in results if len(result.episodes) > 1]
    assert several and all("group_by" in " ".join(result.findings) for result in several)


def test_a_lasting_drift_of_a_rare_event_is_one_episode_though_the_first_chart_to_signal_falls_again():
    def drifting(random):
        scores = random.normal(-4.8, 0.7, 16_000)
        return {
            "prob": expit(scores),
            "label": random.random(16_000) < expit(scores + 0.64 * (np.arange(16_000) > 1000)),
        }

    results = [check(drifting(np.random.default_rng(seed)), false_alarm_every=20_000) for seed in range(12)]
    assert any(each.signal and each.signal.chart == "scale_down" for each in results)
    assert all(len(each.episodes) <= 1 for each in results)
