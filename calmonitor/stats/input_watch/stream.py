"""One stream's latest rows against its quiet past: the whole stream's, or a segment's."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.input_watch.distances import Distance, Scatter, Spread
from calmonitor.stats.input_watch.measures import Tally
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.special import chdtri
from calmonitor.stats.stored_arrays import PackedFloats

BLOCK_ROWS = 100
_WINDOWS = (1, 4, 16, 64)  # In blocks.
# The quiet past then stops growing, or it would follow a slow drift and never see it.
_MOST_QUIET_ROWS = 50_000
# Squared distances. Under the first, a change is not worth a word however many rows show it. The second is what days
# are taken to differ by at first, and it halves with each day that is known.
_LEAST_CHANGE, _FIRST_SPREAD = 0.01, 0.012
_BACK_LEVEL, _LEAST_BLOCKS_BACK = 0.02, 2
# A change that has lasted so many blocks, and then surely moves this much further, is a new one.
_SETTLED_BLOCKS, _FURTHER = 4, 0.5
# A change is sure once a false alarm is this much less likely again: by all its rows, or by those since it was found.
_SURER_BY_ALL, _SURER_BY_FRESH = 0.05, 0.005


class Start(NamedTuple):
    """Where some rows begin: the lowest of their numbers, which go by arrival, and the earliest of their times."""

    row: int
    at: float


class Told(NamedTuple):
    measure: str
    at: float


@dataclass
class InputChange(Document):
    start: Start
    measure: int
    """The index of the measure that has moved most."""
    size: float
    """Its squared distance, beyond chance."""
    fresh_blocks: int = 0
    """How many have come since it was found."""
    is_sure: bool = False
    """Labels are spent only on a change that is."""
    is_told: bool = False
    scatter: Scatter = field(default_factory=Scatter)
    """Of the rows since it was found. With new kinds among them, they vary far more than the quiet past."""


@dataclass
class Days(Document):
    """How much a stream's days differ from the day before, and its blocks from their own day."""

    current: int | None = None
    blocks: int = 0
    """Of the current day."""
    tallies: list[PackedFloats] = field(default_factory=list)
    """The last day's, if there is one, and the current day's."""
    between: Spread = field(default_factory=Spread)
    within: Spread = field(default_factory=Spread)

    def add(self, day: int, block: Floats, earlier: Floats, scatter: Scatter) -> None:
        """Count a `block`, which follows the blocks `earlier`."""
        if day != self.current:
            if len(self.tallies) == 2:
                gap = Distance.between(self.tallies[0], self.tallies[1], scatter)
                self.between.add(gap.excess / 2, gap.degrees * gap.noise**2 / 2)
            if len(own := earlier[max(0, len(earlier) - self.blocks) :]) > 1:
                gaps = Distance.between(own, self.tallies[-1] - own, scatter)
                variance = np.mean(2 * gaps.degrees * gaps.noise**2, axis=0) / (len(own) - 1)
                self.within.add(gaps.excess.mean(axis=0), variance)
            self.current, self.blocks, self.tallies = day, 0, [*self.tallies[-1:], 0 * block]
        self.blocks, self.tallies[-1] = self.blocks + 1, self.tallies[-1] + block

    def spread(self, rows: Floats) -> Floats:
        """The squared distance in each measure that is ordinary for windows of so many `rows`."""
        between, within = self.between.ordinary, self.within.ordinary
        # Seasons keep days from averaging out, but the hours of whole days do.
        part_of_day = np.minimum(Tally.of(self.tallies[0]).rows / rows, 1)[..., None]
        return _FIRST_SPREAD / 2**self.between.days + between + within * part_of_day**2


@dataclass
class StreamWatch(Document):
    """Tallies are flat. While there is a `change`, the `blocks` are all from since it began."""

    quiet: PackedFloats
    """Of the rows before the `blocks`."""
    blocks: PackedFloats
    waiting: PackedFloats
    """Of the rows that are too few for a block yet."""
    starts: list[Start] = field(default_factory=list)
    """Of each block, and then of any waiting rows."""
    scatter: Scatter = field(default_factory=Scatter)
    days: Days = field(default_factory=Days)
    change: InputChange | None = None
    last_told: Told | None = None
    was_compared: bool = False

    @classmethod
    def start(cls, no_rows: Floats) -> Self:
        return cls(no_rows, no_rows[None][:0], no_rows)

    def take_as_quiet(self, tally: Floats, sketches: Floats) -> None:
        self.quiet, self.scatter = self.quiet + tally, self.scatter.with_rows(sketches)

    def add(self, tally: Floats, sketches: Floats, start: Start, day: int, alpha: float) -> None:
        """Take the next rows of one `day`. `alpha` is the chance of a false alarm that each row may add."""
        if Tally.of(self.waiting).rows < BLOCK_ROWS / 2:
            # A block is dated by the rows in its middle, since a change is put in the first block that it mostly fills.
            self.starts[len(self.blocks) :] = [start]
        self.waiting = self.waiting + tally
        if self.change:
            self.change.scatter = self.change.scatter.with_rows(sketches)
        else:
            # With the rows under test among them, a few odd ones widen the spread as much as they move the mean.
            self.scatter = self.scatter.with_rows(sketches)
        if (rows := float(Tally.of(self.waiting).rows)) < BLOCK_ROWS:
            return
        self.days.add(day, self.waiting, self.blocks, (self.change or self).scatter)
        self.blocks, self.waiting = np.vstack([self.blocks, self.waiting]), 0 * self.waiting
        self._keep_latest(_WINDOWS[-1], rest_is_quiet=not self.change)
        alpha = min(alpha * rows, _BACK_LEVEL) / len(_WINDOWS)
        if self.change:
            self._follow(self.change, alpha)
        else:
            self._look_for_change(alpha)
        if self.change and not self.change.is_sure:
            fresh = self.blocks[max(0, len(self.blocks) - self.change.fresh_blocks) :]
            self.change.is_sure = self._differ(self.blocks, alpha * _SURER_BY_ALL) or self._differ(
                fresh, _SURER_BY_FRESH
            )

    def accept_change(self) -> None:
        """Take the rows since the change as what is normal."""
        self.quiet, self.scatter, self.change = self.blocks.sum(axis=0), (self.change or self).scatter, None
        self._keep_latest(0, rest_is_quiet=False)

    def forget_before(self, start: Start) -> None:
        """Take the rows from `start` on as what is normal, whether or not they had been found to differ."""
        self._keep_latest(sum(each.row >= start.row for each in self.starts[: len(self.blocks)]), rest_is_quiet=False)
        self.accept_change()

    @property
    def distance(self) -> Distance:
        """Of all the blocks from the quiet past."""
        return Distance.between(self.blocks.sum(axis=0), self.quiet, self.scatter)

    def reach(self, alpha: float = 1.0) -> Floats:
        """How far the blocks lie from the quiet past, less what chance gives with probability `alpha`.

        It is the share of the rows that changed bins, or half the features' shift. Both grow with the rows affected.
        """
        distance, counts = self.distance, Tally.of(np.array([self.quiet, self.blocks.sum(axis=0)])).counts
        moved = np.abs(np.diff(counts / counts.sum(axis=-1, keepdims=True).clip(1), axis=0))[0].sum(axis=-1)
        return (np.append(moved, np.sqrt(distance.squared[-1])) - np.sqrt(distance.by_chance(alpha))) / 2

    def limit(self, distance: Distance, window: Floats, alpha: float) -> Floats:
        """The squared distance that chance and ordinary days give the tallies `window` with probability `alpha`.

        Days are taken to differ along one line, which is the worst case. The measures share `alpha`.
        """
        alpha /= max(1, int(np.atleast_2d(distance.noise).any(axis=0).sum()))
        ordinary = chdtri(1, alpha) * self.days.spread(Tally.of(window).rows)
        return np.maximum(distance.by_chance(alpha) + ordinary, distance.noise * distance.degrees + _LEAST_CHANGE)

    def _differ(self, blocks: Floats, alpha: float) -> bool:
        """Whether these lie farther from the quiet past than all but `alpha` of ordinary rows would."""
        distance = Distance.between(window := blocks.sum(axis=0), self.quiet, self.scatter)
        return len(blocks) > 0 and bool((distance.squared > self.limit(distance, window, alpha)).any())

    def _windows(self) -> Floats:
        """The tallies of the latest block, of the latest two, and so on."""
        return np.cumsum(self.blocks[::-1], axis=0)

    def _look_for_change(self, alpha: float) -> None:
        windows = self._windows()
        before = self.quiet + windows[-1] - windows
        if not (longest := int(np.count_nonzero(Tally.of(before).rows >= BLOCK_ROWS))):
            return
        self.was_compared, tried = True, np.unique(np.minimum(_WINDOWS, longest)) - 1
        distance = Distance.between(windows[tried], before[tried], self.scatter)
        ratios = distance.squared / self.limit(distance, windows[tried], alpha)
        if ratios.max() > 1:
            self._begin(int(ratios.max(axis=0).argmax()), 0, windows[:longest], before[:longest])

    def _begin(self, measure: int, least_size: float, windows: Floats, before: Floats) -> None:
        """The change began with that one of all `windows` which differs most clearly from the rows `before` it."""
        distance = Distance.between(windows, before, self.scatter)
        best = int(np.argmax(distance.squared[:, measure] / np.maximum(distance.noise[:, measure], 1e-12)))
        self._keep_latest(best + 1, rest_is_quiet=not self.change)
        size = max(least_size, float(distance.excess[best, measure]))
        self.change = InputChange(self.starts[0], measure, size)

    def _follow(self, change: InputChange, alpha: float) -> None:
        """End the change if the inputs have gone back, or start another if they have moved much further."""
        change.fresh_blocks, windows = change.fresh_blocks + 1, self._windows()
        distance = Distance.between(windows, self.quiet, self.scatter)
        limits = self.limit(distance, windows, alpha)
        surely = (distance.squared - limits).max(axis=0)
        if len(latest := windows[: max(0, len(windows) - _SETTLED_BLOCKS)]):
            between = windows[-1] - latest
            step = Distance.between(between, latest, change.scatter)
            before = Distance.between(between, self.quiet, self.scatter)
            is_farther = distance.excess[: len(latest)] > before.excess
            further = ((step.squared - self.limit(step, latest, alpha)) * is_farther).max(axis=0)
            if further.max() > _FURTHER:
                self._begin(int(further.argmax()), float(surely[further.argmax()]), latest, between)
                return
        if surely.max() > change.size:
            change.measure, change.size = int(surely.argmax()), float(surely.max())
        # The fewest blocks in which it would be plain, were it still there.
        would_show = np.append(change.size > 2 * limits[:-1, change.measure], True)
        last = min(max(int(would_show.argmax()), _LEAST_BLOCKS_BACK - 1), len(windows) - 1)
        if (distance.squared <= self.limit(distance, windows, _BACK_LEVEL))[last].all():
            self.change = None
            self._keep_latest(last + 1, rest_is_quiet=False)

    def _keep_latest(self, count: int, *, rest_is_quiet: bool) -> None:
        rest = max(0, len(self.blocks) - count)
        if rest_is_quiet and Tally.of(self.quiet).rows < _MOST_QUIET_ROWS:
            self.quiet = self.quiet + self.blocks[:rest].sum(axis=0)
        self.blocks, self.starts = self.blocks[rest:], self.starts[rest:]
