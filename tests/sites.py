"""A user's project in a temporary folder, with a clock that tests can move."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from PIL import Image
from scipy.special import expit

from calmonitor.config.project import Project
from calmonitor.monitoring.listener import Listener

DAY = 86_400
START = pd.Timestamp("2026-01-01", tz="UTC")


def stream(rows, *, seed, start=0, delta=1.0, gamma=1.0):
    """Forecasts a minute apart, whose outcomes follow LLO(delta, gamma)."""
    random = np.random.default_rng([seed, start])
    z = random.normal(0, 2, rows)
    numbers = np.arange(start, start + rows)
    return pd.DataFrame(
        {
            "id": [f"r{number}" for number in numbers],
            "time": START + pd.to_timedelta(numbers, "min"),
            "prob": expit(z).round(8),
            "label": (random.random(rows) < expit(np.log(delta) + gamma * z)).astype(int),
        }
    )


def with_novelty(rows, *, seed, start=0, unseen=0.0, gamma=1.0):
    """The trap: the most novel twentieth is overconfident while all is well. Unseen kinds are novel coin tosses."""
    frame, random = stream(rows, seed=seed, start=start).drop(columns="time"), np.random.default_rng([seed, start, 1])
    z, novelty, is_unseen = random.normal(0, 4, rows), random.normal(size=rows), random.random(rows) < unseen
    truth = np.where(is_unseen, 0, gamma * z * np.where(novelty > 1.645, 0.5, 1))
    labels = (random.random(rows) < expit(truth)).astype(int)
    return frame.assign(prob=expit(z).round(10), label=labels, distance=(novelty + 2.5 * is_unseen).round(5))


def drifting(healthy, drifted, *, seed, **drift):
    return pd.concat(
        [stream(healthy, seed=seed), stream(drifted, seed=seed, start=healthy, **drift)], ignore_index=True
    )


def cameras(days=70, broken_from=60):
    """A hundred rows a day, from three cameras. From that day on, dock's outcomes are coin tosses."""
    frame, random = stream(100 * days, seed=1), np.random.default_rng(1)
    frame["time"] = START + pd.to_timedelta(np.arange(len(frame)) * 864, "s")
    frame["camera"] = random.choice(["attic", "dock", "gate"], len(frame))
    is_broken = (frame["camera"] == "dock") & (frame.index >= 100 * broken_from)
    return frame.assign(label=np.where(is_broken, random.integers(2, size=len(frame)), frame["label"]))


def path_with_tests():
    """A PYTHONPATH on which another process can import these modules."""
    return os.pathsep.join([os.environ["PYTHONPATH"], str(Path(__file__).parent.parent)])


def new_mlflow(folder):
    from calmonitor.tracking.connection import Tracking

    with Tracking(f"sqlite:///{folder / 'mlflow.db'}", folder).connect():
        return folder / "mlflow.db"


def brightness_model(scale=1.0):
    """Its log odds of "bright" are (grey level - 128) / 24, times `scale`."""
    import torch

    linear = torch.nn.Linear(16, 2)
    with torch.no_grad():
        linear.weight[:] = torch.tensor([[0.0], [scale * 255 / 24 / 16]])
        linear.bias[:] = torch.tensor([0.0, -scale * 128 / 24])
    return torch.nn.Sequential(torch.nn.Flatten(), linear)


def mid_grey_model():
    """Its log odds of "bright" are 4 - |grey level - 128| / 12, which no recalibration of the other models gives."""
    import torch

    sides, linear = torch.nn.Linear(16, 2), torch.nn.Linear(2, 2)
    with torch.no_grad():
        sides.weight[:], sides.bias[:] = torch.tensor([[255 / 16], [-255 / 16]]), torch.tensor([-128.0, 128.0])
        linear.weight[:], linear.bias[:] = torch.tensor([[0.0], [-1 / 12]]), torch.tensor([0.0, 4.0])
    return torch.nn.Sequential(torch.nn.Flatten(), sides, torch.nn.ReLU(), linear)


def register(tracking, model, example, name, alias="champion"):
    import mlflow

    from calmonitor.scoring.pytorch.saving import log_model
    from calmonitor.tracking import registry, runs

    run = runs.find_or_create(tracking, "training", uid=os.urandom(8).hex(), name="training")
    with tracking.as_default(), mlflow.start_run(run_id=run.id):
        version = log_model(model, example, registered_name=name)
    if alias:
        registry.set_alias(tracking, registry.get_version(tracking, name, version), alias)
    return version


GREY_EXAMPLE = np.zeros((2, 1, 4, 4), np.float32)


def mlflow_with_model(empty, folder):
    """Version 1, the champion, is calibrated. Version 2 is twice as sure of itself."""
    from calmonitor.tracking.connection import Tracking

    shutil.copy(empty, folder)
    tracking = Tracking(f"sqlite:///{folder / 'mlflow.db'}", folder)
    register(tracking, brightness_model(), GREY_EXAMPLE, "brightness")
    register(tracking, brightness_model(2), GREY_EXAMPLE, "brightness", alias=None)
    return folder / "mlflow.db"


def write_images(folder, rows, *, seed, gamma=1.0, mid_grey=False, class_folders=True):
    """Grey squares whose classes follow the calibrated model, or its log odds times `gamma`. Returns path -> class."""
    random = np.random.default_rng(seed)
    levels = random.integers(32, 225, rows)
    log_odds = 4 - abs(levels - 128) / 12 if mid_grey else (levels - 128) / 24
    labels = np.where(random.random(rows) < expit(gamma * log_odds), "bright", "dark")
    written = {}
    for number, (level, label) in enumerate(zip(levels, labels, strict=True)):
        file = Path(folder, label if class_folders else "", f"s{seed}-{number:04}.png")
        file.parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (4, 4), int(level)).save(file)
        written[file] = str(label)
    return written


class Heard(Listener):
    def __init__(self):
        self.lines = []

    def say(self, text):
        self.lines.append(text)

    warn = say


class Site:
    name = "m"

    def __init__(self, folder, mlflow_db, **settings):
        self.folder, self.inbox, self.labels = folder, folder / "inbox", folder / "labels"
        for made in (self.inbox, self.labels, folder / ".calmonitor"):
            made.mkdir(parents=True)
        if mlflow_db:
            shutil.copy(mlflow_db, folder / ".calmonitor" / "mlflow.db")
        self.config = folder / "calmonitor.yaml"
        self.top, self.others = {}, {}
        self.settings = {"inbox": "inbox", "labels": "labels"}
        self.ahead = 0
        self.heard = Heard()
        self.configure(**settings)

    def configure(self, **settings):
        self.settings = {key: value for key, value in (self.settings | settings).items() if value is not None}
        self.config.write_text(
            yaml.safe_dump({**self.top, "monitors": {**self.others, self.name: self.settings}}, sort_keys=False)
        )
        return self

    def now(self):
        return time.time() + self.ahead

    def set_clock(self, timestamp):
        self.ahead = timestamp.timestamp() - time.time()

    def open(self):
        from calmonitor.monitoring.context import MonitorContext

        return MonitorContext(Project.load(self.config), self.name, self.heard, self.now)

    def do(self, operation, *arguments, publish=False):
        """Publishing draws pictures, so tests that don't look at MLflow leave it in the outbox."""
        from calmonitor.monitoring.pipeline import Pipeline
        from calmonitor.orchestration.operations import Operations

        class Unpublished(Pipeline):
            def stage(self, name, work):
                return None if name == "publish" else work()

        with self.open() as monitor:
            return getattr(Operations(monitor, Pipeline if publish else Unpublished), operation)(*arguments)

    def run(self, *frames, publish=False):
        return self.do("run", *frames, publish=publish)

    def resolve(self, decision, review=1, *, by=None, reason=None, publish=False):
        return self.do("resolve", review, decision, by, reason, publish=publish)

    def to_label(self):
        from calmonitor.monitoring.labelling.to_label import open_requests

        with self.open() as monitor:
            return open_requests(monitor)

    def reviews(self):
        from calmonitor.monitoring.reviews.review import list_reviews

        with self.open() as monitor:
            return list_reviews(monitor)

    def put(self, name, frame, folder=None):
        frame.to_csv((folder or self.inbox) / name, index=False)

    def history(self):
        """Every exported table, by name. Chart values are sorted, since their pieces follow the commits."""
        from calmonitor.monitoring.export import export

        with self.open() as monitor:
            tables = {file.stem: pd.read_parquet(file) for file in export(monitor, self.folder / "export", "parquet")}
        tables["charts"] = tables["charts"].sort_values(["epoch", "chart", "step"], ignore_index=True)
        return tables

    def client(self):
        with self.open() as monitor, monitor.tracking.connect() as client:
            return client

    def run_id(self, epoch=1):
        return self.history()["epochs"].set_index("epoch")["run_id"][epoch]

    def metrics(self, epoch=1):
        """Key -> (step, value) of every point in MLflow."""
        client, run_id, points = self.client(), self.run_id(epoch), {}
        for key in client.get_run(run_id).data.metrics:
            points[key] = sorted((point.step, point.value) for point in client.get_metric_history(run_id, key))
        return points

    def artifact(self, path, epoch=1):
        return Path(self.client().download_artifacts(self.run_id(epoch), path, str(self.folder))).read_bytes()

    def command(self, *arguments, env=None):
        """calmonitor, in a process of its own."""
        return subprocess.run(
            [sys.executable, "-m", "calmonitor", *map(str, arguments)],
            cwd=self.folder,
            env=os.environ | (env or {}),
            capture_output=True,
            text=True,
            timeout=600,
        )


class ImageSite(Site):
    def __init__(self, folder, mlflow_db, **settings):
        model = {"model": "models:/brightness@champion", "classes": ["dark", "bright"], "event": "bright"}
        super().__init__(folder, mlflow_db, **model, preprocess={"size": [4, 4]}, reference="reference", **settings)
        write_images(folder / "reference", 400, seed=1000)

    def batch(self, name, rows, **options):
        """Returns each image's id and class."""
        written = write_images(self.inbox / name, rows, **options)
        return pd.DataFrame({"id": [str(file.relative_to(self.inbox)) for file in written], "label": written.values()})
