"""Rows as a database's driver gives them: tuples of Python values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from calmonitor.inputs.tables.cells import Block, cell_text, text_array
from calmonitor.inputs.tables.columns.names import header_names
from calmonitor.inputs.tables.formats.whole_files import numbered
from calmonitor.inputs.tables.limits import MAX_CELL_CHARACTERS, rows_per_block
from calmonitor.inputs.tables.request import Request

# As `cell_text` gives them.
_TEXT_OF_TYPE: dict[type, Callable[[Any], str]] = {
    str: lambda text: text[:MAX_CELL_CHARACTERS],
    int: str,
    float: lambda number: cell_text(number) if number.is_integer() else str(number) if number == number else "",
    bool: lambda truth: "true" if truth else "false",
    datetime: datetime.isoformat,
}


@dataclass(frozen=True)
class Records:
    columns: list[str]
    rows: Sequence[Sequence[object]]

    def blocks(self, request: Request) -> Iterator[Block]:
        """The cells as text. NaN, the one value that is unequal to itself, is an empty cell like NULL.

        A huge cell is cut short, since nobody can save a database without it. That costs its row only if it is needed.
        """
        request.check_width(width := len(self.columns))
        size = rows_per_block(width + request.cells_in_lists)
        parts = (self.rows[start : start + size] for start in range(0, len(self.rows), size))
        blocks = ([text_array(_texts(column)) for column in zip(*part, strict=True)] for part in parts)
        return numbered(header_names(self.columns, request), blocks)


def _texts(cells: Sequence[object]) -> Sequence[str]:
    kinds = set(map(type, cells))
    # A column usually has one type, which spares asking each cell for its own.
    if len(kinds) == 1 and (text_of := _TEXT_OF_TYPE.get(kinds.pop())):
        return list(map(text_of, cells))
    return [cell_text(cell)[:MAX_CELL_CHARACTERS] if cell == cell else "" for cell in cells]
