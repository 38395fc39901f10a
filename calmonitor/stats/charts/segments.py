"""Which rows and time points belong to which segment's charts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.log_odds import Integers, Mask

# Values that first appear once the cap is reached are charted together under this name.
OVERFLOW = "(other)"


def chart_name(chart: str, segment: str | None) -> str:
    return chart if segment is None else f"{chart}/{segment}"


class Stream(NamedTuple):
    """Some rows, in order, and the sizes of their time points. `segment` is None for the whole stream."""

    segment: str | None
    rows: Integers | slice
    sizes: Integers
    last_rows: Integers

    def among(self, kept: Mask) -> "Stream":
        """Only those of its rows that are `kept`, which has an entry for each row of the whole stream."""
        if kept.all():
            return self
        rows, own = np.arange(len(kept))[self.rows], kept[self.rows]
        return Stream.of(self.segment, rows[own], np.repeat(np.arange(len(self.sizes)), self.sizes)[own])

    @classmethod
    def of(cls, segment: str | None, rows: Integers, time_points: Integers) -> "Stream":
        """From the indices of its rows, and the number of each one's time point."""
        last = np.flatnonzero(np.diff(time_points, append=-1))
        return cls(segment, rows, np.diff(last, prepend=-1), rows[last])


@dataclass
class Segments(Document):
    """The segment values that have charts of their own: the first `cap` to appear."""

    cap: int
    values: list[str] = field(default_factory=list)  # In order of first appearance.
    overflow_rows: int = 0

    def members(self, segment: str, values: Sequence[str | None]) -> Mask:
        """Which rows, given their `values`, belong to `segment`. Values with no charts of their own are `OVERFLOW`."""
        own = {None, *self.values}
        return np.array([(value if value in own else OVERFLOW) == segment for value in values], dtype=bool)

    def number(self, segments: Sequence[str | None]) -> Integers:
        """Each row's index into `values` (`cap` for overflow, −1 for None). Records new values and counts overflow."""
        known: dict[str | None, int] = {None: -1, OVERFLOW: self.cap} | {v: i for i, v in enumerate(self.values)}
        for value in dict.fromkeys(segments):
            if value is not None and value not in known:
                known[value] = len(self.values)
                if len(self.values) < self.cap:
                    self.values.append(value)
        numbers = np.fromiter(map(known.__getitem__, segments), np.int64, len(segments))
        self.overflow_rows += int(np.count_nonzero(numbers == self.cap))
        return numbers

    def streams(self, sizes: Integers, numbers: Integers | None) -> Iterator[Stream]:
        """Yield a `Stream` of all the rows, then one for each segment that has some, cut at the same time points.

        `sizes` counts each time point's rows. `numbers`, (n,), has each row's segment, from `number`, or is None.
        """
        yield Stream(None, slice(None), sizes, np.cumsum(sizes) - 1)
        if numbers is None:
            return
        time_points = np.repeat(np.arange(len(sizes)), sizes)
        for name, rows in self.split(numbers):
            yield Stream.of(name, rows, time_points[rows])

    def split(self, numbers: Integers) -> Iterator[tuple[str, Integers]]:
        """Yield each segment that has rows among `numbers`, with their indices in order."""
        order = np.argsort(numbers, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            if (number := numbers[rows[0]]) >= 0:
                yield OVERFLOW if number == self.cap else self.values[number], rows
