"""Fuzz one parser with atheris: `python -m tests.fuzz.run NAME SECONDS`.

An input that breaks it is saved in tests/fuzz/found, where test_found.py runs it from then on.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["calmonitor"]):
    from tests.fuzz import targets

if __name__ == "__main__":
    name, seconds = sys.argv[1:]
    target, found = getattr(targets, name), Path(__file__).with_name("found")
    found.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(targets.SEEDS[target]):
            Path(corpus, str(number)).write_bytes(seed)
        options = [f"-max_total_time={seconds}", "-max_len=1024", "-timeout=60", f"-artifact_prefix={found}/{name}-"]
        atheris.Setup([sys.argv[0], corpus, *options], target)
        atheris.Fuzz()
