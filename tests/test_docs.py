"""The docs' examples run, their settings and commands are valid, and their links lead somewhere."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import typer.main
import yaml
from PIL import Image

import calmonitor
from calmonitor.cli.app import app
from calmonitor.config.project import Project
from tests.sites import stream

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
A_TRAINED_MODEL = """
import mlflow, torch
images = torch.zeros(2, 3, 32, 32)
model = torch.nn.Sequential(torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten(), torch.nn.Linear(3, 2))
with torch.no_grad():
    model[2].weight[:], model[2].bias[:] = torch.tensor([[0.0], [1.0]]), 0
"""


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [text for language, text in found if language in languages]


def commands(page):
    lines = [line.removeprefix("$ ") for text in blocks(page, "bash", "sh", "console") for line in text.splitlines()]
    return [
        shlex.split(line.partition(" > ")[0], comments=True)[1:] for line in lines if line.startswith("calmonitor ")
    ]


def pages_with(*languages):
    return [pytest.param(page, id=f"{page.parent.name}/{page.stem}") for page in PAGES if blocks(page, *languages)]


def python(folder, *arguments):
    env = os.environ | {"MLFLOW_TRACKING_URI": f"sqlite:///{folder / '.calmonitor' / 'mlflow.db'}"}
    return subprocess.run([sys.executable, *arguments], cwd=folder, env=env, capture_output=True, text=True)


@pytest.fixture
def folder(tmp_path, empty_mlflow):
    (tmp_path / ".calmonitor").mkdir()
    shutil.copy(empty_mlflow, tmp_path / ".calmonitor")
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in pages_with("python") if page.id != "start/first-monitor"])
def test_python_examples_run(page, folder):
    for text in blocks(page, "yaml"):
        if "monitors:" in text:
            (folder / "calmonitor.yaml").write_text(text)
            for name in re.findall(r"^ +(?:inbox|labels): (\w+)$", text, re.MULTILINE):
                (folder / name).mkdir()
    program = "\n".join(blocks(page, "python"))
    if "models:/churn-calibrated" in program:
        stream(1000, seed=0).to_csv(folder / "reference.csv")
        calmonitor.Monitor("churn", folder).calibrate()
    done = python(folder, "-c", (A_TRAINED_MODEL if "model.eval()" in program else "") + program)
    if "huggingface.co" in done.stderr and "OSError" in done.stderr:
        pytest.skip("Hugging Face can't be reached")
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_first_guide_from_top_to_bottom(folder, command):
    page, random = ROOT / "docs" / "start" / "first-monitor.md", np.random.default_rng(0)
    for part, count in (("reference", 300), ("inbox/2026-03-01", 50)):
        for number, level in enumerate(random.integers(0, 256, count)):
            is_vehicle = random.random() < 1 / (1 + np.exp(-3 * (level / 127.5 - 1)))
            file = folder / "data" / part / ("animal", "vehicle")[int(is_vehicle)] / f"{number}.jpg"
            file.parent.mkdir(parents=True, exist_ok=True)
            Image.new("RGB", (40, 30), (level,) * 3).save(file)
    (register,) = blocks(page, "python")
    assert python(folder, "-c", A_TRAINED_MODEL + register).returncode == 0
    *finite, (endless, *_) = commands(page)
    for words in finite:
        # test_cifar.py has a run that starts Prefect, in a process of its own.
        code, printed, errors = command(folder, *words, *["--no-prefect"] * (words == ["run"]))
        assert code == 0, printed + errors
        if words == ["init"]:
            assert Project.load(folder).settings.monitors["vehicle-cnn"].classes == ("animal", "vehicle")
            (folder / "calmonitor.yaml").write_text(*blocks(page, "yaml"))
    assert (endless, "in control. No signal in 50 predictions" in printed) == ("serve", True)


def test_the_manual_and_the_first_settings_stay_short(tmp_path, command):
    assert sum(len(page.read_text().split()) for page in PAGES) <= 24_000
    assert command(tmp_path, "init")[0] == 0
    assert len((tmp_path / "calmonitor.yaml").read_text().splitlines()) <= 15


@pytest.mark.parametrize("page", pages_with("yaml"))
def test_settings_are_valid(page, tmp_path, monkeypatch):
    for text in blocks(page, "yaml"):
        for variable in re.findall(r"\$\{(\w+)}", text):
            monkeypatch.setenv(variable, "http://x" if variable.endswith("UI_URL") else "x")
        settings = yaml.safe_load(text)
        whole = settings if "monitors" in settings else {"monitors": {"m": {"inbox": "inbox", **settings}}}
        (tmp_path / "calmonitor.yaml").write_text(yaml.safe_dump(whole))
        assert Project.load(tmp_path).names()


@pytest.mark.parametrize("page", pages_with("bash", "sh", "console"))
def test_commands_exist_with_those_options(page):
    for words in commands(page):
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        assert command.make_context("calmonitor", words).args == []
    for module in re.findall(r"python -m ((?:benchmarks|models|tests)[\w.]+)", page.read_text()):
        path = ROOT / module.replace(".", "/")
        assert path.with_suffix(".py").is_file() or (path / "__main__.py").is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
