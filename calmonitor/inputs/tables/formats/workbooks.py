"""Excel workbooks."""

import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any
from xml.etree.ElementTree import ParseError

import numpy as np

from calmonitor.errors import InputError
from calmonitor.inputs.tables.cells import Block, cell_text, columns_of
from calmonitor.inputs.tables.columns.names import column_key, find_header, header_names
from calmonitor.inputs.tables.limits import HEAD_ROWS, MAX_WORKBOOK_UNPACKED_BYTES, rows_per_block
from calmonitor.inputs.tables.request import Request, listed, quoted

_LEADING_ZEROS = re.compile(r"00+")
_LAST_ROW = 2**20
# openpyxl lets through whatever a damaged part raises.
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ParseError,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    OSError,
    RuntimeError,
)


def read_workbook(file: IO[bytes], request: Request) -> Iterator[Block]:
    try:
        yield from _read_sheet(_choose_sheet(_open(file, request), request), request)
    except InputError:
        raise
    except _SIGNS_OF_DAMAGE:
        raise request.unfinished("it is cut short or damaged, or is not an xlsx workbook. Save it again.") from None


def _open(file: IO[bytes], request: Request) -> Any:
    # Only those who read workbooks wait for this import.
    import openpyxl

    if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > MAX_WORKBOOK_UNPACKED_BYTES:
        raise request.error(
            f"it unpacks to more than {MAX_WORKBOOK_UNPACKED_BYTES:,} bytes, the limit. Save it as CSV."
        )
    with warnings.catch_warnings():
        # They are about styles and extensions that would be lost on saving.
        warnings.simplefilter("ignore", UserWarning)
        return openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)


def _choose_sheet(workbook: Any, request: Request) -> Any:
    sheets, wanted = workbook.worksheets, request.settings.sheet
    if wanted is not None:
        named = [sheet for sheet in sheets if sheet.title == wanted]
        named += [sheet for sheet in sheets if column_key(sheet.title) == column_key(wanted)]
        if not named:
            raise request.error(f"it has no sheet {quoted(wanted)}. Its sheets are {listed(workbook.sheetnames)}.")
        return named[0]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    ranks = [find_header(list(itertools.islice(_rows(sheet), HEAD_ROWS)), request)[1] for sheet in visible]
    # Two known names make a table that could be the one.
    enough = min(max(rank[0] for rank in ranks), 2)
    likely = [sheet for sheet, rank in zip(visible, ranks, strict=True) if rank[0] >= enough and rank[1]]
    if len(likely) > 1:
        titles = listed([sheet.title for sheet in likely])
        raise request.error(
            f"any of the sheets {titles} could hold the table. Name one with {request.option('sheet')}."
        )
    return (likely or visible)[0]


def _rows(sheet: Any) -> Iterator[list[str]]:
    # Some writers state the sheet's size wrongly.
    sheet.reset_dimensions()
    for cells in itertools.islice(sheet.iter_rows(), _LAST_ROW):
        yield [_shown(cell) for cell in cells]


def _shown(cell: Any) -> str:
    """A cell's value, with the leading zeros that its format shows."""
    if type(cell.value) is int and _LEADING_ZEROS.fullmatch(cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return cell_text(cell.value)


def _read_sheet(sheet: Any, request: Request) -> Iterator[Block]:
    rows = _rows(sheet)
    head = list(itertools.islice(rows, HEAD_ROWS + (request.settings.header_row or 0)))
    index, _ = find_header(head, request)
    names = header_names(head[index] if index < len(head) else [], request)
    while not names[-1]:
        names.pop()
    width = len(names)
    numbered = enumerate(itertools.chain(head[index + 1 :], rows), index + 2)
    filled = ((number, (cells + [""] * width)[:width]) for number, cells in numbered if any(cells[:width]))
    size = rows_per_block(width)
    while True:
        batch = list(itertools.islice(filled, size))
        numbers = np.array([number for number, _ in batch], np.int64)
        yield Block(names, columns_of([cells for _, cells in batch], width), numbers, {})
        if len(batch) < size:
            return
