"""Storing a page of a database's rows that are new or have changed."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress, count

import numpy as np
import pandas as pd
import sqlalchemy as sa

from calmonitor.inputs.databases import Row, SqlTable
from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.reading import WriterFactory, take_chunks
from calmonitor.monitoring.intake.table_memory import Reading, Replaced
from calmonitor.monitoring.table_rows import read_rows
from calmonitor.state import notes, predictions, sources
from calmonitor.state.rows import NoteRow, SourceRow
from calmonitor.state.spans import Hashes
from calmonitor.state.sql import storable
from calmonitor.stats.log_odds import Integers


def frame_of(table: SqlTable, rows: Sequence[Row]) -> pd.DataFrame:
    return pd.DataFrame(map(tuple, rows), columns=table.columns, dtype=object)


def take_page(
    monitor: MonitorContext,
    table: SqlTable,
    source: SourceRow,
    page: Sequence[Row],
    gone: Hashes,
    new_writer: WriterFactory,
) -> Integers:
    """`gone` has the rows that these may have replaced. Returns the indices of those that the reader refused."""
    with monitor.read() as connection:
        # Row numbers order the rows that have no time, so they go on from page to page.
        offset = predictions.next_id(connection) - 1
    resume = source.resume and replace(source.resume, position=None)
    first = page[0][table.columns.index(table.cursor_name)]
    called = f"{table.name}, in the new rows from where {table.cursor_name} is {first}"
    chunks = list(read_rows(monitor.settings, frame_of(table, page), source.kind, resume=resume, name=called))
    ids = [name for name in table.columns if name in chunks[0].columns.get("id", ())]

    def place(number: int) -> str:
        cells = dict(zip(table.columns, page[number - offset - 1], strict=True))
        name = next((each for each in ids if cells[each] is not None), table.cursor_name)
        return f"{source.path.removesuffix(f' by {table.cursor_name}')}, where {name} is {cells[name]}"

    def renumbered(rows: Rows) -> Rows:
        problems = [replace(problem, number=problem.number + offset) for problem in rows.problems]
        return replace(rows, numbers=rows.numbers + offset, problems=problems)

    # With no id, a corrected row is the one that has taken a refused row's place.
    may_be_corrected = (row[table.columns.index(ids[0])] is not None if ids else len(gone.refused) for row in page)
    with monitor.commit() as connection:
        _judge_anew(connection, source, map(place, compress(count(offset + 1), may_be_corrected)))
        if len(gone.seen) and not ids:
            text = (
                f"Rows have no ids in {table.name}, and it has lost {len(gone.seen):,} and gained others. If they "
                "were updated, they now count twice, which can raise a signal. Name a column in `table.id`."
            )
            notes.put(connection, monitor.id, NoteRow("replaced_rows", text), monitor.now(), source.id)
    reading = Reading(source, Replaced(monitor), again=False, is_anonymous=True, place_in_database=place)
    take_chunks(monitor, reading, map(renumbered, chunks), new_writer)
    return np.array([problem.number - 1 for rows in chunks for problem in rows.problems], np.int64)


def _judge_anew(connection: sa.Connection, source: SourceRow, places: Iterable[str]) -> None:
    quarantined = sources.waiting_signatures(connection, source.id).keys()
    if not quarantined:
        return
    corrected = quarantined & set(map(storable, places))
    for item in corrected:
        sources.clear_rejections(connection, source.id, item)
    if corrected == quarantined:
        notes.clear(connection, source.monitor_id, "dropped_labels", source_id=source.id)
