"""MLflow's switch against running a model's code."""

import shutil
import sys

import mlflow.pytorch
import pytest
import torch

from calmonitor.errors import InputError
from tests.scoring.support import SIDE, save, scorer_for, small_cnn

SWITCH = "MLFLOW_ALLOW_MODEL_CODE_EXECUTION"


class LeavesAMark(torch.nn.Sequential):
    def __setstate__(self, state):
        super().__setstate__(state)
        self.mark.touch()


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("switch", [SWITCH, "MLFLOW_ALLOW_PICKLE_DESERIALIZATION"])
def test_a_pickles_code_runs_only_while_it_is_allowed(tmp_path, monkeypatch, switch):
    network = LeavesAMark(small_cnn())
    network.mark = tmp_path / "ran"
    folder = save(network, tmp_path / "m")
    monkeypatch.setenv(switch, "false")
    with pytest.raises(InputError, match=switch):
        scorer_for(folder)
    assert not network.mark.exists()
    monkeypatch.delenv(switch)
    scorer_for(folder)
    assert network.mark.exists()


def test_a_plain_export_still_loads_from_a_cache_on_the_python_path(saved, pictures, tmp_path, monkeypatch):
    monkeypatch.setenv(SWITCH, "false")
    sys.path.append(str(tmp_path))
    scorer = scorer_for(shutil.copytree(saved["pt2"], tmp_path / ".calmonitor" / "model"))
    assert len(scorer.score(pictures).ok) == len(pictures)


def test_an_export_that_brings_code_is_refused(tmp_path, monkeypatch):
    (tmp_path / "helpers.py").touch()
    mlflow.pytorch.save_model(
        small_cnn(),
        str(tmp_path / "m"),
        input_example=torch.zeros(2, 3, SIDE, SIDE).numpy(),
        code_paths=[str(tmp_path / "helpers.py")],
        pip_requirements=[],
    )
    monkeypatch.setenv(SWITCH, "false")
    with pytest.raises(InputError, match="code directory"):
        scorer_for(tmp_path / "m")
