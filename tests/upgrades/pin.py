"""Pin what this commit stores: `python -m tests.upgrades.pin tests/upgrades/release-NAME`.

Do it once for each new stored format. The folders already here stand for what users have, and are never remade.
"""

import base64
import json
import lzma
import os
import sqlite3
import sys
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import yaml
from scipy.special import expit, logit, softmax

import calmonitor
from calmonitor.demo.receiver import receiver
from calmonitor.monitoring.publishing.overview import row_of
from calmonitor.state import monitors as monitors_table
from calmonitor.tracking.environment import NO_TELEMETRY
from tests import sites
from tests.servers import free_port
from tests.sites import DAY, drifting, stream, with_novelty
from tests.upgrades import pinned

MANY = [f"k{number}" for number in range(22)]
NOTIFY = ["${FIRST_URL}", "${SECOND_URL}"]
MONITORS = {
    "images": {
        "model": "models:/brightness@champion",
        "classes": ["dark", "bright"],
        "event": "bright",
        # With this scale the model's sums are exact in float32, so every processor gives the same scores.
        "preprocess": {"size": [4, 4], "scale": 1 / 256},
        "labels": "images/labels",
        "reference": "images/reference",
        "segment_by": "camera",
        "retrain": {"trainer": "pinned_trainer:train"},
    },
    "table": {
        "labels": "table/labels",
        "reference": "table/reference.csv",
        "segment_by": "camera",
        "max_segments": 2,
        "notify": NOTIFY,
        "retrain": {"trainer": "pinned_trainer:train"},
    },
    "many": {"classes": MANY, "watch_classes": ["k3"], "reference": "many/reference.csv"},
    "three": {"classes": ["a", "b", "c"], "reference": "three/reference.csv", "segment_by": "camera"},
    "daily": {
        "reference": "daily/reference.csv",
        "recalibration": "prelec",
        "time_point": "day",
        "limits": "monte_carlo",
        "false_alarm_every": 2000,
        "charts": [{"name": "own", "delta": 1.5, "family": "prelec"}],
    },
    "rare": {"reference": "rare/reference.csv", "label_wait": "1d"},
    "pruned": {"keep_for": "2d", "charts": ["shift_up"], "notify": NOTIFY},
    "rounded": {"classes": ["a", "b", "c"], "group_by": "visit", "false_alarm_every": "90d"},
    "copies": {"reference": "copies/reference.csv"},
    "merged": {"charts": ["shift_up"]},
    "picked": {
        "labels": "picked/labels",
        "reference": "picked/reference.csv",
        "labelling": {"per_day": 120, "novelty": "distance"},
        "accuracy_drop": 0.05,
        "publish_as": "picked-calibrated",
    },
    "logged": {"inbox": {"url": "sqlite:///logged/log.db", "table": "log", "cursor": "n"}, "charts": ["shift_up"]},
    "adapting": {"reference": "adapting/reference.csv", "adapt": True, "publish_as": "adapting-calibrated"},
    "refitted": {"reference": "refitted/reference.csv", "charts": ["shift_up"], "accuracy_drop": 0.05},
    "mislabelled": {"labels": "mislabelled/labels", "charts": ["scale_down"]},
    "watched": {
        "reference": "watched/reference.parquet",
        "table": {"embedding": "features"},
        # Its distances are in single precision, and so differ by processor.
        "labelling": {"novelty": "none"},
        "segment_by": "camera",
        "charts": ["shift_up"],
        "watch_inputs": True,
        **dict.fromkeys(("accuracy_drop", "recall_drop", "precision_drop"), 0.2),
    },
    "checked": {
        "labels": "checked/labels",
        "reference": "watched/reference.parquet",
        "table": {"embedding": "features"},
        "labelling": {"novelty": "none", "on_change": 150},
        "segment_by": "camera",
        "charts": ["shift_up"],
    },
    "top": {"labels": "top/labels", "charts": ["shift_down"]},
    "keyed": {"inbox": {"url": "sqlite:///keyed/log.db", "table": "log", "cursor": "n"}, "charts": ["shift_up"]},
    "outside": {"classes": ["a", "b", "c"], "charts": ["scale_down"]},
}
UNSEEN = with_novelty(1400, seed=8, unseen=0.4)
LOGGED = stream(120, seed=9).drop(columns=["id", "time"]).assign(n=np.arange(120) // 2)
TRAINER = "def train(manifest, champion):\n    return 'models:/brightness/2'\n"


def with_camera(rows):
    return rows.assign(camera=np.resize(["north", "south", "east"], len(rows)))


def with_classes(names, rows, start, gamma=1.0):
    random = np.random.default_rng([len(names), start])
    logits = random.normal(0, 2, (rows, len(names)))
    labels = np.array(names)[(gamma * logits + random.gumbel(size=logits.shape)).argmax(axis=1)]
    columns = dict(zip(names, softmax(logits, axis=1).T.round(6), strict=True))
    return stream(rows, seed=0, start=start).drop(columns="prob").assign(**columns, label=labels)


def rounded(rows, start):
    """Two rows to a visit, and a visit that spans two files."""
    frame = with_classes(list("abc"), rows, start).round(dict.fromkeys("abc", 2))
    return frame.assign(visit=np.arange(start + 1, start + rows + 1) // 2)


def copies(rows, start):
    return stream(rows, seed=3, start=start).drop(columns=["id", "time"]).loc[np.repeat(np.arange(rows), 3)]


def rare(rows, start):
    random = np.random.default_rng(start)
    p = expit(random.normal(-3, 1, rows)).round(5)
    return stream(rows, seed=0, start=start).assign(prob=p, label=(random.random(rows) < p).astype(int))


def mislabelled(rows, share):
    """A sharp, calibrated model, with that share of its labels flipped."""
    random = np.random.default_rng(10)
    p = expit(random.normal(0, 8, rows)).round(12)
    labels = (random.random(rows) < p) ^ (random.random(rows) < share)
    return stream(rows, seed=0).assign(prob=p, label=labels.astype(int))


def embedded(rows, start, *, is_blind=False):
    """The camera `north` may be blind: its features are all alike, and its answers are guesses."""
    frame, random = with_camera(stream(rows, seed=12, start=start)), np.random.default_rng(start)
    features, blind = random.integers(1, 9, (rows, 4)), (frame["camera"] == "north").to_numpy() & is_blind
    features[blind], frame.loc[blind, "prob"] = [9, 0, 0, 0], 0.49
    return frame.assign(features=list(features))


def mistaken(rows, start):
    """As with a blind camera, but the model is sure that all it sees is the event."""
    frame = embedded(rows, start, is_blind=True)
    return frame.assign(prob=frame["prob"].mask(frame["camera"] == "north", 0.96))


def with_horses(rows, start):
    frame = with_classes(list("abc"), rows, start)
    return frame.assign(label=frame["label"].mask(np.arange(rows) % 6 == 5, "horse"))


def top_answers(rows):
    frame = with_classes(list("abc"), rows, 0)
    chances = frame[list("abc")]
    return frame[["id", "label"]].assign(pred_label=chances.idxmax(axis=1), confidence=chances.max(axis=1))


def daily(rows, start):
    """As a European spreadsheet saves it, so that the reader has spellings to remember."""
    frame = stream(rows, seed=4, start=start, gamma=0.8)
    days = sites.START + pd.to_timedelta(np.arange(start, start + rows) // 10, "D")
    return pd.DataFrame({"date": days.strftime("%d/%m/%Y"), "logit": logit(frame["prob"]), "label": frame["label"]})


class Files:
    def __init__(self, folder):
        self.folder, self.dated = folder, {}

    def put(self, path, frame, **options):
        file = self.folder / path
        file.parent.mkdir(parents=True, exist_ok=True)
        if file.suffix == ".parquet":
            frame.to_parquet(file, index=False)
        elif file.suffix == ".db":
            with closing(sqlite3.connect(file)) as connection:
                key = {"n": "INTEGER PRIMARY KEY"} if frame["n"].is_unique else None
                frame.to_sql("log", connection, index=False, dtype=key)
        elif file.suffix == ".jsonl":
            frame.to_json(file, orient="records", lines=True, date_format="iso")
        else:
            frame.to_csv(file, index=False, **options)

    def batch(self, name, rows, **options):
        inbox = self.folder / "images" / "inbox"
        written = sites.write_images(inbox / name, rows, class_folders=False, **options)
        ids = [str(file.relative_to(inbox)) for file in written]
        return with_camera(pd.DataFrame({"id": ids, "label": written.values()}))

    def date(self, timestamp):
        """Give new files a time in whole seconds, which an archive keeps."""
        for file in sorted(self.folder.rglob("*")):
            ours = ".calmonitor" in file.parts or "export" in file.parts or "__pycache__" in file.parts
            if file.is_file() and not ours and file.stat().st_mtime != self.dated.get(file):
                file.chmod(0o644)
                os.utime(file, (timestamp, timestamp))
                self.dated[file] = timestamp

    def archive(self, target, *more):
        def anonymous(entry):
            return entry.replace(uid=0, gid=0, uname="", gname="", deep=False)

        with tarfile.open(target, "w:xz") as archive:
            for file, name in [*((file, file.relative_to(self.folder)) for file in self.dated), *more]:
                archive.add(file, name, filter=anonymous)


def first_days(site, files):
    """Leaves dismissed, superseded and open reviews, and rows and labels that wait for each other."""

    def run(days_ago, *names):
        site.ahead = -days_ago * DAY
        files.date(site.now() - 3600)
        for site.name in names or MONITORS:
            site.run()

    sites.write_images(site.folder / "images" / "reference", 400, seed=1000)
    sites.write_images(site.folder / "images" / "inbox" / "1", 200, seed=1)
    (site.folder / "images" / "inbox" / "1" / "dark" / "broken.png").write_bytes(b"not an image")
    (site.folder / "images" / "labels").mkdir()
    (site.folder / "pinned_trainer.py").write_text(TRAINER)
    files.put("table/reference.csv", stream(300, seed=1))
    files.put("table/inbox/a.csv", with_camera(drifting(600, 100, seed=2, delta=30)))
    files.put("table/labels/changed.csv", pd.DataFrame({"id": ["r1", "r2"], "label": [0, 1]}))
    files.put("many/reference.csv", with_classes(MANY, 400, 9000))
    files.put("many/inbox/a.parquet", with_classes(MANY, 300, 0))
    files.put("three/reference.csv", with_camera(with_classes(list("abc"), 300, 9000)))
    files.put("three/inbox/log.jsonl", with_camera(with_classes(list("abc"), 300, 0)))
    files.put("daily/reference.csv", stream(300, seed=5, gamma=0.8))
    files.put("daily/inbox/log.csv", daily(600, 0)[:305], sep=";", decimal=",")
    files.put("rare/reference.csv", rare(200, 9000))
    files.put("rare/inbox/a.csv", rare(400, 0).astype({"label": "Int64"}).replace({"label": {0: None}})[:20])
    files.put("rare/inbox/b.csv", rare(400, 0)[20:])
    files.put("pruned/inbox/ids.csv", stream(100, seed=6))
    files.put("pruned/inbox/no-ids.csv", stream(1400, seed=6, start=100)[:1100].drop(columns="id"))
    files.put("rounded/inbox/a.csv", rounded(400, 0))
    files.put("copies/reference.csv", copies(200, 9000))
    files.put("copies/inbox/a.csv", copies(150, 0))
    files.put("merged/inbox/a.csv", stream(60, seed=7)[["prob", "label"]])
    files.put("picked/reference.csv", with_novelty(600, seed=8, start=9000))
    files.put("picked/inbox/a.csv", UNSEEN[:600].drop(columns="label"))
    files.put("picked/labels/unasked.csv", UNSEEN[:30][["id", "label"]])
    files.put("logged/log.db", LOGGED[:100].drop(index=7))
    for name in ("adapting", "refitted"):
        files.put(f"{name}/reference.csv", stream(600, seed=11, start=9000))
        files.put(f"{name}/inbox/a.csv", stream(600, seed=11, delta=4))
    files.put("watched/reference.parquet", embedded(600, 9000))
    files.put("watched/inbox/a.parquet", embedded(600, 0))
    files.put("checked/inbox/a.parquet", pd.concat([embedded(600, 0), mistaken(900, 600)]).drop(columns="label"))
    (site.folder / "checked" / "labels").mkdir()
    files.put("top/inbox/a.csv", top_answers(90)[:60].drop(columns="label"))
    files.put("top/labels/a.csv", top_answers(90)[30:][["id", "label"]].assign(id=lambda rows: rows["id"].str.upper()))
    files.put("keyed/log.db", LOGGED[:50].assign(n=range(50), label=LOGGED["label"][:30]))
    files.put("outside/inbox/a.csv", with_horses(200, 0))
    files.put("mislabelled/inbox/a.csv", mislabelled(400, 0.05))
    (site.folder / "mislabelled" / "labels").mkdir()
    with mock.patch("calmonitor.monitoring.intake.sources.sql.ROWS_A_RANGE", 20):
        run(6)
    site.name = "table"
    site.resolve("dismiss", site.reviews()[0].id, by="on-call", reason="A known sale.")
    site.name = "refitted"
    site.resolve("recalibrate", site.reviews()[0].id, by="on-call")

    files.put("images/inbox/2/labels.csv", files.batch("2", 450, seed=2, gamma=-1))
    files.put("table/inbox/b.csv", with_camera(stream(250, seed=2, start=700, gamma=0.1)))
    files.put("many/inbox/b.csv", with_classes(MANY, 60, 300, gamma=0.2))
    files.put("adapting/inbox/b.csv", stream(300, seed=11, start=600, delta=4))
    files.put("refitted/inbox/b.csv", stream(400, seed=11, start=600, delta=40))
    site.name = "picked"
    files.put("picked/labels/answers.csv", site.to_label().merge(UNSEEN[["id", "label"]]))
    site.name = "checked"
    files.put("checked/labels/answers.csv", site.to_label().merge(mistaken(900, 600)[["id", "label"]]))
    run(5)
    for site.name in ("images", "table"):
        site.resolve("retrain", site.reviews()[-1].id, by="on-call")

    waiting = files.batch("3", 60, seed=3, gamma=-1)
    files.put("images/labels/early.csv", pd.DataFrame({"id": ["4/s4-0001.png"], "label": ["dark"]}))
    later = with_camera(stream(300, seed=2, start=950, gamma=0.1))
    files.put("table/inbox/c.csv", later[:50].drop(columns="label"))
    files.put("table/labels/early.csv", later[50:60][["id", "label"]])
    files.put("picked/inbox/b.csv", UNSEEN[600:1000].drop(columns="label"))
    files.put("adapting/inbox/c.csv", stream(150, seed=11, start=900, delta=0.3))
    files.put("refitted/inbox/c.csv", stream(600, seed=11, start=1000, delta=4))
    files.put("watched/inbox/b.parquet", embedded(600, 3000, is_blind=True))
    run(0)
    # The registry gets both versions' recalibrations. Everything else stays in the outbox.
    from calmonitor.monitoring.outbox_delivery import deliver
    from calmonitor.monitoring.publishing.recalibration_runs import store_in_registry

    site.name = "images"
    with site.open() as monitor, monitor.locked():
        deliver(monitor, {"store_recalibration": store_in_registry})
    return waiting, later


def next_day(files, waiting, later):
    files.put("images/labels/late.csv", waiting)
    files.put("images/inbox/4/labels.csv", files.batch("4", 80, seed=4, gamma=-1)[2:])
    files.put("table/inbox/d.csv", later[50:].assign(label=later["label"][60:]))
    files.put("table/labels/late.csv", later[:50][["id", "label"]])
    files.put("many/inbox/a.parquet", pd.concat([with_classes(MANY, 300, 0), with_classes(MANY, 100, 360)]))
    three = [with_classes(list("abc"), 300, 0), with_classes(list("abc"), 150, 300, gamma=0.1)]
    files.put("three/inbox/log.jsonl", with_camera(pd.concat(three)))
    files.put("daily/inbox/log.csv", daily(600, 0), sep=";", decimal=",")
    files.put("rare/inbox/c.csv", rare(600, 400))
    files.put("pruned/inbox/again.csv", stream(100, seed=6))
    files.put("pruned/inbox/no-ids.csv", stream(1400, seed=6, start=100).drop(columns="id"), quoting=1)
    files.put("rounded/inbox/b.csv", rounded(300, 400))
    files.put("copies/inbox/b.csv", copies(100, 150))
    files.put("merged/inbox/all.csv", stream(60, seed=7)[["prob", "label"]], float_format="%.5f")
    files.put("table/labels/changed.csv", pd.DataFrame({"id": ["r2", "r1", "r3"], "label": [1, 0, 1]}))
    files.put("picked/labels/all.csv", UNSEEN[600:1000][["id", "label"]])
    files.put("picked/inbox/c.csv", UNSEEN[1000:].drop(columns="label"))
    files.put("logged/log.db", LOGGED)
    files.put("watched/inbox/c.parquet", embedded(900, 5000))
    files.put("checked/inbox/b.parquet", mistaken(600, 1500).drop(columns="label"))
    files.put("top/inbox/b.csv", top_answers(90)[60:].drop(columns="label"))
    files.put("top/labels/b.csv", top_answers(90)[:30][["id", "label"]])
    files.put("keyed/log.db", LOGGED.assign(n=range(len(LOGGED))))
    files.put("outside/inbox/b.csv", with_horses(100, 200))
    files.put("adapting/inbox/d.csv", stream(400, seed=11, start=1050, delta=0.3))
    files.put("mislabelled/labels/again.csv", mislabelled(400, 0)[["id", "label"]])
    files.date(pinned.PINNED_AT + 3600)


def registry_of(site):
    client, found = site.client(), {}
    for version in ("1", "2"):
        model = client.get_model_version(pinned.MODEL, version)
        run_id = json.loads(model.tags["calmonitor.images.stored_at"])["run_id"]
        document = Path(client.download_artifacts(run_id, "recalibration.json", tempfile.mkdtemp())).read_text()
        found[version] = {"created": model.creation_timestamp, "aliases": list(model.aliases), "tags": model.tags}
        found[version] |= {"run_id": run_id, "recalibration.json": document}
    return found


def saved_charts():
    rows, reference = stream(900, seed=7), stream(400, seed=8)
    kinds = {
        "plain": {},
        "allowance": {"reference": calmonitor.fit_llo(reference["prob"], reference["label"])},
        "monte_carlo": {"limits": "monte_carlo", "draws": 1000, "seed": 3},
    }
    for kind, options in kinds.items():
        chart = calmonitor.CalibrationCusum(delta=1, gamma=0.5, alpha=1e-3, **options)
        chart.update(rows["prob"], rows["label"], sizes=[6] * 150)
        saved = base64.b64encode(chart.to_bytes()).decode()
        yield kind, {"bytes": saved, "next": pinned.continued(saved)}


def write_json(file, value):
    file.write_bytes(lzma.compress(json.dumps(value, allow_nan=False).encode()))


def pin(fixture, scratch):
    fixture.mkdir()
    (scratch / "registry").mkdir()
    mlflow_db = sites.mlflow_with_model(sites.new_mlflow(scratch), scratch / "registry")
    site = pinned.PinnedSite(scratch / "site", mlflow_db)
    monitors = {name: {"inbox": f"{name}/inbox", **settings} for name, settings in MONITORS.items()}
    site.config.write_text(yaml.safe_dump({"monitors": monitors}, sort_keys=False))
    files = Files(site.folder)
    waiting, later = first_days(site, files)
    with closing(sqlite3.connect(site.folder / ".calmonitor" / "state.db")) as connection:
        connection.execute("VACUUM INTO ?", [str(scratch / "state.db")])
    files.archive(fixture / "site.tar.xz", (scratch / "state.db", ".calmonitor/state.db"))
    write_json(fixture / "registry.json.xz", registry_of(site))
    files = Files(scratch / "next")
    next_day(files, waiting, later)
    files.archive(fixture / "next.tar.xz")

    site = pinned.open_site(fixture, scratch / "reopened", mlflow_db)
    expected = {"opened": pinned.snapshot(site), "served": pinned.served(site), "charts": dict(saved_charts())}
    site.name = "table"
    with site.open() as monitor:
        with monitor.read() as connection:
            own = monitors_table.get(connection, monitor.id)._replace(site="a-site")
        expected["overview"] = [row_of(monitor, own).to_dict()]
    pinned.go_on(site, fixture)
    expected["continued"] = pinned.snapshot(site)
    pinned.decide(site, fixture)
    expected["decided"] = pinned.snapshot(site)
    write_json(fixture / "expected.json.xz", expected)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, receiver() as (url, _):
        # The second is down, so notifications are left half delivered.
        os.environ.update(NO_TELEMETRY, FIRST_URL=url, SECOND_URL=f"json://127.0.0.1:{free_port()}")
        pin(Path(sys.argv[1]), Path(temporary))
