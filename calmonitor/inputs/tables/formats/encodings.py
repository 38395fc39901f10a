"""Which encoding a text file is in."""

import codecs
import re

from calmonitor.inputs.tables.request import Request

# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_ALPHABETIC_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
_EAST_ASIAN_PAGES = ("cp932", "gbk", "cp949", "cp950")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
# Western words have an accent here and there. Other scripts come out as runs of them, or as signs inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[À-ÿ]{3}|[A-Za-z][¡-¬¯±³¶¸¹¼-¿×÷ƒ†‡ˆ‰][A-Za-z]")


def marked_encoding(head: bytes, request: Request) -> tuple[str | None, int]:
    """The encoding that the file's start or the settings give, if any, and the length of its byte-order mark."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, len(mark)
    # Commas, digits and line ends leave every other byte of UTF-16 zero.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be", 0
    if len(_CONTROL.findall(head.rstrip(b"\0"))) > len(head) / 20 + 1 and not (
        request.settings.encoding or ""
    ).startswith(("utf-16", "utf-32")):
        raise request.error("it is not a table. Save it as CSV, TSV, Parquet, JSON Lines or xlsx.")
    given = request.settings.encoding
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(given or "", given), 0


def guess_encoding(data: bytes, request: Request) -> str | None:
    """For unmarked text that goes beyond ASCII: UTF-8, or a code page that the text supports, or None."""
    if _decoded(data, "utf-8") is not None:
        return "utf-8"
    settings = request.settings
    names = (*(request.classes or request.event or ()), *(settings.prob or ()), *(settings.label or ()))
    telling = [name.casefold() for name in names if not name.isascii()]
    for page in _ALPHABETIC_PAGES + _EAST_ASIAN_PAGES if telling else ():
        text = (_decoded(data, page) or "").casefold()
        if any(name in text for name in telling):
            return page
    western = _decoded(data, "cp1252")
    partly_utf8 = not data.decode("utf-8", "ignore").isascii()
    return None if western is None or partly_utf8 or _NOT_WESTERN.search(western) else "cp1252"


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None
