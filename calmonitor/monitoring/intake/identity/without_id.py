"""Recognising rows that have no id, by their prediction and time.

Two predictions often agree by chance, so rows are taken for earlier ones only where too many agree for that: in a long
run, or in any order. Less is asked of a file's own earlier rows than of another file's.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from calmonitor.monitoring.intake.identity.fingerprints import UNPAIRED, agree, combined, occurrences
from calmonitor.state.fingerprints import FingerprintArray
from calmonitor.stats.log_odds import Floats, Integers, Mask

# How often chance may pass for a repeat. A file is likely to repeat its own rows, and unlikely to repeat another's.
_CHANCE_OF_A_FALSE_RUN, _CHANCE_IN_OWN_FILE, _CHANCE_IN_OTHER_FILE = 1e-6, 0.05, 1e-9
_MOST_COLLISIONS, _LONGEST_MIN_RUN = 0.99, 200  # Constant predictions would otherwise call for an endless run.
_CORRECTED, _CORRECTED_IN_PLACE = 0.02, 0.1  # Shares of labels that pass for corrections. More mean other rows.
_SHARED_ONE_IN = 10  # Files with fewer of their rows in common are not versions of each other.
_TIME_STEPS, _FINEST_TIME_STEP = (86_400, 60, 1), 1e-3  # A spreadsheet may keep only the day, minute or second.
_TIME_SLACK = 1e-4  # Of a step, so that floating-point error puts no time in the step before its own.


@dataclass
class Earlier:
    """The m earlier rows that new ones may repeat, file after file. Each array has shape (m,)."""

    rows: FingerprintArray
    files: Integers  # A number for each row's file. Rows that the table being read has lost count as another.
    own: int  # The first so many are of the table being read.
    is_replaced: Mask  # The row is its own, or of a file that it may replace.

    def __post_init__(self) -> None:
        self.free = np.ones(len(self.rows), bool)  # Not yet paired with a new row.


def pair_by_number(new: FingerprintArray, earlier: Earlier, pairs: Integers) -> None:
    """Fill unpaired entries of `pairs`, (n,), with the index in `earlier` of that row number, and mark it as taken."""
    places = np.flatnonzero(earlier.free[: earlier.own] & (earlier.rows["number"][: earlier.own] > 0))
    numbers, first = np.unique(earlier.rows["number"][places], return_index=True)
    at = pd.Index(numbers).get_indexer(new["number"])
    rows = np.flatnonzero((at >= 0) & (pairs == UNPAIRED))
    pairs[rows] = places[first[at[rows]]]
    earlier.free[pairs[rows]] = False


class Alignment:
    """Pairs n `new` rows with the earlier ones that are `free`. `rows` index the former, and `places` the latter."""

    def __init__(self, new: FingerprintArray, earlier: Earlier, free: Mask) -> None:
        self.new, self.earlier, self.old, self.free = new, earlier, earlier.rows, free
        self.found = np.full(len(new), UNPAIRED)
        self.time_step = max(_time_step(new["time"]), _time_step(self.old["time"][free]))
        self.timed = math.isfinite(self.time_step)
        self.new_tokens, self.old_tokens, self.token_chance = self._tokenise()
        counts = [np.bincount(each, minlength=len(new) + len(free)) for each in (self.new_tokens, self.old_tokens)]
        self.old_counts = counts[1]
        collision = min(max(float(counts[0] @ counts[1]) / len(new), 1) / len(free), _MOST_COLLISIONS)
        needed = math.log(len(new) * len(free) / _CHANCE_OF_A_FALSE_RUN) / -math.log(collision)
        self.min_run = min(math.ceil(needed), _LONGEST_MIN_RUN)  # The shortest run that chance doesn't explain.

    def pairs(self, start: int | None) -> Integers:
        """For each new row, the index of the earlier row that it repeats, or UNPAIRED, shape (n,).

        `start` is the index that the first new row would have among the earlier ones if the file were unchanged.
        """
        if start is not None:
            self._pair_unchanged_prefix(start)
        self._pair_runs()
        own = np.arange(len(self.old)) < self.earlier.own
        self._pair_unordered(own & self.free, own=True)
        others = ~own & self.free & (self.earlier.is_replaced | self.timed)
        self._pair_unordered(self._in_overlapping_files(others), own=False)
        return self.found

    def _tokenise(self) -> tuple[Integers, Integers, float]:
        """An integer for each new and each old row, equal where they agree, and the chance that two random rows do."""
        both = np.concatenate([self.new, self.old])
        coarser = max(self.new, self.old[self.free], key=lambda rows: np.median(rows["precision"]))
        centres, first = np.unique(coarser["probability"], return_index=True)
        nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, both["probability"])
        values = np.where(agree(both, coarser[first[nearest]]), centres[nearest], both["probability"])
        tokens, chance = pd.factorize(values)[0], 2 * float(np.median(coarser["precision"]))
        if self.timed:
            times, distinct = pd.factorize(np.floor(both["time"] / self.time_step + _TIME_SLACK), use_na_sentinel=False)
            tokens, chance = pd.factorize(combined(tokens, times))[0], chance / len(distinct)
        return tokens[: len(self.new)], tokens[len(self.new) :], chance

    def _run_length(self, row: int, place: int, direction: int) -> int:
        """How many unpaired rows in a row agree, from new `row` and earlier `place` on, forward (1) or back (-1)."""
        most = min(len(self.new) - row, len(self.old) - place) if direction > 0 else min(row, place) + 1
        length = 0
        while length < most:
            steps = direction * np.arange(length, min(most, 4 * length + 16))  # Growing, so a short run costs little.
            new, old = self.new[row + steps], self.old[place + steps]
            same = agree(new, old) & self.free[place + steps] & (self.found[row + steps] == UNPAIRED)
            same &= ~(np.abs(new["time"] - old["time"]) >= self.time_step)
            if not same.all():
                return length + int(same.argmin())
            length += len(steps)
        return length

    def _pair_unchanged_prefix(self, start: int) -> None:
        """Pair the first new rows, in order, with the earlier ones from index `start` on, for as long as they agree."""
        own = int(np.sum(self.earlier.files[start : self.earlier.own] == self.earlier.files[start]))
        length = min(self._run_length(0, start, 1), self.earlier.own - start)
        rows, places = np.arange(length), start + np.arange(length)
        is_whole = length >= min(own, len(self.new))
        if (is_whole and self._times_or_labels_confirm(rows, places, _CORRECTED_IN_PLACE)) or self._is_varied(rows):
            self._accept_run(rows, places)

    def _pair_runs(self) -> None:
        """Find `min_run` consecutive rows that occur just once on each side, and extend each such match both ways."""
        if min(len(self.new), len(self.old)) < self.min_run:
            return
        new, old = (pd.Index(_window_hashes(tokens, self.min_run)) for tokens in (self.new_tokens, self.old_tokens))
        single = np.flatnonzero(~old.duplicated(keep=False))
        at = old[single].get_indexer(new)
        seeds, done = np.flatnonzero((at >= 0) & ~new.duplicated(keep=False)), 0
        for row, place in zip(seeds.tolist(), single[at[seeds]].tolist(), strict=True):
            if row >= done and self.found[row] == UNPAIRED and (ahead := self._run_length(row, place, 1)):
                steps, done = np.arange(1 - self._run_length(row, place, -1), ahead), row + ahead
                rows, places = row + steps, place + steps
                if self._is_varied(rows) and (place < self.earlier.own or self._times_or_labels_confirm(rows, places)):
                    self._accept_run(rows, places)

    def _is_varied(self, rows: Integers) -> bool:
        """Whether a run changes value often enough to be evidence. Any files sorted by prediction agree at length."""
        return int(np.count_nonzero(np.diff(self.new_tokens[rows]))) + 1 >= self.min_run

    def _times_or_labels_confirm(self, rows: Integers, places: Integers, share: float = _CORRECTED) -> bool:
        """Whether pairs are the same events, not rescored inputs: they have times, or few labels (`share`) differ."""
        return self.timed or self._labels_agree(rows, places, share)

    def _labels_agree(self, rows: Integers, places: Integers, share: float = _CORRECTED) -> bool:
        """Whether at most one, or at most that `share`, of the paired rows that both have a label differ in it."""
        new, old = self.new["label"][rows], self.old["label"][places]
        both = (new > 0) & (old > 0)
        return int(np.sum(both & (new != old))) <= max(1, share * int(both.sum()))

    def _accept_run(self, rows: Integers, places: Integers) -> None:
        """Record a run as paired, less the few rows at either end that reach by chance into a neighbouring file."""
        files, kept = self.earlier.files, np.ones(len(rows), bool)
        if len(rows) and files[places[0]] != files[places[-1]]:
            for end, beyond in ((places[0], places[0] - 1), (places[-1], places[-1] + 1)):
                inside = files[places] == files[end]
                if inside.sum() < self.min_run and 0 <= beyond < len(files) and files[beyond] == files[end]:
                    kept &= ~inside
        self.found[rows[kept]], self.free[places[kept]] = places[kept], False

    def _in_overlapping_files(self, among: Mask) -> Mask:
        """Narrow the mask `among` of earlier rows to files that overlap the unpaired new rows by over 10% of either."""
        files, unique = self.earlier.files, among & (self.old_counts[self.old_tokens] == 1)
        left = self.new_tokens[self.found == UNPAIRED]
        shared = np.bincount(files, unique & np.isin(self.old_tokens, left))
        return among & (_SHARED_ONE_IN * shared > np.minimum(np.bincount(files, unique), len(left)))[files]

    def _pair_unordered(self, among: Mask, *, own: bool) -> None:
        """Pair the remaining new rows with equal earlier ones in any order, if more match than chance would explain.

        `among` masks the earlier rows to try. `own` says that they are this table's, for which less evidence will do.
        """
        left, candidates = np.flatnonzero(self.found == UNPAIRED), np.flatnonzero(among)
        if not len(left) or not len(candidates):
            return
        rows, places = self._equal_rows(left, candidates)
        if not len(rows):
            return
        # Good and Turing's estimate of the chance that a fresh row has one of these tokens.
        repeats = (self.old_counts[np.unique(self.old_tokens[candidates])] - 1).sum() + (0 if own else 1)
        chance = min(repeats / len(self.old) + len(candidates) * self.token_chance, 1.0)
        # That estimate is rough, so under twice the expected matches are no evidence, however many rows there are.
        by_chance = bdtrc(len(rows) - 1, len(left), chance) if len(rows) >= 2 * chance * len(left) else 1
        if own:
            shared = len(self.new) - len(left) + len(rows)
            is_version = _SHARED_ONE_IN * shared >= min(len(self.new), self.earlier.own)
            is_resorted = len(rows) == len(left) == len(candidates) and self._labels_agree(rows, places)
            accepted = is_resorted or (is_version and by_chance < _CHANCE_IN_OWN_FILE)
        else:
            accepted = by_chance < _CHANCE_IN_OTHER_FILE and self._times_or_labels_confirm(rows, places)
        if accepted:
            self.found[rows], self.free[places] = places, False

    def _equal_rows(self, rows: Integers, places: Integers) -> tuple[Integers, Integers]:
        """Pair `rows` one to one with `places` of equal prediction and time, equal labels first. Returns both sides."""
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
    """The unit, in seconds, that these times are rounded to. Infinite if all are missing (NaN)."""
    times = times[~np.isnan(times)]
    whole = (step for step in _TIME_STEPS if not (times % step).any())
    return next(whole, _FINEST_TIME_STEP) if len(times) else math.inf


def _window_hashes(tokens: Integers, size: int) -> Integers:
    """A hash of every `size` consecutive tokens: shape (n - size + 1,) from (n,)."""
    count = len(tokens) - size + 1
    windows = np.zeros(count, np.int64)
    for offset in range(size):
        windows = combined(windows, tokens[offset : offset + count])
    return windows
