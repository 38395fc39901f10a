"""The decision table, line by line, on made-up facts."""

import re
from dataclasses import replace
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

from calmonitor.stats.accuracy import Accuracy, AccuracyChange
from calmonitor.stats.diagnosis.chart_rows import facts_of_chart_rows
from calmonitor.stats.diagnosis.decide import decide, decision_table
from calmonitor.stats.diagnosis.facts.comparisons import Comparison
from calmonitor.stats.diagnosis.facts.miscalibration import Band, Refit
from calmonitor.stats.diagnosis.facts.novel_inputs import NoveltyEvidence
from calmonitor.stats.diagnosis.facts.ranking import Ranking
from calmonitor.stats.diagnosis.gather import with_novelty
from calmonitor.stats.recalibration.familiarity import UnfamiliarShare
from tests.stats.signals import changed_stream, weights_against

MANUAL = Path(__file__).parents[3] / "docs" / "explanation" / "diagnosis.md"
GOOD, USELESS = Ranking(0.9, 0.89, 0.91), Ranking(0.51, 0.48, 0.54)


def novelty(standard_errors):
    return NoveltyEvidence(UnfamiliarShare(0.05, 1000, 0.2, 1000), standard_errors, most_have_moved=False)


# In the table's order: facts that firmly fit each line, and words of its reason.
LINES = [
    ({"data_faults": {"order": "Sorted."}}, "would learn that fault"),
    ({"has_passed": True}, "passing disturbance"),
    ({"ended_epoch": 2}, "Epoch 2 has ended"),
    (
        {"fall": "honest", "accuracy": AccuracyChange(Accuracy(0.9, 0.9, 900, 900), Accuracy(0.6, 0.6, 900, 900))},
        "worse but honest",
    ),
    ({"novelty": novelty(5)}, "kinds that the model never saw"),
    ({"separation": (Comparison("", GOOD, USELESS, "familiar"),)}, "Discrimination fell"),
    ({"separation": (Comparison("", None, USELESS, "unknown"),)}, "barely rank"),
    ({"familiar_rows": -10.0}, "The familiar ones show no such change"),
    ({"other_segments": -10.0}, "The other segments show no such change"),
    ({}, "Discrimination held up"),
]


@cache
def tripled_odds():
    scores, outcomes = changed_stream(np.random.default_rng(0), since=3000, delta=3)
    weights = weights_against(scores + np.log(2), scores, outcomes)
    return facts_of_chart_rows(scores, outcomes, weights=weights, signal_index=2200)


def decided(**facts):
    return decide(replace(tripled_odds(), **facts))


def test_the_manual_has_the_same_table():
    in_manual = re.findall(r"^\| \*\*(.+?)\.?\*\*.*\| `(\w+)`[^|]*\|$", MANUAL.read_text(), re.MULTILINE)
    assert in_manual == [(finding, decision) for finding, decision, _ in decision_table()]


def test_of_any_two_lines_that_fit_the_earlier_decides():
    lines = zip(LINES, decision_table(), strict=True)
    for ((facts, words), (_, decision, _)), ((later, _), _) in combinations(lines, 2):
        found = decided(**later | facts)
        assert found.recommendation == decision and words in found.reason
        assert found.firm == ("data_faults" not in facts)
    assert (decided().recommendation, decided().firm) == ("recalibrate", True)


@pytest.mark.parametrize("doubt", [{"one_outcome": True}, {"design_effect": 2.0}, {"uneven_answers": True}])
def test_no_line_is_firm_in_a_case_of_doubt(doubt):
    for facts, _ in LINES:
        found = decided(**facts, **doubt)
        assert (found.recommendation, found.firm) == (decided(**facts).recommendation, False)


@pytest.mark.parametrize(
    ("standard_errors", "alone"),
    [(0.5, ("recalibrate", True)), (1.5, ("recalibrate", False)), (2.5, ("retrain", False))],
)
def test_novelty_that_is_not_clear_leaves_a_firm_loss_firm(standard_errors, alone):
    found = decided(novelty=novelty(standard_errors))
    assert (found.recommendation, found.firm) == alone
    assert decided(novelty=novelty(standard_errors), **LINES[5][0]).firm


def test_dependence_is_no_doubt_where_novelty_is_clear_in_spite_of_it():
    dependent = replace(tripled_odds(), design_effect=4.0)
    assert [decide(with_novelty(dependent, novelty(each))).firm for each in (5, 7)] == [False, True]


def test_recalibrating_is_not_firm_where_nothing_is_off():
    found = decided(band=Band(0.5, 100, 52, None), fit=Refit(None, None, 0.4, 3000))
    assert (found.recommendation, found.firm) == ("recalibrate", False)


def test_an_obstacle_to_retraining_is_told_only_where_that_is_recommended():
    for facts, _ in LINES:
        found = decided(**facts, retraining_obstacle="It can't be tuned.")
        assert found.reason.endswith("tuned.") == (found.recommendation == "retrain")
