"""Finding the files and batches that are new or have changed, from folder listings alone."""

from collections.abc import Collection

from calmonitor.inputs import batches
from calmonitor.inputs.batches import ImageInbox
from calmonitor.inputs.folders import File, Folder
from calmonitor.inputs.tables.formats import file_names
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.table_rows import reading_digest
from calmonitor.state import fingerprints, monitors, notes, sources
from calmonitor.state.rows import KnownSource, SourceKind
from calmonitor.state.sources import Rejection
from calmonitor.state.sql import storable

_DAY = 86_400
_FINGERPRINTS_OUTLAST_A_FILE = 30 * _DAY  # It may come back, but its fingerprints can't take up room for ever.
_NOT_A_TABLE = "It is not a kind of table that calmonitor reads. Convert it, or move it out or under _done/."
_IGNORED_BEFORE = (
    "It was here before the upgrade that made such files readable, and may be old or a copy, so it was not read. "
    "To have it read, touch it or upload it again."
)


class NewTables:
    """A folder's files to read. Not a dataclass, so that Prefect passes it between tasks without looking inside."""

    def __init__(self) -> None:
        self.files: list[File] = []
        self.gone: list[int] = []  # The source ids of the files that have gone since a table was last read.
        self.replaced: list[int] = []  # Those, and the ones that shrank.


class NewInput:
    def __init__(self) -> None:
        self.inbox: ImageInbox | None = None
        self.batches: list[str] = []
        self.tables = NewTables()
        self.label_tables = NewTables()


def discover(monitor: MonitorContext) -> NewInput:
    """List the image batches and tables that this pass must read, recording renames and removals on the way."""
    new_input, settings = NewInput(), monitor.settings
    with monitor.read() as connection:
        ignored_before = monitors.get(connection, monitor.id).ignored_before
    if settings.model:
        assert settings.classes
        new_input.inbox = ImageInbox(monitor.folder("inbox"), settings.classes)
        new_input.batches = _changed_batches(monitor, new_input.inbox)
    elif settings.inbox and isinstance(settings.inbox, str):
        new_input.tables = _changed_tables(monitor, "table", ignored_before)
    if settings.labels and isinstance(settings.labels, str):
        new_input.label_tables = _changed_tables(monitor, "labels", ignored_before)
    with monitor.commit() as connection:
        if ignored_before is not None:
            monitors.clear_ignored_before(connection, monitor.id)
        fingerprints.forget_gone(connection, monitor.id, monitor.now() - _FINGERPRINTS_OUTLAST_A_FILE)
    return new_input


def _changed_batches(monitor: MonitorContext, inbox: ImageInbox) -> list[str]:
    """Name the image batches that are new, changed, or have labels read under other settings.

    It also records renames, and clears the warnings of batches that were removed before being read whole.
    """
    with monitor.read() as connection:
        known = sources.known(connection, monitor.id, "batch")
        tables = sources.known(connection, monitor.id, "batch_labels")
    settings, names = reading_digest(monitor.settings), {storable(batch): batch for batch in inbox.batches}
    outdated = {path for path, table in tables.items() if table.read_with not in (None, settings)}
    gone = {each.signature: each for path, each in known.items() if path not in names and each.signature}
    changed = []
    for name, batch in names.items():
        if name not in known and not gone:
            changed.append(batch)
            continue
        files = inbox.files(batch)
        signature = batches.batch_signature(batch, files)
        if name not in known and _follow_rename(monitor, gone, signature, name, inbox.folder, files):
            continue
        is_same = name in known and known[name].signature == signature
        if not is_same or (outdated and not outdated.isdisjoint(storable(file.path) for file in files)):
            changed.append(batch)
    _clear_warnings_of_removed(monitor, known, names)
    return changed


def _changed_tables(monitor: MonitorContext, kind: SourceKind, ignored_before: float | None) -> NewTables:
    """List the prediction or label files that must be read, and those that have gone or shrunk. Records renames.

    New files modified by the time `ignored_before`, in formats that calmonitor then ignored, are quarantined instead.
    """
    with monitor.read() as connection:
        known = sources.known(connection, monitor.id, kind)
    folder = monitor.folder("labels" if kind == "labels" else "inbox")
    files, new, settings = _files_to_account_for(monitor, folder), NewTables(), reading_digest(monitor.settings)
    gone = {each.signature: each for path, each in known.items() if path not in files and each.signature}
    vanished = set(gone)
    _clear_warnings_of_removed(monitor, known, files)
    for name, listed in files.items():
        source, file = known.get(name), listed
        if source and source.signature == file.signature and source.read_with in (None, settings):
            continue
        if file.problem == _NOT_A_TABLE and file_names.holds_json_lines(folder, file, alone_too=True):
            file = file._replace(problem=None)
        if not source and not file.problem and _follow_rename(monitor, gone, file.signature, name, folder, [file]):
            continue
        if not source and ignored_before and file.modified <= ignored_before and file_names.is_newly_read(file):
            _quarantine_old_file(monitor, kind, file)
            continue
        new.files.append(file)
        if source and source.signature and int(source.signature.partition(":")[0]) > file.size:
            new.replaced.append(source.id)
    renamed = vanished - gone.keys()
    missing = [each for path, each in known.items() if path not in files and each.signature not in renamed]
    new.gone = [each.id for each in missing if each.gone_at is None]
    new.replaced += new.gone
    if back := [each.id for each in set(known.values()) - set(missing) if each.gone_at]:
        with monitor.commit() as connection:
            sources.set_gone(connection, back, None)
    return new


def _files_to_account_for(monitor: MonitorContext, folder: Folder) -> dict[str, File]:
    """The files to read or quarantine, by name: all but READMEs and such, and empty or under-a-day-old `_*` files."""
    found = {}
    for file in folder.all_files():
        if not (file.problem or file_names.may_be_table(file)):
            is_unfinished = file_names.is_unfinished(file)
            may_be_finished = monitor.now() - file.modified < file_names.SECONDS_TO_FINISH or not file.size
            if file_names.is_note(file) or (is_unfinished and may_be_finished):
                continue
            file = file._replace(problem=file_names.NEVER_RENAMED if is_unfinished else _NOT_A_TABLE)
        found[storable(file.path)] = file
    return found


def _quarantine_old_file(monitor: MonitorContext, kind: SourceKind, file: File) -> None:
    """Set a file aside with a warning, until it changes, because it predates calmonitor's support for its format."""
    with monitor.commit() as connection:
        source = sources.ensure(connection, monitor.id, kind, storable(file.path))
        sources.reject(connection, source, [Rejection(source.path, _IGNORED_BEFORE)], monitor.now())
        sources.set_signature(connection, source.id, file.signature, None)


def _clear_warnings_of_removed(
    monitor: MonitorContext, known: dict[str, KnownSource], present: Collection[str]
) -> None:
    """Clear the quarantine and notes of files and batches that were never read whole, and are no longer `present`."""
    for path, each in known.items():
        # A frame has no signature either, and was never in the folder.
        if each.signature is None and each.gone_at is None and not (path in present or path.startswith("DataFrame ")):
            with monitor.commit() as connection:
                sources.clear_rejections(connection, each.id)
                sources.set_signature(connection, each.id, "", sources.get(connection, each.id).sample)
                notes.clear(connection, monitor.id, "unfinished_line", source_id=each.id)


def _follow_rename(
    monitor: MonitorContext, gone: dict[str, KnownSource], signature: str, name: str, folder: Folder, files: list[File]
) -> bool:
    """Whether the new file or batch `name`, made up of `files`, is a vanished one renamed. If so, record the rename.

    `gone` has the vanished sources by `signature`, a summary of file sizes and times. The match is removed from it.
    """
    if signature not in gone:
        return False
    with monitor.read() as connection:
        source = sources.get(connection, gone[signature].id)
    named, sample = {batches.within(name, file.path): file for file in files}, source.sample or {}
    if any(folder.digest(named[path]) != digest for path, digest in sample.items() if digest and path in named):
        return False
    with monitor.commit() as connection:
        sources.rename(connection, source, name)
    monitor.listener.say(f"{monitor.name}: {gone.pop(signature).path} is now called {name}.")
    return True
