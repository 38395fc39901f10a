"""What a change in the inputs consists of, and which rows show it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Literal, NamedTuple, Self

import numpy as np

from calmonitor.stats.input_watch.measures import BINNED, MEASURES, Inputs, Scales, Tally
from calmonitor.stats.input_watch.stream import StreamWatch
from calmonitor.stats.log_odds import Floats, Integers, Mask

# A measure is mentioned if it has moved at this level, and by this share of the largest squared distance.
_LEVEL, _SHARE_OF_LARGEST = 0.001, 0.25
# It has gone one way if the rows that moved that way outweigh the others by this share of all that moved.
_ONE_WAY = 0.5
# In standard deviations along the line of the change: a row beyond this and half way there is taken to show it.
_LEAST_DEPARTURE = 1.0
# A column's value holds the change if it has this share of the rows that show it, and under half as much of the rest.
_MOST_OF_THEM, _LEAST_ROWS = 0.6, 30
# A small shift of the features' mean is read as a share of the rows moved by this many standard deviations.
_NEW_KIND = 2.5
_LEAST_SHARE = 0.002  # Of the rows in a bin, so that an empty one proves nothing.
_OF_THE_SCORES = ("answer", "score")


class Movement(NamedTuple):
    measure: str
    direction: Literal["up", "down"] | None
    is_far: bool
    """Most of the rows that moved lie beyond 98% of the earlier ones."""


@dataclass(frozen=True)
class Difference:
    """Between a stream's rows since its change and its quiet past."""

    scales: Scales
    movements: list[Movement]
    """In the order of `MEASURES`, which puts the likely causes before their effects."""
    moved: frozenset[str]
    """All the measures that have moved, even those that are too slight to mention."""
    leading: int
    """The index of the measure that has moved most."""
    before: Floats
    """The share of the rows in each bin, shape (len(BINNED), bins)."""
    since: Floats
    centre: Floats
    """The quiet past's mean sketch."""
    line: Floats
    """Projects a sketch on the direction of the change, in standard deviations."""
    length: float

    @classmethod
    def of(cls, stream: StreamWatch, scales: Scales) -> Self:
        assert stream.change
        window, leading = stream.blocks.sum(axis=0), stream.change.measure
        distance, tallies = stream.distance, (stream.quiet, window)
        has_moved = distance.squared > stream.limit(distance, window, _LEVEL)
        has_moved[leading] = True
        is_notable = has_moved & (distance.excess >= _SHARE_OF_LARGEST * min(distance.excess[leading], 1))
        is_notable[leading] = True
        quiet, latest = map(Tally.of, tallies)
        before, since = (each.counts / each.counts.sum(axis=1, keepdims=True).clip(1) for each in (quiet, latest))
        centre, length = quiet.sums / np.maximum(quiet.sketched, 1), float(np.sqrt(distance.squared[-1]))
        line = stream.scatter.precision[0] @ (latest.sums / np.maximum(latest.sketched, 1) - centre) / max(length, 1e-9)
        movements = [_movement(name, before, since) for name in compress(MEASURES, is_notable)]
        return cls(
            scales, movements, frozenset(compress(MEASURES, has_moved)), leading, before, since, centre, line, length
        )

    def departures(self, inputs: Inputs) -> Floats:
        """How plainly each row shows the change. Those above 0 are of the kinds that have become more common."""
        if self.leading == len(BINNED):
            return np.nan_to_num(self._along(inputs) - max(_LEAST_DEPARTURE, self.length / 2), nan=-np.inf)
        before, since = self.before[self.leading], self.since[self.leading]
        # The share of a bin's rows that are new, against half of that share among all the rows that are.
        gained = (since - before).clip(0)
        new = gained / since.clip(1e-12)
        return np.append(new - new @ gained / max(gained.sum(), 1e-12) / 2, -np.inf)[
            self.scales.binned(inputs)[:, self.leading]
        ]

    def excess(self, inputs: Inputs) -> Floats:
        """For each row, about what share of those like it would not have come before the change.

        The measures that moved are taken as independent, which ranks well though it overstates. Where the scores have
        moved most they alone count, since what moves with them, such as novelty, picks rows that were always worse.
        """
        places, log_ratio = self.scales.binned(inputs), np.zeros(len(inputs))
        for index, name in enumerate(BINNED):
            if name in self.moved and (name in _OF_THE_SCORES if self.is_led_by_scores else name != "answer"):
                ratios = np.log((self.since[index] + _LEAST_SHARE) / (self.before[index] + _LEAST_SHARE))
                log_ratio += np.append(ratios, 0)[places[:, index]]
        if "features" in self.moved and not self.is_led_by_scores:
            shift = max(self.length, _NEW_KIND)
            moved = np.exp(np.minimum(shift * self._along(inputs) - shift**2 / 2, 50))
            log_ratio += np.nan_to_num(np.log(1 + self.length / shift * (moved - 1) + 1e-9))
        return -np.expm1(-log_ratio.clip(0))

    def shows(self, inputs: Inputs) -> Mask:
        """Which rows are of the kinds that have become more common."""
        return (self.departures(inputs) > 0) | (self.excess(inputs) > 0.5)

    @property
    def is_led_by_scores(self) -> bool:
        return MEASURES[self.leading] in _OF_THE_SCORES

    def kinds(self, inputs: Inputs) -> Integers:
        """Each row's bin in each measure that has moved, shape (n, any)."""
        return self.scales.binned(inputs)[:, self._moved_bins]

    def share(self, earlier: Inputs, latest: Inputs) -> float | None:
        """The least share of the rows that must have changed. For the features it takes some `earlier` rows."""
        shares = (self.since - self.before)[self._moved_bins].clip(0).sum(axis=1).tolist()
        if self.leading == len(BINNED) and min(len(earlier), len(latest)) >= _LEAST_ROWS:
            shares.append(float(np.mean(self.departures(latest) > 0) - np.mean(self.departures(earlier) > 0)))
        return max(shares) if shares and max(shares) > 0 else None

    def commoner_answer(self, latest: Inputs) -> tuple[int, float, float] | None:
        """The predicted class that has gained most, with its share before and since. Those are its bin's."""
        index = BINNED.index("answer")
        place, answers = int(np.argmax(self.since[index] - self.before[index])), latest.values[:, index].astype(int)
        if not len(own := answers[answers % self.scales.bins == place]):
            return None
        return int(np.bincount(own).argmax()), float(self.before[index, place]), float(self.since[index, place])

    def _along(self, inputs: Inputs) -> Floats:
        """How far each row's features lie along the `line`, or NaN."""
        along = (self.scales.centred(inputs.sketches) - self.centre) @ self.line
        return along if len(along) else np.full(len(inputs), np.nan)

    @property
    def _moved_bins(self) -> list[int]:
        return [BINNED.index(each.measure) for each in self.movements if each.measure in BINNED]


def _movement(measure: str, before: Floats, since: Floats) -> Movement:
    if measure not in BINNED or measure == "answer":
        return Movement(measure, None, is_far=False)
    old, new = before[BINNED.index(measure)], since[BINNED.index(measure)]
    gained, below = (new - old).clip(0), np.cumsum(old) - old / 2
    lean = float(gained @ np.sign(below - 0.5)) / max(gained.sum(), 1e-12)
    is_far = gained @ (np.abs(below - 0.5) > 0.48) > gained.sum() / 2
    return Movement(measure, "up" if lean > _ONE_WAY else "down" if lean < -_ONE_WAY else None, bool(is_far))


def value_holding(columns: Sequence[Mapping[str, str] | None], shows_change: Mask) -> tuple[str, str] | None:
    """The column and value that most of the rows showing the change have, and few of the others. None if none does."""
    showing, others = (
        Counter(pair for own in compress(columns, rows.tolist()) for pair in (own or {}).items())
        for rows in (shows_change, ~shows_change)
    )
    count, other_count = int(shows_change.sum()), int((~shows_change).sum())
    if min(count, other_count) < _LEAST_ROWS:
        return None
    gaps = {
        pair: rows / count - others[pair] / other_count
        for pair, rows in showing.items()
        if rows / count > max(_MOST_OF_THEM, 2 * others[pair] / other_count)
    }
    return max(gaps, key=gaps.__getitem__, default=None)
