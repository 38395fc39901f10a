import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import chi2, chisquare

from calmonitor.stats.accuracy import Accuracy
from calmonitor.stats.challenge import challenge
from calmonitor.stats.picking import Picker, mix_for
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.reliability import Reliability


def rows(count, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(0, 4, count), random.random(count) < 0.05


def test_each_row_is_picked_with_its_stored_chance_and_the_random_part_is_fair():
    (scores, unfamiliar), draws = rows(300), 1500
    made = [Picker.start(seed).draw(scores, unfamiliar, 0.1) for seed in range(draws)]
    chances, reasons = made[0].chances, np.array([draw.reasons for draw in made])
    assert chances.min() > 0.1 * 0.13 and (reasons.astype(bool).sum(axis=1) == 30).all()
    counts, fair = reasons.astype(bool).sum(axis=0)[chances < 1], (reasons == "random").sum(axis=0)
    due = draws * chances[chances < 1]
    assert np.sum((counts - due) ** 2 / (due * (1 - due / draws))) < chi2.isf(0.001, len(due))
    assert chisquare(fair).pvalue > 0.001
    assert not (reasons[:, ~unfamiliar] == "novel").any()
    assert np.abs(np.tile(scores, (draws, 1))[reasons == "uncertain"]).mean() < 1.5


@pytest.mark.parametrize("size", [1, 7, 4000])
@pytest.mark.parametrize("share", [0.02, 0.5, 1])
def test_runs_of_any_size_keep_to_the_budget_and_prefer_the_unfamiliar(size, share):
    (scores, unfamiliar), picker, picked = rows(4000 if size > 1 else 1500), Picker.start(0), []
    for start in range(0, len(scores), size):
        picked += map(bool, picker.draw(scores[start : start + size], unfamiliar[start : start + size], share).reasons)
        picker = Picker.from_dict(picker.to_dict())
        assert sum(picked) < share * len(picked) + 1
    assert sum(picked) >= 0.8 * share * len(scores)
    assert np.array(picked)[unfamiliar].mean() >= min(5 * share, 0.8)


def picked_sample(seed):
    """The unfamiliar rows have eight times the odds that their scores say."""
    (scores, unfamiliar), random = rows(20_000, seed), np.random.default_rng([seed, 1])
    outcomes = (random.random(len(scores)) < expit(scores + 2.1 * unfamiliar)).astype(int)
    draw = Picker.start(seed).draw(scores, unfamiliar, 0.05)
    at = np.flatnonzero(draw.reasons)
    return (scores, outcomes), (scores[at], outcomes[at]), 1 / draw.chances[at]


def test_weighted_figures_are_those_of_the_whole_stream_and_their_intervals_hold():
    gaps, covered, unweighted = [], [], []
    for seed in range(40):
        whole, sample, weights = picked_sample(seed)
        truth = fit_recalibration(*whole)
        fits = [fit_recalibration(*sample, family=family, weights=weights) for family in ("auto", "llo")]
        tables = Reliability.of(*whole).rows(), Reliability.of(*sample, weights).rows()
        gains = [challenge(s, s, s + 1, y, w) for (s, y), w in ((whole, None), (sample, weights))]
        gaps.append([*(fit.log_delta - truth.log_delta for fit in fits), gains[1].gain - gains[0].gain])
        covered += [fit.delta_interval[0] < truth.delta < fit.delta_interval[1] for fit in fits]
        covered += [gains[1].gain_interval[0] < gains[0].gain < gains[1].gain_interval[1]]
        covered += [tables[1][4].interval[0] < tables[0][4].observed < tables[1][4].interval[1]]
        unweighted.append(fit_recalibration(*sample).log_delta - truth.log_delta)
    assert (np.abs(np.mean(gaps, axis=0)) < 3 * np.std(gaps, axis=0) / 40**0.5).all()
    assert np.mean(covered) > 0.95 - 3 * (0.95 * 0.05 / len(covered)) ** 0.5
    assert np.mean(unweighted) > 0.5


@pytest.mark.parametrize("with_novelty", [True, False])
def test_uncertain_rows_are_not_sought_where_the_reference_made_next_to_no_mistakes(with_novelty):
    scores, unfamiliar = rows(5000)
    for right, are_sought in (0.99, False), (0.9, True):
        mix = mix_for(Accuracy(right, right, 500, 500), with_novelty)
        reasons = Picker.start(0).draw(scores, unfamiliar if with_novelty else None, 0.1, mix=mix).reasons
        assert ("uncertain" in reasons, len(reasons) - reasons.count(None)) == (are_sought, 500)


def test_groups_that_come_one_at_a_time_spend_the_budget_and_are_not_picked_for_their_size():
    random, picker = np.random.default_rng(0), Picker.start(0)
    sizes, chances, picked = random.choice([2, 18], 3000), [], []
    for size in sizes:
        draw = picker.draw(np.zeros(1), None, picker.share_of_groups(1, earned=0.03 * size))
        chances.append(draw.chances[0])
        picked.append(draw.reasons[0] is not None)
    chances = np.array(chances)
    assert 0.98 < sum(picked) / (0.03 * sizes.sum()) <= 1
    assert chances[sizes == 18].mean() / chances[sizes == 2].mean() < 1.1
    assert np.sum(np.array(picked) / chances) == pytest.approx(len(sizes), rel=0.03)
