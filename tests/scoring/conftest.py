import sys

import mlflow
import pytest
import torch

from tests.scoring.support import SIDE, save, small_cnn, write_pictures


@pytest.fixture(autouse=True)
def own_python_path(monkeypatch):
    """Loading users' code adds to the path for good."""
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture(autouse=True)
def one_thread():
    """Tiny models only lose by threads, and tests run side by side."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """`small_cnn()` in each of MLflow's formats."""
    folder = tmp_path_factory.mktemp("models")
    return {kind: save(small_cnn(), folder / kind, kind) for kind in ("pt2", "pickle")}


@pytest.fixture(scope="session")
def pictures(tmp_path_factory):
    return write_pictures(tmp_path_factory.mktemp("pictures"), [(SIDE, SIDE)] * 21)


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    uri = f"sqlite:///{folder}/mlflow.db"
    return uri, mlflow.MlflowClient(uri).create_experiment("tests", (folder / "artifacts").as_uri())


@pytest.fixture
def tracking(store, monkeypatch):
    """MLflow's global URI points at a scratch store for one test. Gives an experiment's id."""
    uri, experiment = store
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    mlflow.set_tracking_uri(uri)
    yield experiment
    mlflow.set_tracking_uri(None)
