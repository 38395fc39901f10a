"""A signal that the data explain is not blamed on the model."""

import numpy as np
import pandas as pd
import pytest

from calmonitor.errors import InputError
from tests.sites import DAY, drifting, stream


def fault_of(site):
    review = site.reviews()[-1]
    assert (review.recommendation, review.verdict.startswith("The data may be at fault")) == ("dismiss", True)
    return " ".join(review.findings)


@pytest.mark.parametrize("quick", [0, 1])
def test_labels_that_come_sooner_for_one_outcome_and_the_cure(site, quick):
    rows = stream(3000, seed=1).drop(columns="time")
    early = (rows["label"] == quick) | (rows.index % 10 == 0)
    site.run(rows[["id", "prob"]])
    site.ahead = DAY
    assert any("label_wait" in warning for warning in site.run(None, rows[early][["id", "label"]]).warnings)
    assert "label_wait" in fault_of(site)

    site.configure(label_wait="11d").resolve("dismiss")
    site.ahead = 10 * DAY
    site.run(stream(3000, seed=1, start=3000).drop(columns="time"), rows[~early][["id", "label"]])
    site.ahead = 22 * DAY
    status = site.run()
    assert (status.open_review, status.charted, sum(status.skipped.values())) == (
        None,
        3000 + early.sum(),
        (~early).sum(),
    )


def test_labels_that_come_only_for_events(site):
    rows = stream(2000, seed=2).drop(columns="time")
    site.configure(label_wait="1d").run(rows[["id", "prob"]], rows.query("label == 1")[["id", "label"]])
    site.ahead = 2 * DAY
    site.run()
    assert "unlabelled: non_event" in fault_of(site)


def test_a_segment_that_is_filled_in_only_for_events(site):
    rows = stream(2000, seed=3)
    site.configure(segment_by="reason").run(rows.assign(reason=np.where(rows["label"], "chargeback", None)))
    assert "`segment_by` follows the outcome" in fault_of(site)


def test_a_time_that_only_events_have(site):
    rows = stream(2000, seed=3)
    site.run(rows.assign(time=rows["time"].where(rows["label"] == 1, pd.Timestamp(0, tz="UTC"))))
    assert "has a time depends on its outcome" in fault_of(site)


def test_a_backfill_is_named_and_not_fitted_on(stored_site):
    stored_site.run(stream(1000, seed=4))
    old = stream(600, seed=4, start=1000, delta=6)
    status = stored_site.run(old.assign(time=old["time"] - pd.Timedelta(days=365)))
    assert any("came out of order" in warning for warning in status.warnings)
    assert "rests on a backfill: " in fault_of(stored_site)
    with pytest.raises(InputError, match="Too little"):
        stored_site.resolve("recalibrate")


def test_rows_dropped_for_their_label(site):
    rows = stream(3000, seed=5)
    names = np.where(rows["label"], "fraud", np.resize(["ok", "okk", "okk"], 3000))
    site.configure(classes=["ok", "fraud"], event="fraud").run(rows.assign(label=names))
    assert "left out for their label" in fault_of(site)


def test_drift_is_still_the_models_when_a_random_part_is_labelled_late(site):
    rows = drifting(3000, 3000, seed=6, delta=4)
    site.run(rows.drop(columns="label"))
    site.ahead = DAY
    site.run(None, rows[::3][["id", "label"]])
    assert site.reviews()[0].findings[0].startswith("Recommended: recalibrate")


@pytest.mark.parametrize(
    ("later", "cause"),
    [
        (lambda events: events[:0], "No label came for"),
        (lambda events: events.assign(id=events["id"] + "-a"), "match no prediction"),
        (lambda events: events[::4], None),
    ],
    ids=["labels stop", "ids change", "events get rarer"],
)
def test_where_no_label_means_no_event(site, later, cause):
    rows = stream(2000, seed=7).drop(columns="time")
    events = rows.query("label == 1")[["id", "label"]]
    site.configure(label_wait="1d", unlabelled="non_event")
    site.run(rows[["id", "prob"]], pd.concat([events.loc[:1000], later(events.loc[1001:])]))
    site.ahead = 2 * DAY
    warnings = " ".join(site.run().warnings)
    if cause:
        assert cause in fault_of(site) and cause in warnings
    else:
        assert site.reviews()[0].recommendation != "dismiss"


def test_corrections_alone_bring_an_open_review_up_to_date(site):
    rows = stream(1000, seed=8)
    site.run(rows.assign(label=rows["label"].where(rows.index < 800, 0)))
    assert "changed after being charted" not in fault_of(site)
    site.run(None, rows[800:][["id", "label"]])
    assert "changed after being charted" in fault_of(site)


def test_a_reference_whose_labels_are_reversed(site):
    stream(1500, seed=1).eval("label = 1 - label").to_csv(site.folder / "reference.csv", index=False)
    site.configure(reference="reference.csv").run(stream(500, seed=2))
    assert "Check the order of `classes`, and the `event`. Then run `calmonitor calibrate`." in fault_of(site)


def test_labels_that_were_dropped_and_then_corrected_dont_excuse_a_later_drift(site):
    rows = stream(300, seed=1)
    site.configure(classes=["no", "yes"], event="yes")
    site.put("a.csv", rows.assign(label=rows.label.astype(str).mask(rows.index < 20, "yse")))
    assert any("left out for their label" in warning for warning in site.run().warnings)
    site.put("a.csv", rows)
    assert site.run().warnings == []
    site.run(stream(1500, seed=2, start=300, delta=5))
    assert site.reviews()[0].recommendation == "recalibrate"
