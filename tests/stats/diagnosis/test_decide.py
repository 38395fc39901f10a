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
from calmonitor.stats.diagnosis.decide import decide, decision_table, outcome_under_adapt
from calmonitor.stats.diagnosis.facts.changed_inputs import ChangedInputs
from calmonitor.stats.diagnosis.facts.comparisons import Comparison
from calmonitor.stats.diagnosis.facts.lasting_fall import LastingFall
from calmonitor.stats.diagnosis.facts.novel_inputs import NoveltyEvidence
from calmonitor.stats.diagnosis.facts.quiet_rows import QuietRows
from calmonitor.stats.diagnosis.facts.ranking import Ranking
from calmonitor.stats.diagnosis.facts.refit_trial import Misfit
from calmonitor.stats.diagnosis.gather import with_novelty
from calmonitor.stats.outside import OutsideAnswers
from calmonitor.stats.recalibration.familiarity import UnfamiliarShare
from tests.stats.signals import changed_stream, weights_against

MANUAL = Path(__file__).parents[3] / "docs" / "explanation" / "diagnosis.md"
GOOD, USELESS = Ranking(0.9, 0.89, 0.91), Ranking(0.51, 0.48, 0.54)


def novelty(standard_errors):
    return NoveltyEvidence(UnfamiliarShare(0.05, 1000, 0.2, 1000), standard_errors, most_have_moved=False)


def fall_in_recall(refitted, events=600):
    long_run, lately, refitted = (Accuracy(share, share, events, events) for share in (0.8, 0.4, refitted))
    return LastingFall(long_run, lately, 0.1, "recall", refitted)


def later(**changes):
    return replace(tripled_odds().later, **changes)


def refit(**changes):
    return replace(tripled_odds().later.refit, **changes)


@cache
def tripled_odds():
    scores, outcomes = changed_stream(np.random.default_rng(0), since=2500, delta=3)
    weights = weights_against(scores + np.log(2), scores, outcomes)
    return facts_of_chart_rows(scores, outcomes, weights=weights, signal_index=2200)


# A fault that went on for a while, at next to no cost, and then the same once it is over.
CHEAP = later(for_fault=2.0, refit=refit(saved=5.0, saved_error=1.0, served=1000.0))
OVER = replace(CHEAP, quiet=QuietRows(800, 20.0, Misfit(0.5, 2), 1.0, None, 0.0), peak=60.0)
# In the table's order: facts that firmly fit each line, and words of its reason.
LINES = [
    ({"data_faults": {"order": "Sorted."}}, "would learn that fault"),
    ({"later": OVER}, "The fault doesn't go on"),
    ({"ended_epoch": 2}, "Epoch 2 has ended"),
    ({"outside": OutsideAnswers({"horse": 40}, 40, 200, 0.2, are_mistakes=True)}, "a class that it lacks"),
    (
        {"fall": "honest", "accuracy": AccuracyChange(Accuracy(0.9, 0.9, 900, 900), Accuracy(0.6, 0.6, 900, 900))},
        "worse but honest",
    ),
    ({"changed_inputs": ChangedInputs(is_confined=True)}, "the inputs that have changed"),
    ({"novelty": novelty(5)}, "kinds that the model never saw"),
    ({"separation": (Comparison("", GOOD, USELESS, "familiar"),)}, "Discrimination fell"),
    ({"separation": (Comparison("", None, USELESS, "unknown"),)}, "barely rank"),
    ({"lasting_fall": fall_in_recall(refitted=0.42)}, "recalibrating would make it 42.0%"),
    ({"familiar_rows": -10.0}, "The familiar ones show no such change"),
    ({"other_segments": -10.0}, "The other segments show no such change"),
    ({"later": CHEAP}, "too little to matter"),
    ({}, "Discrimination held up"),
]


def decided(**facts):
    return decide(replace(tripled_odds(), **facts))


def test_the_manual_has_the_same_table():
    in_manual = re.findall(r"^\| \*\*(.+?)\.?\*\*.*\| `(\w+)`[^|]*\|$", MANUAL.read_text(), re.MULTILINE)
    assert in_manual == [(finding, decision) for finding, decision, _ in decision_table()]


def test_of_any_two_lines_that_fit_the_earlier_decides():
    lines = zip(LINES, decision_table(), strict=True)
    for ((facts, words), (_, decision, _)), ((other, _), _) in combinations(lines, 2):
        found = decided(**other | facts)
        assert found.recommendation == decision and words in found.reason
        assert found.firm == ("data_faults" not in facts)
    assert (decided().recommendation, decided().firm) == ("recalibrate", True)


@pytest.mark.parametrize("doubt", [{"one_outcome": True}, {"uneven_answers": True}])
def test_no_line_is_firm_in_a_case_of_doubt(doubt):
    for facts, _ in LINES:
        found = decided(**facts, **doubt)
        assert (found.recommendation, found.firm) == (decided(**facts).recommendation, False)


@pytest.mark.parametrize(
    ("standard_errors", "alone"),
    [(0.5, ("recalibrate", True)), (1.5, ("recalibrate", False)), (2.5, ("retrain", False))],
)
def test_novelty_that_is_not_clear_leaves_a_firm_loss_firm(standard_errors, alone):
    found = decided(novelty=novelty(standard_errors), later=later(rows=900, refit=refit(fit_error=0.001)))
    assert (found.recommendation, found.firm) == alone
    assert decided(novelty=novelty(standard_errors), **LINES[7][0]).firm


def test_novelty_is_clear_only_after_allowing_for_dependence():
    dependent = replace(tripled_odds(), design_effect=4.0)
    assert [decide(with_novelty(dependent, novelty(each))).firm for each in (5, 7)] == [False, True]


def test_no_call_to_act_is_firm_at_the_signal_and_each_says_how_many_labels_it_needs():
    at_signal = later(rows=0, for_fault=0.0, refit=refit(saved=0.0, served=0.0))
    for facts, _ in LINES[4:12] + LINES[13:]:
        found = decided(**facts, later=at_signal)
        assert (found.recommendation, found.firm) == (decided(**facts).recommendation, False)
        assert found.labels_needed >= 200 and found.expected_gain is None


def test_at_the_deadline_a_doubtful_fault_is_firmly_dismissed_and_a_real_one_firmly_acted_on():
    doubtful = later(for_fault=1.0, refit=refit(saved=2.0, saved_error=20.0), is_last=True)
    for facts, _ in LINES[7:]:
        found = decided(**facts | {"later": doubtful})
        assert (found.recommendation, found.firm, found.labels_needed) == ("dismiss", True, None)
    assert decided(novelty=novelty(2.5), later=later(is_last=True)).firm
    assert decided(**LINES[0][0], later=later(is_last=True), holds_up_a_monitor=True).firm
    assert not decided(uneven_answers=True, later=later(is_last=True)).firm


@pytest.mark.parametrize(("gain", "pays"), [(0.3, True), (0.06, False)])
def test_on_a_wandering_stream_a_small_gain_must_last_longer_however_significant(gain, pays):
    trial = refit(served=1500.0, saved=gain * 1500, steady_gain=gain)
    found = decided(later=later(rows=3000, design_effect=8.0, refit=trial))
    assert (found.recommendation, found.firm) == ("recalibrate", pays)


def test_on_a_wandering_stream_one_day_settles_nothing_however_many_rows_it_has():
    huge = later(rows=9000, design_effect=8.0, refit=refit(served=5000.0, saved=1500.0, steady_gain=0.3))
    assert [decided(later=replace(huge, days=days)).firm for days in (1, 3, None)] == [False, True, True]
    assert decided(later=replace(huge, days=1)).labels_needed == 20_000
    assert decided(later=replace(huge, days=1, is_last=True)).recommendation == "recalibrate"


@pytest.mark.parametrize(("lately", "expected"), [(0.7, ("retrain", True)), (0.84, ("retrain", False)), (0.89, None)])
def test_an_accuracy_signal_calls_for_retraining_only_if_the_fall_reaches_the_drop(lately, expected):
    fall = LastingFall(Accuracy(0.9, 0.9, 2000, 2000), Accuracy(lately, lately, 2000, 2000), 0.05)
    found = decided(**LINES[4][0], lasting_fall=fall, later=CHEAP)
    assert (found.recommendation, found.firm) == (expected or ("dismiss", True))
    assert ("not fallen by `accuracy_drop`" in found.reason) == (expected is None)


def test_a_refit_that_pays_is_preferred_unless_most_of_a_fall_in_recall_surely_outlasts_it():
    cured, unclear = (decided(lasting_fall=fall) for fall in (fall_in_recall(0.75), fall_in_recall(0.55, events=40)))
    assert cured.recommendation == unclear.recommendation == "recalibrate"
    assert "Recall is 40.0% of late, against 80.0% in the long run, and recalibrating would make it 75" in cured.reason


def test_under_adapt_only_what_no_recalibration_can_fix_opens_a_review():
    for (facts, _), (_, decision, _) in zip(LINES, decision_table(), strict=True):
        needs_a_person = decision == "retrain" or "data_faults" in facts
        assert outcome_under_adapt(decided(**facts)) == ("review" if needs_a_person else "absorb")
    assert outcome_under_adapt(decided(later=later(rows=50))) == "wait"


def test_an_obstacle_to_retraining_is_told_only_where_that_is_recommended():
    for facts, _ in LINES:
        found = decided(**facts, retraining_obstacle="It can't be tuned.")
        assert found.reason.endswith("tuned.") == (found.recommendation == "retrain")
