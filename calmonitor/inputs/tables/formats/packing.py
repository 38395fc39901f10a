"""Compressed tables, and streams that can't go back. Each is copied to a temporary file, since the reader must."""

import bz2
import errno
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from io import BufferedIOBase
from typing import IO

import pyarrow as pa

from calmonitor.errors import InputError
from calmonitor.inputs.tables.limits import MAX_FILE_BYTES
from calmonitor.inputs.tables.request import Request, listed

PACKED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".lz4", ".zip")
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], BufferedIOBase]] = {
    rb"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file, mode="rb"),
    rb"BZh\d(1AY&SY|\x17rE8P\x90)": bz2.BZ2File,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    rb"\x04\x22\x4d\x18": lambda file: pa.CompressedInputStream(file, "lz4"),
}
_SIGNS_OF_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)


def copied(stream: IO[bytes] | BufferedIOBase) -> tuple[IO[bytes], int]:
    """The copy and its size. It stops just past the limit."""
    copy = tempfile.TemporaryFile()  # noqa: SIM115 (the caller closes it)
    try:
        with stream:
            while copy.tell() <= MAX_FILE_BYTES and (data := stream.read(2**20)):
                copy.write(data)
    except BaseException:
        copy.close()
        raise
    size = copy.tell()
    copy.seek(0)
    return copy, size


def unpacked(file: IO[bytes], request: Request) -> IO[bytes] | None:
    """None for a file that isn't packed."""
    head = file.read(16)
    file.seek(0)
    unpack = next((unpack for start, unpack in _UNPACKERS.items() if re.match(start, head)), None)
    try:
        stream = unpack(file) if unpack else _only_member(file, request) if head.startswith(b"PK\x03\x04") else None
        if stream is None:
            return None
        copy, size = copied(stream)
    except _SIGNS_OF_DAMAGE as error:
        if isinstance(error, InputError) or (isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)):
            raise
        raise request.unfinished(
            "its packing (gzip, zip or the like) is cut short or damaged. Write it again."
        ) from None
    if size > MAX_FILE_BYTES:
        copy.close()
        raise request.error(f"it unpacks to more than {MAX_FILE_BYTES:,} bytes, the limit. Split it.")
    return copy


def _only_member(file: IO[bytes], request: Request) -> IO[bytes] | None:
    """None for a workbook, which is a zip archive too."""
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith(("__MACOSX", "."))]
    if any(name.endswith(".xml") for name in names):
        return None
    if len(names) != 1:
        raise request.error(f"it is an archive of several files: {listed(names, 3)}. Unpack it.")
    return archive.open(names[0])
