"""Tables that are written anew each time they grow. Their place is a count of rows, with a digest of those rows."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from calmonitor.inputs.tables.cells import Block, as_text, cell_text, columns_of, text_array
from calmonitor.inputs.tables.limits import rows_per_block
from calmonitor.inputs.tables.names import header_names
from calmonitor.inputs.tables.request import Request
from calmonitor.inputs.tables.resume import Position


class WholeSource:
    """`read` gives all of the table's blocks, at least one, each time it is called."""

    def __init__(self, read: Callable[[], Iterator[Block]]) -> None:
        self.read = read

    def continues(self, position: Position) -> bool:
        if "rows" not in position:
            return False
        digest, left = hashlib.sha256(), position["rows"]
        for block in self.read():
            digest.update(_row_bytes(block, left))
            left -= len(block.numbers)
            if left <= 0:
                return _position(position["rows"], digest.hexdigest(), block) == position
        return False

    def blocks(self, position: Position | None) -> Iterator[Block]:
        digest, seen, known = hashlib.sha256(), 0, position["rows"] if position else 0
        blocks = self.read()
        block: Block | None = next(blocks)
        while block is not None:
            following = next(blocks, None)
            digest.update(_row_bytes(block, len(block.numbers)))
            start, seen = max(known - seen, 0), seen + len(block.numbers)
            if seen > known or following is None:
                yield dataclasses.replace(
                    block,
                    columns=[column[start:] for column in block.columns],
                    numbers=block.numbers[start:],
                    position=_position(seen, digest.hexdigest(), block),
                    complete=following is None,
                )
            block = following


def _position(rows: int, digest: str, block: Block) -> Position:
    return {"rows": rows, "digest": digest, "names": block.names}


def _row_bytes(block: Block, count: int) -> bytes:
    """The first rows as bytes that don't depend on where blocks were cut."""
    numbers = as_text(pa.array(block.numbers[:count]))
    if not len(numbers):
        return b""
    rows = pc.binary_join_element_wise(numbers, *(column[:count] for column in block.columns), "", "\x1f")
    return pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "")[0].as_buffer().to_pybytes()


def _numbered(names: list[str], batches: Iterator[list[pa.Array]]) -> Iterator[Block]:
    seen = 0
    for columns in batches:
        yield Block(names, columns, np.arange(seen, seen + len(columns[0])) + 1, {})
        seen += len(columns[0])
    if not seen:
        yield Block(names, columns_of([], len(names)), np.empty(0, np.int64), {})


def read_parquet(file: IO[bytes], request: Request) -> Iterator[Block]:
    try:
        parquet = pyarrow.parquet.ParquetFile(file, buffer_size=2**16, pre_buffer=False)
        request.check_width(parquet.metadata.num_columns)
        flat = parquet.schema_arrow.empty_table().flatten()
        # Embeddings and images are bulky, and no role can use them.
        wanted = [field.name for field in flat.schema if not pa.types.is_nested(field.type)]
        batches = parquet.iter_batches(rows_per_block(len(wanted)), columns=wanted, use_threads=False)
        tables = (pa.table(batch).flatten().select(wanted) for batch in batches)
        columns = ([as_text(column.combine_chunks()) for column in table.columns] for table in tables)
        yield from _numbered(header_names(wanted, request), columns)
    except (pa.ArrowException, OSError, KeyError) as error:
        raise request.unfinished(f"it is cut short or damaged, or is not Parquet ({error}). Write it again.") from None


def read_frame(frame: pd.DataFrame, request: Request) -> Iterator[Block]:
    request.check_width(frame.shape[1])
    index_name = frame.index.name or ("time" if isinstance(frame.index, pd.DatetimeIndex) else None)
    if isinstance(frame.index, pd.MultiIndex) or (index_name and index_name not in frame.columns):
        frame = frame.reset_index(names=index_name, allow_duplicates=True)
    size = rows_per_block(frame.shape[1])
    parts = (frame.iloc[start : start + size] for start in range(0, len(frame), size))
    columns = ([_series_text(series) for _, series in part.items()] for part in parts)
    return _numbered(header_names([str(name) for name in frame.columns], request), columns)


def _series_text(series: pd.Series) -> pa.Array:
    if series.dtype != object and not isinstance(series.dtype, pd.PeriodDtype | pd.SparseDtype):
        try:
            values = pa.array(series, from_pandas=True)
            return as_text(values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values)
        except (pa.ArrowException, UnicodeError):
            pass
    # Cell by cell, as Arrow would give all the times of a mixed column the first one's zone.
    return text_array(
        ["" if missing else cell_text(value) for value, missing in zip(series, series.isna(), strict=True)]
    )
