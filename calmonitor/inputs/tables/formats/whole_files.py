"""Tables that are written anew each time they grow. Their place is a count of rows, with a digest of those rows."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from calmonitor.inputs.tables.cells import Block, as_text, columns_of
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


def numbered(names: list[str], batches: Iterator[list[pa.Array]]) -> Iterator[Block]:
    seen = 0
    for columns in batches:
        yield Block(names, columns, np.arange(seen, seen + len(columns[0])) + 1, {})
        seen += len(columns[0])
    if not seen:
        yield Block(names, columns_of([], len(names)), np.empty(0, np.int64), {})
