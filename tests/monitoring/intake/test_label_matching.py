import numpy as np
import pandas as pd
import pytest

from calmonitor.errors import InputError
from tests.marks import postgresql_is_exhaustive
from tests.sites import DAY, START, stream


def test_labels_come_in_any_order_in_part_twice_and_early(stored_site):
    site, rows = stored_site, stream(100, seed=1)
    labels = rows[["id", "label"]]
    site.put("1.csv", labels[90:], site.labels)
    status = site.run()
    assert (status.scored, status.unmatched_labels) == (0, 10)
    assert any("No prediction matches 10 labels" in warning for warning in status.warnings)

    site.put("a.csv", rows.drop(columns="label"))
    status = site.run()
    assert (status.charted, status.awaiting_labels, status.unmatched_labels) == (10, 90, 0)

    site.put("2.csv", labels[20:95].iloc[::-1], site.labels)
    site.put("3.csv", labels[20:30], site.labels)
    status = site.run()
    assert (status.charted, status.awaiting_labels, status.changed_labels) == (80, 20, 0)
    charted = site.history()["predictions"].dropna(subset="step").sort_values("step")
    assert list(charted["id"]) == [*rows["id"][90:], *rows["id"][20:90]]
    assert list(charted["outcome"]) == [*rows["label"][90:], *rows["label"][20:90]]


def test_a_changed_label_is_recorded_and_does_not_rewrite_the_chart(stored_site):
    site, rows = stored_site, stream(50, seed=2)
    site.put("a.csv", rows)
    site.run()
    before = site.history()["charts"]
    site.put("fix.csv", rows[["id"]][:1].assign(label=1 - rows["label"][0]), site.labels)
    assert site.run().changed_labels == site.run().changed_labels == 1
    after = site.history()
    pd.testing.assert_frame_equal(after["charts"], before)
    assert after["label_changes"][["id", "already_charted"]].to_numpy().tolist() == [["r0", True]]
    first = after["predictions"].iloc[0]
    assert (first["outcome"], first["latest_outcome"]) == (rows["label"][0], 1 - rows["label"][0])


@pytest.mark.parametrize("columns", [["id", "prob", "label"], ["prob", "label"]])
def test_labels_filled_into_the_table_itself(site, columns):
    rows = stream(40, seed=3)[columns]
    site.put("a.csv", rows.assign(label=rows["label"].where(rows.index < 10)))
    assert site.run().awaiting_labels == 30
    site.put("a.csv", rows)
    status = site.run()
    assert (status.scored, status.charted, status.changed_labels) == (40, 40, 0)


@postgresql_is_exhaustive
def test_late_labels_open_a_review_of_an_epoch_that_has_ended(stored_site):
    site, rows = stored_site, stream(1200, seed=4, delta=8)
    for part in (rows[:400], rows[400:800]):
        site.run(part.drop(columns="label"))
        site.do("promote", None, None)
    status = site.run(None, rows[:800][["id", "label"]])
    assert (status.epoch, status.open_review, "epoch 1, which has ended" in status.verdict) == (3, 1, True)
    assert any("made epoch 2, which has ended, signal" in warning for warning in status.warnings)
    assert list(site.history()["epochs"]["charted"]) == [400, 400, 0]
    with pytest.raises(InputError, match="nothing to recalibrate"):
        site.resolve("recalibrate")
    assert site.run(rows[800:]).open_review == 2
    assert [(review.epoch, review.recommendation) for review in site.reviews()] == [(1, "dismiss"), (3, "recalibrate")]


def slow_non_events(site, days):
    """A healthy model, 100 predictions a day. Events are labelled after 1 day and non-events after 30."""
    rows = stream(100 * days, seed=5)
    rows["time"] = START + pd.to_timedelta(np.arange(len(rows)) / 100, "D")
    labelled = rows["time"] + pd.to_timedelta(np.where(rows["label"], 1, 30), "D")
    statuses = []
    for day in range(5, days + 1, 5):
        today, before = START + pd.Timedelta(days=day), START + pd.Timedelta(days=day - 5)
        site.set_clock(today)
        site.put(f"{day}.csv", rows[rows["time"].between(before, today, inclusive="left")].drop(columns="label"))
        site.put(f"{day}.csv", rows[labelled.between(before, today, inclusive="left")][["id", "label"]], site.labels)
        statuses.append(site.run())
    return statuses


@pytest.mark.slow
def test_labels_that_come_sooner_for_one_outcome_signal_and_are_warned_of(site):
    statuses = slow_non_events(site, 50)
    assert statuses[-1].state == "signal"
    for status in (statuses[1], statuses[-1]):
        assert any("label_wait" in warning for warning in status.warnings)


@pytest.mark.slow
def test_label_wait_keeps_that_healthy_model_quiet(site):
    statuses = slow_non_events(site.configure(label_wait="31d", silence={"labels": "0"}), 50)
    assert [status.state for status in statuses] == ["waiting"] * 6 + ["in_control"] * 4
    assert (statuses[-1].skipped, statuses[-1].warnings) == ({}, [])
    charted = site.history()["predictions"].dropna(subset="step").sort_values("step")
    assert list(charted["id"]) == [f"r{number}" for number in range(1901)]


@pytest.mark.parametrize("unlabelled", ["skip", "non_event"])
def test_predictions_with_no_label_in_time(stored_site, unlabelled):
    site, rows = stored_site.configure(label_wait="2d", unlabelled=unlabelled), stream(60, seed=6).drop(columns="time")
    events = rows[rows["label"] == 1]
    site.put("a.csv", rows.drop(columns="label"))
    site.put("a.csv", events[["id", "label"]], site.labels)
    assert site.run().charted == 0
    site.ahead = 3 * DAY
    status = site.run()
    charted = site.history()["predictions"].query("step > 0").sort_values("step")
    assert status.awaiting_labels == 0
    if unlabelled == "skip":
        assert (status.charted, status.skipped) == (len(events), {"no label within label_wait": 60 - len(events)})
    else:
        assert (list(charted["outcome"]), status.skipped) == (list(rows["label"]), {})


def test_an_older_table_saved_again_does_not_undo_a_correction(site):
    rows = stream(20, seed=7)
    rows[:10].to_parquet(site.inbox / "log.parquet")
    site.put("fix.csv", rows[["id"]][:1].assign(label=1 - rows["label"][0]), site.labels)
    site.run()
    rows.to_parquet(site.inbox / "log.parquet")
    assert site.run().changed_labels == 1
    assert site.history()["predictions"]["latest_outcome"][0] == 1 - rows["label"][0]


def test_a_late_label_of_a_class_that_its_epoch_lacks_is_skipped(site):
    site.configure(classes=["a", "b", "c"]).put("1.csv", pd.DataFrame({"id": ["x", "y"], "a": 0.2, "b": 0.3, "c": 0.5}))
    site.run()
    site.configure(classes=["a", "new", "b", "c"])
    site.put("late.csv", pd.DataFrame({"id": ["x", "y"], "label": ["new", "c"]}), site.labels)
    status = site.run()
    assert (status.epoch, status.charted, sum(status.skipped.values())) == (2, 1, 1)
    assert site.history()["predictions"]["outcome"][1] == 2


def test_labels_that_always_miss_label_wait_are_silence(site):
    rows = stream(50, seed=8).drop(columns="time")
    site.configure(label_wait="2d", silence={"batches": "0"})
    for number in range(4):
        site.ahead = 3 * number * DAY
        site.put(f"{number}.csv", rows[10 * number :][:10].drop(columns="label"))
        site.put(f"{number}.csv", rows[: 10 * max(0, number - 1)][["id", "label"]], site.labels)
        status = site.run()
    assert (status.state, status.charted) == ("silent", 0)


def test_a_forgotten_id_setting_can_be_fixed_afterwards(site):
    rows = stream(40, seed=9).rename(columns={"id": "customer"})
    site.put("a.csv", rows[:20].drop(columns="label"))
    site.put("b.csv", rows[20:30])
    site.put("late.csv", rows[:20][["customer", "label"]], site.labels)
    status = site.run()
    assert (status.scored, status.quarantined) == (10, 2)
    assert all("`table.id`" in warning for warning in status.warnings)
    site.configure(table={"id": "customer"}).put("b.csv", rows[20:])
    status = site.run()
    assert (status.scored, status.charted, status.warnings) == (40, 40, [])


def test_an_id_joins_by_its_text_first_and_by_number_where_that_is_unique(stored_site):
    stored_site.run(pd.DataFrame({"id": ["1", "002", "3.0", "4000", "5", "05", "6", "06"], "prob": 0.5}))
    status = stored_site.run(None, pd.DataFrame({"id": ["1.0", "2", "3", "4e3", "05", "6.0"], "label": 1}))
    charted = stored_site.history()["predictions"].dropna(subset="step")
    assert (list(charted["id"]), status.unmatched_labels) == (["1", "002", "3.0", "4000", "05"], 1)
    assert "several ids are this number" in status.warnings[0]


def test_the_label_written_last_wins_and_is_counted_once(any_site):
    site = any_site
    site.run(pd.DataFrame({"id": ["a"], "prob": 0.5}))
    for name, text, changes in (
        ("ledger.csv", "a,0", 0),
        ("audit.csv", "a,0", 0),
        ("ledger.csv", "a,0\na,1", 1),
        ("audit.csv", "z,1\na,0", 1),
        ("ledger.csv", "y,0\na,0\na,1", 1),
        ("ledger.csv", "y,0\na,0", 2),
    ):
        (site.labels / name).write_text(f"id,label\n{text}\n")
        assert site.run().changed_labels == changes
    for label, changes in ((1, 3), (1, 3), (0, 4), (1, 5)):
        assert site.run(None, pd.DataFrame({"id": ["a"], "label": label})).changed_labels == changes


def test_dates_and_lookalikes_do_not_stand_in_the_way_of_late_labels(site):
    site.configure(table={"label": "is_fraud"}).put("a.csv", pd.DataFrame({"id": [1, 2], "p": 0.5, "is_fraud_pred": 1}))
    (site.labels / "late.csv").write_text("id,is_fraud,date,timestamp\n1,1,03/04/2026,\n2,0,pending,\n")
    assert (site.run().charted, site.run().quarantined) == (2, 0)


def test_a_predicted_class_called_label_is_not_taken_for_a_late_one(site):
    rows = stream(200, seed=1)
    assert site.run(rows.assign(label=(rows["prob"] > 0.5).astype(int))).awaiting_labels == 200
    assert (
        site.configure(table={"label": "none"}).run(stream(3, seed=1, start=200), rows[["id", "label"]]).charted == 200
    )


@postgresql_is_exhaustive
def test_a_copy_or_another_spelling_of_old_labels_undoes_no_correction(stored_site):
    site, rows = stored_site, stream(100, seed=1).assign(id=range(100))
    first = rows[["id", "label"]]
    site.run(rows[["id", "prob"]])
    for name, table, changes in (
        ("a.csv", first, 0),
        ("fix.csv", first[:1].assign(label=1 - first["label"]), 1),
        ("a (copy).csv", first, 1),
        ("a.csv", first.astype(float), 1),
        # Each of these goes over all the rows again, so the last one takes the other back.
        ("b.csv", first.assign(label=1 - first["label"]), 100),
        ("c.csv", first, 200),
    ):
        site.put(name, table, site.labels)
        assert site.run().changed_labels == changes
