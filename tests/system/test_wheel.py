"""The wheel, installed outside the checkout.

Its dependencies are borrowed from this environment, as PyTorch alone is gigabytes. With CALMONITOR_TEST_INSTALL set to
`wheel` or `git`, pip installs them all afresh, from the wheel or from the checkout's git URL.
"""

import ast
import json
import os
import re
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

from tests import sharing, sites
from tests.startup import sitecustomize

COMMAND = "venv/bin/calmonitor"


def call(*command, cwd=None):
    env = os.environ | {"PYTHONPATH": str(Path(sitecustomize.__file__).parent)}
    return subprocess.run(list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True, timeout=1500)


def install(root, folder):
    """Into a new environment."""
    home, source = folder / "venv", os.environ.get("CALMONITOR_TEST_INSTALL")
    built = call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, root)
    assert built.returncode == 0, built.stderr
    (wheel,) = folder.glob("*.whl")
    assert {name.split("/")[0].split("-")[0] for name in zipfile.ZipFile(wheel).namelist()} == {"calmonitor"}

    venv.create(home, with_pip=True)
    python = home / "bin" / "python"
    wanted = {"wheel": [wheel], "git": [f"git+{root.as_uri()}"], None: ["--no-deps", "--no-index", wheel]}[source]
    pip = call(python, "-m", "pip", "install", *wanted)
    assert pip.returncode == 0, pip.stderr
    if source is None:
        (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert call(python, "-c", "import calmonitor; print(calmonitor.__file__)", cwd=folder).stdout.startswith(str(home))


@pytest.fixture
def after_the_demo(pytestconfig, tmp_path_factory):
    """The installed command, the folder in which it ran the demo, and what that printed to stdout and stderr."""

    def install_and_run(folder):
        install(pytestconfig.rootpath, folder)
        stale = folder / "my work" / "calmonitor-demo"
        stale.mkdir(parents=True)
        (stale / "calmonitor.yaml").write_text(
            "# Written by `calmonitor demo`, which replaces this whole folder when it is run again.\n"
        )
        demo = call(folder / COMMAND, "demo", cwd=stale.parent)
        assert demo.returncode == 0, demo.stderr
        (folder / "printed.json").write_text(json.dumps([demo.stdout, demo.stderr]))

    folder = sharing.once(tmp_path_factory, "wheel", install_and_run)
    return folder / COMMAND, folder / "my work", *json.loads((folder / "printed.json").read_text())


def test_demo_and_check(after_the_demo):
    installed, work, printed, errors = after_the_demo
    assert re.search(r"signalled \d+ images after the change.*promoted and is in control", printed), printed
    assert "received the notification" in printed
    assert "Traceback" not in errors
    assert "3 (new)" in (work / "calmonitor-demo" / "report.html").read_text()

    sites.drifting(500, 500, seed=1, gamma=0.3).to_csv(work / "table.csv", index=False)
    assert call(installed, "check", "table.csv", "--report", "table.html", cwd=work).returncode == 3
    assert (work / "table.html").stat().st_size > 10_000


@pytest.mark.exhaustive
def test_a_monitor_of_ones_own_on_the_demos_model(after_the_demo):
    installed, work, *_ = after_the_demo
    assert call(installed, "init", cwd=work).returncode == 0
    config = (work / "calmonitor.yaml").read_text()
    own = {"vehicle-cnn": "digits-cnn", "[animal, vehicle]": "[low, high]", "event: vehicle": "event: high"}
    own |= {
        "data/": "calmonitor-demo/",
        "# mlflow: http://localhost:5000": "mlflow: sqlite:///calmonitor-demo/.calmonitor/mlflow.db",
    }
    for example, value in own.items():
        config = config.replace(example, value)
    (work / "calmonitor.yaml").write_text(re.sub(r"preprocess: .*", "preprocess: {size: 8}", config))
    assert call(installed, "calibrate", cwd=work).returncode == 0
    run = call(installed, "run", "--no-prefect", cwd=work)
    assert "997 scored, 997 charted" in run.stdout, run.stderr


def test_every_library_that_the_package_imports_is_declared(pytestconfig):
    def plain(name):
        return re.split(r"[^\w-]", name)[0].lower().replace("_", "-")

    project = tomllib.loads((pytestconfig.rootpath / "pyproject.toml").read_text())["project"]
    extras = [each for extra, names in project["optional-dependencies"].items() if extra != "dev" for each in names]
    declared = {plain(name) for name in project["dependencies"] + extras}
    imported = set()
    for file in (pytestconfig.rootpath / "calmonitor").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            names = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            imported |= {name.split(".")[0] for name in names}
    owners = packages_distributions()
    outside = imported - {*sys.stdlib_module_names, "calmonitor"}
    assert [name for name in sorted(outside) if not declared & {plain(owner) for owner in owners[name]}] == []
