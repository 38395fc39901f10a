from dataclasses import replace

import numpy as np

from calmonitor.reports.findings import findings, headline, sentences
from calmonitor.stats.diagnosis.miscalibration import Band
from tests.reports.samples import review
from tests.stats.signals import diagnosed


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
    decision, place, fit = sentences(review().diagnosis)
    assert decision.startswith("Recommended: retrain. Discrimination fell")
    assert "bird (new) carries" in place
    assert "The signal selected these data" in fit


def test_too_few_rows_and_suspect_labels_are_said_plainly():
    decision, labels, fit = sentences(diagnosed(np.full(3, 9.0), np.zeros(3, dtype=int)))
    assert decision.startswith("Too early to be sure")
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
