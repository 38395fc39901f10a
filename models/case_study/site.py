"""A folder with a calmonitor.yaml, its images and its stores, and the commands that a user would type there."""

import copy
import shutil
from collections import Counter
from pathlib import Path
from typing import Any

import mlflow
import pandas as pd
import torch
import yaml
from PIL import Image

from calmonitor import CalmonitorError, InputError, Monitor
from calmonitor.cli.app import app
from calmonitor.cli.output import IN_CONTROL, SIGNAL
from models import train
from models.cifar import TEN_CLASSES, TWO_CLASSES, Images
from models.network import PREPROCESS

_MARK = "# Written by `python -m models.case_study`, which replaces this whole folder when it is run again.\n"
_IMAGES_A_BATCH = 500


class Site:
    """With `prefect` off, `calmonitor run` goes through the same stages without starting a Prefect server."""

    def __init__(self, folder: Path, *, prefect: bool = True) -> None:
        self.folder = folder.resolve()
        self.config = self.folder / "calmonitor.yaml"
        self._run_options = [] if prefect else ["--no-prefect"]
        self._monitors: dict[str, dict[str, Any]] = {}
        self._batches: Counter[str] = Counter()
        if self.config.is_file() and self.config.read_bytes().startswith(_MARK.strip().encode()):
            shutil.rmtree(self.folder)
        elif self.folder.exists():
            raise InputError(f"{self.folder} is not the case study's, so it was left alone. Choose another --output.")
        (self.folder / ".calmonitor").mkdir(parents=True)
        self._write_config()

    def watch(
        self, name: str, network: torch.nn.Module, classes: tuple[str, ...], reference: Images, **settings: Any
    ) -> Monitor:
        """Register the network as `name`-cnn, give it a monitor, and calibrate that on `reference`."""
        stores = self.folder / ".calmonitor"
        before = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
        mlflow.set_tracking_uri(f"sqlite:///{(stores / 'mlflow.db').as_posix()}")
        try:
            train.register(network, f"{name}-cnn", artifacts=stores / "artifacts")
        finally:
            mlflow.set_tracking_uri(before)  # type: ignore[arg-type]
        self._monitors[name] = {
            "model": f"models:/{name}-cnn@champion",
            "classes": list(classes),
            "preprocess": copy.deepcopy(PREPROCESS),  # Shared lists would be written as YAML anchors.
            "reference": f"{name}/reference",
            "inbox": f"{name}/inbox",
            # The study follows the paper.
            "recalibration": "llo",
            **settings,
        }
        self._write_config()
        _save(reference, classes, self.folder / name / "reference")
        self.command("calibrate", name)
        return Monitor(name, config=self.config)

    def feed(self, name: str, images: Images) -> None:
        """Put the images in the inbox and run a pass. Batches keep their order; calmonitor shuffles within each."""
        classes = tuple(self._monitors[name]["classes"])
        for start in range(0, len(images), _IMAGES_A_BATCH):
            self._batches[name] += 1
            batch = self.folder / name / "inbox" / f"batch-{self._batches[name]:03}"
            _save(images[start : start + _IMAGES_A_BATCH], classes, batch)
        self.command("run", name, *self._run_options)

    def history(self, name: str, epoch: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The exported predictions, in the order charted, and the charts."""
        self.command("export", name, "--to", str(self.folder / "export"))
        predictions, charts = (
            pd.read_parquet(self.folder / "export" / name / f"{table}.parquet", filters=[("epoch", "==", epoch)])
            for table in ("predictions", "charts")
        )
        return predictions.sort_values("step", ignore_index=True), charts

    def command(self, *words: str) -> None:
        """Run a calmonitor command in this process, which saves loading torch and MLflow for each."""
        print(f"\n$ calmonitor {' '.join(words)}")
        code = app([*words, "--config", str(self.config)], standalone_mode=False)
        if code not in (None, IN_CONTROL, SIGNAL):
            raise CalmonitorError(f"`calmonitor {' '.join(words)}` failed with exit code {code}.")

    def _write_config(self) -> None:
        settings = {"mlflow": "sqlite:///.calmonitor/mlflow.db", "monitors": self._monitors}
        self.config.write_text(_MARK + yaml.safe_dump(settings, sort_keys=False, default_flow_style=None))


def _save(images: Images, classes: tuple[str, ...], folder: Path) -> None:
    """Lossless files beside a table of labels."""
    folder.mkdir(parents=True)
    table = pd.DataFrame(
        {
            "id": [f"{number:04}.png" for number in range(len(images))],
            "label": [classes[label] for label in images.labels(classes)],
        }
    )
    if classes == TWO_CLASSES:
        table["subtype"] = [TEN_CLASSES[kind] for kind in images.kinds]
    for name, pixels in zip(table["id"], images.pixels, strict=True):
        Image.fromarray(pixels).save(folder / name, compress_level=0)
    table.to_csv(folder / "labels.csv", index=False)
