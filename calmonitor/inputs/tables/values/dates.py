"""The fields of dates written as text, and the instants that they stand for in a given order."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from calmonitor.inputs.tables.cells import as_mask, strings

# Not the calendar module's names, which follow the locale.
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:letters]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for letters in (3, 4, 9)}
_DATE = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
    r"(?P<first>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-/. 年]+"
    r"(?P<second>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., 月]+"
    r"(?P<third>\d{1,4})[.日]?"
    r"(?:(?:t|_|,? +(?:at )?)(?P<hour>\d{1,2})(?:[:.](?P<minute>\d\d)(?:[:.](?P<seconds>\d\d(?:[.,]\d+)?))?)?"
    r"[ \x{202f}\xa0]?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?(?: utc|\[.*\])?)?$"
)
_SHORT_FORMS = {
    r"^((?:19|20)\d\d)(\d\d)(\d\d)$": r"\1-\2-\3",
    r"^((?:19|20)\d\d)(\d\d)(\d\d)[t_ -]?(\d\d)(\d\d)(\d\d)(z?)$": r"\1-\2-\3 \4:\5:\6\7",
    r"^(\d{4})-(\d\d)$": r"\1-\2-01",
}
# Where the year, the month and the day stand.
ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}


@dataclass(frozen=True)
class DateFields:
    """Each cell's three date fields as written (0 where it is no date), its time of day and its zone."""

    fields: NDArray[np.int64]
    # For each order, the cells whose own spelling allows it.
    allows: dict[str, NDArray[np.bool_]]
    clock: NDArray[np.float64]
    # Seconds east of UTC; NaN where the cell names no zone.
    offset: NDArray[np.float64]

    @property
    def open_to_order(self) -> NDArray[np.bool_]:
        """Cells such as 01/09/2018, whose meaning rests on the column's order."""
        return self.allows["dmy"] & self.allows["mdy"]

    def wall_seconds(self, order: str) -> NDArray[np.float64]:
        """Seconds since 1970 on the cell's own clock, or NaN. `order` applies to cells that don't show their own."""
        seconds = np.full(len(self.clock), np.nan)
        for name, places in ORDERS.items():
            rows = self.allows[name] & (~self.open_to_order | (name == order))
            year, month, day = self.fields[rows][:, places].T
            year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
            first_days = (
                (np.stack([month - 1, month]) + (year - 1970) * 12).astype("M8[M]").astype("M8[D]").astype(np.int64)
            )
            valid = (year >= 1700) & (year < 2260) & (month >= 1) & (month <= 12) & (day >= 1)
            valid &= day <= first_days[1] - first_days[0]
            seconds[rows] = np.where(valid, (first_days[0] + day - 1) * 86_400 + self.clock[rows], np.nan)
        return seconds


def iso_seconds(cells: pa.Array) -> NDArray[np.float64] | None:
    """Arrow's own parser, ten times as fast, where every cell is in ISO 8601, in whole seconds and with no zone."""
    try:
        seconds = cells.cast(pa.timestamp("s")).to_numpy()
    except pa.ArrowException:
        return None
    is_usual = (seconds >= np.datetime64("1700")) & (seconds < np.datetime64("2260"))
    return seconds.astype(np.int64).astype(np.float64) if is_usual.all() else None


def split_dates(cells: pa.Array) -> DateFields:
    # Dates repeat, and the pattern is the slow part.
    encoded = cells.dictionary_encode()
    text, codes = pc.ascii_lower(encoded.dictionary), encoded.indices.to_numpy()
    for pattern, replacement in _SHORT_FORMS.items():
        text = pc.replace_substring_regex(text, pattern, replacement)
    found = pc.extract_regex(text, _DATE)
    parts = {field.name: part.fill_null("") for field, part in zip(found.type, found.flatten(), strict=True)}

    def has(name: str, value: str | None = None) -> NDArray[np.bool_]:
        return as_mask(pc.not_equal(parts[name], "") if value is None else pc.equal(parts[name], value))[codes]

    def number(name: str) -> NDArray[np.float64]:
        digits = pc.replace_substring(parts[name], ",", ".")
        return pc.if_else(pc.equal(digits, ""), "0", digits).cast(pa.float64()).to_numpy()[codes]

    first, second, third = (_date_field(parts[name])[codes] for name in ("first", "second", "third"))
    year_first, year_last = first[:, 1] > 2, third[:, 1] > 2
    named_first, named_second = first[:, 1] < 0, second[:, 1] < 0
    is_date = has("first") & ~(named_first & named_second) & ~(year_first & year_last)
    allows = {
        "dmy": is_date & ~year_first & ~named_first,
        "mdy": is_date & ~year_first & ~named_second,
        "ymd": is_date & (year_first | ~(year_last | named_first | named_second)),
    }
    hour, minute, seconds = number("hour"), number("minute"), number("seconds")
    valid = (hour < np.where(has("half"), 13, 24)) & (minute < 60) & (seconds < 61)
    hour = np.where(has("half"), hour % 12 + 12 * has("half", "p"), hour)
    offset = (number("zone_hours") * 3600 + number("zone_minutes") * 60) * np.where(has("sign", "-"), -1, 1)
    return DateFields(
        fields=np.stack([first[:, 0], second[:, 0], third[:, 0]], axis=1),
        allows=allows,
        clock=np.where(valid & (np.abs(offset) <= 18 * 3600), hour * 3600 + minute * 60 + seconds, np.nan),
        offset=np.where(has("utc") | has("sign"), offset, np.nan),
    )


def _date_field(cells: pa.Array) -> NDArray[np.int64]:
    """For each cell its value and its number of digits, which is -1 for the name of a month."""
    encoded = cells.dictionary_encode()
    values = [
        (int(text), len(text)) if text.isdigit() else (_MONTHS.get(text, 0), -1) for text in strings(encoded.dictionary)
    ]
    return np.array(values, np.int64).reshape(-1, 2)[encoded.indices.to_numpy()]
