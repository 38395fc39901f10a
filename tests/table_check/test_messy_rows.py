"""`check` on rows that belong together, with a budget in time, and with each recalibration."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from calmonitor import AutoFit, InputError, check, fit_llo
from tests.sites import drifting, stream


def repeated(frame, times):
    return frame.loc[frame.index.repeat(times)].rename(columns={"id": "clip"}).drop(columns="time")


def test_the_default_recalibration_bends_and_llo_is_the_papers():
    frame = stream(2000, seed=1, gamma=0.6)
    assert isinstance(check(frame, recalibrate_on=1000).recalibration, AutoFit)
    papers = check(frame, recalibrate_on=1000, recalibration="llo").recalibration
    assert papers == fit_llo(frame["prob"][:1000], frame["label"][:1000])
    assert "needs `recalibrate_on`" in check(frame, recalibration="llo").warnings[0]


def test_group_by_charts_one_row_of_each_group_wherever_its_rows_lie():
    frame = repeated(stream(1500, seed=1), 10).sample(frac=1, random_state=0)
    result = check(frame, group_by="clip", extras=[], false_alarm_every=1e7)
    assert (result.signal, result.rows, result.charted, result.warnings) == (None, 15_000, 1500, [])
    assert check(repeated(drifting(500, 1000, seed=1, delta=4), 10), group_by="clip").signal.chart == "shift_up"
    with pytest.raises(InputError, match="no column 'patient'"):
        check(frame, group_by="patient")


def test_the_group_may_be_the_date_or_be_called_id():
    frame = stream(3000, seed=1)
    assert check(frame.assign(time=frame["time"].dt.floor("h")), group_by="time").charted == 50
    assert check(frame.assign(id=frame.index // 3), group_by="id").charted == 1000


def test_dependence_in_the_reference_widens_the_limits():
    results = [check(repeated(stream(1000, seed=seed), 10), recalibrate_on=2500) for seed in range(10)]
    assert all(any("group_by" in warning for warning in result.warnings) for result in results)
    assert sum(result.signal is not None for result in results) <= 2


@pytest.mark.parametrize("scattered", [False, True])
def test_a_signal_that_dependence_could_explain_says_so_and_is_no_call_to_act(scattered):
    frame = repeated(stream(600, seed=1), 10)
    if scattered:
        frame = frame.iloc[np.argsort(np.arange(6000) // 1000 + np.random.default_rng(0).random(6000))]
    result = check(frame, false_alarm_every=2000)
    assert result.to_dict()["recommendation"]["decision"] == "dismiss"
    assert "group_by" in " ".join(result.findings)


@pytest.mark.parametrize("seed", range(3))
def test_dependence_does_not_excuse_a_large_fault_that_lasts(seed):
    result = check(repeated(drifting(500, 600, seed=seed, delta=4), 10), recalibrate_on=2500)
    assert result.to_dict()["recommendation"] == {"decision": "recalibrate", "firm": True}
    assert "false alarm" not in " ".join(result.findings)


def test_drift_in_independent_rows_is_still_firm():
    results = [check(drifting(2000, 2000, seed=seed, delta=3)) for seed in range(10)]
    assert sum(result.to_dict()["recommendation"]["firm"] for result in results) >= 9


def test_a_budget_in_time_is_reported_as_a_number_of_predictions():
    result = check(stream(14_400, seed=1), false_alarm_every="90d")
    assert result.to_dict()["false_alarm_every"] == pytest.approx(90 * 1440, rel=0.1)
    assert "one every 90 days" in str(result)


@pytest.mark.parametrize(
    ("every", "message"), [("6m", "minutes: for months write 6mo"), ("23h", "a day or longer"), ("1y", "need dates")]
)
def test_a_budget_in_time_that_cannot_be_meant_or_kept_is_refused(every, message):
    with pytest.raises(InputError, match=message):
        check(stream(50, seed=1).drop(columns="time"), false_alarm_every=every)


def test_many_classes_may_lose_much_to_rounding():
    rng, names = np.random.default_rng(0), [f"k{number}" for number in range(200)]
    p = np.full((1500, 200), 0.15 / 199)
    p[np.arange(1500), rng.integers(200, size=1500)] = 0.85
    frame = pd.DataFrame(p.round(2), columns=names).assign(label=np.array(names)[rng.multinomial(1, p).argmax(axis=1)])
    result = check(frame, prob=names, false_alarm_every=1e6)
    assert (result.charted, result.signal) == (1500, None)


@pytest.mark.parametrize("classes", [50, 200])
def test_a_diffuse_model_of_many_classes_may_be_rounded(classes):
    rng, names = np.random.default_rng(0), np.array([f"k{number}" for number in range(classes)])
    p = softmax(rng.normal(size=(1500, classes)), axis=1)
    frame = pd.DataFrame(p.round(2), columns=names).assign(label=names[rng.multinomial(1, p).argmax(axis=1)])
    assert check(frame, prob=list(names)).signal is None


@pytest.mark.parametrize("decimals", [1, 8])
def test_labels_turning_to_noise_are_not_taken_for_dependence(decimals):
    named = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        p = expit(rng.normal(0, 5, 4000))
        label = rng.binomial(1, p) ^ ((rng.random(4000) < 0.15) & (np.arange(4000) >= 2000))
        named.append("group_by" in " ".join(check(pd.DataFrame({"p": p.round(decimals), "label": label})).findings))
    assert not any(named)


def test_rare_events_that_all_had_the_lowest_score_can_be_fitted():
    frame = pd.DataFrame({"prob": ([0.0] * 199 + [0.01]) * 15, "label": ([1] + [0] * 599) * 5})
    result = check(frame, recalibrate_on=2400)
    assert (result.signal, result.recalibration.apply(0.0)) == (None, pytest.approx(1 / 600, rel=0.4))
    assert not any("wrong way" in warning or "no mistake" in warning for warning in result.warnings)
