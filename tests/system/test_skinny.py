"""calmonitor-skinny, in a new environment that has no PyTorch.

That environment holds links to those of this one's libraries that the wheel requires. With CALMONITOR_TEST_INSTALL set
to `wheel` or `git`, pip installs them all afresh, from the checkout or from its git URL.
"""

import email
import json
import os
import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

from tests import servers, sharing, sites
from tests.startup import sitecustomize

FOR_IMAGES = {"huggingface-hub", "timm", "torch", "torchvision"}
ENVIRONMENT = {"PYTHONPATH": str(Path(sitecustomize.__file__).parent)}


def call(*command, cwd=None):
    return subprocess.run(
        list(map(str, command)), cwd=cwd, env=os.environ | ENVIRONMENT, capture_output=True, text=True
    )


def requirements_of(wheel):
    with zipfile.ZipFile(wheel) as files:
        (name,) = (name for name in files.namelist() if name.endswith("/METADATA"))
        return [Requirement(each) for each in email.message_from_bytes(files.read(name)).get_all("Requires-Dist")]


def link_libraries(requirements, extras, folder, linked):
    for each in requirements:
        is_wanted = not each.marker or any(each.marker.evaluate({"extra": extra}) for extra in ("", *extras))
        if is_wanted and (key := (each.name, frozenset(each.extras))) not in linked:
            linked.add(key)
            library = distribution(each.name)
            for top in {file.parts[0] for file in library.files} - {"..", "__pycache__"}:
                if not (folder / top).is_symlink():
                    (folder / top).symlink_to(library.locate_file(top))
            link_libraries(map(Requirement, library.requires or ()), each.extras, folder, linked)


@pytest.fixture
def installed(pytestconfig, tmp_path_factory):
    """The folder of the wheel, which is built from the source distribution, and of the environment."""
    root, source = pytestconfig.rootpath, os.environ.get("CALMONITOR_TEST_INSTALL")

    def install(folder):
        built = call(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, root / "skinny")
        assert built.returncode == 0, built.stderr
        (wheel,) = folder.glob("*.whl")
        venv.create(folder / "venv")
        linked = ["--no-deps", "--no-index", "--no-compile", wheel]
        wanted = {"wheel": [root / "skinny"], "git": [f"git+{root.as_uri()}#subdirectory=skinny"], None: linked}[source]
        pip = call(sys.executable, "-m", "pip", "--python", folder / "venv/bin/python", "install", *wanted)
        assert pip.returncode == 0, pip.stderr
        if source is None:
            link_libraries(requirements_of(wheel), (), next(folder.glob("venv/lib/*/site-packages")), set())

    return sharing.once(tmp_path_factory, "skinny", install)


def test_it_has_the_same_code_and_all_but_the_libraries_for_images(installed, pytestconfig):
    (wheel,), root = installed.glob("*.whl"), pytestconfig.rootpath
    full = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    left_out = {*map(Requirement, full["dependencies"])} ^ {each for each in requirements_of(wheel) if not each.marker}
    assert {each.name for each in left_out} == FOR_IMAGES
    source = (file for file in (root / "calmonitor").rglob("*") if file.is_file() and "__pycache__" not in file.parts)
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert packed == {file.relative_to(root).as_posix() for file in source}
    assert call(installed / "venv/bin/calmonitor", "--version").stdout == f"calmonitor {full['version']}\n"
    assert call(installed / "venv/bin/python", "-c", "import torch").returncode == 1


def test_it_says_what_to_install_to_score_images(installed, image_site):
    for command in ("calibrate", "demo"):
        done = call(installed / "venv/bin/calmonitor", command, cwd=image_site.folder)
        assert (done.returncode, "Traceback" in done.stderr) == (2, False), done.stderr
        assert "pip install torch torchvision timm" in done.stderr


def embedded(frame):
    return frame.assign(features=list(np.random.default_rng(len(frame)).normal(size=(len(frame), 8))))


@pytest.fixture
def table_project(tmp_path, empty_mlflow):
    for name in (".calmonitor", "inbox"):
        (tmp_path / name).mkdir()
    shutil.copy(empty_mlflow, tmp_path / ".calmonitor")
    embedded(sites.stream(1000, seed=0, start=9000)).to_parquet(tmp_path / "reference.parquet")
    embedded(sites.drifting(500, 900, seed=1, delta=6)).to_parquet(tmp_path / "inbox" / "a.parquet")
    settings = {"inbox": "inbox", "reference": "reference.parquet", "table": {"embedding": "features"}}
    (tmp_path / "calmonitor.yaml").write_text(json.dumps({"monitors": {"m": settings | {"publish_as": "served"}}}))
    return tmp_path


@pytest.mark.exhaustive
def test_check_a_monitor_of_tables_a_review_serve_and_ui(installed, table_project):
    command = installed / "venv/bin/calmonitor"

    def calmonitor(*arguments):
        return call(command, *arguments, cwd=table_project)

    def started(*arguments):
        return servers.running(["calmonitor", *arguments], table_project, "log", python=installed / "venv/bin/python")

    assert calmonitor("check", "inbox/a.parquet", "--report", "check.html").returncode == 3
    with started("serve", "--port", servers.free_port()):
        servers.wait_until(lambda: calmonitor("status").returncode == 3, "a signal", pause=5)
        servers.wait_until(lambda: [*table_project.glob(".calmonitor/**/review-1.html")], "the review")
    resolved = calmonitor("review", "resolve", 1, "recalibrate")
    assert resolved.returncode == 0, resolved.stderr
    (status,) = json.loads(calmonitor("status", "--json").stdout)
    assert (status["epoch"], [text for text in status["warnings"] if "served" in text]) == (2, [])
    with started("ui", "--port", port := servers.free_port()):
        address = f"http://127.0.0.1:{port}/api/2.0/mlflow/registered-models/alias?name=served&alias=champion"
        servers.wait_until(lambda: servers.answers(address), address)
        assert json.load(servers.DIRECT.open(address))["model_version"]["version"] == "2"
