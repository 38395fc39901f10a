"""CSV, TSV and their kin."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from calmonitor.errors import InputError
from calmonitor.inputs.tables.cells import Block, columns_of, strings, trimmed
from calmonitor.inputs.tables.columns.names import find_header, header_names
from calmonitor.inputs.tables.columns.roles import find_columns
from calmonitor.inputs.tables.formats.text_file import Lines, TextCursor, TextSource
from calmonitor.inputs.tables.limits import HEAD_ROWS, MAX_ROW_BYTES
from calmonitor.inputs.tables.request import Request
from calmonitor.inputs.tables.resume import Position
from calmonitor.inputs.tables.rows import Note, RowProblem
from calmonitor.inputs.tables.values.labels import LabelReader

_DELIMITERS = ",;\t|"
_CUT_NUMBER = re.compile(r"-?\d[.,](?:\d+[eE][+-]?)?")
_HEAD_BYTES = 2**16
_BLOCK_BYTES_PER_COLUMN = 200_000


@dataclass(frozen=True)
class _Parsed:
    columns: list[pa.Array]
    # Of each row kept, its place among the block's rows.
    places: np.ndarray
    rows: int
    problems: list[RowProblem]
    # The number of lines that come before a quote that is still open at the block's end.
    lines_before_open_quote: int | None = None


class DelimitedSource(TextSource):
    def __init__(self, file: IO[bytes], request: Request, *, may_grow: bool, read_again: bool) -> None:
        """With `read_again`, a line that is surely cut short can wait however long its writer takes."""
        super().__init__(file, request, may_grow=may_grow)
        self.read_again = read_again
        # The csv module's own limit is lower than ours, and its message names no row.
        csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_ROW_BYTES))

    def continues(self, position: Position) -> bool:
        return "delimiter" in position and self.is_unchanged_to(position)

    def blocks(self, position: Position | None) -> Iterator[Block]:
        cursor = self.cursor_at(position)
        if position:
            delimiter, names = position["delimiter"], position["names"]
        else:
            delimiter, names = self._take_header(cursor)
        size = min(max(len(names), 2) * _BLOCK_BYTES_PER_COLUMN, MAX_ROW_BYTES // 2)
        while True:
            lines = cursor.peek(size, lambda line: self._waits(line, delimiter, names))
            body, first_row = lines.body(), cursor.row + 1
            parsed = _parse_tidy(body, delimiter, len(names)) or self._parse(body, delimiter, len(names), first_row)
            closed = parsed.lines_before_open_quote is None
            if not closed and lines.at_end and not self.may_grow:
                raise self._open_quote(first_row + parsed.rows)
            if not closed and not lines.at_end and not parsed.rows:
                size = cursor.doubled(size)
                continue
            cursor.take(lines.text if closed else lines.first(parsed.lines_before_open_quote or 0), parsed.rows)
            position = cursor.position() | Position(delimiter=delimiter, names=names)
            complete = lines.at_end and closed and not lines.held_back
            numbers, notes = parsed.places + first_row, cursor.notes
            if lines.held_back and not self.may_grow:
                unfinished = f"Row {cursor.row + 1:,} is cut short and has no line end. It waits until it is finished."
                notes = [*notes, Note("unfinished_line", unfinished)]
            yield Block(names, parsed.columns, numbers, position, parsed.problems, notes, complete, lines.unended)
            if lines.at_end:
                return

    def _head(self, cursor: TextCursor) -> Lines:
        size, wanted = _HEAD_BYTES, self.request.settings.header_row or 5
        while True:
            lines = cursor.peek(size, lambda _: self.may_grow)
            if lines.at_end or size >= MAX_ROW_BYTES or lines.body().count("\n") > wanted:
                return lines
            size = cursor.doubled(size)

    def _take_header(self, cursor: TextCursor) -> tuple[str, list[str]]:
        lines, settings = self._head(cursor), self.request.settings
        found = []
        for delimiter in settings.delimiter or _DELIMITERS:
            records = list(itertools.islice(_records(lines.body(), delimiter), HEAD_ROWS + (settings.header_row or 0)))
            rows = [cells for cells, _ in records]
            self.request.check_width(max(map(len, rows[:5]), default=0))
            index, rank = find_header(rows, self.request)
            if index < len(rows):
                fitting = sum(len(cells) == len(rows[index]) for cells in rows[index:])
                found.append(((*rank[:2], fitting), delimiter, index, *records[index]))
        _, delimiter, index, cells, line = max(found, key=lambda entry: entry[0], default=((), "", 0, [], 0))
        names = header_names(cells, self.request)
        cursor.take(lines.first(line), index + 1)
        return delimiter, names

    def _parse(self, body: str, delimiter: str, width: int, first_row: int) -> _Parsed:
        """Row by row, for ragged rows and cells of several lines."""
        lines = body.split("\n")
        rows: list[list[str]] = []
        places: list[int] = []
        problems: list[RowProblem] = []
        done = 0
        # An empty line is added, which only an open quote can join to the row before it.
        for place, (cells, line) in enumerate(_records(body + "\n", delimiter)):
            if line == len(lines):
                break
            if line > done + 1 and not _is_well_quoted("\n".join(lines[done:line]), delimiter):
                raise self._open_quote(first_row + place)
            done = line
            if any(cell.strip() for cell in cells[width:]):
                message = f"it has {len(cells):,} cells, not {width:,}. Quote any cell that holds {delimiter!r}"
                problems.append(RowProblem(first_row + place, message))
            elif cells:
                rows.append(cells if len(cells) == width else (cells + [""] * width)[:width])
                places.append(place)
        open_quote = done if done < len(lines) - 1 else None
        return _Parsed(columns_of(rows, width), np.array(places, np.int64), place, problems, open_quote)

    def _open_quote(self, row: int) -> InputError:
        return self.request.error('a cell starts with " and is never closed. Close the quote, or remove it.', row)

    def _waits(self, line: str, delimiter: str, names: list[str]) -> bool:
        if self.may_grow:
            return not self._is_whole(line, delimiter, names)
        cells, _ = next(_records(line, delimiter))
        is_cut = len(cells) < len(names) or bool(_CUT_NUMBER.fullmatch(cells[-1]))
        return self.read_again and is_cut and bool(line.strip(" \t\0\x1a"))

    def _is_whole(self, line: str, delimiter: str, names: list[str]) -> bool:
        """Whether a line can't be the start of a longer one: it ends in a label that nothing is known to extend."""
        cells, _ = next(_records(line, delimiter))
        if len(cells) != len(names) or not _is_well_quoted(line, delimiter):
            return False
        head = [
            row for row, _ in _records(self._head(self.cursor_at(None)).body(), delimiter) if len(row) == len(names)
        ]
        sample = Block(names, columns_of(head[1:], len(names)), np.empty(0, np.int64), {})
        try:
            columns = find_columns(sample, self.request)
        except InputError:
            return False
        last = cells[-1].strip().casefold()
        known = [*strings(trimmed(sample.columns[-1])), *(columns.classes or ())]
        return (
            len(names) - 1 in columns.label
            and LabelReader(self.request, columns.classes).knows(last)
            and not any(len(other) > len(last) and other.casefold().startswith(last) for other in known)
            # Where labels are written like 1.0, a bare 0 is the start of 0.0 or of 0.5.
            and not (last.isdecimal() and any(other[:2] in ("0.", "1.", "0,", "1,") for other in known))
        )


def _records(body: str, delimiter: str) -> Iterator[tuple[list[str], int]]:
    """Each row's cells, and the line on which it ends."""
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield cells, reader.line_num


def _is_well_quoted(record: str, delimiter: str) -> bool:
    try:
        next(csv.reader(io.StringIO(record), delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _parse_tidy(body: str, delimiter: str, width: int) -> _Parsed | None:
    """Arrow's parser, several times as fast, for text in which every line is a row of the right width."""
    if not body or delimiter == " " or f'{delimiter} "' in body:
        return None
    names = [str(index) for index in range(width)]
    # As in `_parse`, a last row of empty cells shows up an open quote.
    data = (body + delimiter * (width - 1) + "\n").encode()
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), null_values=[]),
        )
    except pa.ArrowInvalid:
        return None
    rows = body.count("\n")
    if table.num_rows != rows + 1:
        return None
    return _Parsed([column.combine_chunks()[:rows] for column in table.columns], np.arange(rows), rows, [])
