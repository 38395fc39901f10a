"""A user's program that uses what came with schemas 0006 to 0009. It is never edited.

Run it in an empty folder.
"""

import contextlib
import io
import json
import sys
from datetime import UTC, datetime
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pandas as pd

import calmonitor

CONFIG = """
monitors:
  adapting: {reference: reference.csv, adapt: true}
  fixed: {reference: reference.csv}
  watched: {table: {embedding: features}, watch_inputs: true, recall_drop: 0.2, precision_drop: 0.2}
  checked: {reference: reference.csv, labelling: {on_change: 300}}
"""
random = np.random.default_rng(0)


def rows(count, odds=1):
    p = random.uniform(0.02, 0.98, count)
    return pd.DataFrame({"p": p, "y": (random.random(count) < odds * p / (odds * p + 1 - p)).astype(int)})


def command(line, code=0):
    sys.argv, printed = ["calmonitor", *line.split()], io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    with contextlib.redirect_stdout(printed):
        try:
            entry_points(group="console_scripts")["calmonitor"].load()()
        except SystemExit as stopped:
            assert (stopped.code or 0) == code, line
    return printed.buffer.getvalue().decode()


def adapt():
    monitor = calmonitor.Monitor("adapting")
    monitor.run(rows(100))
    then, before = datetime.now(UTC), calmonitor.load_recalibration("adapting").apply(0.5)
    status = monitor.run(rows(1500, odds=5))
    assert {"summary", "scale", "paused"} <= status.adaptation.keys() == status.to_dict()["adaptation"].keys()
    assert calmonitor.load_recalibration("adapting").apply(0.5) > 0.7
    for at in (then, then.isoformat()):
        assert calmonitor.load_recalibration("adapting", at=at).apply(0.5) == before
    command("export adapting --to export")
    assert "scale" in pd.read_parquet("export/adapting/adjustments.parquet")


def advice():
    monitor = calmonitor.Monitor("fixed")
    assert "summary" in monitor.run(rows(1500, odds=5)).cost
    [review] = monitor.reviews()
    assert review.firm and review.expected_gain > 0 and review.labels_needed is None
    shown = json.loads(command(f"review show {review.id} --json"))
    assert {"firm", "expected_gain", "labels_needed"} <= shown.keys()
    # The tests of `compare` score images. Here it only has to be there.
    assert callable(monitor.compare) and "--json" in command("compare --help")


def backtest():
    pd.concat([rows(1000), rows(1000, odds=5), rows(2000), rows(1000, odds=0.2)]).to_csv("year.csv", index=False)
    result = calmonitor.check("year.csv")
    first, last = result.episodes
    assert first.start and first.signal and first.end and last.end is None and first.segment is None
    assert first.kind != last.kind and first.meaning and first.cost > 0 and result.adapt_gain > 0
    printed = json.loads(command("check year.csv --json", code=3))
    assert {"start", "signal", "end", "kind", "meaning", "segment", "cost"} <= printed["episodes"][0].keys()
    assert {"adapt_gain", "expected_gain", "labels_needed"} <= printed.keys()


def inputs():
    monitor, features = calmonitor.Monitor("watched"), list(random.normal(size=(600, 8)))
    status = monitor.run(rows(600).assign(features=features))
    assert status.inputs["state"] == "steady" and {"recall", "precision"} <= status.charts.keys()
    status = monitor.run(rows(600).assign(features=features, p=0.5))
    assert status.to_dict()["inputs"]["state"] == "changed" and status.inputs["summary"]
    assert 'calmonitor_inputs{monitor="watched",state="changed"} 1' in command("status watched --prometheus")
    assert calmonitor.check("reference.csv", recall_drop=0.2, precision_drop=0.2).used == 1000
    assert json.loads(command("check reference.csv --recall-drop 0.2 --precision-drop 0.2 --json"))["charted"] == 1000


def checks():
    monitor, stuck = calmonitor.Monitor("checked"), rows(1000).assign(id=range(1000), p=0.95)
    assert monitor.run(stuck.drop(columns="y")).open_requests
    asked = monitor.to_label()
    assert set(asked["reason"]) == {"changed"}
    answers = ["unsure", *stuck["y"][asked["id"].astype(int)][1:].astype(str)]
    assert monitor.run(labels=asked.assign(label=answers)).open_review
    mishap = json.loads(command("design checked --json"))["mishaps"][0]
    assert {"change", "inputs_changed", "review", "rows_a_pass", "horizon"} <= mishap.keys()


def top_answers():
    made = rows(500)
    truth = np.where(made["y"], "cat", random.choice(["dog", "owl"], 500))
    table = pd.DataFrame({"true_label": truth, "pred_label": "cat", "confidence": made["p"]})
    assert calmonitor.check(table, segment_by="top_answer").used == 500


def periods():
    today = datetime.now(UTC).date()
    command(f"report fixed --since 2020-01-01 --until {today} --to fixed.html")
    assert "Accuracy" in Path("fixed.html").read_text(encoding="utf-8")
    command("export fixed --since 2020-01-01 --until 2020-01-31 --to empty")
    assert pd.read_parquet("empty/fixed/predictions.parquet").empty


Path("calmonitor.yaml").write_text(CONFIG)
rows(1000).to_csv("reference.csv", index=False)
adapt()
advice()
backtest()
inputs()
checks()
top_answers()
periods()
print("All of it works.")
