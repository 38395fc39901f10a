import json
import os
import sqlite3
import sys
import tarfile
import tempfile
import uuid
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from hypothesis import settings

from tests import sharing, sites
from tests.marks import exhaustive_case
from tests.startup import sitecustomize

_PREFECT_HOME = tempfile.TemporaryDirectory(prefix="prefect-home-", ignore_cleanup_errors=True)
os.environ.update(
    MLFLOW_DISABLE_TELEMETRY="true",
    DO_NOT_TRACK="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    MLFLOW_MODEL_CATALOG_URI="",
    AWS_EC2_METADATA_DISABLED="true",
    PREFECT_HOME=_PREFECT_HOME.name,
    HF_HUB_DISABLE_TELEMETRY="1",
)
# Tests run side by side, and PyTorch's threads spin while they wait for a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(sitecustomize.__file__).parent), os.environ.get("PYTHONPATH")])
)
# Otherwise each process that a test starts would compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# A developer's own servers must never see a test.
for name in ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI", "PREFECT_API_URL", "PREFECT_API_KEY", "PREFECT_PROFILE"):
    os.environ.pop(name, None)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@sa.event.listens_for(sa.Engine, "connect")
def _never_wait_for_the_disk(connection, _record):
    """Only a power cut would tell the difference. Processes that the tests start do wait."""
    if isinstance(connection, sqlite3.Connection):
        connection.execute("PRAGMA synchronous = OFF")


_SERVERS = {"shared_prefect", "empty_prefect_home", "bucket"}
_SLOW_FOLDERS = {"system", "orchestration", "models"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`make quick` leaves out the slow tests. Otherwise they go first, so that none is left to run alone at the end."""
    for item in items:
        on_postgres = "postgresql" in getattr(item, "callspec", SimpleNamespace(params={})).params.get("state_url", "")
        if on_postgres or _SERVERS & {*item.fixturenames} or item.path.parent.name in _SLOW_FOLDERS:
            item.add_marker("slow")
    items.sort(key=lambda item: item.path.parent.name not in _SLOW_FOLDERS)


def pytest_sessionfinish(session):
    if "PYTEST_XDIST_WORKER" not in os.environ:
        sharing.stop_prefect(session.config._tmp_path_factory.getbasetemp() / "prefect")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets."""
    folder = os.environ.get("CALMONITOR_TEST_DATA")
    if not folder:
        pytest.skip("CALMONITOR_TEST_DATA is unset")
    return Path(folder).resolve()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Not all of the real data can be fetched by a script, so a test whose file is missing is skipped."""
    report, folder = (yield), os.environ.get("CALMONITOR_TEST_DATA")
    if folder and call.excinfo and isinstance(error := call.excinfo.value, FileNotFoundError):
        file = Path(str(error.filename)).resolve()
        if file.is_relative_to(Path(folder).resolve()):
            report.outcome, report.longrepr = "skipped", (str(item.path), 0, f"CALMONITOR_TEST_DATA has no {file.name}")
    return report


@pytest.fixture(scope="session")
def cifar_images(real_data, tmp_path_factory):
    """CIFAR-10's 10,000 test JPEGs, a folder per class."""

    def unpack(folder):
        with tarfile.open(real_data / "cifar10-test.tar.xz") as archive:
            archive.extractall(folder, filter="data")

    return sharing.once(tmp_path_factory, "cifar", unpack) / "test"


@pytest.fixture(params=["sqlite", "postgresql"])
def state_url(request, tmp_path):
    """An empty state database of each kind."""
    if request.param == "sqlite":
        yield f"sqlite:///{tmp_path / 'state.db'}"
        return
    server = os.environ.get("CALMONITOR_TEST_POSTGRES")
    if not server:
        pytest.skip("CALMONITOR_TEST_POSTGRES is unset")
    name = f"test_{uuid.uuid4().hex}"
    url = sa.make_url(server).set(drivername="postgresql+psycopg")
    engine = sa.create_engine(url, isolation_level="AUTOCOMMIT", poolclass=sa.NullPool)
    with engine.connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
        yield url.set(drivername="postgresql", database=name).render_as_string(hide_password=False)
        connection.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(scope="session")
def empty_mlflow(tmp_path_factory):
    """An MLflow database to copy, since making one takes seconds."""
    return sharing.once(tmp_path_factory, "mlflow", sites.new_mlflow) / "mlflow.db"


@pytest.fixture(scope="session")
def mlflow_with_model(empty_mlflow, tmp_path_factory):
    return sharing.once(tmp_path_factory, "registry", partial(sites.mlflow_with_model, empty_mlflow)) / "mlflow.db"


@pytest.fixture
def trial_in_this_process(monkeypatch):
    """A new process for each published model takes seconds. The tests of what that process finds leave this out."""
    import mlflow.pyfunc

    from calmonitor.tracking import packaging

    def run_trial(folder, inputs, code_dir):
        return packaging.Served(mlflow.pyfunc.load_model(str(folder), suppress_warnings=True).predict(inputs), [])

    monkeypatch.setattr(packaging, "run_trial", run_trial)


@pytest.fixture
def site(tmp_path, empty_mlflow):
    """A project with a monitor of prediction tables."""
    return sites.Site(tmp_path / "site", empty_mlflow)


@pytest.fixture
def stored_site(site, state_url):
    """The same, on each kind of database."""
    site.top["state"] = state_url
    return site.configure()


@pytest.fixture
def image_site(tmp_path, mlflow_with_model):
    """A project whose monitor scores images with a registered model."""
    return sites.ImageSite(tmp_path / "site", mlflow_with_model)


@pytest.fixture(scope="session")
def shared_prefect(tmp_path_factory):
    """The environment of the one Prefect server, for tests that don't deploy calmonitor's flows."""
    return json.loads((sharing.once(tmp_path_factory, "prefect", sharing.start_prefect) / "env.json").read_text())


@pytest.fixture(scope="session")
def empty_prefect_home(tmp_path_factory):
    """To copy, for a test in which another server starts."""
    return sharing.once(tmp_path_factory, "prefect", sharing.start_prefect) / "empty-home"


@pytest.fixture
def s3_server():
    from tests import object_store

    with object_store.running() as server:
        yield server


@pytest.fixture
def bucket(monkeypatch, tmp_path, s3_server):
    """On that server, with no way to reach any other."""
    import fsspec

    for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(name, raising=False)
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{s3_server.port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    # Not the instance that calmonitor will use, so that uploads don't refresh its cache of listings for it.
    uploader = fsspec.filesystem("s3", skip_instance_cache=True)
    name = f"bucket-{uuid.uuid4().hex}"
    uploader.mkdir(name)
    yield uploader, f"s3://{name}"
    type(uploader).clear_instance_cache()


@pytest.fixture(params=["files", exhaustive_case("s3")])
def on_any_store(request):
    """Puts a site's inbox and labels on each kind of store. In `make test`, inputs/test_s3.py stands for S3."""
    if request.param == "files":
        return lambda site: site
    from tests import object_store

    return lambda site: object_store.move_to(site, *request.getfixturevalue("bucket"))


@pytest.fixture
def any_site(site, on_any_store):
    return on_any_store(site)


@pytest.fixture
def any_image_site(image_site, on_any_store):
    return on_any_store(image_site)


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs calmonitor in this process, in a folder. Gives the exit code, and what was printed."""
    from calmonitor.cli.app import main

    def run(folder, *arguments):
        monkeypatch.chdir(folder)
        monkeypatch.setattr(sys, "argv", ["calmonitor", *map(str, arguments)])
        monkeypatch.setattr("signal.signal", lambda *_: None)
        with pytest.raises(SystemExit) as stopped:
            main()
        printed = capsys.readouterr()
        assert "Traceback" not in printed.err
        return stopped.value.code or 0, printed.out, printed.err

    return run
