"""A user's program, written against commit 3085596, that uses all of its public surface. It is never edited.

Run it in an empty folder, with PREFECT_API_URL set.
"""

import contextlib
import io
import json
import logging
import sys
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pandas as pd

import calmonitor

CONFIG = """
state: sqlite:///.calmonitor/state.db
mlflow: sqlite:///.calmonitor/mlflow.db
monitors:
  m:
    classes: ["no", "yes"]
    event: "yes"
    reference: reference.csv
    inbox: inbox
    labels: labels
    table: {id: id, prob: p, label: y, time: when, extras: [site], delimiter: comma, decimal: ".", encoding: utf-8,
            date_order: ymd, timezone: UTC, header_row: 1}
    label_wait: 1d
    unlabelled: skip
    recalibration: llo
    false_alarm_every: 100,000
    charts: [shift_up, {name: own, delta: 1, gamma: 0.5, family: llo}]
    limits: allow_for_error
    seed: 0
    time_point: prediction
    segment_by: site
    max_segments: 5
    silence: {batches: 3d, labels: 7d}
    on_signal: review
    retrain: {trainer: "own_trainer:train", manifests: manifests}
    keep_for: 365d
"""
# Only loaded: tests of their own run images, Dask and notifications.
OTHER_SETTINGS = """
monitors:
  images:
    model: models:/cnn@champion
    classes: [a, b, c]
    inbox: inbox
    watch_classes: [a]
    limits: monte_carlo
    draws: 1,000,000
    preprocess: {size: 8, resize: 10, interpolation: bicubic, crop_rounding: down, channels: 3, scale: 1, mean: 0.5,
                 std: 0.5, exif_rotation: false}
    outputs: probabilities
    output_key: logits
    device: cpu
    batch_size: 4
    max_megapixels: 1
    max_file_megabytes: 1
    notify: json://127.0.0.1
    on_signal: retrain
    retrain: {deployment: train/mine, epochs: 2, learning_rate: 0.001, auto_promote: true}
    dask: 2
  other: {inbox: inbox, table: {log_odds: z, sheet: first}, preprocess: {transform: "mine:prepare"}}
"""
STATUS = "name state verdict epoch model_version open_review scored charted awaiting_labels quarantined"
STATUS += " unmatched_labels changed_labels clipped skipped charts last_pass warnings"
REVIEW = "id monitor epoch open opened_at chart step verdict findings recommendation change_step change_time decisions"
REVIEW += " retraining"
CHECK = "verdict rows used charted skipped clipped columns calibration recalibration false_alarm_every"
CHECK += " expected_false_alarms signal signals change findings warnings"
random = np.random.default_rng(0)


def rows(start, count, delta=1):
    p = random.uniform(0.02, 0.98, count)
    happened = random.random(count) < delta * p / (delta * p + 1 - p)
    numbers = np.arange(start, start + count)
    when = (pd.Timestamp("2020-01-01") + pd.to_timedelta(numbers, "h")).astype(str)
    return pd.DataFrame({"id": numbers, "when": when, "p": p, "y": np.where(happened, "yes", "no"), "site": "a"})


def has_keys(found, names):
    assert set(names.split()) <= found.keys(), set(names.split()) - found.keys()


def has_fields(found, names):
    has_keys(json.loads(json.dumps(found.to_dict())), names)
    assert all(hasattr(found, name) for name in names.split())


def refused(call):
    try:
        call()
    except calmonitor.InputError as error:
        return isinstance(error, calmonitor.CalmonitorError) and isinstance(error, ValueError)


def command(line, code=0):
    sys.argv, printed = ["calmonitor", *line.split()], io.StringIO()
    with contextlib.redirect_stdout(printed):
        try:
            entry_points(group="console_scripts")["calmonitor"].load()()
        except SystemExit as stopped:
            assert (stopped.code or 0) == code, (line, stopped.code, printed.getvalue())
    return printed.getvalue()


def fits_and_charts():
    data = rows(0, 600, delta=2)
    p, y = data["p"].to_numpy(), data["y"] == "yes"
    fit = calmonitor.fit_llo(p=p, y=y, log_odds=False)
    assert fit.delta_interval[0] < fit.delta < fit.delta_interval[1]
    assert fit.gamma_interval[0] < fit.gamma < fit.gamma_interval[1]
    assert (fit.covariance.shape, fit.rows, fit.lrt > 0) == ((2, 2), 600, True)
    assert max(fit.p_value, fit.prob_calibrated) < 0.01
    assert np.isclose(fit.apply(0.5), fit.delta / (1 + fit.delta))
    assert np.isclose(fit.apply(p=[0.0], log_odds=True)[0], np.log(fit.delta))
    assert type(fit).from_dict(json.loads(json.dumps(fit.to_dict()))) == fit
    assert (fit.family, fit.warnings, "δ" in fit.describe(), "gamma" in fit.summary()) == ("llo", [], True, True)
    for options in ({}, {"reference": fit, "limits": "computed"}, {"limits": "monte_carlo", "draws": 2000, "seed": 1}):
        chart = calmonitor.CalibrationCusum(delta=2, gamma=1, alpha=1e-3, **options)
        statistic, limit, signal = chart.update(p[:300], y[:300])
        assert np.array_equal(signal, statistic > limit)
        chart = calmonitor.CalibrationCusum.from_bytes(stored=chart.to_bytes())
        trace = chart.update(p=np.log(p / (1 - p))[300:], y=y[300:], sizes=[100] * 3, log_odds=True)
        assert (len(trace.statistic), len(trace.limit), trace.signal[-1]) == (3, 3, True)
    assert refused(lambda: calmonitor.fit_llo([2], [1]))
    assert refused(lambda: calmonitor.CalibrationCusum.from_bytes(b"none"))


def one_table():
    table = pd.concat([rows(0, 900), rows(900, 300, delta=6)])
    table.to_csv("table.csv", index=False)
    options = {"prob": "p", "label": "y", "time": "when", "id": "id", "extras": "site", "event": "yes"}
    options |= {"segment_by": "site", "recalibrate_on": 400, "false_alarm_every": "1e5", "date_order": "ymd"}
    options |= {"timezone": "UTC", "decimal": ".", "delimiter": ",", "encoding": "utf-8", "header_row": 1}
    result = calmonitor.check(table=Path("table.csv"), report="a.html", classes=["no", "yes"], shuffle=False, **options)
    has_fields(result, CHECK)
    has_fields(result.signal, "chart segment meaning step row time")
    has_fields(result.change, "step row time earliest latest")
    has_fields(result.change.earliest, "step row time")
    assert (result.signal.chart, result.verdict in str(result), result.recalibration.rows) == ("shift_up", True, 400)
    has_keys(result.to_dict()["calibration"], "delta gamma lrt p_value delta_interval gamma_interval")
    has_keys(result.to_dict()["recommendation"], "decision firm")

    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    printed = command(f"check table.csv {flags} --classes no,yes --report b.html --json", 3)
    assert json.loads(printed) == result.to_dict()
    assert Path("a.html").exists() and Path("b.html").exists()
    logits = pd.DataFrame({"z": np.log(table["p"] / (1 - table["p"])), "y": table["y"] == "yes"})[:300]
    logits.to_excel("table.xlsx", sheet_name="first", index=False)
    assert calmonitor.check("table.xlsx", log_odds=["z"], sheet="first", shuffle=True).signal is None
    command("check table.xlsx --log-odds z --sheet first --shuffle")
    assert refused(lambda: calmonitor.check(table, evnt="yes"))
    command("check nowhere.csv", 2)


def a_monitor():
    Path("calmonitor.yaml").write_text(CONFIG)
    Path("own_trainer.py").write_text("def train(manifest, champion):\n    pass\n")
    for folder in ("inbox", "labels"):
        Path(folder).mkdir()
    rows(0, 500).to_csv("reference.csv", index=False)
    heard = io.StringIO()
    logging.getLogger("calmonitor").addHandler(logging.StreamHandler(heard))
    logging.getLogger("calmonitor").setLevel(logging.INFO)

    monitor = calmonitor.Monitor(name="m", config="calmonitor.yaml")
    assert (monitor.name, calmonitor.Monitor().status().state) == ("m", "not_started")
    fit = monitor.calibrate()
    assert heard.getvalue()
    for served in (calmonitor.load_recalibration(), calmonitor.load_recalibration("m", config=".", model_version=None)):
        assert (served.delta, served.gamma, served.apply([0.3])) == (fit.delta, fit.gamma, fit.apply([0.3]))
    new = pd.concat([rows(0, 300), rows(300, 400, delta=6)])
    status = monitor.run(predictions=new, labels=new[["id", "when", "y", "site"]])
    has_fields(status, STATUS)
    has_keys(status.charts["shift_up"], "statistic limit signal_step")
    assert (status.state, status.charted, status.open_review) == ("signal", 700, 1)
    (review,) = monitor.reviews()
    has_fields(review, REVIEW)
    assert all(type(sentence) is str for sentence in review.findings + status.warnings)
    review = monitor.resolve(review=1, decision="retrain", by="me", reason="Drift.")
    has_keys(review.decisions[0], "decision by at reason")
    has_keys(review.retraining, "state error challenger_version comparison")
    assert (review.retraining["state"], type(review.retraining["comparison"]["summary"])) == ("finished", str)
    assert monitor.promote(by="me", reason="It is deployed.").epoch == 2
    assert refused(lambda: monitor.resolve(1, "dismiss"))


def commands():
    assert calmonitor.__version__ in command("--version")
    command("init --config new")
    Path("other.yaml").write_text(OTHER_SETTINGS)
    command("status -c other.yaml")
    command("calibrate m --config calmonitor.yaml")
    rows(700, 400, delta=6).to_csv("inbox/a.csv", index=False)
    command("run m -c calmonitor.yaml --no-prefect", 3)
    has_keys(json.loads(command("status m --json -c .", 3))[0], STATUS)
    has_keys(json.loads(command("review list m --json -c ."))[1], REVIEW)
    has_keys(json.loads(command("review show 2 --json -c .")), REVIEW)
    command("review resolve 2 recalibrate --by me --reason Drift -c .")
    command("review promote m --by me --reason New -c .")
    found = json.loads(command("design m --per-day 100 --false-alarm-every 1000 --predictions table.csv --json -c ."))
    has_keys(found, "monitor based_on false_alarm_every per_day false_alarms_a_month false_alarm_rate promised_rate")
    has_keys(found, "change_after horizon notes delays")
    has_keys(found["delays"][0], "shift delta gamma tuned chart median p90")
    command("export m --to out --format csv -c .")
    tables = "predictions charts epochs signals reviews decisions retrainings quarantine unmatched_labels label_changes"
    has_keys({file.stem: file for file in Path("out/m").glob("*.csv")}, tables)
    # These run for long, or depend on deployments, so only their flags are tried.
    for line in ("serve --every 1h --port 1 -c .", "ui --port 1 -c .", "demo --folder x --seed 1", "doctor m -c ."):
        command(f"{line} --help")


def flows():
    rows(1100, 300, delta=6).to_csv("inbox/b.csv", index=False)
    (status,) = calmonitor.monitor_flow(config="calmonitor.yaml", name="m")
    has_keys(status, STATUS)
    review = status["open_review"]
    has_keys(calmonitor.retrain_flow(review=review, config="calmonitor.yaml"), REVIEW)
    decided = calmonitor.review_flow(review=review, decision="dismiss", by="me", reason="A sale.", config=".")
    assert decided["open"] is False
    names = [flow.name for flow in (calmonitor.monitor_flow, calmonitor.review_flow, calmonitor.retrain_flow)]
    assert names == ["calmonitor-monitor", "calmonitor-review", "calmonitor-retrain"]
    assert calmonitor.monitor_flow.fn("calmonitor.yaml", None)[0]["state"] == "in_control"
    command("run --prefect")


for part in (fits_and_charts, one_table, a_monitor, commands, flows):
    part()
print("All of it works.")
