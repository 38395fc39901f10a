"""What is slow to make is made once in a run, by whichever of xdist's workers first needs it."""

import json
import os
import shutil
import signal
from contextlib import suppress

from filelock import FileLock

from tests import servers


def once(tmp_path_factory, name, make):
    """The folder that `make` has filled."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / name
    with FileLock(f"{folder}.lock"):
        if not folder.with_suffix(".made").exists():
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            make(folder)
            folder.with_suffix(".made").touch()
    return folder


def start_prefect(folder):
    """It outlives the worker that starts it, since the others may still be using it."""
    process, env = servers.start_prefect(folder)
    (folder / "pid").write_text(str(process.pid))
    (folder / "env.json").write_text(json.dumps(env))
    try:
        servers.wait_for_health(process, f"{env['PREFECT_API_URL']}/health", folder / "prefect.log")
        servers.copy_prefect_home(folder / "prefect-home", folder / "empty-home")
    except BaseException:
        # The next worker tries afresh, and its server's id replaces this one's.
        servers.kill(process)
        raise


def stop_prefect(folder):
    with suppress(FileNotFoundError, ProcessLookupError):
        os.killpg(int((folder / "pid").read_text()), signal.SIGKILL)
