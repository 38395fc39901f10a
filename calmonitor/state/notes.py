"""What passes noticed, for `status` and for reviews."""

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.rows import NoteKind, NoteRow
from calmonitor.state.schema import Notes

_NOTES = sql.RowReader(Notes, NoteRow)


def put(connection: sa.Connection, monitor_id: int, note: NoteRow, now: float, source_id: int | None = None) -> None:
    clear(connection, monitor_id, note.kind)
    sql.insert(
        connection,
        {
            Notes.monitor_id: monitor_id,
            Notes.kind: note.kind,
            Notes.source_id: source_id,
            Notes.text: sql.storable(note.text),
            Notes.at: now,
        },
    )


def clear(connection: sa.Connection, monitor_id: int, *kinds: NoteKind, source_id: int | None = None) -> None:
    of_source = () if source_id is None else (Notes.source_id == source_id,)
    sql.delete(connection, Notes, Notes.monitor_id == monitor_id, Notes.kind.in_(kinds), *of_source)


def since(connection: sa.Connection, monitor_id: int, at: float) -> list[NoteRow]:
    return _NOTES.all(connection, Notes.monitor_id == monitor_id, Notes.at >= at, order=[Notes.at, Notes.kind])


def source_of(connection: sa.Connection, monitor_id: int, kind: NoteKind) -> int | None:
    """The id of the source that the note of this kind is about, if there is one."""
    return connection.scalar(sa.select(Notes.source_id).where(Notes.monitor_id == monitor_id, Notes.kind == kind))
