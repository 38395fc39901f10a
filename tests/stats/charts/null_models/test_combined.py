"""The promise on models that LLO doesn't fit, and on rounded rows. Quick versions of benchmarks/real_models.py."""

from functools import partial

import numpy as np
import pytest
from scipy.special import expit, log_softmax, softmax

from benchmarks.messy_streams import rounded
from benchmarks.real_models import drawn, drifted, model_names, model_rows, rate_ratio, signal
from benchmarks.streams import draw_outcomes, flier_rows, median_delay
from calmonitor.stats.charts.chart import View
from calmonitor.stats.charts.design import STANDARD_CHARTS, ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.null_models.rounded import Resolution
from calmonitor.stats.diagnosis.signals import first_crossings
from calmonitor.stats.log_odds import from_probabilities
from calmonitor.stats.recalibration.families import fit_recalibration
from tests.stats.forecasts import class_scores

# Eager charts, so that a few hundred short streams give alarms enough to tell 1 from 1.5 times the promise.
ROWS, EVERY = 2000, 4000


def assert_the_promise_is_kept(signals):
    ratio, error = rate_ratio(np.array(signals), ROWS, EVERY)
    assert ratio < 1 + 2 * error < 1.5 - 2 * error


def charts_for(scores, fit=None, every=EVERY):
    return ChartSet(
        ChartDesign(every, classes=tuple(map(str, range(scores.shape[1]))) if scores.ndim == 2 else None), fit
    )


@pytest.mark.exhaustive
def test_the_promise_on_real_models(real_data):
    names = [name for name in model_names() if model_rows(name)[0][0].size <= 10]
    cases = [partial(drawn, name, 500, ROWS) for name in names] * 20
    assert_the_promise_is_kept([signal(case, "default", seed, EVERY) for seed, case in enumerate(cases)])
    assert rate_ratio(np.array([signal(case, "llo", 0, EVERY) for case in cases[: len(names)]]), ROWS, EVERY)[0] > 1


def saturating(rng):
    """A model that says 0 or 1 too soon, and is wrong about 2% of the time when it does."""
    z = rng.normal(0, 4, 500 + ROWS)
    scores, outcomes = from_probabilities(expit(2 * z).round(2))[0], draw_outcomes(rng, np.clip(z, -4, 4))
    return (scores[:500], outcomes[:500]), (scores[500:], outcomes[500:])


@pytest.mark.slow
def test_the_promise_on_a_simulated_model_that_llo_does_not_fit():
    assert_the_promise_is_kept([signal(saturating, "default", seed, EVERY) for seed in range(250)])
    assert rate_ratio(np.array([signal(saturating, "llo", seed, EVERY) for seed in range(40)]), ROWS, EVERY)[0] > 1.5


@pytest.mark.exhaustive
@pytest.mark.parametrize(("case", "most"), [(partial(drifted, "imdb", 2500), 1.15), (partial(flier_rows, 2500), 1.3)])
def test_the_default_is_nearly_as_quick_as_llo(real_data, case, most):
    old, new = (np.array([signal(case, method, seed) for seed in range(40)]) for method in ("llo", "default"))
    both_quiet = np.minimum(old, new) > 3500
    assert median_delay(new[both_quiet], 3500) <= most * median_delay(old[both_quiet], 3500)


def rounded_rows(rng, classes, how, rows, gamma=1.0):
    """Scores, outcomes, and what each row's probabilities lack of 1."""
    logits = rng.normal(0, 5, (rows, classes))
    outcomes, p = draw_outcomes(rng, log_softmax(gamma * logits, axis=1)), rounded(softmax(logits, axis=1), how, rng)
    if classes == 2:
        return from_probabilities(p[:, 1])[0], outcomes, np.zeros(rows)
    return from_probabilities(p / p.sum(axis=1, keepdims=True))[0], outcomes, 1 - p.sum(axis=1)


WAYS = [(2, "2 decimals"), (2, "4 decimals"), (2, "bfloat16"), (2, "float16"), (2, "votes of 100"), (4, "2 decimals")]


@pytest.mark.exhaustive
def test_the_promise_on_rounded_rows():
    signals = []
    for seed, (classes, how) in enumerate(WAYS * 40):
        scores, outcomes, unassigned = rounded_rows(np.random.default_rng(seed), classes, how, ROWS)
        crossings = first_crossings(charts_for(scores).update(scores, outcomes, unassigned=unassigned), 0, ())
        signals.append(crossings[0].step if crossings else np.inf)
    assert_the_promise_is_kept(signals)


@pytest.mark.parametrize(("classes", "how"), [*WAYS, (300, "3 decimals")])
def test_drift_in_rounded_rows_is_caught_and_the_rounding_told_of(classes, how):
    scores, outcomes, unassigned = rounded_rows(np.random.default_rng(0), classes, how, 600, gamma=0.5)
    charts = charts_for(scores, every=100_000)
    assert any(trace.signal.any() for trace in charts.update(scores, outcomes, unassigned=unassigned))
    step = {"bfloat16": "about 0.0039", "float16": "about 0.00049", "votes of 100": "2 decimals"}.get(how, how)
    assert step in charts.notes()[0]


@pytest.mark.parametrize("spec", STANDARD_CHARTS.values(), ids=STANDARD_CHARTS)
@pytest.mark.parametrize("truth", [1e-9, 1e-3, 0.005])
def test_whatever_a_zero_stands_for_its_likelihood_ratio_has_a_mean_of_at_most_one(spec, truth):
    scores = from_probabilities(np.append(np.arange(1, 30) / 100, 0))[0]
    weights, _ = Resolution().read(scores, np.zeros(30)).forecast(View("event"), spec)
    assert np.exp(weights[-1]) @ [1 - truth, truth] <= 1 + 1e-12


def test_rows_with_no_exact_zero_are_charted_as_the_paper_would():
    rng = np.random.default_rng(0)
    scores = from_probabilities(rng.integers(1, 100, 2000) / 100)[0]
    outcomes = draw_outcomes(rng, scores)
    ours, papers = (
        ChartSet(ChartDesign(limits=how), None).update(scores, outcomes) for how in ("allow_for_error", "plain")
    )
    assert all(np.array_equal(one[3:], two[3:]) for one, two in zip(ours, papers, strict=True))


def test_a_change_to_fewer_digits_is_followed():
    rng, resolution = np.random.default_rng(0), Resolution()
    p = expit(rng.normal(-5, 3, 2050))
    resolution.read(from_probabilities(p[:2000].round(6))[0], np.zeros(2000))
    resolution.read(from_probabilities(p[2000:].round(2))[0], np.zeros(50))
    assert resolution.step == 0.01


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("fitted", [False, True])
def test_cutting_and_restoring_change_no_bit(classes, fitted):
    rng = np.random.default_rng(0)
    scores, outcomes, unassigned = (
        np.repeat(each, 3, axis=0) for each in rounded_rows(rng, classes, "2 decimals", 700)
    )
    fit = fit_recalibration(scores[:900], outcomes[:900], family="auto") if fitted else None
    scores, times = fit.apply_scores(scores) if fit else scores, np.sort(rng.uniform(0, 1e5, 2100))
    design = ChartDesign(classes=tuple("abcd") if classes > 2 else None, false_alarm_period=1e15)
    whole, cut, pieces = ChartSet(design, fit), ChartSet(design, fit), []
    expected = whole.update(scores, outcomes, times=times, unassigned=unassigned)
    for rows in np.split(np.arange(2100), [1, 49, 50, 333, 1500]):
        cut = ChartSet.from_bytes(cut.to_bytes())
        pieces.append(cut.update(scores[rows], outcomes[rows], times=times[rows], unassigned=unassigned[rows]))
    # With no reference, the copies may raise a false alarm before they are found.
    assert whole.calibration.design_effect > 2 or (not fitted and any(trace.signal.any() for trace in expected))
    assert cut.to_bytes() == whole.to_bytes()
    for number, trace in enumerate(expected):
        assert np.array_equal(np.hstack([piece[number][4:6] for piece in pieces]), trace[4:6])


@pytest.mark.parametrize("classes", [2, 4])
def test_a_bend_that_the_reference_missed_is_learned(classes):
    rng = np.random.default_rng(0)
    given = class_scores(rng, 60_300, classes)
    truth = log_softmax(np.maximum(given, -4.5), axis=1)
    outcomes = np.append(draw_outcomes(rng, given[:300]), draw_outcomes(rng, truth[300:]))
    fit = fit_recalibration(given[:300], outcomes[:300], family="auto")
    charts, stored = charts_for(given, fit, every=1e15), fit.apply_scores(given[300:])
    assert not any(trace.signal.any() for trace in charts.update(stored, outcomes[300:]))
    *_, (view, allowance) = charts.calibration.allowances.items()
    truth, stored = (view.select(each, outcomes[300:])[0] for each in (truth[300:], stored))
    assert np.abs(allowance.correct(stored) - truth).mean() < np.abs(stored - truth).mean() / 3
