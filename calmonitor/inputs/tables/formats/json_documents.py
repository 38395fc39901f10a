"""A table as one JSON value: a list of records, or the shapes that pandas writes."""

import itertools
from collections.abc import Iterator
from typing import IO, Any, cast

from calmonitor.errors import InputError
from calmonitor.inputs.tables.cells import Block, cell_text, text_array
from calmonitor.inputs.tables.columns.layouts import annotation_rows, as_task, fiftyone_rows, is_task
from calmonitor.inputs.tables.columns.names import find_header, header_names
from calmonitor.inputs.tables.formats.encodings import marked_encoding
from calmonitor.inputs.tables.formats.json_lines import DECODER, flattened
from calmonitor.inputs.tables.formats.whole_files import numbered
from calmonitor.inputs.tables.limits import MAX_JSON_BYTES, MAX_ROW_BYTES, rows_per_block
from calmonitor.inputs.tables.request import Request

_MOST_CELLS = 50_000_000
Record = dict[str, Any]


def is_json_lines(file: IO[bytes], request: Request) -> bool:
    """For a file that starts with a brace: whether its first line is a record, and not a whole table or its start."""
    file.seek(0)
    first, _, rest = _text(file.read(MAX_ROW_BYTES), request, errors="replace").lstrip().partition("\n")
    if rest.lstrip().startswith("{") or not first.startswith("{"):
        return True
    try:
        return _records(DECODER.decode(first), request) is None
    except (ValueError, RecursionError):
        # One line that is cut short waits, as JSON Lines.
        return not rest.strip() and file.tell() < MAX_ROW_BYTES


def read_json(file: IO[bytes], request: Request) -> Iterator[Block]:
    file.seek(0)
    data = file.read(MAX_JSON_BYTES + 1)
    if len(data) > MAX_JSON_BYTES:
        raise request.error(f"it has more than {MAX_JSON_BYTES:,} bytes, the limit for JSON. Save it as JSON Lines.")
    try:
        value = DECODER.decode(_text(data, request, errors="strict"))
        found = _records(value, request)
        if request.kind == "labels" and found and all(map(is_task, tasks := list(map(as_task, found)))):
            found = [row for task in tasks for row in annotation_rows(cast(Record, task))]
        records = [dict(flattened(record, "")) for record in (found if found is not None else [value])]
    except InputError:
        raise
    except (ValueError, RecursionError, AttributeError) as error:
        problem = (
            "is not a list of records" if isinstance(error, AttributeError) else f"is cut short or damaged ({error})"
        )
        raise request.unfinished(f"its JSON {problem}. Save it as a list of objects, or as JSON Lines.") from None
    keys = list(dict.fromkeys(itertools.chain.from_iterable(records)))
    names, size = header_names(keys, request), rows_per_block(len(keys))
    if len(keys) * len(records) > _MOST_CELLS:
        raise request.error(f"its records use {len(keys):,} different keys. Give every record the same ones.")
    parts = (records[start : start + size] for start in range(0, len(records), size))
    return numbered(
        names, ([text_array([cell_text(each.get(key)) for each in part]) for key in keys] for part in parts)
    )


def _text(data: bytes, request: Request, errors: str) -> str:
    encoding, mark = marked_encoding(data[:4096], request)
    return data[mark:].decode(encoding or "utf-8", errors)


def _records(value: Any, request: Request) -> list[Record] | None:
    """None for one record."""
    if not isinstance(value, dict):
        return list(value) if isinstance(value, list) else None
    if request.kind == "labels" and (known := [value] if is_task(as_task(value)) else fiftyone_rows(value)):
        return known
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        names = list(map(cell_text, value["columns"]))
        return [dict(zip(names, row, strict=True)) for row in value["data"] if isinstance(row, list)]
    parts = list(value.values())
    if len(parts) > 1 and all(isinstance(part, list) for part in parts) and len({*map(len, parts)}) == 1:
        return [dict(zip(value, row, strict=True)) for row in zip(*parts, strict=True)]
    if parts and all(isinstance(part, dict) and part.keys() == parts[0].keys() for part in parts):
        # By column or by row, whichever level has the names of columns.
        if find_header([list(value)[:1000], list(parts[0])[:1000]], request)[0] == 1:
            return [{"id": key} | part for key, part in value.items()] if _are_names(value) else parts
        return [{name: part[row] for name, part in value.items()} for row in parts[0]]
    lists = [part for part in parts if isinstance(part, list) and part and isinstance(part[0], dict)]
    is_record = find_header([[key for key, part in value.items() if not isinstance(part, list)]], request)[1][0] > 1
    return lists[0] if len(lists) == 1 and not is_record else None


def _are_names(keys: Record) -> bool:
    """A frame's row numbers start again in every file, so they are no ids."""
    return not all(key.isdecimal() for key in keys)
