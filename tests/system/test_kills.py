import subprocess
import sys


def test_a_dozen_kills_change_nothing(pytestconfig):
    command = [sys.executable, "-m", "tests.system.kills", "--kills", "12"]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True, timeout=1500)
    assert "12 kills, 0 with a different result" in done.stdout, done.stdout + done.stderr
