"""Blocks of text cells in, rows of ids, scores, labels and times out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from calmonitor.inputs.tables.cells import Block, LookAhead, Source, flags, strings, trimmed
from calmonitor.inputs.tables.columns import Columns, find_columns
from calmonitor.inputs.tables.labels import NO_LABEL, LabelReader
from calmonitor.inputs.tables.limits import MAX_CELL_CHARACTERS
from calmonitor.inputs.tables.numbers import find_decimal
from calmonitor.inputs.tables.request import Request, quoted
from calmonitor.inputs.tables.rows import Rows, Sieve
from calmonitor.inputs.tables.scores import read_values, to_scores
from calmonitor.inputs.tables.times import TimeReader

_NO_TEXT = pa.scalar(None, pa.string())


class Interpreter:
    """`decided` holds the spellings that earlier rows settled. It is JSON-safe, and grows as blocks are read."""

    def __init__(self, source: Source, request: Request, decided: dict[str, Any]) -> None:
        self.source, self.request, self.decided = source, request, decided
        self.times = TimeReader(request, decided)
        self._found: tuple[list[str], Columns] | None = None

    @staticmethod
    def nothing(request: Request, resume: dict[str, Any]) -> Rows:
        shape = (0, len(request.classes or ())) if request.multiclass else (0,)
        return Rows(ids=[], scores=np.empty(shape) if request.kind == "predictions" else None, resume=resume)

    def interpret(self, block: Block) -> Rows:
        self._check_cell_lengths(block)
        if self._found is None or self._found[0] != block.names:
            self._found = block.names, find_columns(block, self.request)
        columns = self._found[1]
        cells = [trimmed(column) for column in block.columns]
        sieve = Sieve(block.numbers)
        self._drop_empty_rows_and_headers(cells, block.names, columns, sieve)
        if columns.id and self.request.joined_by_id:
            sieve.skip(flags(pc.equal(cells[columns.id[0]], "")), "missing id")
        values = self._read_values(cells, block, columns, sieve) if columns.scores else None
        labels = outcomes = np.full(len(block.numbers), NO_LABEL)
        label_reader = LabelReader(self.request, columns.classes)
        if columns.label:
            labels, outcomes = label_reader.read(
                [cells[i] for i in columns.label], block.names[columns.label[0]], sieve
            )
        times = None
        if columns.time:
            later = self._later(block, columns.time[:1])
            times = self.times.read(_joined(cells, columns.time), block.names[columns.time[0]], sieve, later)

        kept = sieve.kept
        scores, clipped = None, 0
        if values is not None:
            scores, clipped = to_scores(values[kept], label_reader.event_indices, log_odds=columns.log_odds)
        before = self.decided.get("usable_rows", 0)
        self.decided["usable_rows"] = before + int(kept.sum())
        return Rows(
            numbers=block.numbers[kept],
            before=before,
            ids=strings(cells[columns.id[0]].filter(kept)) if columns.id else None,
            scores=scores,
            labels=labels[kept],
            outcomes=outcomes[kept],
            times=None if times is None else times[kept],
            times_are_dates=times is not None and self.times.reads_dates,
            extras={key: _or_none(cells[index].filter(kept)) for key, index in columns.extras.items()},
            skipped=sieve.skipped,
            problems=sorted(block.problems + sieve.problems, key=lambda problem: problem.number),
            clipped=clipped,
            classes=columns.classes,
            columns={role: [block.names[index] for index in indices] for role, indices in columns.by_role().items()},
            notes=block.notes + sieve.notes,
        )

    def _check_cell_lengths(self, block: Block) -> None:
        for name, column in zip(block.names, block.columns, strict=True):
            if column.nbytes > MAX_CELL_CHARACTERS:
                lengths = pc.utf8_length(column).to_numpy()
                if lengths.max() > MAX_CELL_CHARACTERS:
                    raise self.request.error(
                        f"a cell in column {quoted(name)} has {lengths.max():,} characters, and the limit is "
                        f"{MAX_CELL_CHARACTERS:,}. Save the table without that column.",
                        block.numbers[lengths.argmax()],
                    )

    def _drop_empty_rows_and_headers(
        self, cells: list[pa.Array], names: list[str], columns: Columns, sieve: Sieve
    ) -> None:
        """Files joined end to end repeat their header. Neither kind of row is a record, so neither is counted."""
        used = [index for indices in columns.by_role().values() for index in indices[:2]]
        header = np.logical_and.reduce([flags(pc.equal(cells[index], names[index])) for index in used])
        empty = np.ones(len(header), dtype=bool)
        for column in cells:
            if empty.any():
                empty &= flags(pc.equal(column, ""))
        sieve.kept &= ~(empty | header)

    def _read_values(self, cells: list[pa.Array], block: Block, columns: Columns, sieve: Sieve) -> NDArray[np.float64]:
        stacked = pa.concat_arrays([cells[index] for index in columns.scores])
        # A probability has no thousands, so either mark is its decimal mark.
        decimal = None
        if columns.log_odds:
            decimal = self.request.settings.decimal or self.decided.get("decimal")
            decimal = decimal or find_decimal(stacked, block.numbers, self._later(block, columns.scores), self.request)
            self.decided["decimal"] = decimal
        names = [block.names[index] for index in columns.scores]
        return read_values(stacked, names, sieve, self.request, log_odds=columns.log_odds, decimal=decimal)

    def _later(self, block: Block, indices: list[int]) -> LookAhead:
        def look_ahead() -> Iterator[tuple[pa.Array, NDArray[np.int64]]]:
            for later in () if block.complete else self.source.blocks(block.position):
                for index in indices:
                    yield trimmed(later.columns[index]), later.numbers

        return look_ahead


def _joined(cells: list[pa.Array], indices: list[int]) -> pa.Array:
    return trimmed(pc.binary_join_element_wise(*(cells[index] for index in indices), " "))


def _or_none(cells: pa.Array) -> list[str | None]:
    """Equal cells share one string, which keeps a million rows of a few values small."""
    encoded = pc.if_else(pc.equal(cells, ""), _NO_TEXT, cells).dictionary_encode(null_encoding="encode")
    return encoded.dictionary.to_numpy(zero_copy_only=False)[encoded.indices.to_numpy()].tolist()
