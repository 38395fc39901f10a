"""Real servers on loopback, each stopped with all its children."""

import json
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import closing, contextmanager, suppress

from calmonitor.orchestration.server import PATIENT_SERVER

START_SECONDS = 240
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what, seconds=START_SECONDS, pause=0.25):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}"
        time.sleep(pause)
    return result


def answers(url):
    try:
        with DIRECT.open(url, timeout=5):
            return True
    except OSError:
        return False


def start(arguments, folder, log, env=None, python=sys.executable):
    """`python -m ...`, in a process group of its own."""
    with (folder / log).open("a") as output:
        return subprocess.Popen(
            [python, "-m", *map(str, arguments)],
            cwd=folder,
            env=os.environ | (env or {}),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )


def kill(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def wait_for_health(process, url, log):
    wait_until(lambda: process.poll() is not None or answers(url), url)
    assert process.poll() is None, log.read_text()


@contextmanager
def running(arguments, folder, log, *, health=None, env=None, python=sys.executable):
    process = start(arguments, folder, log, env, python)
    try:
        if health:
            wait_for_health(process, health, folder / log)
        yield process
    finally:
        kill(process)


@contextmanager
def mlflow_server(folder, port):
    """Serves the project's own MLflow database. Gives the address."""
    store = folder / ".calmonitor"
    arguments = ["mlflow", "server", "--host", "127.0.0.1", "--port", port, "--workers", 1]
    arguments += [
        "--backend-store-uri",
        f"sqlite:///{store / 'mlflow.db'}",
        "--artifacts-destination",
        store / "served",
    ]
    address = f"http://127.0.0.1:{port}"
    with running(
        arguments, folder, "mlflow.log", health=f"{address}/health", env={"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    ):
        yield address


def start_prefect(folder):
    """Gives the server's process, and the environment that points Prefect at it."""
    port = free_port()
    env = {"PREFECT_API_URL": f"http://127.0.0.1:{port}/api", "PREFECT_HOME": str(folder / "prefect-home")}
    quick = {
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "5",
        "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "1",
    }
    arguments = ["prefect", "server", "start", "--host", "127.0.0.1", "--port", port, "--no-ui"]
    return start(arguments, folder, "prefect.log", env | quick | PATIENT_SERVER), env


@contextmanager
def prefect_server(folder, empty_home):
    """A server of its own, for a test that makes deployments."""
    copy_prefect_home(empty_home, folder / "prefect-home")
    process, env = start_prefect(folder)
    try:
        wait_for_health(process, f"{env['PREFECT_API_URL']}/health", folder / "prefect.log")
        yield env
    finally:
        kill(process)


def copy_prefect_home(home, copy):
    """A server starts three times as fast on a database that has been migrated."""
    copy.mkdir()
    # Before 3.9.9, Prefect notes in this file that its blocks are registered. Later ones note it in the database.
    with suppress(FileNotFoundError):
        shutil.copy(home / "memo_store.toml", copy)
    with closing(sqlite3.connect(home / "prefect.db")) as database:
        database.execute("VACUUM INTO ?", [str(copy / "prefect.db")])
    return copy


def prefect_post(env, path, body):
    request = urllib.request.Request(
        f"{env['PREFECT_API_URL']}/{path}", json.dumps(body).encode(), {"Content-Type": "application/json"}
    )

    def attempt():
        try:
            with DIRECT.open(request, timeout=120) as response:
                return [json.load(response)]
        except urllib.error.HTTPError as error:
            # Its SQLite was busy. Prefect's own client tries again too.
            if error.code != 503:
                raise

    return wait_until(attempt, path)[0]


def prefect_list(env, things, **filters):
    return prefect_post(env, f"{things}/filter", filters)
