"""Tables in a folder. Each is read on from where it was left, or from the top if it has changed."""

from itertools import chain

from calmonitor.errors import InputError
from calmonitor.inputs import batches
from calmonitor.inputs.folders import File
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.intake.discovery import NewTables
from calmonitor.monitoring.intake.identity.memory import Replaced
from calmonitor.monitoring.intake.reading import Reading, Why
from calmonitor.monitoring.intake.store import store_table
from calmonitor.monitoring.table_rows import read_rows, reading_digest
from calmonitor.state import sources
from calmonitor.state.rows import EpochRow, SourceKind
from calmonitor.state.sources import Rejection
from calmonitor.state.sql import storable


def take_files(monitor: MonitorContext, epoch: EpochRow, kind: SourceKind, tables: NewTables) -> None:
    """Store the new rows of these prediction or label files (`kind`), and record the files that have vanished."""
    if not tables.files:
        return
    replaced, done = Replaced(monitor, tables.replaced), []
    with monitor.progress(f"Reading {'tables' if kind == 'table' else kind}", len(tables.files)) as advance:
        for file in tables.files:
            done.append(take_file(monitor, epoch, kind, file, replaced))
            advance(1)
    # A vanished file counts as gone only once one that may have taken its place has been read.
    if any(done) and tables.gone:
        with monitor.commit() as connection:
            sources.set_gone(connection, tables.gone, monitor.now())


def take_file(
    monitor: MonitorContext, epoch: EpochRow, kind: SourceKind, file: File, replaced: Replaced | None = None
) -> bool:
    """Store a prediction or label file's new rows, or quarantine it. Returns False if the next pass must read it again.

    `replaced` has the files that have vanished or shrunk, whose rows are not counted twice if this one repeats them.
    """
    name, settings = storable(file.path), reading_digest(monitor.settings)
    with monitor.commit() as connection:
        source = sources.ensure(connection, monitor.id, kind, name)
    is_unchanged = source.signature == file.signature
    if is_unchanged and source.read_with in (None, settings):
        return True
    folder = monitor.folder("labels" if kind == "labels" else "inbox")
    problems: list[Rejection] = []
    try:
        if file.problem:
            raise InputError(file.problem)
        url, in_batch = folder.url(file.path), kind == "batch_labels"
        chunks = read_rows(monitor.settings, url, kind, resume=source.resume, growing=True, beside_images=in_batch)
        first, why = next(chunks), Why.APPENDED
        if first.rewritten or (source.resume is None and not source.has_fingerprints):
            why = Why.NEW_SETTINGS if first.same_content else Why.REWRITTEN
        reading = Reading(source, why, scope=batches.scope_of(name) if in_batch else "")
        done = store_table(monitor, epoch, reading, chain([first], chunks), replaced)
    except InputError as error:
        # One that was read whole may lack a column that newer settings name. Any other may be fixed by a setting
        # rather than by a change to the file, so it is tried on every pass.
        problems, done = ([], True) if is_unchanged else ([Rejection(name, str(error))], False)
    with monitor.commit() as connection:
        sources.clear_rejections(connection, source.id, name)
        sources.reject(connection, source, problems, monitor.now())
        sample = {"": None if file.problem else folder.digest(file)}
        sources.set_signature(connection, source.id, file.signature if done else None, sample)
        sources.set_read_with(connection, source.id, settings)
    return done
