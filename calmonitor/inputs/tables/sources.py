"""Open a path or URL, and tell its format from its first bytes: people's file names are often wrong."""

import contextlib
import gzip
import re
import stat
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, cast

import fsspec
import pandas as pd

from calmonitor.errors import UnavailableError, describe
from calmonitor.inputs.tables.cells import Source
from calmonitor.inputs.tables.delimited import DelimitedSource
from calmonitor.inputs.tables.json_lines import JsonLinesSource
from calmonitor.inputs.tables.limits import MAX_FILE_BYTES
from calmonitor.inputs.tables.request import Request
from calmonitor.inputs.tables.whole_files import WholeSource, read_frame, read_parquet
from calmonitor.inputs.tables.workbooks import read_workbook

# A file changed this lately may still be being written.
RECENT_SECONDS = 60
# After any byte-order mark or comment, and with the zero bytes of UTF-16.
_JSON_START = re.compile(rb"[\xef\xbb\xbf\xff\xfe\s\0]*([/#`].*\n)*(\[[\s\0]*)?\{[\s\0]*(\"|$)")


@contextlib.contextmanager
def open_source(source: str | pd.DataFrame, request: Request, *, growing: bool) -> Iterator[tuple[Source, bool]]:
    """The table, and whether it may still be being written."""
    if isinstance(source, pd.DataFrame):
        yield WholeSource(lambda: read_frame(source, request)), False
        return
    try:
        file, size, modified = _open(source, request)
        with file:
            if size > MAX_FILE_BYTES:
                raise request.error(f"it has {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}. Split it.")
            # A clock that runs ahead must not keep a last line waiting for hours.
            may_grow = growing and abs(time.time() - modified) < RECENT_SECONDS
            yield _source_in(file, request, may_grow), may_grow
    except FileNotFoundError:
        raise request.error("there is no such file.") from None
    except PermissionError:
        raise request.error("it can't be read: permission is denied, or another program has it locked.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise request.error("its gzip packing is cut short or damaged. Write it again.") from None
    except OSError as error:
        raise UnavailableError(f"{request.name} can't be read just now: {describe(error)}") from None


def _open(source: str, request: Request) -> tuple[IO[bytes], int, float]:
    """The file, its size, and when it was last changed."""
    if "://" not in source:
        path = Path(source).expanduser()
        try:
            status = path.stat()
        except NotADirectoryError:
            raise FileNotFoundError from None
        if stat.S_ISFIFO(status.st_mode):
            return _copied(path.open("rb"))
        if not stat.S_ISREG(status.st_mode):
            raise request.error(f"it is a {'folder' if path.is_dir() else 'device'}. Name a file.")
        return path.open("rb"), status.st_size, status.st_mtime
    try:
        store, name = fsspec.core.url_to_fs(source)
    except (ImportError, ValueError) as error:
        raise request.error(f"this kind of URL can't be opened: {describe(error)}") from None
    if source.startswith(("http://", "https://")):
        return _copied(store.open(name, "rb", block_size=0))
    details: dict[str, Any] = store.info(name)
    if details["type"] == "directory":
        raise request.error("it is a folder. Name a file.")
    # Object stores have no `mtime`, and show no file until it is whole.
    modified = details.get("mtime") or 0
    return (
        store.open(name, "rb"),
        details["size"] or 0,
        modified if isinstance(modified, int | float) else modified.timestamp(),
    )


def _copied(stream: IO[bytes]) -> tuple[IO[bytes], int, float]:
    """A pipe, like many web servers, can't go back, and the reader must."""
    copy = tempfile.TemporaryFile()  # noqa: SIM115 (the caller closes it)
    with stream:
        while copy.tell() <= MAX_FILE_BYTES and (data := stream.read(2**20)):
            copy.write(data)
    size = copy.tell()
    copy.seek(0)
    return copy, size, 0


def _source_in(file: IO[bytes], request: Request, may_grow: bool) -> Source:
    head = file.read(4096)
    if head.startswith(b"PAR1"):
        return WholeSource(lambda: read_parquet(file, request))
    if head.startswith(b"PK\x03\x04"):
        return WholeSource(lambda: read_workbook(file, request))
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise request.error("it is an old .xls workbook, or has a password. Save it as plain xlsx or as CSV.")
    if head.startswith(b"version https://git-lfs"):
        raise request.error("it is a Git LFS pointer. Fetch the table with `git lfs pull`.")
    if head.startswith(b"\x1f\x8b"):
        file.seek(0)
        file = cast(IO[bytes], gzip.GzipFile(fileobj=file, mode="rb"))
        head = file.read(4096)
    return (JsonLinesSource if _JSON_START.match(head) else DelimitedSource)(file, request, may_grow=may_grow)
