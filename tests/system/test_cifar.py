"""The main job on real images."""

import io
import json
import shutil

import numpy as np
import pytest
from PIL import Image

from models.network import IMAGE_SHAPE, PREPROCESS
from models.train import train
from tests import servers, sites

VEHICLES = {"airplane", "automobile", "ship", "truck"}
FLIERS = {"airplane", "bird"}


def deliver(files, folder):
    for file in files:
        target = folder / ("vehicle" if file.parent.name in VEHICLES else "animal") / f"{file.parent.name}-{file.name}"
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, target)


@pytest.mark.exhaustive
def test_quiet_on_known_classes_and_one_review_after_the_fliers(site, cifar_images, shared_prefect, empty_prefect_home):
    random = np.random.default_rng(0)
    files = sorted(cifar_images.glob("*/*.jpg"))
    known = list(random.permutation([file for file in files if file.parent.name not in FLIERS]))
    fliers = list(random.permutation([file for file in files if file.parent.name in FLIERS]))
    training, reference, ordinary, later = known[:4000], known[4000:5500], known[5500:7000], known[7000:]

    pixels = np.stack([np.asarray(Image.open(file).convert("RGB")) for file in training])
    network = train(pixels, np.array([int(file.parent.name in VEHICLES) for file in training]), n_classes=2, epochs=4)
    model = {"model": "models:/vehicle-cnn@champion", "classes": ["animal", "vehicle"], "event": "vehicle"}
    site.configure(**model, preprocess=PREPROCESS, reference="reference")
    with site.open() as monitor:
        sites.register(monitor.tracking, network, np.zeros((2, *IMAGE_SHAPE), np.float32), "vehicle-cnn")
    deliver(reference, site.folder / "reference")
    calibrated = site.command("calibrate")
    assert (calibrated.returncode, "Stored in MLflow with version 1" in calibrated.stdout) == (0, True), (
        calibrated.stderr
    )

    for number in range(3):
        deliver(ordinary[number::3], site.inbox / f"day-{number}")
    # This run starts a temporary Prefect server; the later ones use a running one.
    quiet = site.command(
        "run", env={"PREFECT_HOME": str(servers.copy_prefect_home(empty_prefect_home, site.folder / "home"))}
    )
    assert (quiet.returncode, "in control" in quiet.stdout) == (0, True), quiet.stdout + quiet.stderr

    for number in range(2):
        deliver(later[number::4] + fliers[:500][number::2], site.inbox / f"day-{3 + number}")
    assert site.command("run", env=shared_prefect).returncode == 3
    (review,) = json.loads(site.command("review", "list", "--json").stdout)
    assert review["open"]
    assert review["step"] > len(ordinary)
    metrics = site.metrics()
    assert dict(metrics[f"charts/{review['chart']}/ratio"])[review["step"]] > 1
    assert Image.open(io.BytesIO(site.artifact("chart.png"))).width > 500

    before = site.history()
    assert site.command("run", env=shared_prefect).returncode == 3
    assert all(table.equals(before[name]) for name, table in site.history().items())
    assert site.metrics() == metrics
