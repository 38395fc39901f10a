"""A fault in a few segments is not one of all: a refit would put the healthy ones wrong."""

import numpy as np
import pandas as pd
import pytest

import calmonitor
from tests.sites import drifting, stream


def branches(faulty, seed):
    """Seven branches in turn. After 3,500 rows, the odds of the first few are multiplied by 12."""
    healthy, drifted = (stream(3000, seed=seed, start=3500, delta=delta) for delta in (1, 12))
    later = healthy.assign(label=drifted["label"].where(healthy.index % 7 < faulty, healthy["label"]))
    return pd.concat([stream(3500, seed=seed), later], ignore_index=True).assign(branch=np.resize([*"abcdefg"], 6500))


@pytest.mark.parametrize(("faulty", "expected"), [(1, "retrain"), (2, "retrain"), (7, "recalibrate")])
def test_check_advises_a_refit_only_where_most_segments_share_the_fault(faulty, expected):
    results = (calmonitor.check(branches(faulty, seed), segment_by="branch") for seed in range(5))
    # A false alarm before the change says nothing of the advice.
    advice = [each.to_dict()["recommendation"] for each in results if each.signal.step > 3500]
    assert len(advice) >= 4 and all(each == {"decision": expected, "firm": True} for each in advice)


def test_adapt_does_not_absorb_it(site):
    rows = branches(2, seed=0)
    site.configure(segment_by="branch", adapt=True).run(rows[:3500])
    assert site.run(rows[3500:]).open_review
    assert site.reviews()[0].recommendation == "retrain"


def test_a_setting_that_drops_a_reviews_fit_says_so_and_can_be_undone(site):
    stream(1000, seed=2).to_csv(site.folder / "reference.csv", index=False)
    site.configure(reference="reference.csv").run(drifting(300, 700, seed=1, delta=5))
    site.resolve("recalibrate")
    refitted = calmonitor.load_recalibration(site.name, config=site.config).delta
    site.configure(recalibration="prelec").run()
    assert any("in place of a review's. To keep it, undo the change" in line for line in site.heard.lines)
    site.configure(recalibration=None).run()
    assert calmonitor.load_recalibration(site.name, config=site.config).delta == refitted
