"""DataFrames that are passed to a run. A frame has no name, so it is known by a hash of its content."""

import hashlib
import uuid
from itertools import chain

import pandas as pd

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.reading import Reading, Why
from calmonitor.monitoring.intake.store import store_table
from calmonitor.monitoring.table_rows import read_rows, reading_digest
from calmonitor.state import sources
from calmonitor.state.rows import EpochRow, SourceKind


def take_frame(monitor: MonitorContext, epoch: EpochRow, kind: SourceKind, frame: pd.DataFrame) -> None:
    """Store a frame's rows. The very same frame given again is counted once, if it has ids or times."""
    chunks = read_rows(monitor.settings, frame, kind)
    first = next(chunks)
    if first.ids or first.times is not None:
        why, name = Why.REWRITTEN, hashlib.sha256(frame.to_csv().encode(errors="surrogatepass")).hexdigest()
    else:  # Two small frames can agree by chance.
        why, name = Why.ANONYMOUS, uuid.uuid4().hex
    with monitor.commit() as connection:
        source = sources.ensure(connection, monitor.id, kind, f"DataFrame {name[:16]}")
        sources.set_gone(connection, [source.id], monitor.now())
    if source.resume is not None:
        why = Why.RESENT if source.resume.settings == reading_digest(monitor.settings) else Why.NEW_SETTINGS
    if why is not Why.RESENT or kind == "labels":
        store_table(monitor, epoch, Reading(source, why), chain([first], chunks))
