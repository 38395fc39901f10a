import numpy as np
import pytest
from scipy.special import expit, log_softmax, rel_entr

from benchmarks.streams import draw_outcomes
from calmonitor.stats.forecaster.cost import CostWatch, cost_since, follower_of, gain_of_adapting
from calmonitor.stats.log_odds import log_loss_terms
from calmonitor.stats.recalibration.adjustment import adjust


def shifted(seed, shifts, classes=0):
    """Scores, and outcomes whose log odds (of the first class, if there are several) are off by each row's shift."""
    random = np.random.default_rng(seed)
    if not classes:
        scores = random.normal(0, 2, len(shifts))
        return scores, draw_outcomes(random, scores + shifts)
    scores = log_softmax(random.normal(0, 2, (len(shifts), classes)), axis=1)
    return scores, draw_outcomes(random, log_softmax(scores + np.outer(shifts, np.arange(classes) == 0), axis=1))


def watched(scores, outcomes, cuts=()):
    """The watch after these rows, passed through storage at each cut, and the row at which it first signalled."""
    watch, signals = CostWatch.start(scores[0].size, None, 100_000), []
    for rows in np.split(np.arange(len(outcomes)), cuts):
        watch = CostWatch.from_dict(watch.to_dict())
        found, _ = watch.follow(scores[rows], outcomes[rows], np.ones(len(rows)), rows.astype(float))
        signals += [rows[found.row]] if found else []
    return watch, min(signals, default=None)


def test_the_cost_of_a_lasting_shift_is_close_to_its_divergence():
    scores, outcomes = shifted(0, np.repeat([0, 1.0], [2000, 10_000]))
    true, served = expit(scores[2000:] + 1), expit(scores[2000:])
    expected = np.sum(rel_entr(true, served) + rel_entr(1 - true, 1 - served))
    error = np.sqrt(10_000) * np.std(
        log_loss_terms(scores, outcomes)[2000:] - log_loss_terms(scores + 1, outcomes)[2000:]
    )
    # Catching up with the change costs the follower some of it.
    assert 0.9 * expected - 3 * error < cost_since(scores, outcomes, np.ones(12_000), 2000).saved < expected + 3 * error


@pytest.mark.parametrize("classes", [0, 5])
def test_a_forecast_never_rests_on_its_own_row_or_a_later_one(classes):
    scores, outcomes = shifted(1, np.ones(1000), classes)
    changed = np.append(outcomes[:900], np.zeros(100, int))
    first, second = (watched(scores, each)[0].total for each in (outcomes, changed))
    before = watched(scores[:900], outcomes[:900])[0]
    for total, labels in (first, outcomes), (second, changed):
        losses = [
            log_loss_terms(each, labels[900:]).sum()
            for each in (scores[900:], adjust(scores[900:], before.follower.adjustment))
        ]
        assert total.saved - before.total.saved == pytest.approx(losses[0] - losses[1])


@pytest.mark.parametrize("classes", [0, 5])
def test_it_does_not_matter_how_the_rows_are_cut_and_the_state_does_not_grow(classes):
    scores, outcomes = shifted(2, np.repeat([0, 2.0], [1000, 2050]), classes)
    (whole, signal), (cut, signal_when_cut) = (
        watched(scores, outcomes),
        watched(scores, outcomes, [1, 99, 100, 777, 2999]),
    )
    assert signal == signal_when_cut and 1000 + 700 < signal < 1000 + 1500
    assert cut.total.saved == pytest.approx(whole.total.saved) and cut.lately[1] == whole.lately[1] == pytest.approx(
        1100, abs=200
    )
    early = watched(scores[:250], outcomes[:250])[0]
    assert len(str(whole.to_dict())) < 1.1 * len(str(early.to_dict()))


def test_neither_chance_nor_a_few_wild_days_nor_a_small_fault_reach_the_limit():
    wild = np.tile(np.repeat([0, 3.0], [3700, 300]), 3)
    for seed, shifts in enumerate([np.zeros(12_000), wild, np.full(12_000, 0.2)]):
        assert watched(*shifted(seed, shifts))[1] is None


def test_picked_rows_are_weighted_back_to_the_stream():
    """The picked rows are mostly of a rare kind that is far off, and the stream as a whole is nearly calibrated."""
    is_rare = np.random.default_rng(3).random(6000) < 0.5
    scores, outcomes = shifted(3, 2.0 * is_rare)
    weighted, unweighted = follower_of(1, None), follower_of(1, None)
    for rows in np.split(np.arange(6000), 12):
        for follower, weights in (weighted, np.where(is_rare, 1.0, 50.0)), (unweighted, np.ones(6000)):
            follower.learn(scores[rows], outcomes[rows], weights[rows])
            follower.issue()
    assert abs(weighted.adjustment[0]) < 0.2 and unweighted.adjustment[0] > 0.7


def test_adapting_daily_gains_on_seasons_and_loses_little_on_days_that_merely_differ():
    days = np.arange(20_000) // 200
    seasons, noise = np.sin(days / 10), np.random.default_rng(4).normal(0, 0.6, 100)[days]
    gains = [gain_of_adapting(*shifted(4, shifts), None, days).share for shifts in (seasons, noise, 0 * days)]
    assert gains[0] > 0.05 and gains[1] > -0.01 and gains[2] > -0.003
