"""A column with a list in each cell, such as [0.1, 0.9], as a column for each class."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from calmonitor.inputs.tables.cells import as_mask, is_missing, matches
from calmonitor.inputs.tables.request import Request, listed, quoted
from calmonitor.inputs.tables.rows import Sieve

# As JSON, Python, NumPy, PyTorch and PostgreSQL write them.
_OPENING, _CLOSING = r"^(?:(?:array|tensor)\()?[\[{]+\s*", r"[\s,]*[\]}]+(?:.*\))?$"
_SAMPLED = 100


def holds_lists(cells: pa.Array) -> bool:
    first = cells[:_SAMPLED]
    if is_missing(first).all():
        first = cells.filter(~is_missing(cells))[:_SAMPLED]
    return bool(2 * matches(first, f"(?s){_OPENING}.*").sum() > (~is_missing(first)).sum())


def split_lists(cells: pa.Array, name: str, request: Request, sieve: Sieve) -> list[pa.Array]:
    """A row whose list is longer or shorter than most is rejected."""
    missing = is_missing(cells)
    inner = pc.replace_substring_regex(pc.replace_substring_regex(cells, _OPENING, ""), _CLOSING, "")
    lists = pc.split_pattern_regex(inner, r"\s*,\s*|\s+")
    lengths = pc.list_value_length(lists).to_numpy()
    width = int(np.bincount(lengths[~missing]).argmax())
    request.check_width(width)
    _check_width(width, name, request)
    fits = (lengths == width) & ~missing
    sieve.reject(
        ~fits & ~missing & as_mask(pc.not_equal(inner, "")),
        lambda row: f"its list in column {quoted(name)} has {lengths[row]:,} values, not {width:,}",
    )
    starts, values = lists.offsets.to_numpy()[:-1], lists.values
    return [values.take(pa.array(starts + place, mask=~fits)).fill_null("") for place in range(width)]


def _check_width(width: int, name: str, request: Request) -> None:
    classes, holds = request.classes, f"column {quoted(name)} holds lists of {width:,} values"
    if classes and width != len(classes) and (width > 1 or request.multiclass):
        raise request.error(f"{holds}, but there are {len(classes):,} classes: {listed(classes)}.")
    if not classes and (width > 2 or (width == 2 and request.event not in (None, ("0",), ("1",)))):
        raise request.error(f"{holds}. Name their classes, in that order, with {request.option('classes')}.")
