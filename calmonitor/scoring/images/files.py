"""Fetch an image file's bytes, telling a bad file from a store that is down."""

import errno
import os
import re
import stat

import fsspec

from calmonitor.errors import InputError, UnavailableError, redact
from calmonitor.scoring.images.failures import UnusableImageError, briefly

_URL = re.compile(r"[A-Za-z][\w+.-]+://")
_FAULTS_OF_ONE_FILE = {errno.EACCES, errno.EPERM, errno.EISDIR, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG}
# Without O_NONBLOCK, opening a named pipe would wait for ever.
_OPEN_FLAGS = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)


def is_url(path: str) -> bool:
    return _URL.match(path) is not None


def read_file(path: str, max_megabytes: float) -> bytes:
    """The content of a local path or fsspec URL. Its size is checked before any of it is read."""
    try:
        return _read_url(path, max_megabytes) if is_url(path) else _read_local(path, max_megabytes)
    except FileNotFoundError as error:
        raise UnusableImageError("the file is gone", may_be_incomplete=True) from error


def _read_local(path: str, max_megabytes: float) -> bytes:
    try:
        descriptor = os.open(path, _OPEN_FLAGS)
        try:
            status = os.fstat(descriptor)
            if not stat.S_ISREG(status.st_mode):
                raise UnusableImageError("not a regular file")
            _check_size(status.st_size, max_megabytes)
            if len(data := os.read(descriptor, status.st_size + 1)) == status.st_size:
                return data
            # It is still growing, or came in part.
            with open(descriptor, "rb", buffering=0, closefd=False) as file:
                return data + file.readall()
        finally:
            os.close(descriptor)
    except FileNotFoundError:
        raise
    except OSError as error:
        if error.errno in _FAULTS_OF_ONE_FILE:
            raise UnusableImageError(f"can't be opened: {error.strerror}", may_be_incomplete=True) from error
        raise _unavailable(path, error) from error


def _read_url(url: str, max_megabytes: float) -> bytes:
    try:
        store, path = fsspec.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise InputError(redact(f"Can't open {url}: {briefly(error)}.")) from None
    except Exception as error:
        raise _unavailable(url, error) from None
    try:
        _check_size(store.size(path) or 0, max_megabytes)
        return store.cat_file(path)
    except (FileNotFoundError, UnusableImageError):
        raise
    except Exception as error:
        # Every store has its own exceptions. Refused access counts too: expired credentials are no fault of an image.
        raise _unavailable(url, error) from None


def _check_size(size: int, max_megabytes: float) -> None:
    if size > max_megabytes * 1e6:
        raise UnusableImageError(f"the file has {size / 1e6:,.1f} MB, and `max_file_megabytes` is {max_megabytes:g}")


def _unavailable(path: str, error: Exception) -> UnavailableError:
    message = f"Can't fetch {path}: {briefly(error)}. Check that its store can be reached and read, then run again."
    return UnavailableError(redact(message))
