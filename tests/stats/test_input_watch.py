"""The statistics of the watch on the inputs."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import chi2_contingency

from benchmarks.input_watch import changes, states
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.input_watch.description import Difference, value_holding
from calmonitor.stats.input_watch.distances import Distance, Scatter
from calmonitor.stats.input_watch.harm import Labelled
from calmonitor.stats.input_watch.measures import BINNED, LOOKS, MEASURES, Inputs, Scales, Tally
from calmonitor.stats.input_watch.watch import Arrived, InputWatch
from calmonitor.stats.novelty import SKETCH_WIDTH, Neighbours, sketch
from tests.stats.forecasts import share_margin


def with_features(rng, rows, share=0.0, shift=3.0):
    """Scores that never move. That share of the rows is shifted in one of 60 correlated features."""
    features = rng.normal(size=(rows, 60)) * np.geomspace(1, 0.2, 60)
    features[:, 5] += shift * (rng.random(rows) < share)
    measured = np.hstack([np.full((rows, len(LOOKS)), np.nan), sketch(features.astype(np.float32) + 5, None)])
    return Inputs.of(rng.normal(size=rows), None, measured)


def watch_after(reference, runs):
    watch, design = InputWatch.start(ChartDesign(), None), ChartDesign()
    watch.take_as_quiet(reference, None)
    for day, run in enumerate(runs):
        days = np.full(len(run), day)
        watch.add(Arrived(run, np.arange(len(run)) + 10_000 * day, days * 86_400.0, days), design, len(run))
    return watch


def test_distances_are_the_likelihood_ratio_tests_and_hotellings():
    rng, scales = np.random.default_rng(0), Scales.start(0)
    first, second = with_features(rng, 900), with_features(rng, 300, share=0.5)
    scales.fill_in(first)
    (one, rows), (other, more) = scales.tally(first), scales.tally(second)
    found = Distance.between(one, other, Scatter().with_rows(rows).with_rows(more))
    score = MEASURES.index("score")
    table = np.array([Tally.of(each).counts[score] for each in (one, other)])
    test = chi2_contingency(table[:, table.any(axis=0)], lambda_="log-likelihood")
    assert (found.squared[score] / found.noise[score], found.degrees[score]) == pytest.approx(
        (test.statistic, test.dof)
    )
    shift, covariance = rows.mean(axis=0) - more.mean(axis=0), np.cov(np.vstack([rows, more]).T, ddof=0)
    # The ridge takes a little off.
    assert found.squared[-1] == pytest.approx(shift @ np.linalg.solve(covariance, shift), rel=0.1)
    assert not found.squared[: len(LOOKS)].any()


def test_false_alarms_are_within_the_rate():
    rng, streams = np.random.default_rng(1), 25
    runs = ([with_features(rng, 100) for _ in range(40)] for _ in range(streams))
    found = [changes(states(with_features(rng, 1000), each, ChartDesign(10_000))) for each in runs]
    # Alarms are rare, and so about Poisson.
    assert sum(found) <= streams * 0.4 + 3 * (streams * 0.4) ** 0.5


def test_days_that_ordinarily_differ_are_learned_and_a_larger_change_still_shows_until_it_goes_back():
    rng = np.random.default_rng(2)
    means = 0.3 * rng.normal(size=50) + np.repeat([0, 2.5, 0], [40, 5, 5])
    found = list(states(Inputs.of(rng.normal(0, 1.04, 2000)), (Inputs.of(rng.normal(mean, 1, 500)) for mean in means)))
    assert changes(found[:40]) <= 1 and found[40:] == [True] * 5 + [False] * 5


def test_a_change_that_only_the_features_show_is_found_with_its_start_and_its_rows():
    rng = np.random.default_rng(3)
    runs = [with_features(rng, 1000, share=0.2 * (day >= 8)) for day in range(11)]
    watch = InputWatch.from_bytes(watch_after(with_features(rng, 2500), runs).to_bytes())
    assert watch.whole.change.start.at / 86_400 in (7, 8)
    difference = Difference.of(watch.whole, watch.scales)
    assert [each.measure for each in difference.movements] == ["features"]
    old, new = (np.mean(difference.departures(with_features(rng, 1000, share)) > 0) for share in (0, 1))
    assert old < 0.2 and new > 0.9 and 0.1 < difference.share(runs[0], runs[-1]) < 0.25


def test_one_freak_row_is_no_change():
    rng = np.random.default_rng(4)
    runs = [with_features(rng, 100) for _ in range(30)]
    runs[20].sketches[0] = 1e4 * rng.normal(size=SKETCH_WIDTH)
    assert not any(states(with_features(rng, 20_000), runs))


def test_rounding_moves_no_tied_score_to_another_bin():
    scales, tied = Scales.start(0), np.repeat([-3.0, 0.4, 2.0], 100)
    scales.fill_in(Inputs.of(tied))
    places = [scales.binned(Inputs.of(tied * factor))[:, BINNED.index("score")] for factor in (1 - 1e-4, 1 + 1e-4)]
    assert (places[0] == places[1]).all() and len(set(places[0])) == 3


def test_the_state_does_not_grow_with_the_stream():
    rng = np.random.default_rng(5)
    short, long = (
        len(
            watch_after(
                Inputs.of(rng.normal(size=500)), (Inputs.of(rng.normal(size=200)) for _ in range(days))
            ).to_bytes()
        )
        for days in (70, 280)
    )
    assert long < 1.1 * short


def test_the_value_that_holds_a_change_is_named_only_if_one_does():
    columns = [{"site": "north" if row % 4 else "south", "shift": "day"} for row in range(400)]
    assert value_holding(columns, np.arange(400) % 8 == 0) == ("site", "south")
    assert value_holding(columns, np.arange(400) % 7 == 0) is None


@pytest.mark.parametrize(("delta", "gamma", "among"), [(2, 1, 1), (0.5, 1, 1), (1, 0.5, 1), (1, 0.3, 0.1)])
def test_a_fault_is_seldom_called_harmless_however_often_the_labels_are_looked_at(delta, gamma, among):
    rng, streams, cleared = np.random.default_rng(6), 100, 0
    for _ in range(streams):
        scores, shows = rng.normal(0, 3, 3000), rng.random(3000) < among
        outcomes = (rng.random(3000) < expit(np.where(shows, np.log(delta) + gamma * scores, scores))).astype(int)
        cleared += any(
            Labelled(scores[:n], outcomes[:n], shows[:n]).rule_out_faults().is_harmless for n in range(100, 3000, 300)
        )
    assert cleared / streams <= 0.01 + share_margin(0.01, streams)


@pytest.mark.parametrize(("shift", "told_on"), [(0.7, [10, 42]), (3, [10, 18, 26, 34, 42])])
def test_a_mild_change_that_keeps_coming_back_is_news_once_a_month_and_a_gross_one_every_time(shift, told_on):
    rng, design, told = np.random.default_rng(7), ChartDesign(), []
    watch = watch_after(Inputs.of(rng.normal(size=2000)), [])
    for day in range(44):
        days, scores = np.full(600, day), rng.normal(shift * (day >= 10 and day % 8 == 2), 1, 600)
        # As one long day, or the watch would learn that such days are ordinary.
        watch.add(Arrived(Inputs.of(scores), 600 * day + np.arange(600), days * 86_400.0, 0 * days), design, 600)
        told += [day] * watch.take_news()
    assert told == told_on


def test_a_sketch_keeps_about_what_the_principal_components_do_and_rounding_does_not_turn_it():
    rng = np.random.default_rng(8)
    features = (5 + rng.normal(size=(1000, 300)) * np.geomspace(1, 0.01, 300)).astype(np.float32)
    neighbours = Neighbours.of(features)
    variances = np.linalg.eigvalsh(np.cov(neighbours.features.T.astype(float)))
    assert sketch(features, neighbours).var(axis=0).sum() > 0.97 * variances[-SKETCH_WIDTH:].sum()
    assert Neighbours(neighbours.features[::-1]).axes == pytest.approx(neighbours.axes, abs=1e-5)
    few = Neighbours.of(features[:3])
    assert Neighbours(few.features[::-1]).axes == pytest.approx(few.axes, abs=1e-5)
