"""Parquet, of which a small file can stand for any amount. So sizes are checked before anything is unpacked."""

from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from calmonitor.inputs.tables.cells import Block, as_text, is_list
from calmonitor.inputs.tables.columns.names import SCORE_NAMES, header_names, last_part, wanted_lists
from calmonitor.inputs.tables.formats.whole_files import numbered
from calmonitor.inputs.tables.limits import MAX_CELL_CHARACTERS, MAX_FILE_BYTES, rows_per_block
from calmonitor.inputs.tables.request import Request, quoted

_BLOCK_BYTES = 2**26
_MOST_CELL_BYTES = 4 * MAX_CELL_CHARACTERS
# These spell each cell from the one before, so nothing tells their size, and they can't stay a dictionary.
_DELTA_ENCODINGS = {"DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"}
_ROWS_OF_UNKNOWN_SIZE = 256
_SPARK_VECTOR = ["type", "size", "indices", "values"]


def flat_columns(table: pa.Table) -> pa.Table:
    """A column for each field of a struct. A dense Spark vector is the list that it holds."""
    for index, field in enumerate(table.schema):
        if pa.types.is_struct(field.type) and [part.name for part in field.type] == _SPARK_VECTOR:
            values = pc.struct_field(table[index], "values")
            is_dense = pc.equal(pc.struct_field(table[index], "type"), 1)
            table = table.set_column(index, field.name, pc.if_else(is_dense, values, pa.scalar(None, values.type)))
    return table.flatten()


def read_parquet(file: IO[bytes], request: Request) -> Iterator[Block]:
    try:
        metadata = pq.read_metadata(file)
        request.check_width(metadata.num_columns)
        flat = flat_columns(metadata.schema.to_arrow_schema().empty_table()).schema
        # Images and lists are bulky, so they are read only where a role can use them.
        lists = wanted_lists({f.name: _has_text(f.type) for f in flat if is_list(f.type)}, request)
        lists |= {f.name for f in flat if _holds_ranked_classes(f.type) and request.kind == "predictions"}
        wanted = [field.name for field in flat if not pa.types.is_nested(field.type) or field.name in lists]
        yield from numbered(header_names(wanted, request), _batches(file, metadata, wanted, request))
    except (pa.ArrowException, OSError, KeyError) as error:
        raise request.unfinished(f"it is cut short or damaged, or is not Parquet ({error}). Write it again.") from None


def _has_text(kind: pa.DataType) -> bool:
    return kind.value_type in (pa.string(), pa.large_string())


def _holds_ranked_classes(kind: pa.DataType) -> bool:
    """A map to numbers, or a list of records that have a score."""
    if pa.types.is_map(kind):
        return pa.types.is_floating(kind.item_type)
    fields = kind.value_type if is_list(kind) and pa.types.is_struct(kind.value_type) else ()
    return any(last_part(each.name) in SCORE_NAMES for each in fields) and not any(
        pa.types.is_nested(each.type) for each in fields
    )


def _batches(
    file: IO[bytes], metadata: pq.FileMetaData, wanted: list[str], request: Request
) -> Iterator[list[pa.Array]]:
    rows, texts = _plan(metadata, set(wanted), request)
    parquet = pq.ParquetFile(file, metadata=metadata, buffer_size=2**16, pre_buffer=False, read_dictionary=texts)
    seen = unpacked = 0
    for group in range(metadata.num_row_groups):
        for batch in parquet.iter_batches(rows, row_groups=[group], columns=wanted, use_threads=False):
            columns = [column.combine_chunks() for column in flat_columns(pa.table(batch)).select(wanted).columns]
            sizes = np.ones(batch.num_rows, np.int64)
            for name, column in zip(wanted, columns, strict=True):
                sizes += _cell_bytes(column, name, seen, request)
            seen, unpacked = seen + batch.num_rows, unpacked + int(sizes.sum())
            _check_total(unpacked, request)
            starts = np.flatnonzero(np.diff(np.cumsum(sizes) // _BLOCK_BYTES, prepend=-1)).tolist()
            for start, stop in zip(starts, [*starts[1:], batch.num_rows], strict=False):
                yield [as_text(column[start:stop]) for column in columns]


def _plan(metadata: pq.FileMetaData, wanted: set[str], request: Request) -> tuple[int, list[str]]:
    """From the footer alone: how many rows to unpack at a time, and the text columns to keep as dictionaries."""
    rows, total, texts, deltas = (
        rows_per_block(len(wanted) + request.cells_in_lists * bool(request.embedding)),
        0,
        set[str](),
        set[str](),
    )
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        size = 0
        for chunk in map(group.column, range(group.num_columns)):
            path = chunk.path_in_schema
            if path not in wanted and path.partition(".")[0] not in wanted:
                continue
            own = max(chunk.total_uncompressed_size, 8 * chunk.num_values)
            if own > _MOST_CELL_BYTES * (group.num_rows + 1):
                raise request.error(_too_long(path))
            size += own
            if chunk.physical_type == "BYTE_ARRAY" and path in wanted:
                (deltas if _DELTA_ENCODINGS & {*chunk.encodings} else texts).add(path)
        total += size
        if size and group.num_rows:
            rows = min(rows, 1 + _BLOCK_BYTES * group.num_rows // size)
    _check_total(total, request)
    return (min(rows, _ROWS_OF_UNKNOWN_SIZE) if deltas else rows), sorted(texts - deltas)


def _cell_bytes(column: pa.Array, name: str, rows_before: int, request: Request) -> np.ndarray | int:
    """What each cell of a dictionary will take once it is spelled out."""
    if not pa.types.is_dictionary(column.type) or not len(column.dictionary):
        return 0
    cells = as_text(column.dictionary)
    lengths = pc.utf8_length(cells).take(column.indices).fill_null(0).to_numpy()
    if lengths.max(initial=0) > MAX_CELL_CHARACTERS:
        raise request.error(_too_long(name), rows_before + int(lengths.argmax()) + 1)
    return pc.binary_length(cells).take(column.indices).fill_null(0).to_numpy()


def _too_long(name: str) -> str:
    return (
        f"a cell in column {quoted(name)} has more than {MAX_CELL_CHARACTERS:,} characters, the limit. "
        "Save the table without that column."
    )


def _check_total(size: int, request: Request) -> None:
    if size > MAX_FILE_BYTES:
        raise request.error(f"it unpacks to more than {MAX_FILE_BYTES:,} bytes, the limit. Split it.")
