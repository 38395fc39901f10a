"""Whether each row of a table of predictions is new, a repeat or a conflict. Nothing is written here.

A row is its id, and the first prediction for an id stands. A row with no id is the earlier row that it agrees with.
Rows are first paired with the fingerprints of earlier rows. The ids that are left are looked up among the predictions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
import sqlalchemy as sa

from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring.intake.identity import by_id, pruned
from calmonitor.monitoring.intake.identity.fingerprints import UNPAIRED, by_chunk, fingerprints_of, occurrences
from calmonitor.monitoring.intake.identity.label_news import LabelNews
from calmonitor.monitoring.intake.identity.memory import TableMemory
from calmonitor.monitoring.intake.identity.without_id import Alignment, Earlier, pair_by_number
from calmonitor.state.fingerprints import FingerprintArray, blank
from calmonitor.state.rows import PredictionRow
from calmonitor.stats.log_odds import Integers, Mask, to_probabilities


class Verdict(IntEnum):
    NEW = 0
    REPEAT = 1  # Of a prediction that is stored, or was until `keep_for` removed it, or of a new row in this chunk.
    CONFLICT = 2  # Its id belongs to another prediction.


@dataclass
class Classified:
    """A chunk of n rows and what they are. Each array has shape (n,)."""

    rows: Rows
    verdicts: Integers
    fingerprints: FingerprintArray  # A repeat's holds the id of its stored prediction.
    has_new_label: Mask
    gained_ids: dict[str, PredictionRow]  # New id -> the prediction that was stored without it.
    copies: dict[int, int] = field(default_factory=dict)  # Index of a repeat -> that of the new row that it repeats.

    def link_to_stored(self, new: list[int], prediction_ids: list[int]) -> None:
        """Put the database ids of the rows just stored, at indices `new`, in their and their repeats' fingerprints."""
        self.fingerprints["prediction"][new], self.fingerprints["is_first"][new] = prediction_ids, True
        self.fingerprints["prediction"][list(self.copies)] = self.fingerprints["prediction"][list(self.copies.values())]


class Classifier:
    """Classifies the rows of one reading of a table, in the table's order."""

    def __init__(self, memory: TableMemory) -> None:
        self.memory, self.news = memory, LabelNews(memory)
        self.earlier: Earlier | None = None
        self.next_place: int | None = 0  # Where the next row would be in `earlier`, were the table unchanged.

    def classify(self, chunks: Sequence[Rows]) -> Iterator[Classified]:
        """Yield each chunk with its rows marked new, repeat or conflict. Store each before asking for the next."""
        monitor, new = self.memory.monitor, fingerprints_of(chunks)
        with monitor.read() as connection:
            seen, old = self._claim_earlier(connection, new, any(rows.ids for rows in chunks))
        is_pruned = pruned.repeats_without_id(self.memory.pruned, chunks, ~seen)
        new["is_first"] |= is_pruned
        verdicts = np.where(seen | is_pruned, Verdict.REPEAT, Verdict.NEW)
        gains_id = seen & (new["key"] != 0) & (new["key"] != old["key"])
        label_differs = (new["label"] > 0) & (new["label"] != old["label"])
        has_new_label = np.where((new["key"] != 0) & ~gains_id, self.news.of(new)[0], label_differs)
        for rows, part in by_chunk(chunks):
            with monitor.read() as connection:
                gained = by_id.gained_ids(connection, monitor.id, rows, new[part], gains_id[part])
                chunk = Classified(rows, verdicts[part], new[part], has_new_label[part], gained)
                _look_up_ids(connection, monitor.id, chunk)
            if rows.unended and rows.before + len(rows) > 1:
                # The last line is the same row whatever its writer adds to it, so let it agree with anything.
                chunk.fingerprints["precision"][-1], chunk.fingerprints["time"][-1] = 1, np.nan
            yield chunk

    def _claim_earlier(
        self, connection: sa.Connection, new: FingerprintArray, has_ids: bool
    ) -> tuple[Mask, FingerprintArray]:
        """Pair n `new` rows with rows read before. Returns which were paired, and their earlier fingerprints, (n,).

        A paired row takes over the earlier one's `prediction`, and its mark as the row that the prediction came from.
        """
        if self.earlier is None:
            self.earlier = self.memory.earlier_rows(connection, 0 if has_ids else len(new))
        pairs = self._pair(new, self.earlier, has_ids)
        seen, places, old = pairs != UNPAIRED, pairs[pairs != UNPAIRED], blank(len(new))
        old[seen] = self.earlier.rows[places]
        # Only one row can be the one that a prediction came in with. Any other counts as a copy.
        new["is_first"][seen] = old["is_first"][seen] & (occurrences(places) == 0)
        self.earlier.rows["is_first"][places] = False
        if has_ids and (files := self.memory.replaced_files) and files.by_source:
            # A replaced file remembers more than the stored predictions: its digits, and ids that were reused.
            left = np.flatnonzero(~seen)
            former, pairs = files.with_ids(new["key"][left]), np.full(len(left), UNPAIRED)
            by_id.pair(new[left], former, pairs, settings_changed=False)
            moved = left[pairs != UNPAIRED]
            seen[moved], old[moved] = True, former[pairs[pairs != UNPAIRED]]
        new["prediction"] = old["prediction"]
        return seen, old

    def _pair(self, new: FingerprintArray, earlier: Earlier, has_ids: bool) -> Integers:
        """Each `new` row's index in `earlier`, or UNPAIRED, (n,), by row number, id or prediction. Claims the rows."""
        pairs = np.full(len(new), UNPAIRED)
        if not len(new) or not len(earlier.rows):
            return pairs
        if self.memory.numbers_hold and self.memory.source.has_fingerprints:
            pair_by_number(new, earlier, pairs)
        if has_ids:
            by_id.pair(new, earlier.rows[: earlier.own], pairs, settings_changed=self.memory.settings_changed)
        left, free = np.flatnonzero(pairs == UNPAIRED), earlier.free & ~(has_ids & (earlier.rows["key"] != 0))
        if len(left) and free.any():
            start = self.next_place if self.next_place is not None and self.next_place < earlier.own else None
            pairs[left] = Alignment(new[left], earlier, free).pairs(start)
            earlier.free[pairs[pairs != UNPAIRED]] = False
        # Rebuilt fingerprints have their row numbers from made-up ids, which may be out of date.
        if self.memory.numbers_hold and not self.memory.source.has_fingerprints:
            pair_by_number(new, earlier, pairs)
        self.next_place = None if pairs[-1] == UNPAIRED else int(pairs[-1]) + 1
        return pairs


def _look_up_ids(connection: sa.Connection, monitor_id: int, chunk: Classified) -> None:
    """Change the chunk's NEW verdicts to REPEAT or CONFLICT where the id is already known or occurs higher up."""
    rows, verdicts, ids = chunk.rows, chunk.verdicts, chunk.rows.ids
    if not ids or not (left := np.flatnonzero(verdicts == Verdict.NEW).tolist()):
        return
    assert rows.scores is not None and rows.precision is not None
    exact, respelled = by_id.stored_under(connection, monitor_id, ids, left, chunk.gained_ids)
    for index, prediction_id in by_id.repeats_of_stored(rows, left, exact | respelled).items():
        verdicts[index], chunk.fingerprints["prediction"][index] = Verdict.REPEAT, prediction_id
    left = np.flatnonzero(verdicts == Verdict.NEW).tolist()
    verdicts[pruned.repeats_by_id(connection, monitor_id, ids, left, chunk.fingerprints)] = Verdict.REPEAT
    first_with_id: dict[str, int] = {}
    probabilities = to_probabilities(rows.scores)
    for index in np.flatnonzero(verdicts == Verdict.NEW).tolist():
        if ids[index] in exact:
            verdicts[index] = Verdict.CONFLICT
        elif (first := first_with_id.setdefault(ids[index], index)) != index:
            if np.abs(probabilities[index] - probabilities[first]).max() <= 2 * rows.precision[index]:
                verdicts[index], chunk.copies[index] = Verdict.REPEAT, first
            else:
                verdicts[index] = Verdict.CONFLICT
