"""A column of times, read in one spelling from top to bottom."""

import itertools

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from calmonitor.inputs.tables.cells import LookAhead, is_missing, matches
from calmonitor.inputs.tables.request import Request, quoted
from calmonitor.inputs.tables.resume import Decided
from calmonitor.inputs.tables.rows import Note, Sieve
from calmonitor.inputs.tables.values.dates import ORDERS, DateFields, iso_seconds, split_dates
from calmonitor.inputs.tables.values.numbers import find_decimal, parse_numbers

# From 1980 to 2100. In seconds, milliseconds, microseconds and nanoseconds, these ranges don't overlap.
_EPOCH_RANGE = (315_532_800, 4_102_444_800)
# A column of numbers holds dates if no more than this share of them fail to be one.
_MOST_MISFITS = 0.05
# Times with a zone among those with none, or the reverse, are strays up to this share of the others.
_FEW_STRAYS = 0.1
# What databases, spreadsheets and clocks that were never set write for "no time".
_NEVER = (
    r"(?:(?:0000|0001|1601|1677|2262|2999|3000|4712|9999)[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:000[01]|9999))"
    r"(?:\D.*)?"
)
_ZEROS = r"(?:0|-1)(?:\.0+)?"
_STAND_INS = np.array(
    [
        *("1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1901-12-14"),
        *("1904-01-01", "1970-01-01", "2038-01-19", "2099-12-31", "2100-01-01"),
    ],
    "M8[s]",
).astype(np.float64)
_DAY, _YEAR = 86_400, 366 * 86_400
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class TimeReader:
    """`decided` holds what earlier rows showed, and gains what these show."""

    def __init__(self, request: Request, decided: Decided) -> None:
        self.request, self.decided = request, decided

    @property
    def reads_dates(self) -> bool:
        return self.decided.get("times") != "numbers"

    def read(self, cells: pa.Array, name: str, sieve: Sieve, later: LookAhead) -> NDArray[np.float64]:
        filled = ~is_missing(cells) & sieve.kept
        # A 0 stands for no time only among dates.
        suspect = filled & matches(cells, f"{_NEVER}|{_ZEROS}")
        times = np.full(len(cells), np.nan)
        if not filled.any():
            return times
        present, numbers = cells.filter(filled), sieve.numbers[filled]
        if self.reads_dates:
            times[filled] = self._read_dates(present, numbers, later, sieve)
        if "times" not in self.decided:
            judged = ~suspect[filled] | suspect[filled].all()
            counted = np.isfinite(parse_numbers(present))[judged]
            plain = counted.mean() > 0.5 and np.isnan(times[filled][judged][counted]).mean() > _MOST_MISFITS
            self.decided["times"] = "numbers" if plain else "dates"
        if self.reads_dates:
            if (placeholders := suspect | _stand_ins(times)).any():
                first = quoted(cells[int(placeholders.argmax())].as_py())
                sieve.notes.append(Note("placeholder_times", f"In column {quoted(name)}, {first} was read as no time."))
                times[placeholders], filled = np.nan, filled & ~placeholders
            order = self.request.settings.date_order or self.decided.get("date_order")
            remedy = (
                f"is not a date{f' with the {_ORDER_WORDS[order]}' if order else ''}. 2026-03-31 14:20+01:00 is one"
            )
        else:
            decimal = self.request.settings.decimal or self.decided.get("time_decimal")
            self.decided["time_decimal"] = decimal = decimal or find_decimal(present, numbers, later, self.request)
            times[filled] = parse_numbers(present, decimal)
            remedy = "is not a number, as the other times are"
        if not self.request.settings.time:
            remedy += f". If the column holds no times, set {self.request.option('time')} to another or to none"
        sieve.reject(
            filled & ~np.isfinite(times), lambda row: f"{quoted(cells[row].as_py())} in column {quoted(name)} {remedy}"
        )
        return times

    def _read_dates(
        self, cells: pa.Array, numbers: NDArray[np.int64], later: LookAhead, sieve: Sieve
    ) -> NDArray[np.float64]:
        if not self.request.settings.timezone and (plain := iso_seconds(cells)) is not None:
            self._check_zones(cells, numbers, sieve, naive=np.ones(len(plain), bool), local=np.zeros(len(plain), bool))
            return plain
        dates = split_dates(cells)
        order = self.request.settings.date_order or self.decided.get("date_order")
        if order is None and dates.open_to_order.any():
            order = self._find_order(cells, numbers, dates, later)
        wall = dates.wall_seconds(order or "dmy")
        naive = np.isfinite(wall) & np.isnan(dates.offset)
        self._check_zones(cells, numbers, sieve, naive=naive, local=np.isfinite(wall) & (np.abs(dates.offset) > 0))
        times = wall - np.nan_to_num(dates.offset)
        if self.request.settings.timezone and naive.any():
            whole = np.floor(wall[naive])
            # In the hour that the clocks repeat, take the first.
            zoned = pd.DatetimeIndex(whole.astype(np.int64).astype("M8[s]")).tz_localize(
                self.request.settings.timezone, ambiguous=np.ones(len(whole), bool), nonexistent="shift_forward"
            )
            times[naive] += zoned.tz_convert(None).to_numpy().astype("M8[s]").astype(np.int64) - whole
        if (others := np.isnan(times)).any():
            times[others] = _epoch_seconds(parse_numbers(cells.filter(others)))
        return times

    def _find_order(
        self, cells: pa.Array, numbers: NDArray[np.int64], dates: DateFields, later: LookAhead
    ) -> str | None:
        """The one order that fits the whole column. None if it makes no difference to these cells."""
        option = self.request.option("date_order")
        # Two-digit years seldom come first, but may where the last field varies more than the first.
        firsts, _, lasts = (len(np.unique(field)) for field in dates.fields[dates.open_to_order].T)
        candidates = {"dmy", "mdy", "ymd"} if lasts > firsts else {"dmy", "mdy"}
        against: dict[str, str] = {}
        ahead = ((more, rows, split_dates(more)) for more, rows in later())
        for texts, rows, fields in itertools.chain([(cells, numbers, dates)], ahead):
            valid = {order: np.isfinite(fields.wall_seconds(order)) for order in candidates}
            readable = np.logical_or.reduce(list(valid.values()))
            for order in candidates - against.keys():
                if len(wrong := np.flatnonzero(readable & ~valid[order])):
                    against[order] = f"{quoted(texts[wrong[0]].as_py())} in row {rows[wrong[0]]}"
            if len(candidates) - len(against) <= 1:
                break
        left = [order for order in ORDERS if order in candidates - against.keys()]
        if not left:
            raise self.request.error(
                f"its dates are in two spellings: {against['mdy']} can't have the month first, and {against['dmy']} "
                "can't have the day first. Write them all one way, best as 2026-03-31."
            )
        if len(left) == 1:
            self.decided["date_order"] = left[0]
            return left[0]
        readings = np.nan_to_num([dates.wall_seconds(order) for order in left])
        if len(doubtful := np.flatnonzero((readings != readings[0]).any(axis=0))):
            choices = " or ".join(f"{order} ({_ORDER_WORDS[order]})" for order in left)
            raise self.request.error(
                f"no date in the column shows how to read {quoted(cells[doubtful[0]].as_py())}. "
                f"Set {option} to {choices}.",
                numbers[doubtful[0]],
            )
        return left[0]

    def _without_strays(
        self, numbers: NDArray[np.int64], sieve: Sieve, naive: NDArray[np.bool_], local: NDArray[np.bool_]
    ) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """A few times of the other kind cost their own rows, and don't stop a monitor."""
        before = self.decided.get("usable_rows", 0)
        counts = [
            rows.sum() + before * (key in self.decided)
            for rows, key in ((naive, "first_naive"), (local, "first_local"))
        ]
        if not 0 < min(counts) <= _FEW_STRAYS * max(counts):
            return naive, local
        strays, what = (naive, "has no time zone") if counts[0] < counts[1] else (local, "has a time zone")
        remedy = f"unlike the others. Say which zone those with none are in, with {self.request.option('timezone')}"
        sieve.reject(np.isin(sieve.numbers, numbers[strays]), lambda _: f"its time {what}, {remedy}")
        return naive & ~strays, local & ~strays

    def _check_zones(
        self,
        cells: pa.Array,
        numbers: NDArray[np.int64],
        sieve: Sieve,
        *,
        naive: NDArray[np.bool_],
        local: NDArray[np.bool_],
    ) -> None:
        """Beside times in UTC, one with no zone is in UTC too. Beside local times it could be in either."""

        def first(rows: NDArray[np.bool_]) -> str:
            return f"{quoted(cells[int(rows.argmax())].as_py())} in row {numbers[rows.argmax()]}"

        if self.request.joined_by_id and self.request.settings.timezone is None:
            naive, local = self._without_strays(numbers, sieve, naive, local)
        if naive.any():
            self.decided.setdefault("first_naive", first(naive))
        if local.any():
            self.decided.setdefault("first_local", first(local))
        if self.request.settings.timezone is None and {"first_naive", "first_local"} <= self.decided.keys():
            raise self.request.error(
                f"{self.decided['first_local']} has a time zone, but {self.decided['first_naive']} has none. "
                f"Say which it is in with {self.request.option('timezone')}, such as UTC or Europe/Berlin."
            )


def _stand_ins(times: NDArray[np.float64]) -> NDArray[np.bool_]:
    """A date that stands for none, in any zone, unless the column has other times around it."""
    found = np.zeros(len(times), bool)
    for stand_in in _STAND_INS:
        distance = np.abs(times - stand_in)
        if (near := distance < _YEAR).any() and distance[near].max() <= _DAY and len(np.unique(times[near])) <= 2:
            found |= near
    return found


def _epoch_seconds(values: NDArray[np.float64]) -> NDArray[np.float64]:
    seconds = np.full(len(values), np.nan)
    for per_second in (1, 1e3, 1e6, 1e9):
        fits = (values >= _EPOCH_RANGE[0] * per_second) & (values < _EPOCH_RANGE[1] * per_second)
        seconds[fits] = values[fits] / per_second
    return seconds
