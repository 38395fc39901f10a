"""Listing a folder, on this machine or behind an fsspec URL, without opening its files."""

import errno
import hashlib
import os
import re
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from calmonitor.errors import InputError, UnavailableError, describe, redact

_UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".crdownload", "~")
_STRAY_FILES = {"thumbs.db", "desktop.ini", "_success", "icon\r"}
_DIGESTED_BYTES = 65_536


class File(NamedTuple):
    path: str
    """From the folder's root, with forward slashes."""
    size: int
    modified: float
    mode: int = 0
    """Part of the signature, so that a file made readable counts as fixed. On an object store, whose times are whole
    seconds, a checksum of the object's tag."""
    problem: str | None = None
    """Why it can't be read, if listing it showed that. The path of such a folder ends in a slash."""

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def suffix(self) -> str:
        return self.path[self.path.rfind(".") :].lower()

    @property
    def signature(self) -> str:
        return f"{self.size}:{self.modified!r}:{self.mode}"


class Folder:
    """`setting` is the name of the setting that points here, for messages."""

    def __init__(self, location: str, setting: str) -> None:
        self.location = location.removeprefix("file://")
        self.setting = setting
        self._local = "://" not in self.location

    def url(self, path: str) -> str:
        return f"{self.location}/{path}"

    def subfolders(self) -> list[str]:
        """The names of the folders at the top, in natural order."""
        if not self._local:
            return sorted(set(self._remote_files) - {""}, key=natural_order)
        with self._explained(), os.scandir(self.location) as entries:
            return sorted(
                (e.name for e in entries if _is_folder(e) and not _is_ignored_folder(e.name)), key=natural_order
            )

    def files(self, subfolder: str) -> list[File]:
        """Everything under a folder at the top. For "", the loose files at the top."""
        if not self._local:
            return self._remote_files.get(subfolder, [])
        with self._explained():
            return list(self._walk(f"{subfolder}/" if subfolder else "", deep=bool(subfolder), above=frozenset()))

    def all_files(self) -> list[File]:
        found = [file for subfolder in ("", *self.subfolders()) for file in self.files(subfolder)]
        return sorted(found, key=lambda file: natural_order(file.path))

    def is_file(self) -> bool:
        with self._explained():
            filesystem, root = self._filesystem
            return bool(filesystem.isfile(root))

    def has(self, path: str) -> bool:
        if self._local:
            return os.path.lexists(self.url(path))
        return path in self._remote_paths

    def digest(self, file: File) -> str | None:
        """Of how the file begins. None if it can't be read, which whoever reads it for its content will report."""
        start = self.start_of(file)
        return None if start is None else hashlib.sha256(start).hexdigest()[:16]

    def start_of(self, file: File) -> bytes | None:
        filesystem, root = self._filesystem
        length = min(file.size, _DIGESTED_BYTES)
        try:
            return filesystem.cat_file(f"{root}/{file.path}", start=0, end=length) if length else b""
        except OSError:
            return None

    def _walk(self, prefix: str, *, deep: bool, above: frozenset[str]) -> Iterator[File]:
        folder = Path(self.location, prefix)
        real = os.path.realpath(folder)
        if real in above:
            return
        try:
            with os.scandir(folder) as listing:
                entries = list(listing)
        except (PermissionError, FileNotFoundError) as error:
            if not prefix:
                raise
            if isinstance(error, PermissionError):
                yield File(prefix, 0, 0, problem=f"The folder {prefix} may not be read. Grant read access.")
            return
        for entry in entries:
            try:
                if entry.is_dir():
                    if deep and not _is_ignored_folder(entry.name):
                        yield from self._walk(f"{prefix}{entry.name}/", deep=True, above=above | {real})
                elif entry.is_file() and not _is_ignored_file(entry.name):
                    status = entry.stat()
                    yield File(prefix + entry.name, status.st_size, status.st_mtime, status.st_mode)
            except FileNotFoundError:
                # Moved away while we looked.
                continue
            except OSError as error:
                if error.errno not in (errno.ELOOP, errno.EACCES):
                    raise
                yield File(prefix + entry.name, 0, 0, problem=f"It can't be read: {error.strerror}. Fix or remove it.")

    @cached_property
    def _filesystem(self) -> tuple[Any, str]:
        try:
            from fsspec.core import url_to_fs

            filesystem, root = url_to_fs(self.location)
        except (ImportError, ValueError) as error:
            remedy = "Install calmonitor's `s3` extra." if self.location.startswith("s3") else describe(error)
            raise InputError(
                f"`{self.setting}` is {redact(self.location)}, which can't be read here. {remedy}"
            ) from None
        return filesystem, root.rstrip("/")

    @cached_property
    def _remote_files(self) -> dict[str, list[File]]:
        """An object store lists a whole prefix far more cheaply than folder by folder."""
        filesystem, root = self._filesystem
        with self._explained():
            # A long-lived process must see what arrived since its last pass.
            filesystem.invalidate_cache()
            listing = _listing(filesystem, root)
            # s3fs would search the listing again for every file that is read.
            filesystem.invalidate_cache()
        grouped = defaultdict(list)
        for name, details in listing.items():
            path = name.removeprefix(root).lstrip("/")
            *folders, leaf = path.split("/")
            if (
                leaf
                and details["type"] == "file"
                and not (_is_ignored_file(leaf) or any(map(_is_ignored_folder, folders)))
            ):
                grouped[folders[0] if folders else ""].append(
                    File(path, details["size"], _modified(details), zlib.crc32(str(details.get("ETag", "")).encode()))
                )
        return dict(grouped)

    @cached_property
    def _remote_paths(self) -> set[str]:
        return {file.path for files in self._remote_files.values() for file in files}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        where = f"`{self.setting}` is {redact(self.location)}"
        try:
            yield
        except InputError:
            raise
        except FileNotFoundError:
            raise InputError(f"{where}, which doesn't exist. Create it, or correct the setting.") from None
        except NotADirectoryError:
            raise InputError(f"{where}, which is a file. It should be a folder.") from None
        except PermissionError as error:
            raise InputError(f"{where}, which may not be read ({describe(error)}). Grant read access.") from None
        except Exception as error:
            # Each store's client has its own family of errors.
            raise UnavailableError(f"{where}, which can't be listed now: {describe(error)}") from error


def _listing(filesystem: Any, root: str) -> dict[str, dict[str, Any]]:
    bucket, _, prefix = root.lstrip("/").partition("/")
    if "s3" in filesystem.protocol:
        # Only what credentials that are limited to the prefix may ask. It also tells a refusal from an empty folder.
        first = filesystem.call_s3("list_objects_v2", Bucket=bucket, Prefix=f"{prefix}/".lstrip("/"), MaxKeys=1)
        return filesystem.find(root, detail=True) if first.get("Contents") else {}
    listing = filesystem.find(root, detail=True)
    if not listing and not filesystem.exists(bucket):
        raise FileNotFoundError(root)
    return listing


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts batch-2 before batch-10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))], name


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False


def _is_ignored_folder(name: str) -> bool:
    return name.startswith((".", "_", "@eaDir", "lost+found")) or name.endswith(_UNFINISHED)


def _is_ignored_file(name: str) -> bool:
    return name.startswith((".", "~$")) or name.endswith(_UNFINISHED) or name.lower() in _STRAY_FILES


def _modified(details: dict[str, Any]) -> float:
    """Each store has its own name for it."""
    for name in ("LastModified", "mtime", "last_modified", "updated", "created"):
        value = details.get(name)
        if isinstance(value, str):
            value = datetime.fromisoformat(value)
        if value is not None:
            return value.timestamp() if isinstance(value, datetime) else float(value)
    return 0.0
