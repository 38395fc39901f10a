"""The watch on an epoch's inputs: the whole stream's and each segment's, within one rate of false alarms."""

import json
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.segments import Segments
from calmonitor.stats.input_watch.measures import MEASURES, Inputs, Scales
from calmonitor.stats.input_watch.stream import BLOCK_ROWS, Start, StreamWatch, Told
from calmonitor.stats.log_odds import Floats, Integers

# However many rows a pass brings, they make few enough blocks that the windows reach back over several passes.
_BLOCKS_A_PASS = 16
_DAY = 86_400
_RATE_DAYS = 30
# A segment stands out if, at this level, it reaches so many times as far as the whole's in any measure.
_OWN_LEVEL, _OWN_FACTOR = 0.005, 1.3
_NOWHERE = Start(-1, 0.0)
# A change under this squared distance can come and go with the weather. In one measure, it is news once in so long.
_GROSS, _MILD_NEWS_EVERY = 1.0, 30 * _DAY


class Arrived(NamedTuple):
    """Rows in the order of their times. Arrays have shape (n,)."""

    inputs: Inputs
    numbers: Integers
    """They rise with arrival."""
    times: Floats
    days: Integers
    """The same number for the rows of one day."""
    segments: Sequence[str | None] | None = None


@dataclass
class InputWatch(Document, name="watch on the inputs", format=1):
    scales: Scales
    whole: StreamWatch
    segment_by: str | None
    segments: Segments
    by_segment: dict[str, StreamWatch] = field(default_factory=dict)
    rows_by_day: dict[int, int] = field(default_factory=dict)
    """Of the latest days. They turn a budget in time into one for each row."""
    reached: Start = _NOWHERE
    """The highest number of the rows so far, and the time of the last."""
    told: Start = _NOWHERE
    """How far it had reached when a change was last news."""

    @classmethod
    def start(cls, design: ChartDesign, segment_by: str | None) -> Self:
        scales = Scales.start(len(design.classes or ()))
        return cls(scales, StreamWatch.start(scales.no_rows), segment_by, Segments(design.max_segments))

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        return cls.from_dict(json.loads(zlib.decompress(stored)))

    def to_bytes(self) -> bytes:
        return zlib.compress(json.dumps(self.to_dict()).encode(), 1)

    def for_design(self, design: ChartDesign, segment_by: str | None) -> Self:
        """The reference's watch, without its segments if they are no longer those of the settings."""
        if (segment_by, design.max_segments) != (self.segment_by, self.segments.cap):
            self.segment_by, self.segments, self.by_segment = segment_by, Segments(design.max_segments), {}
        return self

    @property
    def changed(self) -> dict[str | None, StreamWatch]:
        """By segment. The whole stream is None."""
        return {name: each for name, each in ({None: self.whole} | self.by_segment).items() if each.change}

    @property
    def apart(self) -> list[str | None]:
        """The changed segments, newest first. Or None alone, if the whole has changed and no segment stands out."""
        starts = {name: stream.change.start for name, stream in self.changed.items() if stream.change}
        if starts.pop(None, None):
            overall = _OWN_FACTOR * self.whole.reach()
            if not any((self.changed[name].reach(_OWN_LEVEL) > overall).any() for name in starts):
                return [None]
        return sorted(starts, key=lambda name: -starts[name].row)

    def accept(self, segment: str | None) -> None:
        """Take a stream's change as normal. The whole stream's is every segment's too."""
        stream = self.changed[segment]
        assert stream.change
        for each in self.by_segment.values() if segment is None else ():
            each.forget_before(stream.change.start)
        stream.accept_change()

    def take_as_quiet(self, inputs: Inputs, segments: Sequence[str | None] | None) -> None:
        self.scales.fill_in(inputs)
        for stream, rows in self._streams(len(inputs), segments):
            stream.take_as_quiet(*self.scales.tally(inputs[rows]))

    def add(self, new: Arrived, design: ChartDesign, rows_in_pass: int) -> None:
        """Take the next rows, of the `rows_in_pass` that came together."""
        self.scales.fill_in(new.inputs)
        self.reached = Start(max(self.reached.row, int(new.numbers.max())), float(new.times[-1]))
        # A row is in two streams at most.
        alpha = self._false_alarms_a_row(new.times, design) / (2 if self.segment_by else 1)
        size = max(BLOCK_ROWS, rows_in_pass // _BLOCKS_A_PASS)
        for day in np.split(np.arange(len(new.days)), np.flatnonzero(np.diff(new.days)) + 1):
            for block in np.array_split(day, max(1, len(day) // size)):
                segments = new.segments and new.segments[block[0] : block[-1] + 1]
                for stream, rows in self._streams(len(block), segments):
                    start = Start(int(new.numbers[block[rows]].min()), float(new.times[block[rows]].min()))
                    stream.add(*self.scales.tally(new.inputs[block[rows]]), start, int(new.days[day[0]]), alpha)

    def take_news(self) -> bool:
        """Whether there is a change to tell of. It then counts as told."""
        changes = {name: stream.change for name, stream in self.changed.items() if stream.change}
        is_known, is_news = any(change.is_told for change in changes.values()), False
        apart = self.apart
        for name, stream in self.changed.items():
            change, last = changes[name], stream.last_told
            measure = MEASURES[change.measure].replace("answer", "score")  # The one follows from the other.
            is_repeat = last and last.measure == measure and self.reached.at - last.at < _MILD_NEWS_EVERY
            if change.is_told or (is_repeat and change.size < _GROSS):
                continue
            # One fault can show in several streams at different times.
            is_news |= not is_known or (name in apart and change.start.row > self.told.row)
            change.is_told, stream.last_told = True, Told(measure, self.reached.at)
        self.told = self.reached if is_news else self.told
        return is_news

    def _streams(self, rows: int, segments: Sequence[str | None] | None) -> Iterator[tuple[StreamWatch, Integers]]:
        for each in self.segments.streams(np.array([rows]), self.segments.number(segments) if segments else None):
            if each.segment is not None and each.segment not in self.by_segment:
                self.by_segment[each.segment] = StreamWatch.start(self.scales.no_rows)
            yield self.whole if each.segment is None else self.by_segment[each.segment], np.arange(rows)[each.rows]

    def _false_alarms_a_row(self, times: Floats, design: ChartDesign) -> float:
        if not design.false_alarm_period:
            return 1 / design.false_alarm_every
        for day, rows in zip(*np.unique(times // _DAY, return_counts=True), strict=True):
            self.rows_by_day[int(day)] = self.rows_by_day.get(int(day), 0) + int(rows)
        self.rows_by_day = dict(list(self.rows_by_day.items())[-_RATE_DAYS:])
        return _DAY / design.false_alarm_period / float(np.mean(list(self.rows_by_day.values())))
