"""Rows as a database's driver gives them: tuples of Python values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from calmonitor.inputs.tables.cells import Block, cell_text, columns_of
from calmonitor.inputs.tables.columns.names import header_names
from calmonitor.inputs.tables.formats.whole_files import numbered
from calmonitor.inputs.tables.limits import MAX_CELL_CHARACTERS, rows_per_block
from calmonitor.inputs.tables.request import Request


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
        texts = (
            [[cell_text(cell)[:MAX_CELL_CHARACTERS] if cell == cell else "" for cell in row] for row in part]
            for part in parts
        )
        return numbered(header_names(self.columns, request), (columns_of(rows, width) for rows in texts))
