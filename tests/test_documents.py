import json
import math
from dataclasses import dataclass
from typing import Annotated

import pytest
from pydantic import Field

from calmonitor.documents import Document
from calmonitor.errors import InputError
from calmonitor.stats.diagnosis.facts.miscalibration import Refit


@dataclass(frozen=True)
class Part(Document, name="part", format=2):
    renamed: Annotated[int, Field(alias="rows")]


@dataclass(frozen=True)
class Whole(Document, name="whole"):
    first: Part
    second: Part


PART = {"format": 2, "rows": 1}


def test_a_renamed_field_keeps_its_key_and_nested_documents_their_format_numbers():
    whole = Whole(Part(1), Part(1))
    assert whole.to_dict() == {"first": PART, "second": PART}
    assert Whole.from_dict({"first": PART, "second": PART | {"format": 1}}) == whole


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (PART | {"format": 3}, "This part was stored in format 3 by a newer calmonitor"),
        ({"rows": 1}, "not a stored part: it has no format number"),
        ({"format": 2}, r"whole is damaged at second\.rows.*backup"),
        (PART | {"rows": "many"}, r"damaged at second\.rows"),
        (PART | {"more": 1}, r"damaged at second\.more"),
    ],
)
def test_what_would_be_misread_or_lost_is_refused(second, message):
    with pytest.raises(InputError, match=message):
        Whole.from_dict({"first": PART, "second": second})


def test_an_infinity_is_read_back():
    refit = Refit(None, (1.0, 0.0, math.inf), 0.5, 3)
    assert Refit.from_dict(json.loads(json.dumps(refit.to_dict()))) == refit
