"""Settings that say how a table is read. Each is needed only where the file itself doesn't tell."""

import codecs
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator

from calmonitor.config.base import Count, Name, Names, Section

# How a table names each row's top answer, where it gives no probability for every class.
# With only two names, labels of 0 and 1 may be the classes as well as right and wrong.
Answers = Literal["names", "two names", "numbers"]
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}


def _one_character(value: str) -> str:
    value = _DELIMITER_NAMES.get(value.lower(), value)
    if len(value) != 1 or not value.isascii() or value in '"\r\n':
        raise ValueError("should be one character, or tab, comma, semicolon, pipe or space")
    return value


def _known_encoding(value: str) -> str:
    try:
        "".encode(value)
        return codecs.lookup(value).name
    except LookupError:
        raise ValueError("should be a text encoding, such as utf-8, cp1252 or shift_jis") from None


def _known_zone(value: str) -> str:
    try:
        ZoneInfo(value)
    except (KeyError, ValueError, OSError):
        raise ValueError("should be a time zone, such as UTC or Europe/Berlin") from None
    return value


def _counted_from_one(value: int) -> int:
    if value < 1:
        raise ValueError("should be 1 or more")
    return value


class TableSettings(Section):
    """Which columns to read, and how their cells are spelled."""

    id: Name | None = None
    # One column for an event; one per class, named after it, for several classes.
    prob: Names | None = None
    # Like `prob`, for columns that hold log odds (or, one per class, logits).
    log_odds: Names | None = None
    # One column of outcomes or class names, or a 0/1 column per class.
    label: Names | None = None
    time: Name | None = None
    # The other columns to keep, for diagnosis and segments. By default all of them.
    extras: Names | None = None
    delimiter: Annotated[str, AfterValidator(_one_character)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    # The zone of times that name none. By default UTC.
    timezone: Annotated[str, AfterValidator(_known_zone)] | None = None
    sheet: str | None = None
    header_row: Annotated[Count, AfterValidator(_counted_from_one)] | None = None


class MonitorTableSettings(TableSettings):
    """With those that only a monitor has a use for."""

    # A column with a list of features in each cell.
    embedding: Name | None = None
