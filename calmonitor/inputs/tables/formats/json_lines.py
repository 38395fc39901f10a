"""JSON Lines: an object a line."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from calmonitor.inputs.tables.cells import Block, cell_text, text_array
from calmonitor.inputs.tables.formats.text_file import TextSource
from calmonitor.inputs.tables.resume import Position
from calmonitor.inputs.tables.rows import RowProblem

_BLOCK_BYTES = 2**21
_MOST_CELLS = 20_000_000
# Numbers stay as they were written, so a long id keeps its digits.
DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


class JsonLinesSource(TextSource):
    def continues(self, position: Position) -> bool:
        return "keys" in position and self.is_unchanged_to(position)

    def blocks(self, position: Position | None) -> Iterator[Block]:
        cursor, keys = self.cursor_at(position), dict[str, object].fromkeys(position["keys"] if position else ())
        while True:
            lines = cursor.peek(_BLOCK_BYTES, lambda line: self.may_grow and _record(line) is None)
            texts = lines.body().split("\n")[:-1]
            records, numbers, problems = [], [], []
            for number, text in enumerate(texts, cursor.row + 1):
                if (record := _record(text)) is not None:
                    keys.update(record)
                    records.append(record)
                    numbers.append(number)
                elif text.strip(" \t\0\x1a"):
                    problems.append(RowProblem(number, "the line is not a JSON object"))
            self._check(len(keys), len(records))
            cursor.take(lines.text, len(texts))
            columns = [text_array([cell_text(record.get(key)) for record in records]) for key in keys]
            position = cursor.position() | Position(keys=list(keys))
            complete = lines.at_end and not lines.held_back
            yield Block(list(keys), columns, np.array(numbers, np.int64), position, problems, cursor.notes, complete)
            if lines.at_end:
                return

    def _check(self, keys: int, records: int) -> None:
        self.request.check_width(keys)
        if not keys:
            raise self.request.unfinished(
                "it is not JSON Lines, which has one whole object on each line. "
                'pandas writes it with to_json(path, orient="records", lines=True).'
            )
        if keys * records > _MOST_CELLS:
            raise self.request.error(f"its lines use {keys:,} different keys. Give every line the same ones.")


def _record(line: str) -> dict[str, Any] | None:
    try:
        value = DECODER.decode(line.lstrip("\ufeff"))
        if not isinstance(value, dict):
            return None
        return dict(flattened(value, "")) if line.count("{") > 1 else value
    except (ValueError, RecursionError):
        return None


def flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """`{"prob": {"cat": 0.9}}` has a column `prob.cat`."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
