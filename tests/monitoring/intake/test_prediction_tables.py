"""Monitors of prediction tables."""

import os
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

import calmonitor
from calmonitor.monitoring.charting import next_rows
from tests.marks import exhaustive_case, postgresql_is_exhaustive
from tests.sites import DAY, Site, drifting, stream


def test_the_stored_chart_is_the_public_one(stored_site):
    rows = drifting(500, 300, seed=1, gamma=0.3)
    stored_site.configure(charts=["scale_down"], false_alarm_every=50_000).put("a.csv", rows.iloc[::-1])
    status = stored_site.run()

    expected = calmonitor.CalibrationCusum(delta=1, gamma=0.5, alpha=1 / 50_000).update(rows["prob"], rows["label"])
    charts = stored_site.history()["charts"]
    np.testing.assert_allclose(charts["statistic"], expected.statistic, atol=1e-9)
    np.testing.assert_allclose(charts["limit"], expected.limit, atol=1e-9)
    assert status.charts["scale_down"]["signal_step"] == expected.signal.argmax() + 1
    assert (status.state, status.scored, status.charted, status.model_version) == ("signal", 800, 800, None)


def points_of(site):
    from calmonitor.state import history

    with site.open() as monitor, monitor.read() as connection:
        points = history.points_after(connection, 1, 0, 10**6)
    return sorted(point[1:] for point in points if not point.name.startswith(("hint/", "counts/")))


def charted_in_pieces(folder, rows, cuts, passes, **options):
    site = Site(folder, None, reference="reference.csv", **options)
    site.put("reference.csv", stream(300, seed=9), site.folder)
    for number, (start, stop) in enumerate(pairwise([0, *sorted(cuts), len(rows)])):
        # Names run against time, so that only the time column can give the order.
        site.put(f"{99 - number}.csv", rows[start:stop])
        if passes[number]:
            site.run()
    site.run()
    tables = site.history()
    return tables["charts"], tables["signals"], points_of(site)


@pytest.mark.slow
@pytest.mark.parametrize("time_point", [exhaustive_case("prediction"), "hour"])
def test_however_a_stream_is_cut_into_files_and_passes_the_chart_is_the_same(tmp_path, time_point, monkeypatch):
    rows = drifting(700, 500, seed=2, delta=4).assign(camera=lambda frame: np.where(frame.index % 3, "a", "b"))
    options = {"time_point": time_point, "segment_by": "camera"}
    charts, signals, points = charted_in_pieces(tmp_path / "whole", rows, [], [False], **options)
    assert len(signals)

    @settings(max_examples=6)
    @given(
        st.sets(st.integers(1, len(rows) - 1), min_size=1, max_size=4),
        st.lists(st.booleans(), min_size=5),
        st.integers(40, 900),
    )
    def same(cuts, passes, rows_a_commit):
        monkeypatch.setattr(next_rows, "ROWS_A_COMMIT", rows_a_commit)
        cut = charted_in_pieces(Path(tempfile.mkdtemp(dir=tmp_path)), rows, cuts, passes, **options)
        pd.testing.assert_frame_equal(cut[0], charts, check_exact=True)
        pd.testing.assert_frame_equal(cut[1], signals, check_exact=True)
        assert cut[2] == points

    same()


def test_every_format_is_taken(any_site):
    site = any_site
    parts = [stream(10, seed=1, start=10 * number) for number in range(5)]
    parts[0].to_csv(site.inbox / "a.csv", index=False)
    parts[1].to_csv(site.inbox / "b.TSV", index=False, sep="\t")
    parts[2].to_parquet(site.inbox / "c.parquet")
    parts[3].to_json(site.inbox / "d.jsonl", orient="records", lines=True, date_format="iso")
    parts[4].assign(time=parts[4]["time"].dt.tz_localize(None)).to_excel(site.inbox / "e.xlsx", index=False)
    site.run()
    charted = site.history()["predictions"].sort_values("step")
    assert list(charted["id"]) == [f"r{number}" for number in range(50)]


@pytest.mark.parametrize("columns", [["id", "time", "prob", "label"], ["prob", "label"]])
@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
@postgresql_is_exhaustive
def test_a_growing_file_is_read_on(stored_site, columns, name):
    rows, file = stream(300, seed=3)[columns], stored_site.inbox / name
    for stop in (100, 100, 250, 300):
        rows[:stop].to_csv(file, index=False) if name.endswith("csv") else rows[:stop].to_parquet(file)
        status = stored_site.run()
        assert (status.scored, status.charted, status.skipped) == (stop, stop, {})


def test_a_bad_row_is_quarantined_and_taken_once_fixed(stored_site):
    rows = stream(50, seed=4)[["prob", "label"]]
    bad = rows.astype({"label": object})
    bad.loc[10, "prob"], bad.loc[20, "label"], bad.loc[30, "label"] = 1.7, "maybe", 0.5
    stored_site.put("a.csv", bad)
    status = stored_site.run()
    assert (status.charted, status.quarantined, sum(status.skipped.values())) == (47, 2, 1)
    assert any("a.csv, row 12" in warning and "1.7" in warning for warning in status.warnings)

    # Removing a row moves all the later ones, which must not make them new.
    stored_site.put("a.csv", rows.drop(index=10))
    status = stored_site.run()
    assert (status.charted, status.quarantined, status.skipped) == (49, 0, {})


def test_an_unreadable_table_is_quarantined_and_the_rest_goes_on(any_site):
    site = any_site
    (site.inbox / "a.csv").write_text("colour,shape\nred,round\n")
    site.put("b.csv", stream(20, seed=1))
    status = site.run()
    assert (status.charted, status.quarantined) == (20, 1)
    site.put("a.csv", stream(5, seed=1, start=20))
    status = site.run()
    assert (status.charted, status.quarantined) == (25, 0)


def test_an_id_is_counted_once_and_a_reused_one_is_quarantined(stored_site):
    rows = stream(30, seed=5)
    stored_site.put("a.csv", rows[:20])
    stored_site.put("b.csv", rows[10:])
    stored_site.put("c.csv", stream(3, seed=6))
    status = stored_site.run()
    assert (status.charted, status.quarantined, sum(status.skipped.values())) == (30, 3, 10)
    assert any("already has another prediction" in warning for warning in status.warnings)


def test_a_renamed_table_is_not_counted_again(stored_site):
    stored_site.put("a.csv", stream(30, seed=5)[["prob", "label"]])
    stored_site.run()
    (stored_site.inbox / "a.csv").rename(stored_site.inbox / "done.csv")
    assert stored_site.run().scored == 30
    stored_site.put("a.csv", stream(10, seed=6)[["prob", "label"]])
    assert stored_site.run().scored == 40


def test_rows_of_one_time_are_not_charted_in_file_order(site):
    rows = stream(3000, seed=7).assign(time="2026-01-01").sort_values("label")
    site.put("a.csv", rows)
    assert site.run().state == "in_control"


@pytest.mark.parametrize("files", ["a.csv", "{}.csv"])
def test_sorted_tables_with_no_time_keep_their_order_and_are_told_so(site, files):
    rows = stream(3000, seed=7).drop(columns="time").sort_values("label")
    for name, part in rows.groupby(rows["label"].map(files.format)):
        site.put(name, part)
    status = site.run()
    assert status.state == "signal"
    assert any("sorted by outcome" in warning for warning in status.warnings)


@pytest.mark.parametrize(("unit", "steps"), [("hour", [60, 120, 180]), ("batch", [100, 200])])
def test_time_points_of_several_predictions(site, unit, steps):
    rows = stream(200, seed=8)
    site.configure(time_point=unit, charts=["shift_up"], false_alarm_every=1000)
    site.put("a.csv", rows[:100])
    site.put("b.csv", rows[100:])
    site.run()
    charts = site.history()["charts"]
    assert list(charts["step"]) == steps
    size = steps[0]
    chart = calmonitor.CalibrationCusum(delta=2, gamma=1, alpha=1 - (1 - 1 / 1000) ** size)
    expected = chart.update(rows["prob"][: steps[-1]], rows["label"][: steps[-1]], sizes=[size] * len(steps))
    np.testing.assert_allclose(charts[["statistic", "limit"]].T, [expected.statistic, expected.limit], atol=1e-9)


def test_dataframes_from_python(site):
    site.configure(inbox=None, labels=None, reference="reference.csv").put(
        "reference.csv", stream(2000, seed=1, gamma=0.5), site.folder
    )
    monitor = calmonitor.Monitor(config=site.folder)
    fit = monitor.calibrate()
    assert abs(fit.gamma - 0.5) < 4 * np.sqrt(fit.covariance[1, 1])
    assert calmonitor.load_recalibration(config=site.config).apply([0.9]) == fit.apply([0.9])
    assert b'"family": "auto"' in site.artifact("recalibration.json")

    rows = stream(400, seed=2, gamma=0.5)
    assert monitor.run(rows.drop(columns="label")).awaiting_labels == 400
    assert monitor.run(rows.drop(columns="label"), labels=rows[["id", "label"]]).charted == 400
    assert (monitor.status().state, monitor.status().scored, monitor.reviews()) == ("in_control", 400, [])


@postgresql_is_exhaustive
def test_a_changed_design_starts_an_epoch_and_keeps_history(stored_site):
    stored_site.put("a.csv", stream(100, seed=1))
    stored_site.run()
    before = stored_site.history()["charts"]
    stored_site.configure(charts=["shift_up", {"name": "mild", "delta": 1.3, "family": "prelec"}])
    stored_site.put("b.csv", stream(40, seed=1, start=100))
    status = stored_site.run()
    assert (status.epoch, list(status.charts), status.charted) == (2, ["shift_up", "mild"], 140)
    after = stored_site.history()["charts"]
    pd.testing.assert_frame_equal(after[after["epoch"] == 1], before)


def test_three_classes_from_a_real_table(site, real_data):
    matches = pd.read_csv(real_data / "world_cup_matches_men.csv")
    classes = ["prob1", "probtie", "prob2"]
    winner = matches[[f"{name}_outcome" for name in classes]].idxmax(axis=1).str.removesuffix("_outcome")
    site.configure(classes=classes).put("a.csv", matches[["date", *classes]].assign(label=winner))
    status = site.run(publish=True)
    assert (status.state, status.charted) == ("in_control", 176)
    assert ["2 decimals" in warning for warning in status.warnings] == [True]
    assert "charts/shift_up.probtie/ratio" in site.metrics()
    np.testing.assert_allclose(site.history()["predictions"]["recalibrated:probtie"], matches["probtie"], atol=1e-6)


@pytest.mark.slow
def test_a_segment_that_goes_wrong_is_named(site):
    cameras = [f"gate {number}: <b>" for number in range(10)]
    healthy, broken = stream(6000, seed=3), stream(6000, seed=3, delta=6)
    rows = healthy.assign(**{"Camera ID": np.resize(cameras, 6000)})
    bad = (rows.index >= 2000) & (rows["Camera ID"] == cameras[4])
    rows.loc[bad, "label"] = broken["label"]
    site.configure(segment_by="Camera ID").put("a.csv", rows)
    assert site.run(publish=True).state == "signal"
    (review,) = site.reviews()
    assert review.chart == f"shift_up/{cameras[4]}"
    assert review.verdict.startswith(f"In segment {cameras[4]}, ")
    assert (review.recommendation, "would put them wrong" in review.findings[0]) == ("retrain", True)
    assert len([key for key in site.client().get_run(site.run_id()).data.metrics if key.endswith("/ratio")]) == 44
    assert b"gate 4: <b>" not in site.artifact("reviews/review-1.html")


def test_users_files_are_never_written_to(site):
    site.put("a.csv", stream(20, seed=1))
    (site.inbox / "b.csv").write_bytes(b"\x00\x01")
    before = {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in site.inbox.iterdir()}
    site.run()
    site.run()
    assert {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in site.inbox.iterdir()} == before


def test_equal_frames_with_neither_ids_nor_times_are_each_counted(site):
    frame = pd.DataFrame({"prob": [0.1, 0.1], "label": [0, 0]})
    assert [site.run(frame).scored for _ in range(2)] == [2, 4]


def test_ids_that_postgresql_cannot_hold_as_they_are(stored_site):
    ids = ["a\0b", np.random.default_rng(0).bytes(3000).hex(), "plain"]
    rows = pd.DataFrame({"id": ids, "prob": 0.5, "camera": "c\0d"})
    stored_site.configure(segment_by="camera").run(rows)
    assert stored_site.run(None, rows[["id"]].assign(label=1)).charted == 3


def test_messages_name_settings_as_a_monitor_has_them_and_leave_cells_alone(site):
    site.put("a.csv", pd.DataFrame({"`id`": [0.5], "label": [1]}))
    site.put("b.csv", stream(3, seed=1).assign(time=["2026-01-01", "2026-01-02", "soon"]))
    whole_file, one_row = site.run().warnings
    assert ("Name it with `table.prob`" in whole_file, "'`id`'" in whole_file) == (True, True)
    assert "set `table.time` to another" in one_row


def test_every_file_in_the_inbox_is_read_or_accounted_for(any_site):
    site, parts = any_site, [stream(10, seed=1, start=10 * number) for number in range(5)]
    parts[0].to_csv(site.inbox / "a.csv.gz", index=False)
    parts[1].to_json(site.inbox / "b.json", orient="records", date_format="iso")
    parts[2].to_csv(site.inbox / "c.txt", index=False)
    parts[3].to_csv(site.inbox / "_unfinished.csv", index=False)
    parts[4].to_pickle(site.inbox / "e.pkl")
    (site.inbox / "README.md").write_text("Notes")
    assert (site.run().charted, list(site.history()["quarantine"]["item"])) == (30, ["e.pkl"])
    site.ahead = 2 * DAY
    assert (site.run().charted, set(site.history()["quarantine"]["item"])) == (30, {"e.pkl", "_unfinished.csv"})


def test_partitions_give_rows_their_time(any_site):
    site, rows = any_site.configure(label_wait="7d"), stream(40, seed=1).drop(columns="time")
    rows.assign(date=["2025-01-02", "2025-01-01"] * 20).to_parquet(site.inbox, partition_cols=["date"], index=False)
    assert site.run().charted == 40
    assert list(site.history()["predictions"].sort_values("step")["time"].dt.day) == [1] * 20 + [2] * 20


@pytest.mark.parametrize("columns", [["id", "prob"], ["prob"]])
def test_a_table_saved_again_with_fewer_digits_gives_its_labels(any_site, columns):
    rows = stream(500, seed=1)
    any_site.put("a.csv", rows[columns].assign(label=None))
    any_site.run()
    rows[[*columns, "label"]].to_csv(any_site.inbox / "a.csv", index=False, float_format="%.3f")
    status = any_site.run()
    assert (status.scored, status.charted, status.quarantined, status.skipped) == (500, 500, 0, {})


def test_a_log_that_is_rotated_and_packed_is_counted_once(any_site):
    rows = stream(300, seed=1)[["prob", "label"]].round(2)
    any_site.put("log.csv", rows[:100])
    any_site.run()
    any_site.put("log.1.csv.gz", rows[:150])
    any_site.put("log.csv", rows[150:])
    status = any_site.run()
    assert (status.charted, status.changed_labels, sum(status.skipped.values())) == (300, 0, 100)


@pytest.mark.parametrize(("start", "rest"), [("r2,0.", "97,1"), ("r2", ",0.97,1")])
def test_half_a_line_waits_however_long_its_writer_takes(site, start, rest):
    file = site.inbox / "log.csv"
    file.write_text(f"id,prob,label\nr1,0.25,0\n{start}")
    os.utime(file, (1e9, 1e9))
    status = site.run()
    assert (status.scored, ["Row 3 is cut short" in warning for warning in status.warnings]) == (1, [True])
    file.write_text(f"{file.read_text()}{rest}\n")
    status = site.run()
    assert (status.charted, status.warnings) == (2, [])


def test_new_settings_give_refused_rows_another_reading(stored_site):
    rows = stream(100, seed=1).drop(columns=["id", "time"]).assign(claim=range(100), prob=0.3)
    stored_site.put("a.csv", rows.assign(label=np.resize(["fraud", "ok", "ok, refunded", None], 100)))
    stored_site.put("late.csv", pd.DataFrame({"claim": range(3, 100, 4), "label": "ok"}), stored_site.labels)
    assert stored_site.configure(classes=["ok", "fraud"], event="fraud").run().scored == 75
    status = stored_site.configure(classes=["ok", "ok, refunded", "fraud"], table={"id": "claim"}).run()
    assert (status.scored, status.charted, status.quarantined, status.changed_labels) == (100, 100, 0, 0)
    assert not any("left out" in warning for warning in status.warnings)


def test_another_column_of_predictions_gets_its_own_fit_and_old_files_stay_as_read(site):
    def both(rows):
        return rows.rename(columns={"prob": "v2"}).assign(v1=expit(3 * logit(rows["prob"])))

    site.put("reference.csv", both(stream(1000, seed=1)), site.folder)
    site.put("a.csv", both(stream(50, seed=2)).drop(columns="v2"))
    site.put("b.csv", both(stream(50, seed=2, start=50)))
    site.put("c.csv", both(stream(50, seed=2, start=100)).drop(columns="id"))
    site.configure(reference="reference.csv", table={"prob": "v1"}).run()
    status = site.configure(table={"prob": "v2"}).run()
    assert (status.epoch, status.scored, status.quarantined) == (2, 150, 0)
    fit = calmonitor.load_recalibration(config=site.config)
    assert abs(fit.gamma - 1) < 4 * np.sqrt(fit.covariance[1, 1])


def test_naming_the_column_that_was_guessed_starts_no_epoch(site):
    site.run(stream(10, seed=1))
    assert site.configure(table={"prob": "Prob"}).run().epoch == site.configure(table=None).run().epoch == 1


def test_a_long_lived_monitor_follows_the_file(site):
    service = calmonitor.Monitor(config=site.config)
    site.run()
    site.configure(false_alarm_every=50_000).run()
    assert service.run().epoch == site.run().epoch == 2


def test_held_rows_are_counted_and_a_mistyped_year_is_named(site):
    rows = stream(20, seed=1).assign(time=[pd.Timestamp.now("UTC")] * 19 + [pd.Timestamp("2206-01-01", tz="UTC")])
    status = site.configure(label_wait="31d").run(rows)
    assert (status.held, "label_wait" in status.verdict, "Check the years" in status.warnings[0]) == (20, True, True)


def test_a_file_that_has_grown_is_hashed_once(site, monkeypatch):
    from calmonitor.inputs.tables.formats.text_file import TextCursor

    site.put("a.csv", stream(80, seed=0)[:50])
    site.run()
    moves, move_to = [], TextCursor.move_to
    monkeypatch.setattr(TextCursor, "move_to", lambda *given: moves.append(1) or move_to(*given))
    site.put("a.csv", stream(80, seed=0))
    assert site.run().charted == 80 and len(moves) == 1
