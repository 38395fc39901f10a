"""The fuzzer's seeds, and each input with which it has broken a parser."""

from pathlib import Path

import pytest

from tests.fuzz import targets


@pytest.mark.parametrize("target", targets.SEEDS, ids=lambda target: target.__name__)
def test_only_an_input_error_comes_out(target):
    found = [file.read_bytes() for file in Path(__file__).with_name("found").glob(f"{target.__name__}-*")]
    for data in (*targets.SEEDS[target], *found):
        # It lets every other exception through.
        target(data)
