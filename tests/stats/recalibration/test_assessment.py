import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_softmax

from benchmarks.streams import draw_outcomes
from calmonitor.stats.log_odds import from_probabilities
from calmonitor.stats.recalibration.assessment import assess
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.prelec import PrelecFit
from tests.stats.forecasts import class_scores, share_margin


def assessed(scores, outcomes, family="llo", **options):
    return assess(scores, outcomes, fit_recalibration(scores, outcomes, family=family), **options)


def warns(assessment, words):
    return any(words in warning for warning in assessment.warnings)


def test_a_real_cnn_is_miscalibrated_before_and_fixed_after(real_data):
    table = pd.read_csv(real_data / "cifar10_logits.csv")
    result = assessed(table.logit_all.to_numpy(), table.vehicle.to_numpy())
    assert result.before.p_value < 1e-10 < 0.01 < result.after.p_value
    assert result.after.log_loss < result.before.log_loss
    assert result.after.reliability.calibration_error < result.before.reliability.calibration_error / 3
    assert result.estimates["gamma"].high < 0.5
    assert result.warnings == []
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["after"]["p_value"] == result.after.p_value


@pytest.mark.slow
def test_the_test_after_is_not_vacuous_and_keeps_its_size():
    rng, trials = np.random.default_rng(0), 400
    samples = (rng.normal(0, 3, 1500) for _ in range(trials))
    p_values = np.array([assessed(z, draw_outcomes(rng, 0.3 + z / 2)).after.p_value for z in samples])
    for level in 0.01, 0.05, 0.5:
        assert np.mean(p_values < level) == pytest.approx(level, abs=share_margin(level, trials))


def test_the_wrong_family_is_warned_of_and_the_right_one_is_not():
    rng = np.random.default_rng(1)
    z = rng.normal(0, 4, 10_000)
    y = draw_outcomes(rng, PrelecFit.curve(z, 0, 0.5))
    assert warns(assessed(z, y), "Set `recalibration: auto`")
    assert assessed(z, y, "prelec").warnings == []


def test_a_misfit_too_small_to_matter_shows_in_the_test_only():
    rng = np.random.default_rng(2)
    z = rng.normal(0, 1.5, 200_000)
    result = assessed(z, draw_outcomes(rng, z + 0.08 * np.abs(z)))
    assert result.after.p_value < 0.01
    assert result.warnings == []


def test_the_rows_asked_for_are_about_enough():
    rng = np.random.default_rng(3)

    def of_size(rows):
        z = rng.normal(0, 4, int(rows))
        return assessed(z, draw_outcomes(rng, z))

    small = of_size(200)
    assert warns(small, f"About {small.rows_wanted:,} rows")
    assert of_size(small.rows_wanted * 2).rows_wanted is None
    assert of_size(small.rows_wanted / 2).rows_wanted is not None


def test_two_distinct_predictions_leave_nothing_to_test():
    result = assessed(np.repeat([-1.0, 1.0], 4), np.array([0, 0, 0, 1, 0, 1, 1, 1]))
    assert (result.after.degrees_of_freedom, result.after.p_value) == (0, 1)


@pytest.mark.parametrize("z", [[0.0] * 8, [1000.0] * 8, [-1000.0] * 4 + [1000.0] * 4])
@pytest.mark.parametrize("family", ["llo", "prelec"])
def test_degenerate_predictions_give_finite_figures(z, family):
    result = assessed(np.tile(z, 20), np.tile([0, 0, 0, 1, 0, 1, 1, 1], 20), family, segments=[*"aabbbcd", None] * 20)
    assert json.dumps(result.to_dict(), allow_nan=False)
    assert result.warnings


def test_impossible_outcomes_are_pointed_out():
    scores, _ = from_probabilities([0, 0, 0.3, 0.6, 1, 1])
    assert warns(assessed(scores, np.array([0, 0, 1, 0, 1, 0])), "In 1 of the rows")


def test_a_segment_that_is_off_is_named():
    rng = np.random.default_rng(4)
    z, camera = rng.normal(0, 2, 5000), rng.integers(0, 10, 5000)
    result = assessed(z, draw_outcomes(rng, z + (camera == 7)), segments=[f"cam{c}" for c in camera])
    assert result.segments[0].segment == "cam7"
    assert result.segments[0].delta > 1.5
    assert warns(result, "Segment 'cam7' is not calibrated")


def test_healthy_segments_are_rarely_named_however_many_and_small():
    rng, trials = np.random.default_rng(5), 120
    named = 0
    for _ in range(trials):
        z = rng.normal(0, 2, 600)
        segments = rng.geometric(0.2, 600).astype(str).tolist()
        named += warns(assessed(z, draw_outcomes(rng, z), segments=segments), "Segment")
    assert named / trials < 0.05 + share_margin(0.05, trials)


def test_absent_and_rare_classes_are_named():
    rng = np.random.default_rng(6)
    scores = log_softmax(class_scores(rng, 300, 4, spread=1) + np.array([0, 0, -9, -9]), axis=1)
    y = np.append(draw_outcomes(rng, scores[:-2, :2]), [2, 2])
    result = assessed(scores, y, classes=["cat", "dog", "owl", "yak"])
    assert warns(result, "no rows of yak")
    assert warns(result, "fewer than 10 rows of owl")
    assert list(result.estimates) == ["gamma"]
