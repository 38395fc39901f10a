"""Storing the rows of prediction tables, each once however often it is read."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import sqlalchemy as sa
from numpy.typing import NDArray

from calmonitor.inputs.folders import File
from calmonitor.inputs.ordering import order_follows_outcome, stable_hash
from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.joining import Label, attach
from calmonitor.monitoring.intake.reading import store_arrivals, take_frame, take_table
from calmonitor.monitoring.outcomes import extras_of, labels_of, times_of
from calmonitor.state import monitors, predictions, retention
from calmonitor.state.predictions import Arrivals
from calmonitor.state.records import Record
from calmonitor.state.sources import Rejection

REPEATED = "the same id and prediction again"


def take_prediction_tables(monitor: MonitorContext, epoch: Record, files: Sequence[File]) -> None:
    if not files:
        return
    inbox = monitor.folder("inbox")
    with monitor.listener.progress("Reading tables", len(files)) as advance:
        for file in files:
            take_table(monitor, inbox, file, "table", partial(_Taker, monitor, epoch))
            advance(1)


def take_prediction_frame(monitor: MonitorContext, epoch: Record, frame: pd.DataFrame) -> None:
    take_frame(monitor, frame, "table", partial(_Taker, monitor, epoch))


def identities(source: Record, rows: Sequence[Record]) -> list[str]:
    """What stored rows are recognised by when their source is read again: their id, or failing that their content."""
    contents = _contents(predictions.scores_of(rows), [row.time for row in rows])
    unnamed = f"{source.path}#"
    return [content if row.key.startswith(unnamed) else row.key for row, content in zip(rows, contents, strict=True)]


def _contents(scores: NDArray[np.float64], times: Sequence[float | None]) -> list[str]:
    """In single precision, since a spreadsheet that saves the file again may drop the last digits."""
    return [f"{score.tobytes().hex()}@{time}" for score, time in zip(scores.astype("<f4"), times, strict=True)]


class _Taker:
    """Takes one reading of one table."""

    def __init__(
        self, monitor: MonitorContext, epoch: Record, connection: sa.Connection, source: Record, again: bool
    ) -> None:
        self.monitor, self.epoch, self.source = monitor, epoch, source
        # Hash of an identity -> the keys of stored rows that have it. None stands for a row removed by retention.
        self.stored: dict[int, deque[str | None]] = defaultdict(deque)
        for identity in retention.pruned_hashes(connection, source.id) if again else ():
            self.stored[identity].append(None)
        self.must_recall = again

    def __call__(self, connection: sa.Connection, rows: Rows) -> tuple[list[Rejection], Counter[str]]:
        assert rows.scores is not None
        numbers, times = rows.numbers.tolist(), times_of(rows)
        seen = self._seen_in_this_source(connection, rows, times)
        keys = rows.ids or self._made_up_keys(connection, numbers, seen)
        fresh = [index for index in range(len(keys)) if index not in seen]
        new, repeated, refused = self._sort_by_id(connection, rows, keys, fresh)

        labels, outcomes, extras = (
            labels_of(rows, self.monitor.settings.classes),
            rows.outcomes.tolist(),
            extras_of(rows),
        )
        if new:
            ties = stable_hash(rows.ids or [str(rows.before + i + 1) for i in range(len(keys))]).tolist()
            arrivals = Arrivals(
                keys=[keys[i] for i in new],
                scores=rows.scores[new],
                ranks=[numbers[i] if times[i] is None else ties[i] for i in new],
                labels=[labels[i] for i in new],
                outcomes=[outcomes[i] if outcomes[i] >= 0 else None for i in new],
                times=[times[i] for i in new],
                times_are_dates=rows.times_are_dates,
                extras=[extras[i] for i in new],
            )
            store_arrivals(self.monitor, connection, self.source, self.epoch, arrivals)
            self._check_order(connection, rows, new)

        # A row seen before may have had its label filled in or corrected since.
        old = sorted((seen | {index: keys[index] for index in repeated}).items())
        now = self.monitor.now()
        again = [Label(key, labels[i], outcomes[i], extras[i], now) for i, key in old if key and outcomes[i] >= 0]
        attach(self.monitor, connection, [(label.key, label) for label in again])
        return refused, Counter({REPEATED: len(repeated)})

    def _seen_in_this_source(
        self, connection: sa.Connection, rows: Rows, times: list[float | None]
    ) -> dict[int, str | None]:
        """Rows that can't be found by an id: those with none, and those that retention has removed."""
        if self.must_recall and len(rows) and not rows.ids:
            self.must_recall = False
            for page in predictions.of_source(connection, self.source):
                for identity, row in zip(stable_hash(identities(self.source, page)).tolist(), page, strict=True):
                    self.stored[identity].append(row.key)
        if not self.stored:
            return {}
        assert rows.scores is not None
        found = stable_hash(rows.ids or _contents(rows.scores, times if rows.times_are_dates else [None] * len(times)))
        return {i: self.stored[each].popleft() for i, each in enumerate(found.tolist()) if self.stored.get(each)}

    def _made_up_keys(self, connection: sa.Connection, numbers: list[int], seen: dict[int, str | None]) -> list[str]:
        """`file#row`. Where a rewritten file puts a new row in an old one's place, its arrival tells them apart."""
        keys = [f"{self.source.path}#{number}" for number in numbers]
        taken = predictions.known_keys(connection, self.monitor.id, [k for i, k in enumerate(keys) if i not in seen])
        arrival = predictions.next_id(connection)
        return [f"{key}.{arrival}" if key in taken else key for key in keys]

    def _sort_by_id(
        self, connection: sa.Connection, rows: Rows, keys: Sequence[str], candidates: list[int]
    ) -> tuple[list[int], list[int], list[Rejection]]:
        """New rows, rows that are stored already, and rows whose id belongs to another prediction."""
        if not rows.ids:
            return candidates, [], []
        assert rows.scores is not None
        stored = predictions.by_key(connection, self.monitor.id, [keys[index] for index in candidates])
        scores = {key: predictions.scores_of([row])[0] for key, row in stored.items()}
        new, repeated, refused = [], [], []
        for index in candidates:
            key, score = keys[index], rows.scores[index]
            if key not in scores:
                scores[key] = score
                new.append(index)
            elif np.shape(score) == np.shape(scores[key]) and np.abs(score - scores[key]).max() < 1e-6:
                repeated.append(index)
            else:
                reason = f"The id {key} already has another prediction. Give each its own id, across all files."
                refused.append(Rejection(f"{self.source.path}, row {rows.numbers[index]}", reason))
        return new, repeated, refused

    def _check_order(self, connection: sa.Connection, rows: Rows, new: list[int]) -> None:
        assert rows.scores is not None
        labelled = [index for index in new if rows.outcomes[index] >= 0]
        if rows.times is None and labelled and order_follows_outcome(rows.scores[labelled], rows.outcomes[labelled]):
            monitors.update(connection, self.monitor.id, sorted_table=self.source.path)
