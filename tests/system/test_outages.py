"""Servers that are down, and a disk that is full."""

import shutil
import subprocess

import pandas as pd
import pytest

from calmonitor.demo.receiver import receiver
from tests import servers
from tests.sites import ImageSite, Site, drifting


def test_with_mlflow_down_a_pass_goes_on_and_publishing_catches_up(image_site, tmp_path, mlflow_with_model):
    site, undisturbed, port = image_site, ImageSite(tmp_path / "undisturbed", mlflow_with_model), servers.free_port()
    site.top["mlflow"] = f"http://127.0.0.1:{port}"
    for each in (site, undisturbed):
        each.configure().batch("1", 100, seed=1)
    undisturbed.run(publish=True)
    with servers.mlflow_server(site.folder, port):
        assert site.run(publish=True).warnings == []

    for each in (site, undisturbed):
        each.batch("2", 100, seed=2, gamma=-1)
    undisturbed.run(publish=True)
    with receiver() as (url, messages):
        done = site.configure(notify=url).command("run", "--no-prefect")
    assert (done.returncode, len(messages)) == (3, 1), done.stderr
    assert "going on with version 1 of brightness" in done.stderr
    assert "MLflow is not up to date" in done.stdout

    with servers.mlflow_server(site.folder, port):
        assert site.run(publish=True).warnings == []
        assert site.metrics() == undisturbed.metrics()
        assert b"review 1" in site.artifact("reviews/review-1.html")


@pytest.mark.exhaustive
def test_with_prefect_down_a_run_still_charts_reviews_and_notifies(site, tmp_path, empty_mlflow):
    undisturbed = Site(tmp_path / "undisturbed", empty_mlflow)
    for each in (site, undisturbed):
        each.put("a.csv", drifting(100, 100, seed=1, delta=20))
    undisturbed.run(publish=True)
    with receiver() as (url, messages):
        done = site.configure(notify=url).command(
            "run", env={"PREFECT_API_URL": f"http://127.0.0.1:{servers.free_port()}/api"}
        )
    assert (done.returncode, len(messages), len(site.reviews())) == (3, 1, 1), done.stderr
    assert "Going on without Prefect" in done.stderr
    assert "A Prefect event is undelivered" in done.stdout
    assert site.metrics() == undisturbed.metrics()


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", str(disk)]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small disk can't be mounted without root")
    yield disk
    subprocess.run(["umount", "--lazy", str(disk)], check=True)


def leave_free(disk, size):
    (disk / "filler").unlink(missing_ok=True)
    (disk / "filler").write_bytes(bytes(shutil.disk_usage(disk).free - size))


@pytest.mark.exhaustive
def test_a_full_disk_stops_a_pass_and_loses_nothing(small_disk, tmp_path, empty_mlflow):
    site, undisturbed = Site(small_disk / "site", empty_mlflow), Site(tmp_path / "undisturbed", empty_mlflow)
    rows = drifting(1500, 500, seed=1, delta=4)
    for each in (site, undisturbed):
        for start in range(0, 2000, 250):
            each.put(f"{start}.csv", rows[start : start + 250])
    undisturbed.run(publish=True)

    # Each time there is room to get further.
    for kilobytes in (0, 700, 1500):
        leave_free(small_disk, kilobytes * 1024)
        done = site.command("run", "--no-prefect")
        assert "Traceback" not in done.stderr
        assert "disk" in done.stderr + done.stdout
    (small_disk / "filler").unlink()
    assert site.run(publish=True).warnings == []
    for name in ("charts", "signals"):
        pd.testing.assert_frame_equal(site.history()[name], undisturbed.history()[name])
    assert (site.metrics(), len(site.reviews())) == (undisturbed.metrics(), 1)
