import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from calmonitor.errors import InputError
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.table_check.api import check
from calmonitor.table_check.run import default_false_alarm_every
from tests.sites import stream


def table(rows=3000, *, change=None, shift=0.0, scale=1.0, seed=0):
    """Calibrated up to the row `change`, and shifted and scaled from there."""
    random = np.random.default_rng(seed)
    z = random.normal(0, 2, rows)
    truth = np.where(np.arange(rows) >= (rows if change is None else change), shift + scale * z, z)
    return pd.DataFrame({"prob": expit(z), "label": (random.random(rows) < expit(truth)).astype(int)})


def test_nba_games_as_it_is(real_data):
    result = check(real_data / "nba_games.csv", prob="prob1", label="prob1_outcome", time="date").to_dict()
    assert (result["rows"], result["used"], result["skipped"]) == (8886, 8886, {})
    assert result["calibration"]["delta"] == pytest.approx(0.843961, abs=1e-6)
    assert result["calibration"]["gamma"] == pytest.approx(0.862758, abs=1e-6)
    assert result["signal"]["chart"] in ("shift_down", "scale_down")
    assert "2019-11" < result["signal"]["time"] < "2020-04"
    assert not any("prob2_outcome" in finding for finding in result["findings"])


def test_the_world_cup_has_three_classes_and_a_label_column_for_each(real_data):
    columns = ["prob1", "probtie", "prob2"]
    result = check(real_data / "world_cup_matches_men.csv", prob=columns, label=[f"{c}_outcome" for c in columns])
    assert (result.used, result.signal, result.to_dict()["calibration"]["delta"]) == (176, None, None)
    assert result.calibration.gamma_interval[0] < 1 < result.calibration.gamma_interval[1]


def test_a_test_set_sorted_by_class_is_told_so_and_can_be_shuffled(real_data):
    asked = {"table": real_data / "cifar10_logits.csv", "log_odds": "logit_all", "label": "vehicle"}
    assert "sorted by label" in check(**asked).warnings[0]
    shuffled = check(**asked, shuffle=True)
    assert (shuffled.signal.chart, shuffled.warnings) == ("scale_down", [])


def test_the_signal_is_the_charts_own_and_the_change_is_found(tmp_path):
    frame = table(62_000, change=60_000, scale=0.4)
    result = check(frame, report=tmp_path / "out" / "report.html")
    charts = ChartSet(ChartDesign(false_alarm_every=result.false_alarm_every), None)
    traces = charts.update(np.log(frame.prob / (1 - frame.prob)).to_numpy(), frame.label.to_numpy())
    first = min((int(trace.signal.argmax()) + 1, trace.name) for trace in traces if trace.signal.any())
    assert (result.signal.step, result.signal.chart) == first
    assert abs(result.change.step - 60_000) < 200
    assert str(result).startswith("Signal. The model is overconfident since about row ")
    assert result.verdict in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_the_default_rate_keeps_a_healthy_table_of_any_length_quiet():
    assert [default_false_alarm_every(rows) for rows in (10, 8886, 10**6)] == [100_000, 180_000, 20_000_000]
    result = check(table(), false_alarm_every="1e4")
    assert result.expected_false_alarms == 0.3
    assert "one per 10,000 predictions" in str(result)
    assert "at most 26%" in str(result)


@pytest.mark.parametrize("with_ids", [False, True])
def test_newest_first_and_untidy_give_the_same_chart(tmp_path, with_ids):
    frame = table(change=1500, shift=1.5).assign(date=np.repeat(pd.date_range("2026-01-01", periods=30), 100))
    frame = frame.assign(id=range(3000)) if with_ids else frame
    text = frame[::-1].to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    (tmp_path / "untidy.csv").write_text("Title\n\n" + text.replace("\n", "\n\n", 7), encoding="utf-16")
    clean, untidy = check(frame), check(tmp_path / "untidy.csv")
    assert (untidy.signal.step, untidy.signal.time) == (clean.signal.step, clean.signal.time)
    assert untidy.calibration == clean.calibration


def test_rows_of_one_time_are_not_charted_in_the_order_of_their_labels():
    frame = table().assign(time=np.arange(3000) // 500).sort_values(["time", "label"])
    assert check(frame).signal is None
    assert check(frame.assign(id="batch")).signal is None
    assert "sorted by label" in check(frame, time="none").warnings[0]


def test_what_is_left_out_is_counted_and_what_is_wrong_stops_it():
    frame = table(100).astype(float).assign(time=np.arange(100.0))
    frame.loc[:1, "prob"], frame.loc[2, "label"], frame.loc[3, "label"], frame.loc[4, "time"] = (
        np.nan,
        0.5,
        np.nan,
        np.nan,
    )
    result = check(frame)
    assert (result.rows, result.used) == (100, 95)
    assert result.skipped == {
        "missing prediction": 2,
        "outcome between 0 and 1": 1,
        "missing label": 1,
        "missing time": 1,
    }
    frame.loc[50, "prob"] = 1.7
    with pytest.raises(InputError, match=r"row 51: '1\.7' in column 'prob'"):
        check(frame)


@pytest.mark.parametrize(
    "columns",
    [
        {"prob": [0, 1, 0.3, 0.6], "label": [1, 0, 0, 1]},
        {"logit": [1000, -1000, 1, -1], "label": [0, 1, 1, 0]},
        {"prob": [0.5], "label": [1]},
        {"prob": [0.0] * 50, "label": [1] * 50},
    ],
)
def test_extremes_give_finite_json_and_a_report(tmp_path, columns):
    result = check(pd.DataFrame(columns), report=tmp_path / "report.html")
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["used"] == len(columns["label"])
    # An exact 0 may be a rounded one, so it takes more than two misses to signal.
    assert (result.signal is None) == ("prob" in columns and result.used < 50)


def test_recalibrating_on_the_first_rows_fixes_a_steady_error():
    frame = table(5000, change=0, scale=0.5)
    assert check(frame).signal.chart == "scale_down"
    result = check(frame, recalibrate_on="2,000")
    assert (result.signal, result.charted, result.recalibration.rows) == (None, 3000, 2000)
    frame.loc[4000:, "label"] = 1 - frame.label
    signal = check(frame, recalibrate_on=2000).signal
    assert signal.row == signal.step + 2000 > 4000


def test_an_error_too_small_for_the_charts_is_still_mentioned():
    result = check(table(20_000, change=0, scale=0.9), false_alarm_every=10**12)
    assert result.signal is None
    assert "not calibrated" in result.warnings[0]


@pytest.mark.parametrize(("cameras", "faulty", "segment"), [(10, [3], "3"), (56, range(50, 56), "(other)")])
def test_segments(cameras, faulty, segment):
    camera = np.arange(4000) % cameras
    frame = table(4000).mask(pd.Series(np.isin(camera, faulty)), table(4000, change=2000, shift=3), axis=0)
    result = check(frame.assign(**{"Camera ID": camera}), segment_by="camera id")
    assert (result.signal.segment, result.signal.chart) == (segment, "shift_up")
    assert camera[result.change.row - 1] in faulty
    assert result.verdict.startswith(f"In segment {segment}, ")


def test_several_classes_or_an_event_among_them(tmp_path):
    random, names = np.random.default_rng(3), np.array(["cat", "dog", "emu"])
    logits = random.normal(0, 1.5, (2000, 3))
    truth = logits + np.outer(np.arange(2000) >= 1000, [0, 0, 2])
    frame = pd.DataFrame(softmax(logits, axis=1), columns=names)
    frame["label"] = names[(truth + random.gumbel(size=truth.shape)).argmax(axis=1)]
    result = check(frame, prob=list(names), report=tmp_path / "report.html")
    assert (result.signal.chart, result.signal.step > 1000) == ("shift_up.emu", True)
    summed, alone = check(frame, prob=list(names), event="Emu"), check(frame, prob="emu", event="emu")
    assert summed.signal == alone.signal


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": "fraud", "label": "kind"}, "no label is 'fraud'"),
        ({"label": "kind"}, "`event`"),
        ({"label": "absent"}, "no column 'absent'"),
        ({"label": "empty"}, "missing label: 100"),
        ({"segment_by": "site"}, "no spare column 'site'"),
        ({"recalibrate_on": 100}, "none to chart"),
        ({"false_alarm_every": 1e-5}, "`false_alarm_every`"),
        ({"evnt": "a"}, "Did you mean `event`"),
        ({"report": "table.csv"}, r"\.html"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        check(table(100).assign(kind=["a", "b"] * 50, empty=None), **options)


@pytest.mark.parametrize("segment_by", [None, "camera"])
def test_check_and_a_review_give_the_same_diagnosis(site, segment_by):
    """More rows follow the signal than either takes in."""
    frame = stream(23_000, seed=1).assign(camera=np.resize(list("abcd"), 23_000))
    faulty = (frame["camera"] == "a") & (frame.index >= 1500)
    frame["label"] = frame["label"].mask(faulty, stream(23_000, seed=1, delta=8)["label"]).map({0: "ok", 1: "fraud"})
    names = {"classes": ["ok", "fraud"], "event": "fraud", "segment_by": segment_by}
    result = check(frame, false_alarm_every=100_000, **names)
    site.configure(**names).run(frame)
    (review,) = site.reviews()
    assert (result.signal.name, result.signal.step) == (review.chart, review.step)
    assert (result.signal.segment, result.change.step) == (segment_by and "a", review.change_step)
    assert result.findings == review.findings
    assert result.verdict == review.verdict.replace(f" (step {review.change_step:,})", "")
