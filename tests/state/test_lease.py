import signal
import subprocess
import sys
import time

import pytest

from calmonitor.state import lease, monitors
from calmonitor.state.database import Database

HOLDER = """
import sys
from calmonitor.state import lease
from calmonitor.state import monitors
from calmonitor.state.database import Database
lease.LEASE_SECONDS = float(sys.argv[2])
database = Database(sys.argv[1])
with lease.hold(database, 1, "monitor", wait=0) as held:
    print("held", flush=True)
    input()
    with held.commit() as connection:
        monitors.record_pass(connection, monitors.get(connection, 1), 0, "stale")
"""


@pytest.fixture
def database(state_url):
    opened = Database(state_url)
    monitors.ensure(opened, "m")
    yield opened
    opened.close()


def holder_process(state_url, seconds):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = subprocess.Popen([sys.executable, "-c", HOLDER, state_url, str(seconds)], text=True, **pipes)
    assert process.stdout.readline() == "held\n"
    return process


def test_one_holder_at_a_time_for_each_purpose(database):
    with (
        lease.hold(database, 1, "monitor", wait=0),
        lease.hold(database, 1, "retrain", wait=0),
        pytest.raises(lease.BusyError, match=r"in use by process \d+"),
        lease.hold(database, 1, "monitor", wait=0),
    ):
        pass
    with lease.hold(database, 1, "monitor", wait=0), database.read() as connection:
        assert lease.holder(connection, 1, "retrain") is None


@pytest.mark.slow
def test_the_lock_frees_itself_when_its_holder_dies(database, state_url):
    with holder_process(state_url, 3600) as process:
        with database.read() as connection:
            assert str(process.pid) in lease.holder(connection, 1, "monitor")
        process.kill()
        with lease.hold(database, 1, "monitor", wait=30), database.read() as connection:
            assert str(process.pid) not in lease.holder(connection, 1, "monitor")


@pytest.mark.slow
def test_a_working_holder_keeps_the_lock_past_one_lease(database, monkeypatch):
    monkeypatch.setattr(lease, "LEASE_SECONDS", 2)
    with lease.hold(database, 1, "monitor", wait=0):
        time.sleep(2.5)
        with database.read() as connection:
            assert lease.holder(connection, 1, "monitor")


@pytest.mark.slow
def test_a_holder_that_stalled_cannot_commit_over_newer_state(database, state_url):
    with holder_process(state_url, 3) as process:
        process.send_signal(signal.SIGSTOP)
        try:
            with lease.hold(database, 1, "monitor", wait=60) as held, held.commit() as connection:
                monitors.record_pass(connection, monitors.get(connection, 1), 0, "newer")
        finally:
            process.send_signal(signal.SIGCONT)
        _, errors = process.communicate("\n")
    assert "another took over" in errors
    with database.read() as connection:
        assert monitors.get(connection, 1).last_error == "newer"


def test_a_holder_that_makes_no_progress_lets_another_take_over(database, monkeypatch):
    monkeypatch.setattr(lease, "LEASE_SECONDS", 0.4)
    with lease.hold(database, 1, "monitor", wait=0, patience=0.2) as stuck:
        with lease.hold(database, 1, "monitor", wait=60):
            pass
        with pytest.raises(lease.BusyError, match="stalled"), stuck.commit():
            pass
