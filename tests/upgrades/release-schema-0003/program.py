"""A user's program that uses what came with schema 0003. It is never edited.

Run it in an empty folder.
"""

import contextlib
import io
import json
import sys
from datetime import timedelta
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

import calmonitor

CONFIG = """
monitors:
  m: {inbox: inbox, reference: reference.csv, recalibration: auto, group_by: visit, false_alarm_every: 1y}
  many: {inbox: inbox, reference: many.csv, classes: [0, 1, 2]}
  late: {inbox: inbox, table: {label: none}, label_wait: 6mo}
  folders: {model: "models:/cnn@champion", classes: [a, b], inbox: inbox, group_by: folder}
  frames: {model: "models:/cnn@champion", classes: [a, b], inbox: inbox, group_by: ^(.+)_frame}
"""
TYPES = "AutoFit AutoMulticlassFit ChangePoint ChartedRow CheckResult Decision LloFit MulticlassFit PrelecFit"
TYPES += " Recalibration Review Signal Status Trace"
random = np.random.default_rng(0)


def rows(start, count):
    p, numbers = random.uniform(0.02, 0.98, count), np.arange(start, start + count)
    time = pd.Timestamp("2020-01-01") + pd.to_timedelta(numbers, "h")
    return pd.DataFrame({"id": numbers, "time": time, "p": p, "y": random.random(count) < p, "visit": numbers // 2})


def with_classes(count):
    p = random.dirichlet([1, 1, 1], count)
    return pd.DataFrame(p, columns=list("012")).assign(label=(p.cumsum(axis=1) < random.random((count, 1))).sum(axis=1))


def command(line):
    sys.argv, printed = ["calmonitor", *line.split()], io.StringIO()
    with contextlib.redirect_stdout(printed):
        try:
            entry_points(group="console_scripts")["calmonitor"].load()()
        except SystemExit as stopped:
            assert not stopped.code, (line, printed.getvalue())
    return printed.getvalue()


def checks():
    table = rows(0, 1000)
    for every in ("90d", timedelta(days=90)):
        result = calmonitor.check(table, group_by="visit", false_alarm_every=every, recalibrate_on=400)
        assert isinstance(result, calmonitor.CheckResult) and result.false_alarm_every > 0
    for family in ("auto", "llo", "prelec"):
        assert calmonitor.check(table, recalibrate_on=400, recalibration=family).used == 1000
    for form in ({"p": table["p"].to_numpy(), "y": list(table["y"])}, pa.Table.from_pandas(table)):
        assert calmonitor.check(form).used == 1000
    assert calmonitor.check(with_classes(200), classes=np.arange(3)).used == 200
    Path("parts").mkdir()
    table.to_parquet("parts/part-0.parquet")
    flags = "--group-by visit --recalibrate-on 400 --recalibration llo --false-alarm-every 1y --json"
    assert json.loads(command(f"check parts {flags}"))["charted"] == 300


def monitors():
    Path("inbox").mkdir()
    Path("calmonitor.yaml").write_text(CONFIG)
    rows(0, 1000).to_csv("reference.csv", index=False)
    with_classes(600).to_csv("many.csv", index=False)
    monitor = calmonitor.Monitor("m", "calmonitor.yaml")
    fit = monitor.calibrate()
    assert isinstance(fit, calmonitor.AutoFit) and fit.family == "auto" and 0 < fit.apply(0.5) < 1
    assert fit.delta_interval[0] < fit.delta < fit.delta_interval[1]
    assert calmonitor.AutoFit.from_dict(json.loads(json.dumps(fit.to_dict()))).apply(0.3) == fit.apply(0.3)
    chart = calmonitor.CalibrationCusum(delta=2, gamma=1, alpha=1e-3, reference=fit)
    assert isinstance(chart.update([0.5], [1]), calmonitor.Trace)
    status = monitor.run(pa.Table.from_pandas(rows(1000, 100)))
    assert isinstance(status, calmonitor.Status) and status.charted == 50
    assert isinstance(calmonitor.Monitor("many").calibrate(), calmonitor.AutoMulticlassFit)
    new = rows(0, 10).drop(columns="time")
    status = calmonitor.Monitor("late").run(new, new[:4][["id", "y"]])
    assert (status.held, status.to_dict()["held"], status.awaiting_labels) == (4, 4, 6)


assert all(hasattr(calmonitor, name) for name in TYPES.split())
checks()
monitors()
print("All of it works.")
