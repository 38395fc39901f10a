import numpy as np
import pytest
from scipy.special import expit, logsumexp

from benchmarks.streams import draw_outcomes
from calmonitor.stats.diagnosis.facts.change_point import Hypothesis, locate_change, start_of_climb
from calmonitor.stats.diagnosis.facts.questions import Question
from calmonitor.stats.log_odds import log_loss_terms
from tests.stats.forecasts import share_margin
from tests.stats.signals import changed_stream, diagnosed, first_crossing, weights_against


def test_the_climb_starts_after_the_last_zero():
    assert start_of_climb(np.array([1.0, -2, 1, -0.5, 3, 4, -50]), 5) == 2
    assert start_of_climb(np.array([1.0, 1, 1]), 2) == 0


def test_the_posterior_matches_one_by_brute_force_from_the_same_priors():
    rng = np.random.default_rng(0)
    scores, outcomes = changed_stream(rng, before=200, since=150, delta=4)

    def running_log_likelihoods(shift_sd, scale_sd):
        shifts, scales = rng.normal(0, shift_sd, (4000, 1)), rng.normal(1, scale_sd, (4000, 1))
        centre = np.average(scores, weights=expit(scores) * expit(-scores))
        mapped = shifts + centre + scales * (scores - centre)
        terms = -np.logaddexp(0, np.where(outcomes == 1, -mapped, mapped))
        return terms.cumsum(axis=1) - terms, terms[:, ::-1].cumsum(axis=1)[:, ::-1]

    posterior = logsumexp(running_log_likelihoods(0.12, 0.06)[0], 0) + logsumexp(running_log_likelihoods(1, 0.7)[1], 0)
    cumulative = np.cumsum(np.exp(posterior - logsumexp(posterior)))
    # Weights that never favour a change leave the one account to decide.
    found = locate_change([Hypothesis(Question(scores, outcomes))], np.full(350, -50.0), 349)
    for row, level in [(found.earliest, 0.025), (found.index, 0.5), (found.latest, 0.975)]:
        margin = 0.2 * min(level, 1 - level)
        assert cumulative[row - 1] - margin <= level <= cumulative[row] + margin


@pytest.mark.parametrize("change", [{"delta": 2, "gamma": 1}, {"delta": 1, "gamma": 0.5}])
def test_the_range_covers_the_change_and_the_estimate_beats_the_signal(change):
    rng = np.random.default_rng(1)
    covered, errors, delays = [], [], []
    for _ in range(60):
        scores, outcomes = changed_stream(rng, before=600, **change)
        weights = weights_against(np.log(change["delta"]) + change["gamma"] * scores, scores, outcomes)
        signal = first_crossing(weights)
        rows = slice(signal + 1)
        found = locate_change([Hypothesis(Question(scores, outcomes)[rows])], weights[rows], signal)
        covered.append(found.earliest <= 600 <= found.latest)
        errors.append(abs(found.index - 600))
        delays.append(signal - 600)
    assert np.mean(covered) >= 0.95 - share_margin(0.95, 60)
    assert np.median(errors) < np.median(delays) / 3


def test_a_recalibration_slightly_off_all_along_does_not_pull_the_change_to_the_start():
    rng = np.random.default_rng(2)
    scores = rng.normal(0, 2, 31_000)
    outcomes = draw_outcomes(rng, np.concatenate([0.15 + scores[:30_000], 0.9 + scores[30_000:]]))
    assert log_loss_terms(scores, outcomes).sum() > log_loss_terms(scores + 0.15, outcomes).sum() + 50
    assert abs(diagnosed(scores, outcomes, delta=2, gamma=1, signal_index=30_400).change_index - 30_000) < 300


def test_a_signal_at_the_end_of_a_large_time_point_still_finds_the_change():
    scores, outcomes = changed_stream(np.random.default_rng(3), before=5000, since=5000, gamma=-1)
    earliest, latest = diagnosed(scores, outcomes, signal_index=9999).change_range
    assert earliest <= 5000 <= latest
    assert latest - earliest < 150


def test_a_new_kind_of_row_dates_the_change_by_its_arrival():
    rng = np.random.default_rng(4)
    scores = rng.normal(0, 3, 4000)
    new = (np.arange(4000) >= 3000) & (rng.random(4000) < 0.3)
    outcomes = draw_outcomes(rng, np.where(new, 0, scores))
    found = diagnosed(scores, outcomes, extras={"kind": ["new" if each else "old" for each in new]})
    assert abs(found.change_index - new.argmax()) <= 10


def test_predictions_that_were_never_calibrated_are_off_from_the_first_row():
    rng = np.random.default_rng(5)
    found = [diagnosed(*changed_stream(rng, before=0, since=400, gamma=0.2)) for _ in range(20)]
    assert np.mean([each.change_range[0] == 0 for each in found]) >= 0.95 - share_margin(0.95, 20)
    assert np.median([each.change_index for each in found]) == 0
