"""Open a path or URL, and tell its format from its first bytes: people's file names are often wrong."""

import contextlib
import dataclasses
import functools
import re
import stat
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import fsspec
import numpy as np
import pandas as pd

from calmonitor.errors import UnavailableError, describe, redact
from calmonitor.inputs.folders import Folder
from calmonitor.inputs.tables.cells import Block, Source
from calmonitor.inputs.tables.formats.delimited import DelimitedSource
from calmonitor.inputs.tables.formats.file_names import tables_in
from calmonitor.inputs.tables.formats.frames import read_frame
from calmonitor.inputs.tables.formats.json_documents import is_json_lines, read_json
from calmonitor.inputs.tables.formats.json_lines import JsonLinesSource
from calmonitor.inputs.tables.formats.packing import copied, unpacked
from calmonitor.inputs.tables.formats.parquet import read_parquet
from calmonitor.inputs.tables.formats.partitions import partitions_of, with_partitions
from calmonitor.inputs.tables.formats.records import Records
from calmonitor.inputs.tables.formats.whole_files import WholeSource
from calmonitor.inputs.tables.formats.workbooks import read_workbook
from calmonitor.inputs.tables.limits import MAX_FILE_BYTES
from calmonitor.inputs.tables.request import Request, listed
from calmonitor.inputs.tables.resume import Position

# A file changed this lately may still be being written.
RECENT_SECONDS = 60
# After any byte-order mark or comment, and with the zero bytes of UTF-16.
_JSON_START = re.compile(rb"[\xef\xbb\xbf\xff\xfe\s\0]*([/#`].*\n)*(?P<list>\[[\s\0]*)?\{[\s\0]*(\"|$)")


@contextlib.contextmanager
def open_source(
    source: str | pd.DataFrame | Records, request: Request, *, growing: bool
) -> Iterator[tuple[Source, bool]]:
    """The table, and whether it may still be being written."""
    if isinstance(source, Records):
        yield WholeSource(lambda: source.blocks(request)), False
        return
    if isinstance(source, pd.DataFrame):
        yield WholeSource(lambda: read_frame(source, request)), False
        return
    try:
        opened = _open(source, request)
        if opened is None:
            yield WholeSource(lambda: _read_folder(source, request)), False
            return
        file, size, modified = opened
        with file:
            if size > MAX_FILE_BYTES:
                raise request.error(f"it has {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}. Split it.")
            # A clock that runs ahead must not keep a last line waiting for hours.
            may_grow = growing and abs(time.time() - modified) < RECENT_SECONDS
            with _FileSource(file, source, request, may_grow=may_grow, growing=growing) as table:
                yield table, may_grow
    except FileNotFoundError:
        raise request.error("there is no such file.") from None
    except PermissionError:
        raise request.error("it can't be read: permission is denied, or another program has it locked.") from None
    except OSError as error:
        raise UnavailableError(f"{request.name} can't be read just now: {describe(error)}") from None


def _open(source: str, request: Request) -> tuple[IO[bytes], int, float] | None:
    """The file, its size, and when it was last changed. None for a folder."""
    if "://" not in source:
        path = Path(source).expanduser()
        try:
            status = path.stat()
        except NotADirectoryError:
            raise FileNotFoundError from None
        if stat.S_ISFIFO(status.st_mode):
            return *copied(path.open("rb")), 0
        if stat.S_ISDIR(status.st_mode):
            return None
        if not stat.S_ISREG(status.st_mode):
            raise request.error("it is a device. Name a file.")
        return path.open("rb"), status.st_size, status.st_mtime
    try:
        store, name = fsspec.core.url_to_fs(source)
    except (ImportError, ValueError) as error:
        raise request.error(f"this kind of URL can't be opened: {describe(error)}") from None
    if source.startswith(("http://", "https://")):
        return *copied(store.open(name, "rb", block_size=0)), 0
    # Credentials that are limited to a folder may ask nothing about its bare name.
    if source.endswith("/"):
        return None
    details: dict[str, Any] = store.info(name)
    if details["type"] == "directory":
        return None
    # Object stores have no `mtime`, and show no file until it is whole.
    modified = details.get("mtime") or 0
    return (
        store.open(name, "rb"),
        details["size"] or 0,
        modified if isinstance(modified, int | float) else modified.timestamp(),
    )


def _read_folder(location: str, request: Request) -> Iterator[Block]:
    """Its tables as one, in the order of their names. Rows are counted from 1 through all of them."""
    folder = Folder(location.rstrip("/") if "://" in location else str(Path(location).expanduser()), "table")
    files, seen, names = tables_in(folder), 0, None
    if not files:
        raise request.error("it is a folder with no table in it. Name a file, or a folder of tables.")
    for file in files:
        part = dataclasses.replace(request, name=redact(folder.url(file.path)))
        if file.problem:
            raise part.error(file.problem)
        with open_source(folder.url(file.path), part, growing=False) as (table, _):
            for block in table.blocks(None):
                names = names or block.names
                if sorted(names) != sorted(block.names):
                    raise part.error(
                        f"it has the columns {listed(block.names)}, but {files[0].path} has {listed(names)}. "
                        "Name a file, or a folder of tables that are alike."
                    )
                if block.problems:
                    raise part.error(f"{block.problems[0].message}.", block.problems[0].number)
                columns = (
                    block.columns if names == block.names else [block.columns[block.names.index(n)] for n in names]
                )
                numbers = seen + 1 + np.arange(len(block.numbers))
                yield dataclasses.replace(block, names=names, columns=columns, numbers=numbers)
                seen += len(numbers)


class _FileSource(contextlib.ExitStack):
    """Unpacks on first use, where a file that is cut short can be told from one that is still being written."""

    def __init__(self, file: IO[bytes], path: str, request: Request, *, may_grow: bool, growing: bool) -> None:
        super().__init__()
        self.file, self.request, self.may_grow, self.growing = file, request, may_grow, growing
        self.partitions = partitions_of(path)

    def continues(self, position: Position) -> bool:
        return self._source.continues(position)

    def blocks(self, position: Position | None) -> Iterator[Block]:
        blocks = self._source.blocks(position)
        return (with_partitions(block, self.partitions) for block in blocks) if self.partitions else blocks

    @functools.cached_property
    def _source(self) -> Source:
        if file := unpacked(self.file, self.request):
            return _source_in(self.enter_context(file), self.request, may_grow=False, growing=False)
        return _source_in(self.file, self.request, may_grow=self.may_grow, growing=self.growing)


def _source_in(file: IO[bytes], request: Request, *, may_grow: bool, growing: bool) -> Source:
    file.seek(0)
    head = file.read(4096)
    if head.startswith(b"PAR1"):
        return WholeSource(lambda: read_parquet(file, request))
    if head.startswith(b"PK\x03\x04"):
        return WholeSource(lambda: read_workbook(file, request))
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise request.error("it is an old .xls workbook, or has a password. Save it as plain xlsx or as CSV.")
    if head.startswith(b"version https://git-lfs"):
        raise request.error("it is a Git LFS pointer. Fetch the table with `git lfs pull`.")
    if not (start := _JSON_START.match(head)):
        return DelimitedSource(file, request, may_grow=may_grow, read_again=growing)
    if not start["list"] and is_json_lines(file, request):
        return JsonLinesSource(file, request, may_grow=may_grow)
    return WholeSource(lambda: read_json(file, request))
