"""A text file read in runs of whole lines, from a place that can be stored and checked later."""

import hashlib
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO

from calmonitor.inputs.tables.formats.encodings import guess_encoding, marked_encoding
from calmonitor.inputs.tables.limits import MAX_FILE_BYTES, MAX_ROW_BYTES
from calmonitor.inputs.tables.request import Request
from calmonitor.inputs.tables.resume import Position
from calmonitor.inputs.tables.rows import Note

# Python's csv module writes the first of these on Windows, unless its file was opened with newline="".
_LINE_ENDS = ("\r\r\n", "\r\n", "\n", "\r")
_LINE_END = re.compile("|".join(_LINE_ENDS))


@dataclass(frozen=True)
class Lines:
    """Text that starts at the end of the last line taken, and stops before the line end of its own last line.

    A place is kept before the line end because that may not be written yet, or only half of it.
    """

    text: str
    at_end: bool
    # A last line was left out, as its writer may not have finished it.
    held_back: bool = False
    # The last line has no line end.
    unended: bool = False
    # At the top of the file no line end comes first.
    at_top: bool = False

    def body(self) -> str:
        """The lines, each ended by a line feed."""
        if not self.text:
            return ""
        text = self.text
        for ending in _LINE_ENDS if "\r" in text else ():
            text = text.replace(ending, "\n")
        return text[0 if self.at_top else 1 :] + "\n"

    def first(self, count: int) -> str:
        """The start of `text` that holds `count` lines."""
        if not count:
            return ""
        end = next(itertools.islice(_LINE_END.finditer(self.text), count - self.at_top, None), None)
        return self.text[: end.start()] if end else self.text


class TextCursor:
    def __init__(self, file: IO[bytes], request: Request, *, may_grow: bool) -> None:
        self.file, self.request, self.may_grow = file, request, may_grow
        file.seek(0)
        head = file.read(4096)
        self.encoding, self.offset = marked_encoding(head, request)
        self.digest = hashlib.sha256(head[: self.offset])
        self.row = 0
        self.notes: list[Note] = []

    def position(self) -> Position:
        return {"offset": self.offset, "row": self.row, "encoding": self.encoding, "digest": self.digest.hexdigest()}

    def move_to(self, position: Position) -> bool:
        """Go to `position`, if all before it is as it was and a line still ends there."""
        self.file.seek(0)
        self.digest, left = hashlib.sha256(), position["offset"]
        while left and (data := self.file.read(min(left, 2**22))):
            self.digest.update(data)
            left -= len(data)
        self.offset, self.row, self.encoding = position["offset"], position["row"], position["encoding"]
        following = self.file.read(len(self._bytes("\n")))
        ends_line = not self.row or any(self._bytes(end).startswith(following) for end in "\r\n")
        return ends_line and self.digest.hexdigest() == position["digest"]

    def peek(self, size: int, waits: Callable[[str], bool]) -> Lines:
        """About `size` bytes of lines, without moving. `waits` judges a last line that has no line end."""
        while True:
            self.file.seek(self.offset)
            data = self.file.read(size)
            if self.offset + len(data) > MAX_FILE_BYTES:
                raise self.request.error(f"it unpacks to more than {MAX_FILE_BYTES:,} bytes, the limit. Split it.")
            at_end, end = len(data) < size, self._after_last_line_end(data)
            if at_end or data[:end].strip(b"\r\n\0") or end > size / 2:
                break
            size = self.doubled(size)
        unended = data[end:] if at_end else b""
        if unended and not self._waits(unended, waits):
            return Lines(self._decode(data), at_end, unended=True, at_top=not self.row)
        text = self._decode(data[:end])
        ending = next((ending for ending in _LINE_ENDS if text.endswith(ending)), "")
        return Lines(text.removesuffix(ending), at_end, held_back=bool(unended), at_top=not self.row)

    def take(self, text: str, rows: int) -> None:
        """Move past `text`, a start of what `peek` gave."""
        data = self._bytes(text)
        self.file.seek(self.offset)
        # Some code pages spell a character in two ways, so the digest is of the file's own bytes.
        self.digest.update(data if (self.encoding or "utf").startswith("utf") else self.file.read(len(data)))
        self.offset += len(data)
        self.row += rows

    def doubled(self, size: int) -> int:
        if size >= MAX_ROW_BYTES:
            raise self.request.error(
                f"the row is longer than {MAX_ROW_BYTES:,} bytes, the limit. Is a quote left open?", self.row + 1
            )
        return min(2 * size, MAX_ROW_BYTES)

    def _bytes(self, text: str) -> bytes:
        return text.encode(self.encoding or "ascii")

    def _after_last_line_end(self, data: bytes) -> int:
        ends = [0]
        for mark in (self._bytes("\n"), self._bytes("\r")):
            found = data.rfind(mark)
            while found > 0 and found % len(mark):
                found = data.rfind(mark, 0, found + len(mark) - 1)
            ends.append(found + len(mark) if found >= 0 else 0)
        return max(ends)

    def _decode(self, data: bytes) -> str:
        option = self.request.option("encoding")
        if self.encoding is None and not data.isascii():
            self.encoding = guess_encoding(data, self.request)
            if self.encoding not in (None, "utf-8"):
                text = f"The file is not UTF-8, and was read as {self.encoding}. Set {option} if that is wrong."
                self.notes.append(Note("encoding", text))
        try:
            return data.decode(self.encoding or "utf-8")
        except UnicodeDecodeError as error:
            before = data[: error.start].decode(self.encoding or "utf-8")
            raise self.request.error(
                f"this is not {self.encoding or 'UTF-8'} text. Save the file as UTF-8, or set {option}, such as "
                "cp1252 (Western), cp1250 (Central European), cp1251 (Cyrillic) or cp932 (Japanese).",
                max(self.row, 1) + len(_LINE_END.findall(before)),
            ) from None

    def _waits(self, line: bytes, waits: Callable[[str], bool]) -> bool:
        try:
            return waits(line.decode(self.encoding or "utf-8"))
        except UnicodeDecodeError:
            # It may stop in the middle of a character, which must not decide the encoding.
            return self.may_grow


class TextSource:
    """What the formats of text files share. Checking a stored place hashes all before it, so that is done once."""

    def __init__(self, file: IO[bytes], request: Request, *, may_grow: bool) -> None:
        self.file, self.request, self.may_grow = file, request, may_grow
        self._checked: tuple[Position, TextCursor] | None = None

    def is_unchanged_to(self, position: Position) -> bool:
        cursor = self.cursor_at(None)
        self._checked = (position, cursor) if cursor.move_to(position) else None
        return self._checked is not None

    def cursor_at(self, position: Position | None) -> TextCursor:
        if self._checked and self._checked[0] == position:
            (_, cursor), self._checked = self._checked, None
            return cursor
        cursor = TextCursor(self.file, self.request, may_grow=self.may_grow)
        if position:
            cursor.move_to(position)
        return cursor
