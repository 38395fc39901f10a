"""Which of a folder's files are tables. Their content tells the format."""

import re

from calmonitor.inputs.folders import File, Folder
from calmonitor.inputs.tables.formats.packing import PACKED_SUFFIXES

PLAIN_SUFFIXES = (".csv", ".tsv", ".parquet", ".pq", ".jsonl", ".ndjson", ".xlsx")
# These may as well be notes about the data.
_DOUBTFUL_SUFFIXES = (".json", ".txt", "")
_NOTES = re.compile(r"(?i)(?:readme|license|licence)\b.*|.*\.(?:md|rst|md5|sha\d*|crc)|_(?:common_)?metadata")
_TWO_RECORDS = re.compile(rb'(?:\xef\xbb\xbf)?\{ ?".*\}\s*\n\{ ?"')
NEVER_RENAMED = "Its name starts with _, which marks a file that is still being written. Rename it if it is finished."
SECONDS_TO_FINISH = 86_400


def is_table(file: File) -> bool:
    return _suffix(file) in PLAIN_SUFFIXES and not is_unfinished(file)


def may_be_table(file: File) -> bool:
    return is_table(file) or (_suffix(file) in _DOUBTFUL_SUFFIXES and not is_note(file) and not is_unfinished(file))


def holds_json_lines(folder: Folder, file: File, *, alone_too: bool = False) -> bool:
    """Services give these all sorts of names. One record alone may as well be a file of settings."""
    start = folder.start_of(file) or b""
    return bool(_TWO_RECORDS.match(start) or (alone_too and re.match(rb'\{ ?"[^\n]*(\}\s*)?$', start)))


def is_newly_read(file: File) -> bool:
    """Whether it is a table that versions before schema 0003 passed over."""
    return may_be_table(file) and file.suffix not in PLAIN_SUFFIXES


def is_note(file: File) -> bool:
    return bool(_NOTES.fullmatch(file.name))


def is_unfinished(file: File) -> bool:
    """Not so for images: cameras write _DSC0001.JPG."""
    return file.name.startswith("_")


def tables_in(folder: Folder) -> list[File]:
    """For a folder that is read as one table. JSON and text count only where there is nothing else."""
    files = folder.all_files()
    sure = [file for file in files if is_table(file) or file.problem]
    return sure or [f for f in files if may_be_table(f) or (not is_unfinished(f) and holds_json_lines(folder, f))]


def _suffix(file: File) -> str:
    name = file.name.lower()
    if name.endswith(PACKED_SUFFIXES):
        name = name.rpartition(".")[0]
    return name[name.rfind(".") :] if "." in name else ""
