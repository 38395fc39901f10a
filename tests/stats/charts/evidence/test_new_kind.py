"""A new kind of chart is one file and one setting. Here that is a chart of recall, which the package doesn't have."""

import json
import sys
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

from benchmarks.streams import draw_outcomes
from calmonitor.config.base import ProperShare
from calmonitor.config.monitor import MonitorSettings
from calmonitor.errors import InputError
from calmonitor.stats.charts import evidence
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.planning.run_lengths import estimate_run_lengths
from calmonitor.stats.recalibration.families import fit_recalibration
from tests.sites import stream


class WithRecall(MonitorSettings):
    recall_drop: ProperShare | None = None


@pytest.fixture
def design(monkeypatch):
    monkeypatch.setattr(evidence, "__path__", [*evidence.__path__, str(Path(__file__).parent / "more_evidence")])
    yield WithRecall(recall_drop="10%", accuracy_drop=0.05).chart_design()
    sys.modules.pop(f"{evidence.__name__}.recall", None)


def calibrated(seed, rows, mean=0.0):
    """The lower the mean log odds, the lower the recall, though the probabilities stay true."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(mean, 2, rows)
    return scores, draw_outcomes(rng, scores)


def test_it_is_a_bernoulli_cusum_on_the_events_with_an_equal_share(design):
    reference, (scores, outcomes) = calibrated(0, 3000), calibrated(1, 400, mean=-1)
    fit = fit_recalibration(*reference)
    charts, scores = ChartSet(replace(design, limits="plain"), fit), fit.apply_scores(scores)
    assert [chart.share for chart in charts.charts.values()] == [1 / 6] * 6
    missed = fit.apply_scores(reference[0])[reference[1] == 1] <= 0
    rate, total, expected = (missed.sum() + 0.5) / (len(missed) + 1), 0, []
    for score, outcome in zip(scores, outcomes, strict=True):
        total = max(0, total + outcome * np.log((rate + 0.1) / rate if score <= 0 else (0.9 - rate) / (1 - rate)))
        expected.append(total)
    trace = charts.update(scores, outcomes)[-1]
    assert trace.name == "recall" and max(expected) > 1
    np.testing.assert_allclose(trace.statistic, expected, atol=1e-9)


def test_it_is_stored_and_learns_alike_however_the_rows_are_cut(design):
    fit, (scores, outcomes) = fit_recalibration(*calibrated(0, 500)), calibrated(1, 2000)
    whole, cut = ChartSet(design, fit), ChartSet(design, fit)
    whole.update(scores, outcomes)
    for rows in np.split(np.arange(2000), [1, 120, 121, 900]):
        cut = ChartSet.from_bytes(cut.to_bytes())
        cut.update(scores[rows], outcomes[rows])
    assert cut.to_bytes() == whole.to_bytes()
    assert json.loads(zlib.decompress(cut.to_bytes()))["other_evidence"]["recall"]["learned"][1] > 0


def test_design_gives_its_delays(design):
    delays = estimate_run_lengths(calibrated(0, 500)[0], design, None, change_after=2000).delays
    small, large = (delay for delay in delays if delay.chart == "recall")
    assert (small.shift, large.shift) == ("recall falls by 10 points", "recall falls by 20 points")
    assert large.median < small.median


def test_a_monitor_charts_it_and_opens_a_review(design, site, monkeypatch):
    monkeypatch.setattr(MonitorSettings, "chart_design", lambda _: design)
    scores, outcomes = np.concatenate([calibrated(0, 2000), calibrated(1, 1500, mean=-2.5)], axis=1)
    site.run(stream(3500, seed=0).assign(prob=expit(scores), label=outcomes.astype(int)))
    (review,) = site.reviews()
    assert review.chart == "recall" and review.step > 2000 and review.recommendation


def test_without_it_nothing_new_is_stored_and_its_state_is_refused(design, monkeypatch):
    assert b"other_" not in zlib.decompress(ChartSet(ChartDesign(accuracy_drop=0.05), None).to_bytes())
    stored = ChartSet(design, None).to_bytes()
    monkeypatch.undo()
    del sys.modules[f"{evidence.__name__}.recall"]
    with pytest.raises(InputError, match="`recall_drop` by a newer calmonitor"):
        ChartSet.from_bytes(stored)
