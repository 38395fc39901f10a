"""Make this version's upgrade fixture: `python -m tests.upgrades.fixture FOLDER`.

Do it once, when a stored format changes. The folders already here stand for what users have, and are never remade.
"""

import json
import lzma
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
from scipy.special import softmax

from calmonitor.config.monitor import MonitorSettings
from calmonitor.monitoring.recalibrations import StoredRecalibration
from calmonitor.monitoring.reference import Labelled
from calmonitor.stats.log_odds import from_probabilities
from calmonitor.tracking.registry import ModelVersion
from tests.sites import Site, drifting, stream

MODEL_SETTINGS = {"model": "models:/cnn@champion", "inbox": "inbox", "classes": ["a", "b"], "event": "b"}
MODEL_SETTINGS |= {"preprocess": {"size": [32, 32], "mean": [0.5], "std": [0.5]}}
EXPECTED_EVERY = 10


def with_camera(rows):
    return rows.assign(camera=np.resize(["north", "south"], len(rows)))


def three_classes(rows, start):
    random = np.random.default_rng(start)
    chances = softmax(random.normal(0, 2, (rows, 3)), axis=1)
    labels = [random.choice(["a", "b", "c"], p=row) for row in chances]
    columns = dict(zip("abc", chances.T.round(6), strict=True))
    return stream(rows, seed=0, start=start).drop(columns="prob").assign(**columns, label=labels)


def make(folder, scratch):
    site = Site(scratch, None, reference="reference.csv", segment_by="camera")
    site.put("reference.csv", stream(300, seed=1), scratch)
    site.put("a.csv", with_camera(drifting(300, 100, seed=2, delta=30)))
    site.run()
    site.resolve("dismiss", by="on-call")
    # The charts have learned, a review is open, and predictions and labels wait for each other.
    site.put("b.csv", with_camera(stream(100, seed=2, start=400, gamma=-1)))
    later = with_camera(stream(200, seed=2, start=500))
    site.put("c.csv", later[:50].drop(columns="label"))
    site.put("early.csv", later[50:60][["id", "label"]], site.labels)
    site.run()
    site.others, site.name = {"m": site.settings}, "classes"
    site.settings = {"inbox": "classes", "classes": ["a", "b", "c"], "reference": "three.csv"}
    (scratch / "classes").mkdir()
    site.configure().put("three.csv", three_classes(300, 1000), scratch)
    site.put("classes/a.csv", three_classes(300, 0), scratch)
    site.run()

    (folder / "next").mkdir(parents=True)
    shutil.copy(site.config, folder)
    with closing(sqlite3.connect(scratch / ".calmonitor" / "state.db")) as connection:
        connection.execute("VACUUM INTO ?", [str(scratch / "copy.db")])
    (folder / "state.db.xz").write_bytes(lzma.compress((scratch / "copy.db").read_bytes()))

    arrivals = {
        "inbox/d.csv": later[50:].assign(label=later["label"][60:]),
        "labels/late.csv": later[:50][["id", "label"]],
        "classes/b.csv": three_classes(100, 300),
    }
    for path, rows in arrivals.items():
        site.put(path, rows, scratch)
        site.put(path.replace("/", "-"), rows, folder / "next")
    for site.name in ("m", "classes"):
        site.run()
        charts = site.history()["charts"]
        charts[charts["step"] % EXPECTED_EVERY < 2].to_csv(folder / f"expected-{site.name}.csv.xz", index=False)

    reference = stream(300, seed=3, gamma=0.5)
    data = Labelled(from_probabilities(reference["prob"].to_numpy())[0], reference["label"].to_numpy(), [None] * 300)
    model = ModelVersion("cnn", "1", 1_790_000_000_000)
    stored = StoredRecalibration.make(
        MonitorSettings(**MODEL_SETTINGS), model, data, origin="the reference", now=1.79e9
    )
    (folder / "recalibration.json").write_text(json.dumps(stored.document))
    pointer = {"run_id": "RUN", "basis": stored.document["basis"], "created_at": 1.79e9}
    served = {"settings": MODEL_SETTINGS, "tags": {"calmonitor.m.stored_at": json.dumps(pointer)}}
    (folder / "served.json").write_text(json.dumps(served | {"at 0.9": stored.fit.apply([0.9])[0]}, indent=1))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        make(Path(sys.argv[1]), Path(temporary, "site"))
