from dataclasses import replace

import numpy as np
import pytest

from calmonitor.reports.wording import findings, format_time, headline, percent
from calmonitor.stats.diagnosis.miscalibration import Band
from tests.reports.samples import review
from tests.stats.signals import diagnosed


def test_times():
    assert format_time(1_772_547_600) == "14:20 UTC on 3 March 2026"
    assert format_time(1_772_496_000) == "3 March 2026"
    assert format_time(-60) == "23:59 UTC on 31 December 1969"


@pytest.mark.parametrize(
    ("share", "text"),
    [(0, "0%"), (1e-9, "<0.01%"), (0.0004, "0.04%"), (0.017, "1.7%"), (0.71, "71%"), (0.998, "99.8%"), (1, "100%")],
)
def test_percentages_never_round_to_certainty(share, text):
    assert percent(share) == text


def test_the_headline_says_what_since_when_and_how_badly():
    diagnosis = replace(review().diagnosis, band=Band(0.95, 100, 71, None))
    assert headline("the model is overconfident", diagnosis, "step 9") == (
        "The model is overconfident since about step 9: of predictions near 95%, 71% came true."
    )
    few = replace(diagnosis, change_index=0, band=Band(0.95, 3, 1, "cat"))
    assert (
        headline("off", few, "step 1")
        == "Off since step 1 or before: of predictions of cat near 95%, 1 in 3 came true."
    )


def test_findings_give_the_decision_the_place_and_the_caveat():
    decision, place, fit = findings(review().diagnosis)
    assert decision.startswith("Recommended: retrain. Discrimination fell")
    assert "bird (new) carries" in place
    assert "The signal selected these data" in fit


def test_too_few_rows_and_suspect_labels_are_said_plainly():
    decision, labels, fit = findings(diagnosed(np.full(3, 9.0), np.zeros(3, dtype=int)))
    assert decision.startswith("Too early to be sure")
    assert labels.startswith("All 3 labels since the change are the same")
    assert "only one outcome" in fit


def test_swapped_labels_are_suspected():
    scores = np.random.default_rng(0).normal(0, 3, 200)
    assert "swapped" in findings(diagnosed(scores, (scores < 0).astype(int)))[1]


def test_a_vague_change_point_is_called_vague():
    assert "very uncertain" in findings(replace(review().diagnosis, change_range=(0, 1500)))[1]
