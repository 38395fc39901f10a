"""Storing the rows of prediction tables, each once however often it is read."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import sqlalchemy as sa

from calmonitor.config.sql import SqlSettings
from calmonitor.errors import InputError
from calmonitor.inputs.ordering import stable_hash
from calmonitor.inputs.tables.columns.names import signed
from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake import deduplication
from calmonitor.monitoring.intake.discovery import NewTables
from calmonitor.monitoring.intake.label_matching import attach
from calmonitor.monitoring.intake.reading import Written, store_arrivals, take_frame, take_tables
from calmonitor.monitoring.intake.row_identity import Identity, Recognised, recognise_stored
from calmonitor.monitoring.intake.sql_rows import take_sql_rows
from calmonitor.monitoring.intake.table_memory import Reading
from calmonitor.monitoring.table_rows import extras_of, labels_of, times_of
from calmonitor.state import monitors, predictions
from calmonitor.state.labels import Label
from calmonitor.state.predictions import Arrivals
from calmonitor.state.rows import EpochRow
from calmonitor.state.sources import Rejection

REPEATED = "the same id and prediction again"
REPEATED_WITHOUT_ID = "a copy of a row in another table"


def take_prediction_tables(monitor: MonitorContext, epoch: EpochRow, tables: NewTables) -> None:
    new_writer = partial(_PredictionWriter, monitor, epoch)
    if isinstance(monitor.settings.inbox, SqlSettings):
        take_sql_rows(monitor, monitor.settings.inbox, "table", new_writer)
    take_tables(monitor, tables, "table", new_writer)


def take_prediction_frame(monitor: MonitorContext, epoch: EpochRow, frame: pd.DataFrame) -> None:
    take_frame(monitor, frame, "table", partial(_PredictionWriter, monitor, epoch))


class _PredictionWriter:
    """Stores one reading of one table."""

    def __init__(self, monitor: MonitorContext, epoch: EpochRow, reading: Reading) -> None:
        self.monitor, self.epoch, self.reading, self.source = monitor, epoch, reading, reading.source
        self.identity = Identity(reading)
        self.recognised: Iterator[Recognised] = iter(())

    def prepare(self, connection: sa.Connection, chunks: Sequence[Rows]) -> None:
        for rows in chunks:
            if len(rows) and self.monitor.settings.labels and not (rows.ids or rows.columns.get("label")):
                raise InputError("It has neither labels nor ids, so no late label could ever join it. Set `table.id`.")
        self.recognised = iter(self.identity.recognise(connection, chunks))

    def write(self, connection: sa.Connection, rows: Rows) -> Written:
        found = next(self.recognised)
        if not len(rows):
            return Written([], Counter())
        if rows.ids:
            self._give_ids(connection, rows.ids, found)
        same_as, clashing = recognise_stored(connection, self.source, rows, found)
        is_new = ~found.known
        is_new[[*same_as, *clashing]] = False
        self._store(connection, rows, np.flatnonzero(is_new).tolist(), found)
        found.marks["prediction"][list(same_as)] = found.marks["prediction"][list(same_as.values())]
        taken = np.ones(len(rows), bool)
        taken[clashing] = False
        self._attach_labels(connection, rows, np.flatnonzero(taken & ~is_new & found.has_news).tolist(), found)
        if rows.unended and taken[-1] and rows.before + len(rows) > 1:
            # It is the same row whatever its writer adds to it.
            found.marks["precision"][-1], found.marks["time"][-1] = 1, np.nan
        self.reading.remember(connection, found.marks[taken])
        reason = "The id {} already has another prediction. Give each its own id, across all files."
        refused = [
            Rejection(self.reading.place(rows.numbers[index]), reason.format((rows.ids or ())[index]))
            for index in clashing
        ]
        repeats = 0 if self.reading.place_in_database else int(np.count_nonzero(taken & ~found.marks["is_first"]))
        return Written(refused, Counter({REPEATED if rows.ids else REPEATED_WITHOUT_ID: repeats}))

    def finish(self, connection: sa.Connection) -> None:
        self.reading.finish(connection)

    def _give_ids(self, connection: sa.Connection, ids: list[str], found: Recognised) -> None:
        """A table may gain ids, by an edit or by a setting, after rows were taken without."""
        wanted = {ids[index]: int(found.marks["prediction"][index]) for index in np.flatnonzero(found.has_new_id)}
        stored = predictions.by_id(connection, list(wanted.values()))
        taken = predictions.known_keys(connection, self.monitor.id, list(wanted))
        keys = [key for key, prediction in wanted.items() if prediction in stored and key not in taken]
        rows = [stored[wanted[key]] for key in keys]
        predictions.give_ids(connection, self.monitor.id, rows, keys, deduplication.number_hashes(keys))

    def _store(self, connection: sa.Connection, rows: Rows, new: list[int], found: Recognised) -> None:
        if not new:
            return
        assert rows.scores is not None
        numbers, times, first_id = rows.numbers.tolist(), times_of(rows), predictions.next_id(connection)
        labels, outcomes = labels_of(rows, self.monitor.settings.classes), rows.outcomes.tolist()
        extras = extras_of(rows)
        if rows.ids:
            keys, ties = [rows.ids[i] for i in new], found.marks["key"].tolist()
        else:
            keys = self._made_up_keys(connection, [numbers[i] for i in new], first_id)
            ties = stable_hash([str(rows.before + i + 1) for i in range(len(rows))]).tolist()
        arrivals = Arrivals(
            keys=keys,
            scores=rows.scores[new],
            ranks=[numbers[i] if times[i] is None else ties[i] for i in new],
            labels=[labels[i] for i in new],
            outcomes=[outcomes[i] if outcomes[i] >= 0 else None for i in new],
            name_hashes=deduplication.number_hashes(keys) if rows.ids else None,
            times=[times[i] for i in new],
            times_are_dates=rows.times_are_dates,
            extras=[extras[i] for i in new],
            unassigned=None if rows.unassigned is None else rows.unassigned[new].tolist(),
            novelty=None if rows.novelty is None else rows.novelty[new],
        )
        store_arrivals(self.monitor, connection, self.source, self.epoch, arrivals)
        found.marks["prediction"][new] = predictions.ids_from(connection, self.source, first_id)
        found.marks["is_first"][new] = True
        columns = rows.columns.get("prob") or rows.columns["log_odds"]
        monitors.set_first_score_columns(connection, self.monitor.id, sorted(map(signed, columns)))

    def _made_up_keys(self, connection: sa.Connection, numbers: list[int], arrival: int) -> list[str]:
        """`file#row`. Where a rewritten file puts a new row in an old one's place, its arrival tells them apart."""
        keys = [f"{self.source.path}#{number}" for number in numbers]
        taken = predictions.known_keys(connection, self.monitor.id, keys)
        return [f"{key}.{arrival}" if key in taken else key for key in keys]

    def _attach_labels(self, connection: sa.Connection, rows: Rows, indices: list[int], found: Recognised) -> None:
        """A row seen before may have had its label filled in or corrected since."""
        if not indices:
            return
        ids, now = found.marks["prediction"].tolist(), self.monitor.now()
        stored = predictions.by_id(connection, [ids[index] for index in indices])
        labels, extras = labels_of(rows, self.monitor.settings.classes), extras_of(rows)
        news = [
            Label(stored[ids[i]].key, labels[i], int(rows.outcomes[i]), extras[i], now)
            for i in indices
            if ids[i] in stored
        ]
        attach(self.monitor, connection, [(label.key, label) for label in news])
