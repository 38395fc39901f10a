import numpy as np
import pytest
from scipy.special import logit

from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.picking import Picker
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.strata import fit_strata
from tests.sites import with_novelty


def picked(seed, rows, **change):
    """The fits, then a stream's picked rows: their scores, outcomes, and whether they are unfamiliar or fair."""
    reference, stream = with_novelty(2500, seed=seed), with_novelty(rows, seed=seed, start=2500, **change)
    fit = fit_recalibration(logit(reference.prob), reference.label, family="auto")
    known, scores = (fit.apply_scores(logit(frame.prob.to_numpy())) for frame in (reference, stream))
    threshold, fits = fit_strata(known, reference.label.to_numpy(), reference.distance.to_numpy())
    unfamiliar = stream.distance.to_numpy() > threshold
    reasons = np.array(Picker.start(seed).draw(scores, unfamiliar, 0.04).reasons)
    at = np.flatnonzero(reasons)
    return fit, fits, (scores[at], stream.label.to_numpy()[at], unfamiliar[at], reasons[at] == "random")


def healthy_run(seed, every, *, stratified=True):
    """Whether the charts of a healthy stream's 600 picked rows signal, and the rows charted until they do."""
    fit, fits, (scores, outcomes, unfamiliar, fair) = picked(seed, 15_000)
    charts = ChartSet(ChartDesign(false_alarm_every=every, accuracy_drop=0.05), fit, fits=fits if stratified else None)
    traces = charts.update(scores, outcomes, unfamiliar=unfamiliar, fair=fair)
    above = np.concatenate([trace.rows[trace.signal] for trace in traces])
    return (True, above.min() + 1) if len(above) else (False, len(scores))


@pytest.mark.exhaustive
@pytest.mark.parametrize(("every", "streams"), [(500, 130), (5000, 800)])
def test_the_promise_holds_on_picked_rows(every, streams):
    alarms, charted = np.sum([healthy_run(seed, every) for seed in range(streams)], axis=0)
    promised = charted / every
    # The count of alarms is Poisson, so its standard error is the root of its mean.
    most = promised + 2 * np.sqrt(promised)
    assert alarms < most
    assert most < 1.5 * promised - 2 * np.sqrt(1.5 * promised), "too few streams to fail at 1.5 times the promise"


def test_the_whole_reference_s_fit_would_alarm_on_picked_rows():
    assert np.mean([healthy_run(seed, 5000, stratified=False)[0] for seed in range(50)]) > 0.8


def test_values_do_not_depend_on_how_picked_rows_are_cut_or_stored():
    fit, fits, (scores, outcomes, unfamiliar, fair) = picked(0, 20_000)
    design, times = ChartDesign(accuracy_drop=0.05, false_alarm_period=1e7), np.arange(len(scores)) ** 1.5
    charts, parts = ChartSet(design, fit, fits=fits), []
    whole = ChartSet.from_bytes(charts.to_bytes()).update(
        scores, outcomes, times=times, unfamiliar=unfamiliar, fair=fair
    )
    for at in np.split(np.arange(len(scores)), [1, 2, 70, 333, 334, 600]):
        parts.append(charts.update(scores[at], outcomes[at], times=times[at], unfamiliar=unfamiliar[at], fair=fair[at]))
        charts = ChartSet.from_bytes(charts.to_bytes())
    for trace, *pieces in zip(whole, *parts, strict=True):
        np.testing.assert_allclose(np.concatenate([piece.limit for piece in pieces]), trace.limit, rtol=1e-9)
        np.testing.assert_allclose(np.concatenate([piece.statistic for piece in pieces]), trace.statistic, atol=1e-9)
    moves = {trace.name: np.diff(trace.statistic, prepend=0) != 0 for trace in whole}
    assert not moves["unfamiliar"][~unfamiliar].any() and not moves["accuracy"][~fair].any()
    assert moves["unfamiliar"].any() and moves["accuracy"].any()
