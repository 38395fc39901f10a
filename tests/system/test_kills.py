import subprocess
import sys

import pytest

from tests.marks import exhaustive_case


@pytest.mark.parametrize("kills", [2, exhaustive_case(12)])
def test_kills_change_nothing(pytestconfig, kills):
    command = [sys.executable, "-m", "tests.system.kills", "--kills", str(kills)]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True, timeout=1500)
    assert f"{kills} kills, 0 with a different result" in done.stdout, done.stdout + done.stderr
