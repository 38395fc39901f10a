"""Runs of whole days in UTC, each counted from 1970."""

from datetime import date, timedelta
from typing import Literal, NamedTuple

Unit = Literal["day", "week", "month", "year"]
UNITS: tuple[Unit, ...] = ("day", "week", "month", "year")
DAY = 86_400
_START = date(1970, 1, 1)


def day_number(day: date) -> int:
    return (day - _START).days


def day_of(timestamp: float) -> int:
    return int(timestamp // DAY)


def format_day(day: int, form: str = "%B %Y") -> str:
    return f"{_date(day).day} {_date(day).strftime(form)}"


def _date(day: int) -> date:
    return _START + timedelta(day)


class Period(NamedTuple):
    """Both ends are included."""

    first: int
    last: int

    @property
    def days(self) -> range:
        return range(self.first, self.last + 1)

    @property
    def times(self) -> tuple[float, float]:
        """Its first moment, and the first after it."""
        return self.first * DAY, (self.last + 1) * DAY

    def overlaps(self, start: float, end: float) -> bool:
        return day_of(start) <= self.last and day_of(end) >= self.first

    def __str__(self) -> str:
        """Such as "March 2026" for a whole month, or "3 to 9 March 2026"."""
        first, last = _date(self.first), _date(self.last)
        if self in (
            whole := {period_of(self.first, "month"): f"{first:%B %Y}", period_of(self.first, "year"): f"{first:%Y}"}
        ):
            return whole[self]
        start = format_day(
            self.first, "%B %Y" if first.year != last.year else "%B" if first.month != last.month else ""
        )
        return format_day(self.last) if first == last else f"{start.strip()} to {format_day(self.last)}"


ALWAYS = Period(day_number(date(2, 1, 1)), day_number(date(9998, 1, 1)))


def period_of(day: int, unit: Unit) -> Period:
    """The week, from Monday, or the month or the year that the day is in."""
    when = _date(day)
    if unit == "day":
        return Period(day, day)
    if unit == "week":
        return Period(day - when.weekday(), day - when.weekday() + 6)
    first = when.replace(day=1, month=when.month if unit == "month" else 1)
    following = (first + timedelta(31 if unit == "month" else 366)).replace(day=1)
    return Period(day_number(first), day_number(following) - 1)


def periods_between(whole: Period, unit: Unit) -> list[Period]:
    """`whole` in such parts, of which the first and the last may be cut short."""
    parts, day = [], whole.first
    while day <= whole.last:
        parts.append(Period(day, min(period_of(day, unit).last, whole.last)))
        day = parts[-1].last + 1
    return parts
