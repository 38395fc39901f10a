import numpy as np
import pytest
from scipy.special import expit, logit

from benchmarks.streams import draw_outcomes
from calmonitor.errors import InputError
from calmonitor.stats.charts.design import STANDARD_CHARTS, ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.planning.run_lengths import estimate_run_lengths
from calmonitor.stats.recalibration.families import accuracy_of, fit_recalibration


def design(threshold=0.5, **others):
    return ChartDesign(**others).with_drops([("recall_drop", 0.1), ("precision_drop", 0.1)], threshold)


def calibrated(seed, rows, mean=0.0):
    rng = np.random.default_rng(seed)
    scores = rng.normal(mean, 2, rows)
    return scores, draw_outcomes(rng, scores)


def missed_and_counted(rate, scores, outcomes, threshold=0.5):
    yes = expit(scores) > threshold
    return (~yes, outcomes == 1) if rate == "recall" else (outcomes == 0, yes)


@pytest.mark.parametrize("rate", ["recall", "precision"])
def test_each_is_a_bernoulli_cusum_on_its_own_random_rows_with_an_equal_share(rate):
    reference, (scores, outcomes) = calibrated(0, 3000), calibrated(1, 800, mean=-1)
    fit, fair = fit_recalibration(*reference), np.arange(800) % 4 > 0
    charts, scores = ChartSet(design(limits="plain"), fit), fit.apply_scores(scores)
    assert [chart.share for chart in charts.charts.values()] == [1 / 6] * 6
    wrong, counted = missed_and_counted(rate, fit.apply_scores(reference[0]), reference[1])
    error, total, expected = (wrong[counted].sum() + 0.5) / (counted.sum() + 1), 0, []
    for is_wrong, counts, is_fair in zip(*missed_and_counted(rate, scores, outcomes), fair, strict=True):
        ratio = (error + 0.1) / error if is_wrong else (0.9 - error) / (1 - error)
        expected.append(total := max(0, total + counts * is_fair * np.log(ratio)))
    (trace,) = (each for each in charts.update(scores, outcomes, fair=fair) if each.name == rate)
    assert max(expected) > 1
    np.testing.assert_allclose(trace.statistic, expected, atol=1e-9)


@pytest.mark.parametrize("rate", ["recall", "precision"])
def test_a_large_reference_s_error_covers_a_threshold_inside_a_bin(rate):
    scores, outcomes = calibrated(0, 200_000, mean=-2)
    fit = fit_recalibration(scores, outcomes)
    for threshold in expit(logit(0.2) + np.linspace(0, 1 / 8, 6)):
        wrong, counted = missed_and_counted(rate, fit.apply_scores(scores), outcomes, threshold)
        found = accuracy_of(fit, threshold, rate)
        assert abs(found.right - (1 - wrong[counted].mean())) < 2 * found.standard_error


@pytest.mark.exhaustive
@pytest.mark.parametrize("reference", [0, 2500])
def test_a_rare_event_keeps_their_share_of_the_promise(reference):
    streams, alarms = 60, 0
    for seed in range(streams):
        scores, outcomes = calibrated(seed, reference + 5000, mean=-4.5)
        fit = fit_recalibration(scores[:reference], outcomes[:reference]) if reference else None
        charts = ChartSet(design(0.1, false_alarm_every=20_000, charts=(STANDARD_CHARTS["scale_up"],)), fit)
        traces = charts.update((fit.apply_scores(scores) if fit else scores)[reference:], outcomes[reference:])
        alarms += any(trace.signal.any() for trace in traces[1:])
    promised = 1 - np.exp(-5000 / 20_000 * 2 / 3)
    assert alarms / streams < promised + 2 * np.sqrt(promised * (1 - promised) / streams)


def test_too_few_reference_events_are_made_up_from_the_stream():
    reference, (scores, outcomes) = calibrated(0, 500, mean=-4.5), calibrated(1, 3000, mean=-4.5)
    charts = ChartSet(design(), fit_recalibration(*reference))
    last = np.flatnonzero(outcomes)[50 - reference[1].sum() - 1]
    charts.update(scores[:last], outcomes[:last])
    assert "recall" not in charts.baselines()
    charts.update(scores[last:], outcomes[last:])
    assert charts.baselines()["recall"].rows == 50


def test_they_are_stored_and_learn_alike_however_the_rows_are_cut():
    fit, (scores, outcomes) = fit_recalibration(*calibrated(0, 500)), calibrated(1, 2000)
    whole, cut = ChartSet(design(), fit), ChartSet(design(), fit)
    whole.update(scores, outcomes)
    for rows in np.split(np.arange(2000), [1, 120, 121, 900]):
        cut = ChartSet.from_bytes(cut.to_bytes())
        cut.update(scores[rows], outcomes[rows])
    assert cut.to_bytes() == whole.to_bytes() and cut.evidence_of("recall").stored().learned.rows > 0


def test_design_gives_their_delays_unless_no_row_counts():
    delays = estimate_run_lengths(calibrated(0, 500)[0], design(), None, change_after=2000).delays
    small, large = (delay for delay in delays if delay.chart == "recall")
    assert (small.shift, large.shift) == ("recall falls by 10 points", "recall falls by 20 points")
    assert large.median < small.median
    delays = estimate_run_lengths(np.linspace(-5, -1, 200), design(), None, change_after=200).delays
    assert "precision" not in {delay.chart for delay in delays}


def test_a_rate_of_a_newer_version_is_refused():
    with pytest.raises(InputError, match="`specificity_drop` by a newer calmonitor"):
        ChartSet(ChartDesign(other_drops=(("specificity", 0.1),)), None)
