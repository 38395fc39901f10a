import json

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import ks_2samp
from sklearn.metrics import brier_score_loss

from benchmarks.streams import draw_outcomes
from calmonitor.errors import InputError
from calmonitor.stats.hint import Hint, ScoreProfile, accuracy_terms, hint
from calmonitor.stats.log_odds import brier_terms
from tests.stats.forecasts import class_scores


def test_the_distance_is_kolmogorovs_from_a_small_stored_profile():
    rng = np.random.default_rng(0)
    reference, later = rng.normal(0, 2, 200_000), rng.normal(0.5, 1.5, 2000)
    stored = json.dumps(ScoreProfile.of(reference).to_dict())
    found = hint(ScoreProfile.from_dict(json.loads(stored)), later)
    assert len(stored) < 12_000
    assert found.distance == pytest.approx(ks_2samp(reference, later).statistic, abs=0.005)


def test_tied_scores_are_no_distance_from_themselves():
    profile = ScoreProfile.of(np.repeat([-1.0, 2.0], 500))
    assert hint(profile, np.repeat([-1.0, 2.0], 50) + 1e-13).distance == 0
    assert hint(profile, np.repeat([-1.0, 2.0], [20, 80])).distance == pytest.approx(0.3)


def test_another_mix_of_classes_counts_though_confidence_is_the_same():
    scores = class_scores(np.random.default_rng(2), 3000, 4)
    assert hint(ScoreProfile.of(scores), np.sort(scores, axis=1)).distance == pytest.approx(0.75, abs=0.03)


@pytest.mark.parametrize("classes", [None, 5])
def test_calibrated_scores_imply_what_is_then_realised(classes):
    rng = np.random.default_rng(3)
    scores = class_scores(rng, 20_000, classes) if classes else rng.normal(1, 2, 20_000)
    outcomes = draw_outcomes(rng, scores)
    found = hint(None, scores, outcomes)
    accuracy_error, brier_error = (
        terms(scores, outcomes).std() / 20_000**0.5 for terms in (accuracy_terms, brier_terms)
    )
    assert found.implied_accuracy == pytest.approx(found.realised_accuracy, abs=3.5 * accuracy_error)
    assert found.implied_brier == pytest.approx(found.realised_brier, abs=3.5 * brier_error)
    assert found.distance is None


def test_only_labelled_rows_are_realised():
    scores = np.array([2.0, -1.0, 3.0])
    found = hint(None, scores, np.array([1, 1, -1]))
    assert (found.labelled, found.realised_accuracy) == (2, 0.5)
    assert found.realised_brier == pytest.approx(brier_score_loss([1, 1], expit(scores[:2])))
    assert hint(None, scores).realised_brier is None
    assert Hint.from_dict(json.loads(json.dumps(found.to_dict()))) == found


def test_no_rows_and_newer_formats_are_refused():
    with pytest.raises(InputError, match="at least one"):
        hint(None, np.empty(0))
    with pytest.raises(InputError, match="newer calmonitor"):
        ScoreProfile.from_dict({"format": 2})
