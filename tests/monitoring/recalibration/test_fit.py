"""`calibrate`'s verdict, and fits that were stored under the earlier default."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from calmonitor.reports.calibration import verdict_sentences
from calmonitor.state import epochs
from calmonitor.state.documents import Progress
from tests.sites import drifting, stream, with_novelty


def forest(rows, start=0):
    """Says 0 too soon: 3% of those rows are events."""
    frame = stream(rows, seed=1, start=start)
    z = np.clip(np.log(frame["prob"] / (1 - frame["prob"])) - 2, -3.5, None)
    happened = np.random.default_rng(start).random(rows) < expit(z)
    return frame.assign(prob=np.where(z > -3.5, expit(z), 0).round(2), label=happened.astype(int))


def rounded_with_a_wrong_zero():
    """One event in 500 such rows is what a 0 at two decimals stands for."""
    zeros = stream(1500, seed=1, start=500).assign(prob=0.0, label=lambda rows: (rows.index % 500 == 0).astype(int))
    return pd.concat([stream(500, seed=1).round({"prob": 2}), zeros]).sample(frac=1, random_state=0)


def verdict_on(site, reference, **settings):
    site.configure(reference="reference.csv", **settings).put("reference.csv", reference, site.folder)
    return " ".join(verdict_sentences(site.do("calibrate").assessment))


@pytest.mark.parametrize(
    ("reference", "settings", "expected"),
    [
        (stream(2000, seed=1), {}, "^The fit is good enough.*was calibrated"),
        (stream(2000, seed=1, gamma=0.5), {}, "^The fit is good enough.*was not calibrated"),
        (forest(2500), {}, "is good enough"),
        (rounded_with_a_wrong_zero(), {}, "was calibrated.*reads its exact 0s and 1s as rounded"),
        (forest(2500), {"recalibration": "llo"}, "not good enough.*Set `recalibration: auto`"),
        (stream(500, seed=1, gamma=-1), {}, "not good enough.*order of `classes`"),
        (stream(2000, seed=1, gamma=0), {}, "not good enough.*labels belong"),
        (stream(1000, seed=1).loc[np.repeat(np.arange(1000), 3)].drop(columns="id"), {}, "only roughly.*group_by"),
        (stream(60, seed=1), {}, "not good enough.*too small"),
        (drifting(2000, 2000, seed=1, delta=3), {}, "later half of them signals"),
        (stream(2000, seed=1).sort_values("label"), {}, r"good enough to monitor with\.[^`]*$"),
    ],
)
def test_the_verdict(site, reference, settings, expected):
    assert re.search(expected, verdict_on(site, reference, **settings))


def test_a_stored_llo_fit_goes_on_until_the_user_calibrates_again(site):
    verdict_on(site, forest(2500), recalibration="llo")
    site.put("a.csv", forest(20, 2500))
    assert not any("calibrate" in warning for warning in site.run().warnings)

    status = site.configure(recalibration=None).run()
    assert (status.epoch, ["Run `calmonitor calibrate`" in warning for warning in status.warnings]) == (1, [True])
    assert site.do("calibrate").fit.family == "auto"
    status = site.run()
    assert (status.epoch, status.warnings) == (2, [])


def test_asking_for_auto_by_name_refits(site):
    verdict_on(site, stream(500, seed=1), recalibration="llo")
    assert (site.run().epoch, site.configure(recalibration="auto").run().epoch) == (1, 2)


def test_an_epoch_from_before_rounding_was_allowed_for_says_so(site):
    site.put("a.csv", forest(20))
    site.run()
    with site.open() as monitor, monitor.locked(), monitor.commit() as connection:
        epochs.save_charts(connection, 1, epochs.chart_state(connection, 1), Progress(), 20)
    assert "The next epoch will allow for rounding" in site.run().warnings[0]
    assert site.do("promote", None, None).warnings == []


@pytest.mark.parametrize("labelling", [{}, {"share": 0.1, "novelty": "distance"}])
def test_a_fit_that_differs_by_rounding_alone_starts_no_epoch(site, labelling):
    rows, epochs = with_novelty(2500, seed=1), []
    site.configure(reference="reference.csv", labelling=labelling)
    for reference in rows, rows.eval("prob = prob * (1 - 1e-12)"), rows.assign(label=rows.label ^ (rows.index == 0)):
        reference.to_csv(site.folder / "reference.csv", index=False)
        site.do("calibrate")
        epochs.append(site.run().epoch)
    assert epochs == [1, 1, 2]
