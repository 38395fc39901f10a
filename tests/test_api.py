"""The public calls are typed, and their docstrings' examples run."""

import doctest
import inspect
import os
import shutil
import subprocess
import sys
import typing

import pandas as pd
import pytest

import calmonitor
from calmonitor.table_check.options import CheckOptions
from tests.sites import path_with_tests

FLOWS = ["monitor_flow", "retrain_flow", "review_flow"]
CALLS = ["check", "fit_llo", "load_recalibration", "Monitor", "CalibrationCusum", "LloFit.apply", "MulticlassFit.apply"]
CALLS += [
    f"{owner.__name__}.{name}"
    for owner in (calmonitor.Monitor, calmonitor.CalibrationCusum)
    for name in vars(owner)
    if not name.startswith("_")
]


def public(name):
    owner, _, method = name.partition(".")
    found = getattr(calmonitor, owner)
    return getattr(found, method) if method else getattr(found, "fn", found)


def run_example(name):
    call = public(name)
    example = doctest.DocTestParser().get_doctest(call.__doc__, dict(vars(inspect.getmodule(call))), name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert (result.failed, result.attempted > 0) == (0, True)


@pytest.fixture
def churn(tmp_path, empty_mlflow, monkeypatch):
    """The project that the examples speak of."""
    (tmp_path / ".calmonitor").mkdir()
    shutil.copy(empty_mlflow, tmp_path / ".calmonitor")
    (tmp_path / "calmonitor.yaml").write_text("monitors:\n  churn: {reference: reference.csv}\n")
    reference = pd.DataFrame({"prob": [0.1] * 5 + [0.9] * 5, "label": [1, 0, 0, 0, 0, 0, 1, 1, 1, 1]})
    pd.concat([reference] * 100).to_csv(tmp_path / "reference.csv", index=False)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", CALLS)
def test_the_example_runs(name, churn):
    run_example(name)


def test_the_flows_examples_run(churn, shared_prefect):
    calmonitor.Monitor().run(pd.DataFrame({"prob": [0.9] * 20, "label": [0] * 20}))
    program = f"from tests.test_api import run_example\nfor name in {FLOWS}: run_example(name)"
    env = os.environ | shared_prefect | {"PYTHONPATH": path_with_tests()}
    done = subprocess.run([sys.executable, "-c", program], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_public_function_has_an_example_that_is_run():
    functions = {name for name in calmonitor.__all__ if inspect.isfunction(public(name))}
    assert functions <= {*CALLS, *FLOWS}


@pytest.mark.parametrize("name", [name for name in CALLS if name not in ("Monitor", "CalibrationCusum")])
def test_what_a_public_call_returns_is_exported(name):
    returned = typing.get_type_hints(public(name), localns={"pd": pd})["return"]
    for kind in typing.get_args(returned) or [returned]:
        if getattr(kind, "__module__", "").startswith("calmonitor"):
            assert getattr(calmonitor, kind.__name__) is kind


def test_check_names_every_option():
    assert inspect.signature(calmonitor.check).parameters.keys() == {"table", "report", *CheckOptions.model_fields}
