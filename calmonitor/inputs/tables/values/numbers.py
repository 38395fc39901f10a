"""Numbers as people write them: 0.87, 0,87, 87%, 1,000, −2.5."""

import itertools
import re
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from calmonitor.inputs.tables.cells import LookAhead, matches
from calmonitor.inputs.tables.request import Request, quoted

_PLAIN = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)"


_NUMBER = re.compile(r"[+-]?(?:[0-9]{1,40}(?:\.[0-9]{0,40})?|\.[0-9]{1,40})(?:[eE][+-]?[0-9]{1,2})?")
_LARGEST_EXACT_FLOAT = 2**53


def plain_number(text: str) -> str | None:
    """One spelling for a number's many: 007, +7, 7.0 and 7e0 are all 7. None for other text."""
    if text.isdecimal() and text.isascii():
        return text.lstrip("0") or "0"
    if not _NUMBER.fullmatch(text):
        return None
    number = Decimal(text)
    if abs(number) >= _LARGEST_EXACT_FLOAT and not text.lstrip("+-").isdecimal():
        # It has been through a float, and lost its last digits.
        return None
    plain = f"{number:f}"
    return "0" if not number else plain.rstrip("0").rstrip(".") if "." in plain else plain


def _grouped(mark: str) -> str:
    return rf"[+\-−]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


def parse_numbers(cells: pa.Array, decimal: str | None = None) -> NDArray[np.float64]:
    """NaN for what is not a number. Unless `decimal` makes it a thousands mark, a point or a comma is decimal."""
    if decimal != ",":
        try:
            return cells.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            pass
    text = pc.replace_substring(pc.ascii_lower(pc.utf8_normalize(cells, "NFKD")), "−", "-")
    # Spreadsheets keep a cell as text with a leading apostrophe or as ="...", and write -2 as (2) or 2-.
    text = pc.replace_substring_regex(text, r"""^'|^="(.*)"$""", r"\1")
    text = pc.replace_substring_regex(text, r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2")
    # An exponent, unlike a division, gives the very float that the plain spelling does.
    text = pc.replace_substring_regex(text, " ?%$", "e-2")
    thousands = " '’" + {".": ",", ",": ".", None: ""}[decimal]
    grouped = matches(text, _grouped(thousands) + r"(?:[.,]\d*)?")
    if grouped.any():
        text = pc.if_else(grouped, pc.replace_substring_regex(text, f"[{thousands}]", ""), text)
    text = pc.replace_substring(text, ",", ".")
    return pc.if_else(matches(text, _PLAIN), text, "nan").cast(pa.float64()).to_numpy()


def find_decimal(cells: pa.Array, numbers: NDArray[np.int64], later: LookAhead, request: Request) -> str | None:
    """The decimal mark of a column in which 1,234 could be a thousand. None if it has both, or needs neither."""
    doubtful = np.flatnonzero(matches(cells, _grouped(",")))
    for more, _ in itertools.chain([(cells, numbers)], later() if len(doubtful) else ()):
        marks = [mark for mark in ".," if _is_decimal_in(more, mark)]
        if marks:
            return marks[0] if len(marks) == 1 else None
    if len(doubtful):
        raise request.error(
            f"the comma in {quoted(cells[doubtful[0]].as_py())} could be a decimal or a thousands mark. "
            f"Set {request.option('decimal')} to ',' or '.'.",
            numbers[doubtful[0] % len(numbers)],
        )
    return None


def _is_decimal_in(cells: pa.Array, mark: str) -> bool:
    other = "," if mark == "." else "."
    has_mark = matches(cells, rf"[+\-−]?[\d{other}]*[{mark}]\d+(?:[eE][+-]?\d+)?")
    return bool((has_mark & ~matches(cells, _grouped(mark))).any())
