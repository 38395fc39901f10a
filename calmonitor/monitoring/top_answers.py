"""Finding out, from a new monitor's first tables, whether they give only each row's top answer."""

from collections.abc import Iterator
from contextlib import suppress

import pandas as pd

from calmonitor.config.sql import SqlSettings
from calmonitor.errors import CalmonitorError
from calmonitor.inputs.databases import Range
from calmonitor.inputs.tables.formats.file_names import tables_in
from calmonitor.inputs.tables.formats.records import Records
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.table_rows import outline_of
from calmonitor.state import epochs, monitors

_ROWS_TRIED = 1000


def take_up_answers(monitor: MonitorContext, given: str | pd.DataFrame | None = None, *, store: bool = True) -> None:
    """If they do, make the event that the answer is right, for good. A table that can't be read is refused later."""
    if monitor.settings.model or monitor.settings.event:
        return
    with monitor.read() as connection:
        stored = monitors.get(connection, monitor.id).answers
        if not stored and any(epoch.scored for epoch in epochs.of_monitor(connection, monitor.id)):
            return
    for table in () if stored else _first_tables(monitor, given):
        with suppress(CalmonitorError):
            if stored := outline_of(monitor.settings, table, "table", "", afresh=True).answers:
                break
    if stored:
        monitor.settings = monitor.settings.with_top_answers(stored)
    if stored and store:
        with monitor.commit() as connection:
            monitors.set_answers(connection, monitor.id, stored)
        monitor.listener.say(f"{monitor.name}: its tables give the top answer, so whether that is right is charted.")


def _first_tables(monitor: MonitorContext, given: str | pd.DataFrame | None) -> Iterator[str | pd.DataFrame | Records]:
    yield from [] if given is None else [given]
    for setting in ("reference", "inbox"):
        with suppress(CalmonitorError):
            if isinstance(place := getattr(monitor.settings, setting), SqlSettings):
                with monitor.sql_table(setting) as table:
                    records = Records(table.columns, table.rows(Range(None, None), _ROWS_TRIED))
                yield records
            elif place:
                folder = monitor.folder(setting)
                yield from (
                    [folder.location] if folder.is_file() else [folder.url(f.path) for f in tables_in(folder)[:3]]
                )
