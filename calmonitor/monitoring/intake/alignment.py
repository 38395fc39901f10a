"""Recognising rows that have no id, by their prediction and time.

Two predictions often agree by chance, so rows are taken for earlier ones only where too many agree for that: in a long
run, or in any order. Less is asked of a file's own earlier rows than of another file's.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import bdtrc

from calmonitor.state.marks import MarkArray
from calmonitor.stats.log_odds import Floats, Integers

NEW = -1
_CHANCE_OF_A_FALSE_RUN = 1e-6
_CHANCE_IN_OWN_FILE, _CHANCE_IN_OTHER_FILE = 0.05, 1e-9
_LONGEST_SEED = 200
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Earlier:
    """The marks to look among. They are in pieces, each in the order of one file, and the file's own come first."""

    marks: MarkArray
    pieces: Integers
    own: int
    # Of the file's own, or of a file that it may replace.
    is_replaced: Mask


def agree(new: MarkArray, old: MarkArray) -> Mask:
    """Whether the predictions are equal, to the digits written."""
    return np.abs(new["probability"] - old["probability"]) <= 1.001 * (new["precision"] + old["precision"])


def occurrences(values: Integers) -> Integers:
    """For each value, how many equal ones come before it."""
    order = np.argsort(values, kind="stable")
    starts = np.searchsorted(values[order], values[order])
    counted = np.empty(len(values), np.int64)
    counted[order] = np.arange(len(values)) - starts
    return counted


def combined(first: Integers, second: Integers) -> Integers:
    """A number for each pair."""
    return (first.astype(np.uint64) * _MULTIPLIER + second.astype(np.uint64)).astype(np.int64)


class Alignment:
    """Pairs `new` marks with the earlier ones that are `free`, and takes those out of it."""

    def __init__(self, new: MarkArray, earlier: Earlier, free: Mask) -> None:
        self.new, self.earlier, self.old, self.free = new, earlier, earlier.marks, free
        self.found = np.full(len(new), NEW)
        self.time_step = max(_time_step(new["time"]), _time_step(self.old["time"][free]))
        self.timed = math.isfinite(self.time_step)
        self.new_tokens, self.old_tokens, self.width = self._tokens()
        counts = [np.bincount(each, minlength=len(new) + len(free)) for each in (self.new_tokens, self.old_tokens)]
        self.old_counts = counts[1]
        collision = min(max(float(counts[0] @ counts[1]) / len(new), 1) / len(free), 0.99)
        needed = math.log(len(new) * len(free) / _CHANCE_OF_A_FALSE_RUN) / -math.log(collision)
        self.seed = min(math.ceil(needed), _LONGEST_SEED)

    def pairs(self, start: int | None) -> Integers:
        """Each new mark's earlier one, or NEW. `start` is where the first of them would be in an unchanged file."""
        if start is not None:
            self._from_the_start(start)
        self._runs()
        own = np.arange(len(self.old)) < self.earlier.own
        self._in_any_order(own & self.free, own=True)
        self._in_any_order(self._copied(~own & self.free & (self.earlier.is_replaced | self.timed)), own=False)
        return self.found

    def _tokens(self) -> tuple[Integers, Integers, float]:
        """Numbers that are equal where marks agree, and the chance of that if predictions were spread evenly."""
        both = np.concatenate([self.new, self.old])
        coarser = max(self.new, self.old[self.free], key=lambda marks: np.median(marks["precision"]))
        centres, first = np.unique(coarser["probability"], return_index=True)
        nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, both["probability"])
        values = np.where(agree(both, coarser[first[nearest]]), centres[nearest], both["probability"])
        tokens, width = pd.factorize(values)[0], 2 * float(np.median(coarser["precision"]))
        if self.timed:
            times, distinct = pd.factorize(np.floor(both["time"] / self.time_step + 1e-4), use_na_sentinel=False)
            tokens, width = pd.factorize(combined(tokens, times))[0], width / len(distinct)
        return tokens[: len(self.new)], tokens[len(self.new) :], width

    def _length(self, row: int, place: int, way: int) -> int:
        """How far the marks agree from there, forward or back."""
        most = min(len(self.new) - row, len(self.old) - place) if way > 0 else min(row, place) + 1
        length = 0
        while length < most:
            steps = way * np.arange(length, min(most, 4 * length + 16))
            new, old = self.new[row + steps], self.old[place + steps]
            same = agree(new, old) & self.free[place + steps] & (self.found[row + steps] == NEW)
            same &= ~(np.abs(new["time"] - old["time"]) >= self.time_step)
            if not same.all():
                return length + int(same.argmin())
            length += len(steps)
        return length

    def _from_the_start(self, start: int) -> None:
        """It needs no seed, which repeating or constant predictions don't have."""
        own = int(np.sum(self.earlier.pieces[start : self.earlier.own] == self.earlier.pieces[start]))
        length = min(self._length(0, start, 1), self.earlier.own - start)
        rows, places = np.arange(length), start + np.arange(length)
        is_whole = length >= min(own, len(self.new)) and (self.timed or self._labels_agree(rows, places, 0.1))
        if is_whole or self._varies(rows):
            self._take_run(rows, places)

    def _runs(self) -> None:
        if min(len(self.new), len(self.old)) < self.seed:
            return
        new, old = (pd.Index(_windows(tokens, self.seed)) for tokens in (self.new_tokens, self.old_tokens))
        single = np.flatnonzero(~old.duplicated(keep=False))
        at = old[single].get_indexer(new)
        seeds = np.flatnonzero((at >= 0) & ~new.duplicated(keep=False))
        done = 0
        for row, place in zip(seeds.tolist(), single[at[seeds]].tolist(), strict=True):
            if row >= done and self.found[row] == NEW and (ahead := self._length(row, place, 1)):
                steps, done = np.arange(1 - self._length(row, place, -1), ahead), row + ahead
                is_own = place < self.earlier.own
                if self._varies(row + steps) and (
                    is_own or self.timed or self._labels_agree(row + steps, place + steps)
                ):
                    self._take_run(row + steps, place + steps)

    def _varies(self, rows: Integers) -> bool:
        """Rows sorted by prediction agree at length with any others."""
        return int(np.count_nonzero(np.diff(self.new_tokens[rows]))) + 1 >= self.seed

    def _labels_agree(self, rows: Integers, places: Integers, share: float = 0.02) -> bool:
        """The same inputs scored on another day have the same predictions too, but not the same outcomes."""
        new, old = self.new["label"][rows], self.old["label"][places]
        both = (new > 0) & (old > 0)
        return int(np.sum(both & (new != old))) <= max(1, share * int(both.sum()))

    def _take_run(self, rows: Integers, places: Integers) -> None:
        """Without the few rows by which it may run on, by chance, into another file's."""
        pieces, kept = self.earlier.pieces, np.ones(len(rows), bool)
        if len(rows) and pieces[places[0]] != pieces[places[-1]]:
            for end, beyond in ((places[0], places[0] - 1), (places[-1], places[-1] + 1)):
                inside = pieces[places] == pieces[end]
                if inside.sum() < self.seed and 0 <= beyond < len(pieces) and pieces[beyond] == pieces[end]:
                    kept &= ~inside
        self.found[rows[kept]], self.free[places[kept]] = places[kept], False

    def _copied(self, among: Mask) -> Mask:
        """Those of the files of which most telling rows, or all of the new ones, are here."""
        pieces, telling = self.earlier.pieces, among & (self.old_counts[self.old_tokens] == 1)
        left = self.new_tokens[self.found == NEW]
        here = np.bincount(pieces, telling & np.isin(self.old_tokens, left))
        return among & (10 * here > np.minimum(np.bincount(pieces, telling), len(left)))[pieces]

    def _in_any_order(self, among: Mask, *, own: bool) -> None:
        left, candidates = np.flatnonzero(self.found == NEW), np.flatnonzero(among)
        if not len(left) or not len(candidates):
            return
        rows, places = self._equal_tokens(left, candidates)
        if not len(rows):
            return
        # Good and Turing's estimate of the chance that a fresh row has one of these tokens.
        repeats = (self.old_counts[np.unique(self.old_tokens[candidates])] - 1).sum() + (0 if own else 1)
        chance = min(repeats / len(self.old) + len(candidates) * self.width, 1.0)
        by_chance = bdtrc(len(rows) - 1, len(left), chance) if len(rows) >= 2 * chance * len(left) else 1
        if own:
            is_version = 10 * (len(self.new) - len(left) + len(rows)) >= min(len(self.new), self.earlier.own)
            is_resorted = len(rows) == len(left) == len(candidates) and self._labels_agree(rows, places)
            accepted = is_resorted or (is_version and by_chance < _CHANCE_IN_OWN_FILE)
        else:
            accepted = by_chance < _CHANCE_IN_OTHER_FILE and (self.timed or self._labels_agree(rows, places))
        if accepted:
            self.found[rows], self.free[places] = places, False

    def _equal_tokens(self, rows: Integers, places: Integers) -> tuple[Integers, Integers]:
        """One to one. Rows with the same label too are paired first, so that a new order corrects no label."""
        paired_rows, paired_places = [], []
        for with_label in (1, 0):
            new = combined(self.new_tokens[rows], with_label * self.new["label"][rows])
            old = combined(self.old_tokens[places], with_label * self.old["label"][places])
            at = pd.Index(combined(old, occurrences(old))).get_indexer(combined(new, occurrences(new)))
            paired_rows.append(rows[at >= 0])
            paired_places.append(places[at[at >= 0]])
            rows, places = rows[at < 0], np.delete(places, at[at >= 0])
        return np.concatenate(paired_rows), np.concatenate(paired_places)


def _time_step(times: Floats) -> float:
    """A spreadsheet may keep only the second, the minute or the day. Infinite where there are no times."""
    times = times[~np.isnan(times)]
    return next((step for step in (86_400, 60, 1) if not (times % step).any()), 1e-3) if len(times) else math.inf


def _windows(tokens: Integers, size: int) -> Integers:
    """A number for each run of `size` tokens."""
    count = len(tokens) - size + 1
    windows = np.zeros(count, np.int64)
    for offset in range(size):
        windows = combined(windows, tokens[offset : offset + count])
    return windows
