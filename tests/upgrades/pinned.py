"""Opening a pinned site, and the story that is played on it both when it is pinned and in every later version."""

import base64
import json
import lzma
import math
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import calmonitor
from tests.sites import DAY, START, Site, stream

RELEASES = sorted(Path(__file__).parent.glob("release-*"))
MODEL = "brightness"
PINNED_AT = START.timestamp() + 10 * DAY
# Of the two large tables, to keep the fixture small. A CUSUM carries any earlier difference into the rows kept.
KEPT_EVERY = 7
JSON_COLUMNS = ("design", "recalibration", "findings", "comparison", "extras")
# Sentences may be reworded, and MLflow's ids are its own.
NOT_PROMISED = {"verdict", "headline", "warnings", "reason", "summary", "when_range", "run_id"}
# Like a field, a sentence on something new is a gain.
GAINED_SENTENCES = (
    "The model's accuracy",
    "A fit kept up to date",
    "This calibration seems",
    "Mistakes in the labels",
    "The inputs have changed too",
)


class PinnedSite(Site):
    """Its clock stands still, so that stored timestamps can be compared."""

    def now(self):
        return PINNED_AT + self.ahead

    def each_monitor(self):
        with self.open() as monitor:
            names = monitor.project.names()
        for self.name in names:
            yield self.name


def read_json(file):
    return json.loads(lzma.decompress(file.read_bytes()))


def unpack(archive, folder):
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")


def open_site(fixture, folder, mlflow_db):
    """MLflow's own store is not ours to pin, so what calmonitor left in it is put into a new one."""
    site = PinnedSite(folder, mlflow_db)
    unpack(fixture / "site.tar.xz", folder)
    site.name, registry = "images", read_json(fixture / "registry.json.xz")
    client = site.client()
    experiment = client.create_experiment("calibrations", str(folder / "calibrations"))
    for version, stored in registry.items():
        with closing(sqlite3.connect(folder / ".calmonitor" / "mlflow.db")) as connection, connection:
            connection.execute(
                "UPDATE model_versions SET creation_time = ? WHERE version = ?", (stored["created"], version)
            )
        run_id = client.create_run(experiment).info.run_id
        client.log_text(run_id, stored["recalibration.json"], "recalibration.json")
        for key, value in stored["tags"].items():
            client.set_model_version_tag(MODEL, version, key, value.replace(stored["run_id"], run_id))
        for alias in stored["aliases"]:
            client.set_registered_model_alias(MODEL, alias, version)
    return site


def snapshot(site):
    """All that a user can see of each monitor, as JSON."""
    from calmonitor.monitoring.health.status import status

    seen = {}
    for name in site.each_monitor():
        with site.open() as monitor:
            seen[name] = {"status": status(monitor).to_dict()}
        seen[name]["reviews"] = [review.to_dict() for review in site.reviews()]
        for review in seen[name]["reviews"]:
            review["findings"] = sum(not text.startswith(GAINED_SENTENCES) for text in review["findings"])
        seen[name]["export"] = {table: _rows(table, frame) for table, frame in site.history().items()}
    return json.loads(json.dumps(seen))


def _rows(table, frame):
    kept = frame[::KEPT_EVERY] if table in ("charts", "predictions") else frame
    rows = [{name: _cell(name, value) for name, value in row.items()} for row in kept.to_dict("records")]
    return {"count": len(frame), "rows": rows}


def _cell(column, value):
    if pd.isna(value):
        return None
    if column in JSON_COLUMNS:
        return json.loads(value)
    return value.isoformat() if isinstance(value, pd.Timestamp) else value


def go_on(site, fixture):
    """A day later, more arrives: new files, rows added to old ones, and the labels that were awaited."""
    site.ahead = DAY
    unpack(fixture / "next.tar.xz", site.folder)
    for _ in site.each_monitor():
        site.run()


def decide(site, fixture):
    site.ahead = 2 * DAY
    if fixture.name == "release-3085596":
        # Its figures are those of what was then the default for new fits.
        settings = yaml.safe_load(site.config.read_text())
        settings["monitors"]["table"]["recalibration"] = "llo"
        site.config.write_text(yaml.safe_dump(settings, sort_keys=False))
    site.name = "images"
    site.do("promote", "on-call", None)
    for site.name, decision in (("table", "recalibrate"), ("many", "dismiss")):
        site.resolve(decision, site.reviews()[-1].id, by="on-call")


def served(site):
    def applied(name, p, **options):
        return calmonitor.load_recalibration(name, config=site.config, **options).apply(p).tolist()

    return {
        **{f"images {version}": applied("images", [0.1, 0.9], model_version=version) for version in (1, 2)},
        **{name: applied(name, [0.1, 0.9]) for name in ("table", "daily")},
        "three": applied("three", [[0.2, 0.3, 0.5]]),
    }


def continued(chart_bytes):
    """What a saved CalibrationCusum draws next."""
    rows = stream(600, seed=9, gamma=0.4)
    chart = calmonitor.CalibrationCusum.from_bytes(base64.b64decode(chart_bytes))
    trace = chart.update(rows["prob"], rows["label"], sizes=np.full(200, 3))
    return {"statistic": trace.statistic.tolist(), "limit": trace.limit.tolist(), "signal": trace.signal.tolist()}


def _with_floats_unpacked(fields):
    """An array that is stored in base 64 becomes a list, so that its values are compared as other floats are."""
    if "float64" not in fields:
        return fields
    return fields | {"float64": np.frombuffer(base64.b64decode(fields["float64"]), "<f8").tolist()}


def differences(found, expected, place="", *, ignored=NOT_PROMISED):
    """Where `found` lacks or changes something of `expected`. It may have gained fields."""
    if isinstance(expected, dict) and isinstance(found, dict):
        found, expected = _with_floats_unpacked(found), _with_floats_unpacked(expected)
        # What is written back may be in a newer format.
        newer = {"format"} if found.get("format", 0) > expected.get("format", 0) else set()
        for key in sorted(expected.keys() - ignored - newer):
            yield from differences(found.get(key, "MISSING"), expected[key], f"{place}/{key}", ignored=ignored)
    elif isinstance(expected, list) and isinstance(found, list) and len(found) == len(expected):
        for index, pair in enumerate(zip(found, expected, strict=True)):
            yield from differences(*pair, f"{place}/{index}", ignored=ignored)
    elif isinstance(expected, float) and isinstance(found, float):
        # Another processor may round the last digits differently.
        if not math.isclose(found, expected, rel_tol=1e-9, abs_tol=1e-9):
            yield f"{place}: {found!r}, not {expected!r}"
    elif (type(found), found) != (type(expected), expected):
        yield f"{place}: {found!r:.200}, not {expected!r:.200}"
