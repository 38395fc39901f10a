"""Which of a table's rows are predictions that have been read before.

A row is its id, and the first prediction for an id stands. A row with no id is the earlier row that it agrees with.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import sqlalchemy as sa

from calmonitor.inputs.ordering import stable_hash
from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring.intake import deduplication
from calmonitor.monitoring.intake.alignment import NEW, Alignment, Earlier, Mask, agree, combined, occurrences
from calmonitor.monitoring.intake.deduplication import same_predictions
from calmonitor.monitoring.intake.table_memory import LabelNews, Reading, marks_of_rows
from calmonitor.monitoring.table_rows import times_of
from calmonitor.state import marks, predictions, retention
from calmonitor.state.marks import MarkArray
from calmonitor.state.rows import PredictionRow, SourceRow
from calmonitor.stats.log_odds import Floats, Integers, to_probabilities

# A zone or a spreadsheet can move a row's time, but not further than this.
_SAME_TIME_SECONDS = 86_400


@dataclass(frozen=True)
class Recognised:
    """For a chunk's rows. The marks of those that are `known` have their prediction."""

    marks: MarkArray
    known: Mask
    has_new_id: Mask
    has_news: Mask


class Identity:
    """Recognises rows by the marks of earlier readings."""

    def __init__(self, reading: Reading) -> None:
        self.reading, self.news = reading, LabelNews(reading)
        self.earlier: Earlier | None = None
        self.start: int | None = 0
        self.removed: Counter[int] | None = None

    def recognise(self, connection: sa.Connection, chunks: Sequence[Rows]) -> list[Recognised]:
        new, has_ids = marks.joined(map(marks_of_rows, chunks)), any(rows.ids for rows in chunks)
        if self.earlier is None:
            self.earlier = self.reading.earlier(connection, 0 if has_ids or self.reading.is_anonymous else len(new))
            self.free = np.ones(len(self.earlier.marks), bool)
            self.is_first = self.earlier.marks["is_first"] & (np.arange(len(self.free)) < self.earlier.own)
        found = self._pairs(new, self.earlier, has_ids)
        known, old = found != NEW, marks.blank(len(new))
        old[known] = self.earlier.marks[found[known]]
        new["prediction"] = old["prediction"]
        new["is_first"][known] = self.is_first[found[known]] & (occurrences(found[known]) == 0)
        self.is_first[found[known]] = False
        has_new_id = known & (new["key"] != old["key"]) & (new["key"] != 0)
        by_id = (new["key"] != 0) & ~has_new_id
        has_news = np.where(by_id, self.news.of(new)[0], (new["label"] > 0) & (new["label"] != old["label"]))
        if not self.reading.source.has_marks:
            removed = self._removed(connection, chunks, ~known)
            known, new["is_first"] = known | removed, new["is_first"] | removed
        cuts = np.cumsum([len(rows) for rows in chunks])[:-1]
        parts = (np.split(values, cuts) for values in (new, known, has_new_id, has_news))
        return [Recognised(*each) for each in zip(*parts, strict=True)]

    def _pairs(self, new: MarkArray, earlier: Earlier, has_ids: bool) -> Integers:
        found = np.full(len(new), NEW)
        if not len(new) or not len(earlier.marks):
            return found
        # Row numbers that were taken from made-up ids may be out of date, so they come last.
        by_number_first = bool(self.reading.source.has_marks)
        if by_number_first:
            self._by_number(new, earlier, found)
        if has_ids:
            self._by_id(new, earlier, found)
        left, free = np.flatnonzero(found == NEW), self.free & ~(has_ids & (earlier.marks["key"] != 0))
        if len(left) and free.any():
            start = self.start if self.start is not None and self.start < earlier.own else None
            found[left] = Alignment(new[left], earlier, free).pairs(start)
            self.free[found[found != NEW]] = False
        if not by_number_first:
            self._by_number(new, earlier, found)
        self.start = None if found[-1] == NEW else int(found[-1]) + 1
        return found

    def _by_number(self, new: MarkArray, earlier: Earlier, found: Integers) -> None:
        """Other settings may make anything of a row, but they leave it where it was."""
        if not self.reading.same_content:
            return
        places = np.flatnonzero(self.free[: earlier.own] & (earlier.marks["number"][: earlier.own] > 0))
        numbers, first = np.unique(earlier.marks["number"][places], return_index=True)
        at = pd.Index(numbers).get_indexer(new["number"])
        rows = np.flatnonzero((at >= 0) & (found == NEW))
        found[rows] = places[first[at[rows]]]
        self.free[found[rows]] = False

    def _by_id(self, new: MarkArray, earlier: Earlier, found: Integers) -> None:
        own = earlier.marks[: earlier.own]
        places = np.flatnonzero(occurrences(combined(own["key"], own["prediction"])) == 0)
        generations = occurrences(own["key"][places])
        # A file holds one id for several predictions if it came round again after `keep_for`.
        for generation in range(generations.max(initial=-1) + 1):
            among = places[(generations == generation) & (own["key"][places] != 0)]
            if not len(among):
                break
            at = pd.Index(own["key"][among]).get_indexer(new["key"])
            rows = np.flatnonzero((at >= 0) & (found == NEW))
            ours, theirs = new[rows], own[among[at[rows]]]
            same = same_predictions(ours["probability"], theirs["probability"], ours["precision"] + theirs["precision"])
            same &= agree(ours, theirs) & _same_time(ours["time"], theirs["time"])
            if self.reading.new_settings:
                same |= occurrences(ours["key"]) == 0
            found[rows[same]] = among[at[rows[same]]]

    def _removed(self, connection: sa.Connection, chunks: Sequence[Rows], among: Mask) -> Mask:
        """Rows with no id that retention removed while their table had no marks."""
        if self.removed is None:
            self.removed = Counter(retention.pruned_hashes(connection, self.reading.source.id) * self.reading.again)
        found = np.zeros(len(among), bool)
        if self.removed:
            contents = [
                deduplication.content(score, time if rows.times_are_dates else None)
                for rows in chunks
                for score, time in zip(() if rows.scores is None else rows.scores, times_of(rows), strict=True)
            ]
            for index, each in enumerate(stable_hash(contents).tolist()):
                found[index] = among[index] and self.removed[each] > 0
                self.removed[each] -= int(found[index])
        return found


def recognise_stored(
    connection: sa.Connection, source: SourceRow, rows: Rows, found: Recognised
) -> tuple[dict[int, int], list[int]]:
    """Look up the ids that `found` doesn't know, and add to it.

    Returns the rows that repeat a new one in this chunk, each with that one, and those whose id has another prediction.
    """
    ids, left = rows.ids, np.flatnonzero(~found.known).tolist()
    if not ids or not left:
        return {}, []
    assert rows.scores is not None and rows.precision is not None
    stored = predictions.by_key(connection, source.monitor_id, [ids[index] for index in left])
    exact = set(stored)
    others = deduplication.keys_by_number(connection, source.monitor_id, [ids[i] for i in left if ids[i] not in exact])
    here = set(ids) if others else set()
    twins = {text: keys[0] for text, keys in others.items() if len(keys) == 1 and keys[0] not in here}
    twin_rows = predictions.by_key(connection, source.monitor_id, list(twins.values()))
    stored |= {text: twin_rows[key] for text, key in twins.items()}

    met = [index for index in left if ids[index] in stored]
    for index in _same_as_stored(rows, met, [stored[ids[index]] for index in met]):
        found.known[index], found.marks["prediction"][index] = True, stored[ids[index]].id
    _recognise_removed(connection, source, rows, [index for index in left if not found.known[index]], found)

    first: dict[str, int] = {}
    same_as, clashing, probabilities = {}, [], to_probabilities(rows.scores)
    for index in np.flatnonzero(~found.known).tolist():
        if ids[index] in exact:
            clashing.append(index)
        elif (other := first.setdefault(ids[index], index)) != index:
            if np.abs(probabilities[index] - probabilities[other]).max() <= 2 * rows.precision[index]:
                same_as[index] = other
            else:
                clashing.append(index)
    return same_as, clashing


def _same_as_stored(rows: Rows, indices: list[int], stored: list[PredictionRow]) -> list[int]:
    assert rows.scores is not None and rows.precision is not None
    size = 0 if rows.scores.ndim == 1 else rows.scores[0].nbytes
    alike = [place for place, row in enumerate(stored) if len(row.class_scores or b"") == size]
    if not alike:
        return []
    chosen, scores = np.array(indices)[alike], predictions.scores_of([stored[place] for place in alike])
    precision, tables = rows.precision[chosen], np.array([stored[place].source_id for place in alike])
    for table in np.unique(tables):
        precision[tables == table] += deduplication.precision_of_stored(scores[tables == table])
    return chosen[same_predictions(to_probabilities(rows.scores[chosen]), to_probabilities(scores), precision)].tolist()


def _recognise_removed(
    connection: sa.Connection, source: SourceRow, rows: Rows, indices: list[int], found: Recognised
) -> None:
    """An id whose prediction retention has removed is free for another."""
    ids = rows.ids or []
    pruned = retention.pruned_by_key(connection, source.monitor_id, [ids[index] for index in indices])
    met = np.array([index for index in indices if ids[index] in pruned], np.int64)
    old = np.array([pruned[ids[index]][1:] for index in met], np.float64).reshape(-1, 2)
    new, unknown = found.marks[met], np.isnan(old[:, 0])
    same = same_predictions(new["probability"], np.where(unknown, new["probability"], old[:, 0]), 2 * new["precision"])
    found.known[met[same & _same_time(new["time"], old[:, 1])]] = True


def _same_time(first: Floats, second: Floats) -> Mask:
    return ~(np.abs(first - second) > _SAME_TIME_SECONDS)
