"""Every format's cells as Arrow text, so that one set of rules reads them all."""

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from calmonitor.inputs.tables.resume import Position
from calmonitor.inputs.tables.rows import Note, RowProblem

# How R, pandas, SQL and spreadsheets write "no value", in lower case.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "<na>", "\\n", "-", "--", "–", "—", "?", "."}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#null!", "(blank)"}
)
_NEEDS_QUOTES = r"""[][,"'{}()]"""


@dataclass(frozen=True)
class Block:
    """A run of rows: a text array without nulls for each of `names`, and where to read on from."""

    names: list[str]
    columns: list[pa.Array]
    numbers: NDArray[np.int64]
    position: Position
    problems: list[RowProblem] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    # Nothing of the file is left after this block.
    complete: bool = True
    # Its last row has no line end.
    unended: bool = False
    # This many columns at the end come from folders such as date=2026-03-31, and not from the file.
    partitions: int = 0


class Source(Protocol):
    def continues(self, position: Position) -> bool:
        """Whether all that was read up to `position` is still there, unchanged."""

    def blocks(self, position: Position | None) -> Iterator[Block]:
        """At least one block. Several of these iterators may be open at once."""


# The cells of one column in the blocks after the current one, each with their row numbers.
LookAhead = Callable[[], Iterator[tuple[pa.Array, NDArray[np.int64]]]]


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return str(int(value))
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_item_text, value))}]"
    # A tensor of one number.
    if hasattr(value, "detach") and value.ndim == 0:
        return cell_text(value.item())
    return str(value)


def _item_text(value: Any) -> str:
    """Within a list, a name such as "tench, Tinca tinca" needs its quotes."""
    return repr(str(value)) if isinstance(value, str) and re.search(_NEEDS_QUOTES, value) else cell_text(value)


def text_array(cells: Sequence[str]) -> pa.Array:
    try:
        return pa.array(cells, pa.string())
    except UnicodeEncodeError:
        return pa.array([cell.encode("utf-8", "backslashreplace") for cell in cells], pa.string())


def as_text(values: pa.Array) -> pa.Array:
    """Typed values as text. A float's text is the shortest that gives it back, so nothing is lost."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_timestamp(values.type):
        values = values.cast(pa.timestamp("us", values.type.tz and "UTC"), safe=False)
    if is_list(values.type) and not pa.types.is_string(kind := values.type.value_type) and kind != pa.large_string():
        lists = values.cast(pa.large_list(values.type.value_type))
        offsets = pc.subtract(lists.offsets, lists.offsets[0])
        inner = as_text(lists.values[lists.offsets[0].as_py() : lists.offsets[-1].as_py()])
        joined = pc.binary_join(pa.LargeListArray.from_arrays(offsets, inner), ", ")
        return pc.if_else(values.is_null(), "", pc.binary_join_element_wise("[", joined, "]", ""))
    try:
        text = values.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return text_array([cell_text(value) for value in values.to_pylist()])
    if pa.types.is_float64(values.type):
        # pandas turns a column of long ids into floats as soon as one is missing.
        whole = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**63))
        text = pc.if_else(whole, values.cast(pa.int64(), safe=False).cast(pa.string()), text)
    return text.fill_null("")


def is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def columns_of(rows: Sequence[Sequence[str]], width: int) -> list[pa.Array]:
    """Rows of `width` cells each, as columns."""
    return [text_array(cells) for cells in zip(*rows, strict=True)] if rows else [text_array([])] * width


def trimmed(cells: pa.Array) -> pa.Array:
    return pc.utf8_trim(cells, " \t\r\n\0\x1a\xa0\u202f\u3000\u200b\u200e\u200f\ufeff")


def as_mask(mask: pa.Array) -> NDArray[np.bool_]:
    return mask.to_numpy(zero_copy_only=False)


def matches(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    return as_mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def is_missing(cells: pa.Array) -> NDArray[np.bool_]:
    return as_mask(pc.is_in(pc.ascii_lower(cells), pa.array(MISSING)))


def strings(cells: pa.Array) -> list[Any]:
    return cells.to_numpy(zero_copy_only=False).tolist()
