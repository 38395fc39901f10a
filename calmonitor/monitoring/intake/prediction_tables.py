"""Storing the rows of prediction tables, each once however often it is read."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from functools import partial

import pandas as pd
import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.inputs.folders import File
from calmonitor.inputs.ordering import stable_hash
from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake import deduplication
from calmonitor.monitoring.intake.label_matching import attach
from calmonitor.monitoring.intake.reading import store_arrivals, take_frame, take_table
from calmonitor.monitoring.table_rows import extras_of, labels_of, times_of
from calmonitor.state import predictions, retention
from calmonitor.state.labels import Label
from calmonitor.state.predictions import Arrivals
from calmonitor.state.rows import EpochRow, SourceRow
from calmonitor.state.sources import Rejection

REPEATED = "the same id and prediction again"


def take_prediction_tables(monitor: MonitorContext, epoch: EpochRow, files: Sequence[File]) -> None:
    if not files:
        return
    inbox = monitor.folder("inbox")
    with monitor.listener.progress("Reading tables", len(files)) as advance:
        for file in files:
            take_table(monitor, inbox, file, "table", partial(_PredictionWriter, monitor, epoch))
            advance(1)


def take_prediction_frame(monitor: MonitorContext, epoch: EpochRow, frame: pd.DataFrame) -> None:
    take_frame(monitor, frame, "table", partial(_PredictionWriter, monitor, epoch))


class _PredictionWriter:
    """Stores one reading of one table."""

    def __init__(self, monitor: MonitorContext, epoch: EpochRow, source: SourceRow, again: bool) -> None:
        self.monitor, self.epoch, self.source = monitor, epoch, source
        # Hash of a row's content -> the keys of stored rows that have it. None stands for a row removed by retention.
        self.stored: dict[int, deque[str | None]] = defaultdict(deque)
        self.must_recall = again

    def __call__(self, connection: sa.Connection, rows: Rows) -> tuple[list[Rejection], Counter[str]]:
        assert rows.scores is not None
        if len(rows) and self.monitor.settings.labels and not (rows.ids or rows.columns.get("label")):
            raise InputError("It has neither labels nor ids, so no late label could ever join it. Set `table.id`.")
        numbers, times = rows.numbers.tolist(), times_of(rows)
        seen = self._seen_before(connection, rows, times)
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
                unassigned=None if rows.unassigned is None else rows.unassigned[new].tolist(),
            )
            store_arrivals(self.monitor, connection, self.source, self.epoch, arrivals)

        # A row seen before may have had its label filled in or corrected since.
        old = sorted((seen | {index: keys[index] for index in repeated}).items())
        now = self.monitor.now()
        again = [Label(key, labels[i], outcomes[i], extras[i], now) for i, key in old if key and outcomes[i] >= 0]
        attach(self.monitor, connection, [(label.key, label) for label in again])
        return refused, Counter({REPEATED: len(repeated)})

    def _seen_before(self, connection: sa.Connection, rows: Rows, times: list[float | None]) -> dict[int, str | None]:
        """Rows that can't be found by an id: those with none, and those that retention has removed."""
        assert rows.scores is not None
        pruned = deduplication.pruned_keys(connection, self.monitor.id, rows.ids or [])
        seen: dict[int, str | None] = {index: None for index, key in enumerate(rows.ids or ()) if key in pruned}
        # A table may gain ids, by an edit or by a setting, after rows were taken without.
        if self.must_recall and len(rows) and (not rows.ids or self._began_without_ids(connection)):
            self.must_recall = False
            for each in retention.pruned_hashes(connection, self.source.id):
                self.stored[each].append(None)
            for page in predictions.of_source(connection, self.source):
                for each, row in zip(
                    stable_hash([*map(deduplication.stored_content, page)]).tolist(), page, strict=True
                ):
                    self.stored[each].append(row.key)
        if not self.stored:
            return seen
        dates = times if rows.times_are_dates else [None] * len(times)
        found = stable_hash([*map(deduplication.content, rows.scores, dates)])
        return seen | {i: self.stored[each].popleft() for i, each in enumerate(found.tolist()) if self.stored.get(each)}

    def _began_without_ids(self, connection: sa.Connection) -> bool:
        first = predictions.first_of_source(connection, self.source)
        return first is not None and deduplication.has_made_up_id(self.source, first.key)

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
            elif deduplication.same_scores(score, scores[key]):
                repeated.append(index)
            else:
                reason = f"The id {key} already has another prediction. Give each its own id, across all files."
                refused.append(Rejection(f"{self.source.path}, row {rows.numbers[index]}", reason))
        return new, repeated, refused
