"""Finding what is new, from listings alone."""

from collections.abc import Collection

from calmonitor.inputs import batches
from calmonitor.inputs.batches import ImageInbox
from calmonitor.inputs.folders import File, Folder
from calmonitor.inputs.tables.formats import file_names
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.table_rows import reading_digest
from calmonitor.state import marks, monitors, notes, sources
from calmonitor.state.rows import KnownSource, SourceKind
from calmonitor.state.sources import Rejection
from calmonitor.state.sql import storable

_DAY = 86_400
_MARKS_OUTLAST_A_FILE = 30 * _DAY
_NOT_A_TABLE = "It is not a kind of table that calmonitor reads. Convert it, or move it out or under _done/."
_NEVER_RENAMED = "Its name starts with _, which marks a file that is still being written. Rename it if it is finished."
_IGNORED_BEFORE = (
    "It was here before the upgrade that made such files readable, and may be old or a copy, so it was not read. "
    "To have it read, touch it or upload it again."
)


class NewTables:
    """Not a dataclass, so that Prefect passes it between tasks without looking inside."""

    def __init__(self) -> None:
        self.files: list[File] = []
        # The ids of the sources that have gone since a table was last read, and of those and the ones that shrank.
        self.gone: list[int] = []
        self.replaced: list[int] = []


class NewInput:
    def __init__(self) -> None:
        self.inbox: ImageInbox | None = None
        self.batches: list[str] = []
        self.tables = NewTables()
        self.label_tables = NewTables()


def discover(monitor: MonitorContext) -> NewInput:
    new_input, settings = NewInput(), monitor.settings
    with monitor.read() as connection:
        ignored_before = monitors.get(connection, monitor.id).ignored_before
    if settings.model:
        assert settings.classes
        new_input.inbox = ImageInbox(monitor.folder("inbox"), settings.classes)
        new_input.batches = _changed_batches(monitor, new_input.inbox)
    elif settings.inbox and isinstance(settings.inbox, str):
        new_input.tables = _changed_tables(monitor, monitor.folder("inbox"), "table", ignored_before)
    if settings.labels and isinstance(settings.labels, str):
        new_input.label_tables = _changed_tables(monitor, monitor.folder("labels"), "labels", ignored_before)
    with monitor.commit() as connection:
        if ignored_before is not None:
            monitors.clear_ignored_before(connection, monitor.id)
        marks.forget(connection, sources.gone_with_marks(connection, monitor.id, monitor.now() - _MARKS_OUTLAST_A_FILE))
    return new_input


def record_gone(monitor: MonitorContext, tables: NewTables) -> None:
    """Once the tables that may have taken their place have been read."""
    if tables.gone:
        with monitor.commit() as connection:
            sources.set_gone(connection, tables.gone, monitor.now())


def _changed_batches(monitor: MonitorContext, inbox: ImageInbox) -> list[str]:
    with monitor.read() as connection:
        known = sources.known(connection, monitor.id, "batch")
        tables = sources.known(connection, monitor.id, "batch_labels")
    settings, names = reading_digest(monitor.settings), {storable(batch): batch for batch in inbox.batches}
    outdated = {path for path, table in tables.items() if table.read_with not in (None, settings)}
    gone = {each.signature: path for path, each in known.items() if path not in names and each.signature}
    changed = []
    for name, batch in names.items():
        if name not in known and not gone:
            changed.append(batch)
            continue
        files = inbox.files(batch)
        signature = batches.batch_signature(batch, files)
        if name not in known and _follow(monitor, "batch", gone, signature, name, inbox.folder, files):
            continue
        is_same = name in known and known[name].signature == signature
        if not is_same or (outdated and not outdated.isdisjoint(storable(file.path) for file in files)):
            changed.append(batch)
    _forget_unfinished(monitor, "batch", known, names)
    return changed


def _changed_tables(
    monitor: MonitorContext, folder: Folder, kind: SourceKind, ignored_before: float | None
) -> NewTables:
    with monitor.read() as connection:
        known = sources.known(connection, monitor.id, kind)
    files, new, settings = _accountable_files(monitor, folder), NewTables(), reading_digest(monitor.settings)
    gone = {each.signature: path for path, each in known.items() if path not in files and each.signature}
    unfollowed = set(gone)
    _forget_unfinished(monitor, kind, known, files)
    for name, file in files.items():
        source = known.get(name)
        if source and source.signature == file.signature and source.read_with in (None, settings):
            continue
        if not source and not file.problem and _follow(monitor, kind, gone, file.signature, name, folder, [file]):
            continue
        if not source and ignored_before and file.modified <= ignored_before and file_names.is_newly_read(file):
            _set_aside(monitor, kind, file)
            continue
        new.files.append(file)
        if source and source.signature and int(source.signature.partition(":")[0]) > file.size:
            new.replaced.append(source.id)
    followed = unfollowed - gone.keys()
    missing = [each for path, each in known.items() if path not in files and each.signature not in followed]
    new.gone = [each.id for each in missing if each.gone_at is None]
    new.replaced += new.gone
    if back := [
        each.id for each in known.values() if each.gone_at and (each.path in files or each.signature in followed)
    ]:
        with monitor.commit() as connection:
            sources.set_gone(connection, back, None)
    return new


def _accountable_files(monitor: MonitorContext, folder: Folder) -> dict[str, File]:
    """Each is read or quarantined. Notes are neither, and an unfinished file gets a day."""
    found = {}
    for file in folder.all_files():
        if not (file.problem or file_names.may_be_table(file)):
            is_unfinished = file_names.is_unfinished(file)
            if file_names.is_note(file) or (is_unfinished and (monitor.now() - file.modified < _DAY or not file.size)):
                continue
            file = file._replace(problem=_NEVER_RENAMED if is_unfinished else _NOT_A_TABLE)
        found[storable(file.path)] = file
    return found


def _set_aside(monitor: MonitorContext, kind: SourceKind, file: File) -> None:
    with monitor.commit() as connection:
        source = sources.ensure(connection, monitor.id, kind, storable(file.path))
        sources.reject(connection, source, [Rejection(source.path, _IGNORED_BEFORE)], monitor.now())
        sources.set_signature(connection, source.id, file.signature, None)


def _forget_unfinished(
    monitor: MonitorContext, kind: SourceKind, known: dict[str, KnownSource], present: Collection[str]
) -> None:
    """Removing or renaming a source that was being held back fixes it."""
    for path in [path for path, each in known.items() if each.signature is None and path not in present]:
        # A frame has no signature either, and was never in the folder.
        if known[path].gone_at is not None or path.startswith("DataFrame "):
            continue
        with monitor.commit() as connection:
            source = sources.ensure(connection, monitor.id, kind, path)
            sources.clear_rejections(connection, source.id)
            sources.set_signature(connection, source.id, "", source.sample)
            notes.clear(connection, monitor.id, "unfinished_line", source_id=source.id)


def _follow(
    monitor: MonitorContext,
    kind: SourceKind,
    gone: dict[str, str],
    signature: str,
    name: str,
    folder: Folder,
    files: list[File],
) -> bool:
    """If a new name holds just what a vanished one held, it was renamed, and must not be counted again."""
    if signature not in gone:
        return False
    with monitor.read() as connection:
        source = sources.find(connection, monitor.id, kind, gone[signature])
    named = {batches.within(name, file.path): file for file in files}
    if source is None or not all(
        folder.digest(named[path]) == digest
        for path, digest in (source.sample or {}).items()
        if digest and path in named
    ):
        return False
    with monitor.commit() as connection:
        sources.rename(connection, source, name, "/" if kind == "batch" else "#")
    monitor.listener.say(f"{monitor.name}: {gone.pop(signature)} is now called {name}.")
    return True
