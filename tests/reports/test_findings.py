from dataclasses import replace

import numpy as np
import pytest

from calmonitor.reports.findings import findings, headline, sentences
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.diagnosis.facts.miscalibration import Band, Refit
from tests.reports.samples import CHARTS, review
from tests.stats.signals import diagnosed


def test_the_headline_says_what_since_when_and_how_badly():
    diagnosis = replace(review().diagnosis, band=Band(0.95, 100, 71, None))
    assert headline(CHARTS["scale_down"], diagnosis, "step 9") == (
        "The model is overconfident since about step 9: of predictions near 95%, 71% came true."
    )
    few = replace(diagnosis, change_index=0, band=Band(0.95, 3, 1, None))
    assert headline(CHARTS["shift_down"], few, "step 1", "north", ["cat"]) == (
        "In segment north, the event (cat) happens less often than predicted since step 1 or before: "
        "of predictions near 95%, 1 in 3 came true."
    )


@pytest.mark.parametrize(
    ("chart", "band", "gamma", "claim"),
    [
        ("scale_down", Band(0.18, 100, 7, None), 0.6, "The event happens less often"),
        ("scale_down", Band(0.18, 100, 35, None), 0.6, "The model is overconfident"),
        ("scale_down", Band(0.18, 100, 35, None), 1.2, "The event happens more often"),
        ("scale_up", Band(0.18, 100, 7, None), 1.6, "The model is underconfident"),
        ("scale_up", Band(0.9, 100, 60, None), 1.6, "The event happens less often"),
        ("shift_up", Band(0.9, 100, 60, None), 0.5, "The event happens less often"),
        ("shift_up", Band(0.19, 2000, 372, None), 1.0, "The chart shift_up crossed its limit, but no range"),
        ("scale_down.", Band(0.3, 100, 7, None), 0.6, "The model is overconfident"),
        ("shift_up.a", Band(0.05, 100, 30, "a"), 0.6, "A occurs more often"),
        ("shift_up.a", Band(0.9, 100, 30, "a"), 0.6, "A occurs less often"),
        ("shift_up.a", Band(0.9, 100, 30, "b"), 0.6, "B occurs less often"),
        ("shift_up.a", Band(0.9, 100, 30, None), 0.6, "The top prediction is right less often"),
    ],
)
def test_the_headline_claims_only_what_its_figures_bear_out(chart, band, gamma, claim):
    multiclass = "." in chart
    charts = ChartSet(ChartDesign(classes=tuple("abc") if multiclass else None), None).charts
    fit = Refit(None, (gamma, 0.0, 2.0), 0.001, 500)
    diagnosis = replace(review().diagnosis, band=band, fit=fit, multiclass=multiclass)
    assert headline(charts[chart.rstrip(".")], diagnosis, "then").startswith(claim)


def test_findings_give_the_decision_the_place_and_the_caveat():
    decision, place, fit = sentences(review().diagnosis)
    assert decision.startswith("Recommended: retrain. Discrimination fell")
    assert "bird (new) carries" in place
    assert "The signal selected these data" in fit


def test_too_few_rows_and_suspect_labels_are_said_plainly():
    decision, labels, fit = sentences(diagnosed(np.full(3, 9.0), np.zeros(3, dtype=int)))
    assert decision.startswith("Too early to be sure")
    assert decision.endswith("all with the same outcome.")
    assert labels.startswith("All 3 labels since the change are the same")
    assert "only one outcome" in fit


def test_swapped_labels_are_suspected():
    scores = np.random.default_rng(0).normal(0, 3, 200)
    assert "swapped" in sentences(diagnosed(scores, (scores < 0).astype(int)))[1]


def test_a_vague_change_point_is_called_vague():
    assert "very uncertain" in sentences(replace(review().diagnosis, change_range=(0, 1500)))[1]


def test_findings_have_kinds_and_a_brief_account_leaves_out_the_fit():
    diagnosis = review().diagnosis
    recommendation, column, fit = findings(diagnosis)
    assert (recommendation.kind, column.kind, fit.kind) == ("recommendation", "column", "fit")
    assert sentences(diagnosis, brief=True) == [recommendation.text, column.text]
