"""The Dockerfile and compose.yaml. No image is built: their commands run here, on loopback."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest
import sqlalchemy as sa
import yaml

from tests import servers, sites

ROOT = Path(__file__).parents[2]
COMPOSE = (ROOT / "compose.yaml").read_text()


def test_ports_are_on_loopback_and_no_password_has_a_default():
    services = yaml.safe_load(COMPOSE)["services"]
    assert [port.split(":")[0] for each in services.values() for port in each.get("ports", ())] == ["127.0.0.1"] * 2
    variables = [pair for each in services.values() for pair in each["environment"].items()]
    assert {value.split("?")[0] for name, value in variables if "PASSWORD" in name} == {"${POSTGRES_PASSWORD:"}
    assert not re.search(r"://\w+:[^@\s]+@", COMPOSE)


@pytest.mark.parametrize("package", [".", "./skinny"])
def test_the_image_is_not_roots_and_is_given_all_that_the_build_needs(package, tmp_path):
    assert re.findall(r"(?m)^USER (.*)", (ROOT / "Dockerfile").read_text()) == ["1000"]
    for name in re.findall(r"(?m)^!(.*)", (ROOT / ".dockerignore").read_text()):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, tmp_path)
    built = subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel"], cwd=tmp_path / package)
    assert built.returncode == 0


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="needs docker-compose")
def test_compose_takes_the_file_only_with_a_password(tmp_path):
    def validate(**variables):
        command = ["docker-compose", "--env-file", os.devnull, "config", "--quiet"]
        env = {"PATH": os.environ["PATH"], "CALMONITOR_PROJECT": str(tmp_path), **variables}
        return subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)

    assert "POSTGRES_PASSWORD" in validate().stderr
    assert validate(POSTGRES_PASSWORD="p@ss/word").returncode == 0


@pytest.fixture
def services(tmp_path):
    """Those of compose.yaml, with free ports on loopback, and new databases on the tests' PostgreSQL."""
    if not os.environ.get("CALMONITOR_TEST_POSTGRES"):
        pytest.skip("CALMONITOR_TEST_POSTGRES is unset")
    server, prefix = sa.make_url(os.environ["CALMONITOR_TEST_POSTGRES"]), f"test_{uuid.uuid4().hex}_"
    text = COMPOSE.replace("calmonitor@postgres:5432/", f"{server.username}@{server.host}:{server.port}/{prefix}")
    text = re.sub(r"0\.0\.0\.0|\b(mlflow|prefect)(?=:\d)", "127.0.0.1", text)
    text = re.sub(r"\$\{POSTGRES_PASSWORD.*", json.dumps(server.password or ""), text)
    for port in ("5000", "4200"):
        text = re.sub(rf"(?<=[ :\"]){port}\b", str(servers.free_port()), text)
    compose = yaml.safe_load(re.sub(r"(?<= )/(artifacts|project)", rf"{tmp_path}/\1", text))
    names = ["calmonitor", *re.findall(r"CREATE DATABASE (\w+);", compose["configs"]["databases"]["content"])]
    engine = sa.create_engine(server.set(drivername="postgresql+psycopg"), isolation_level="AUTOCOMMIT")
    with engine.connect() as connection:
        for name in names:
            connection.exec_driver_sql(f"CREATE DATABASE {prefix}{name}")
        yield compose["services"]
        for name in names:
            connection.exec_driver_sql(f"DROP DATABASE {prefix}{name} WITH (FORCE)")
    engine.dispose()


@pytest.mark.exhaustive
def test_the_services_take_a_stream_to_a_review(services, tmp_path):
    (project := tmp_path / "project").mkdir()
    (project / "inbox").mkdir()
    sites.drifting(500, 500, seed=1, delta=6).to_csv(project / "inbox" / "a.csv", index=False)
    (project / "calmonitor.yaml").write_text(
        "state: ${STATE_URL}\nmlflow_ui: ${MLFLOW_UI_URL}\nmonitors: {m: {inbox: inbox}}\n"
    )

    def succeeds(check):
        return subprocess.run([sys.executable, *check[2:]], capture_output=True).returncode == 0

    with ExitStack() as running:
        for name in ("mlflow", "prefect", "worker"):
            service = services[name]
            env = service["environment"] | {"PREFECT_HOME": str(tmp_path / name)}
            running.enter_context(servers.running(shlex.split(service["command"]), project, f"{name}.log", env=env))
            if check := service.get("healthcheck", {}).get("test"):
                servers.wait_until(lambda check=check: succeeds(check), name, pause=1)
        servers.wait_until(lambda: [*tmp_path.glob("artifacts/**/review-1.html")], "the review in MLflow")
        assert servers.answers(env["PREFECT_UI_URL"])
        doctor = [sys.executable, "-m", "calmonitor", "doctor"]
        done = subprocess.run(doctor, cwd=project, env=os.environ | env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout
    assert not (project / ".calmonitor" / "state.db").exists()
