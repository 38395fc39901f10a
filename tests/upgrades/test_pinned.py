"""State that a release wrote opens whole and goes on as it did then, and programs written against it still run."""

import os
import shutil
import subprocess
import sys

import pytest

from calmonitor.demo.receiver import receiver
from tests.upgrades import pinned


@pytest.fixture(params=pinned.RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def expected(release):
    return pinned.read_json(release / "expected.json.xz")


@pytest.fixture
def messages(monkeypatch):
    with receiver() as (url, received):
        monkeypatch.setenv("FIRST_URL", f"{url}/first")
        monkeypatch.setenv("SECOND_URL", f"{url}/second")
        yield received


@pytest.fixture
def site(release, tmp_path, mlflow_with_model, messages):
    return pinned.open_site(release, tmp_path / "site", mlflow_with_model)


def assert_same(found, expected, *unless):
    assert list(pinned.differences(found, expected, ignored={*pinned.NOT_PROMISED, *unless}))[:10] == []


def test_state_opens_whole_and_goes_on_with_the_same_values(site, release, expected, messages):
    assert_same(pinned.snapshot(site), expected["opened"])
    assert_same(pinned.served(site), expected["served"])
    pinned.go_on(site, release)
    # Before schema 0006, a recommendation could be firm on the very rows that raised its signal.
    corrected = () if release.name >= "release-schema-0006" else ("firm",)
    assert_same(pinned.snapshot(site), expected["continued"], *corrected)
    signals = [f"table signals (review {review['id']})" for review in expected["opened"]["table"]["reviews"]]
    pending = ("pruned gets no batches", *signals)
    assert {message["title"] for message in messages} == {f"calmonitor: {title}" for title in pending}
    pinned.decide(site, release)
    # The decisions make a fit. Its values are compared, but its digest is of last digits that differ by processor.
    assert_same(pinned.snapshot(site), expected["decided"], "digest", *corrected)


@pytest.mark.slow
def test_what_was_left_in_the_outbox_reaches_mlflow(site, expected):
    site.name, review = "images", expected["opened"]["images"]["status"]["open_review"]
    assert site.run(publish=True).open_review == review
    assert b"held-out rows" in site.artifact(f"reviews/review-{review}.html")
    assert max(site.metrics()["charts/scale_down/ratio"])[1] > 1


def test_saved_charts_go_on(expected):
    for saved in expected["charts"].values():
        assert_same(pinned.continued(saved["bytes"]), saved["next"])


def test_a_program_that_uses_the_whole_public_surface_runs(release, tmp_path, empty_mlflow, shared_prefect):
    (tmp_path / ".calmonitor").mkdir()
    shutil.copy(empty_mlflow, tmp_path / ".calmonitor")
    command = [sys.executable, release / "program.py"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | shared_prefect, capture_output=True, text=True)
    assert done.stdout.endswith("All of it works.\n"), done.stderr
