"""Finding what is new, from listings alone."""

from collections.abc import Collection

from calmonitor.inputs import batches
from calmonitor.inputs.batches import ImageInbox
from calmonitor.inputs.folders import File, Folder
from calmonitor.monitoring.context import MonitorContext
from calmonitor.state import sources
from calmonitor.state.rows import SourceKind
from calmonitor.state.sql import storable


class NewInput:
    """Not a dataclass, so that Prefect passes it between tasks without looking inside."""

    def __init__(self) -> None:
        self.inbox: ImageInbox | None = None
        self.batches: list[str] = []
        self.tables: list[File] = []
        self.label_tables: list[File] = []


def discover(monitor: MonitorContext) -> NewInput:
    new_input, settings = NewInput(), monitor.settings
    if settings.model:
        assert settings.classes
        new_input.inbox = ImageInbox(monitor.folder("inbox"), settings.classes)
        new_input.batches = _changed_batches(monitor, new_input.inbox)
    elif settings.inbox:
        new_input.tables = _changed_tables(monitor, monitor.folder("inbox"), "table")
    if settings.labels:
        new_input.label_tables = _changed_tables(monitor, monitor.folder("labels"), "labels")
    return new_input


def _changed_batches(monitor: MonitorContext, inbox: ImageInbox) -> list[str]:
    with monitor.read() as connection:
        known = sources.signatures(connection, monitor.id, "batch")
    names = {storable(batch): batch for batch in inbox.batches}
    gone = {signature: path for path, signature in known.items() if path not in names and signature}
    changed = []
    for name, batch in names.items():
        if name not in known and not gone:
            changed.append(batch)
            continue
        files = inbox.files(batch)
        signature = batches.batch_signature(batch, files)
        if name not in known and _follow(monitor, "batch", gone, signature, name, inbox.folder, files):
            continue
        if known.get(name) != signature:
            changed.append(batch)
    _forget_unfinished(monitor, "batch", known, names)
    return changed


def _changed_tables(monitor: MonitorContext, folder: Folder, kind: SourceKind) -> list[File]:
    with monitor.read() as connection:
        known = sources.signatures(connection, monitor.id, kind)
    files = {storable(file.path): file for file in batches.tables_in(folder)}
    gone = {signature: path for path, signature in known.items() if path not in files and signature}
    _forget_unfinished(monitor, kind, known, files)
    return [
        file
        for name, file in files.items()
        if known.get(name) != file.signature
        and (name in known or not _follow(monitor, kind, gone, file.signature, name, folder, [file]))
    ]


def _forget_unfinished(
    monitor: MonitorContext, kind: SourceKind, known: dict[str, str | None], present: Collection[str]
) -> None:
    """Removing or renaming a source that was being held back fixes it."""
    for path in [path for path, signature in known.items() if signature is None and path not in present]:
        with monitor.commit() as connection:
            source = sources.ensure(connection, monitor.id, kind, path)
            sources.clear_rejections(connection, source.id)
            sources.set_signature(connection, source.id, "", source.sample)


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
        folder.digest(named[path]) == digest for path, digest in (source.sample or {}).items() if path in named
    ):
        return False
    with monitor.commit() as connection:
        sources.rename(connection, source, name, "/" if kind == "batch" else "#")
    monitor.listener.say(f"{monitor.name}: {gone.pop(signature)} is now called {name}.")
    return True
