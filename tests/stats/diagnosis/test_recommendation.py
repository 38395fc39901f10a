import numpy as np
import pytest
from scipy.special import log_softmax

from benchmarks.drifts import DRIFTS, diagnose_first_signal
from benchmarks.streams import draw_outcomes
from calmonitor.stats.diagnosis.facts.comparisons import Baseline
from tests.stats.signals import changed_stream, diagnosed


def diagnoses(drift, streams):
    rng = np.random.default_rng(0)
    pairs = [pair for _ in range(streams) if (pair := diagnose_first_signal(DRIFTS[drift][1](rng)))]
    assert len(pairs) > streams / 2
    return pairs


@pytest.mark.slow
@pytest.mark.parametrize("drift", ["fliers 100%", "fliers 50%", "prior odds × 4, CIFAR", "γ = ½, CIFAR"])
def test_real_scores_get_the_right_decision_a_batch_after_the_signal(real_data, drift):
    assert {later.recommendation for _, later in diagnoses(drift, 5)} == {DRIFTS[drift][0]}


def test_the_fliers_are_named_as_new(real_data):
    for _, later in diagnoses("fliers 50%, subtype given", 5):
        assert {value.value for value in later.columns[0].values if value.new} == {"airplane", "bird"}
        assert (later.recommendation, later.firm) == ("retrain", True)


@pytest.mark.slow
@pytest.mark.parametrize("drift", [name for name in DRIFTS if name.startswith("10 classes") or "uniform" in name])
def test_simulated_drifts_get_the_right_decision_a_batch_after_the_signal(drift):
    decisions = [later.recommendation for _, later in diagnoses(drift, 3)]
    assert decisions.count(DRIFTS[drift][0]) > len(decisions) / 2


def test_noisier_outcomes_are_said_to_cost_discrimination_though_recalibrating_is_advised():
    found = diagnosed(*changed_stream(np.random.default_rng(1), before=4000, since=4000, gamma=0.5, spread=4))
    assert (found.recommendation, found.firm) == ("recalibrate", True)
    assert "slipped" in found.reason


def test_a_handful_of_rows_is_never_firm_about_a_mere_shift():
    rng = np.random.default_rng(2)
    found = [diagnosed(*changed_stream(rng, before=300, since=12, delta=50), delta=50, gamma=1) for _ in range(15)]
    assert not any(each.firm for each in found if each.rows_since <= 15)
    assert sum(each.rows_since <= 15 for each in found) > 5


def test_one_broken_camera_calls_for_retraining_though_the_whole_looks_sound():
    rng = np.random.default_rng(3)
    scores, camera = rng.normal(0, 4, 6000), rng.integers(10, size=6000)
    outcomes = draw_outcomes(rng, np.where((camera == 3) & (np.arange(6000) >= 4000), 0, scores))
    assert diagnosed(scores, outcomes).recommendation == "recalibrate"
    found = diagnosed(scores, outcomes, extras={"camera": [str(each) for each in camera]})
    assert found.recommendation == "retrain"
    assert "where camera is 3" in found.reason


def test_more_of_the_hard_classes_is_not_taken_for_a_worse_model():
    rng = np.random.default_rng(4)
    outcomes = np.concatenate([rng.integers(6, size=4000), rng.choice(6, 1000, p=[0.46, 0.46] + [0.02] * 4)])
    lifts = np.array([1, 1, 4, 4, 4, 4])
    features = rng.normal(size=(5000, 6)) + lifts * np.eye(6)[outcomes]
    scores = log_softmax(lifts * features - lifts**2 / 2, axis=1)
    assert diagnosed(scores, outcomes, signal_index=4100, gamma=0.9).recommendation == "recalibrate"


def test_a_disturbance_that_passed_is_dismissed_but_one_that_only_eased_is_not():
    rng = np.random.default_rng(5)
    decisions = {0: [], 0.4: []}
    for lasting_shift in [*decisions] * 10:
        scores = rng.normal(0, 2, 4200)
        outcomes = draw_outcomes(rng, scores + np.repeat([0, 2, lasting_shift], [1000, 200, 3000]))
        decisions[lasting_shift].append(diagnosed(scores, outcomes, delta=2, gamma=1, signal_index=1199).recommendation)
    assert decisions[0].count("dismiss") >= 6  # The test of calibration turns away 1 healthy stream in 10.
    assert "dismiss" not in decisions[0.4]


def test_a_change_from_the_first_row_is_compared_with_the_reference():
    rng = np.random.default_rng(6)
    baseline = Baseline.of(*changed_stream(rng, spread=4))
    scores, outcomes = changed_stream(rng, before=0, gamma=0.4, spread=2.5)
    assert diagnosed(scores, outcomes).recommendation == "recalibrate"
    found = diagnosed(scores, outcomes, baseline=baseline)
    assert found.discrimination[0].from_reference
    assert (found.recommendation, found.firm) == ("retrain", True)


def test_predictions_that_never_ranked_anything_call_for_a_new_model_unless_they_are_constant():
    rng = np.random.default_rng(7)
    assert diagnosed(*changed_stream(rng, before=0, gamma=0)).recommendation == "retrain"
    found = diagnosed(*changed_stream(rng, before=0, delta=3, spread=0), delta=2, gamma=1)
    assert (found.recommendation, found.firm) == ("recalibrate", True)
