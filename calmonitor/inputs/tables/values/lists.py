"""A column with a list in each cell, such as [0.1, 0.9], as a column for each class or as an embedding."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from calmonitor.inputs.tables.cells import as_mask, is_missing, matches
from calmonitor.inputs.tables.request import Request, listed, quoted
from calmonitor.inputs.tables.rows import Sieve
from calmonitor.inputs.tables.values.numbers import parse_numbers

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
    lists, width, fits = _of_one_width(cells, name, request, sieve)
    _check_width(width, name, request)
    starts, values = lists.offsets.to_numpy()[:-1], lists.values
    return [values.take(pa.array(starts + place, mask=~fits)).fill_null("") for place in range(width)]


def read_embeddings(cells: pa.Array, name: str, request: Request, sieve: Sieve) -> NDArray[np.float32]:
    """A row of numbers for each cell, or of NaN for an empty one. A row whose list is not like most is rejected."""
    if is_missing(cells).all():
        return np.empty((len(cells), 0), np.float32)
    if not holds_lists(cells):
        raise request.error(
            f"column {quoted(name)}, which {request.option('embedding')} names, doesn't hold lists such as [0.1, 0.9]. "
            f"For one number a row, use {request.option('novelty')}."
        )
    lists, width, fits = _of_one_width(cells, name, request, sieve)
    values = np.full((len(cells), width), np.nan, np.float32)
    with np.errstate(over="ignore"):
        values[fits] = parse_numbers(lists.filter(fits).flatten()).reshape(-1, width)
    sieve.reject(
        fits & ~np.isfinite(values).all(axis=1),
        lambda _: f"its list in column {quoted(name)} has a value that is not a finite number, or was cut short",
    )
    return values


def _of_one_width(
    cells: pa.Array, name: str, request: Request, sieve: Sieve
) -> tuple[pa.ListArray, int, NDArray[np.bool_]]:
    """The cells as lists of text, the commonest length, and the rows that have it. Others are rejected unless empty."""
    if pc.any(pc.match_substring(cells, "np.")).as_py():
        cells = pc.replace_substring_regex(cells, r"np\.\w+\(([^()]*)\)", r"\1")
    inner = pc.replace_substring_regex(pc.replace_substring_regex(cells, _OPENING, ""), _CLOSING, "")
    given = ~is_missing(cells) & as_mask(pc.not_equal(inner, ""))
    # The pattern is many times slower than the plain split, which suits lists as Arrow and JSON spell them.
    is_plain = not pc.any(pc.match_substring_regex(inner, r"[^,]\s|,\S|,\s\s|,[^\S ]")).as_py()
    lists = pc.split_pattern(inner, ", ") if is_plain else pc.split_pattern_regex(inner, r"\s*,\s*|\s+")
    lengths = pc.list_value_length(lists).to_numpy()
    width = int(np.bincount(lengths[given], minlength=2)[1:].argmax()) + 1
    request.check_width(width)
    sieve.reject(
        given & (lengths != width),
        lambda row: f"its list in column {quoted(name)} has {lengths[row]:,} values, not {width:,}",
    )
    return lists, width, given & (lengths == width)


def _check_width(width: int, name: str, request: Request) -> None:
    classes, holds = request.classes, f"column {quoted(name)} holds lists of {width:,} values"
    if classes and width != len(classes) and (width > 1 or request.multiclass):
        raise request.error(f"{holds}, but there are {len(classes):,} classes: {listed(classes)}.")
    if not classes and (width > 2 or (width == 2 and request.event not in (None, ("0",), ("1",)))):
        raise request.error(f"{holds}. Name their classes, in that order, with {request.option('classes')}.")
