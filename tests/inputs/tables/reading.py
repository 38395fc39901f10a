"""Read a whole table into plain lists, to compare."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
from scipy.special import expit

from calmonitor.config.tables import TableSettings
from calmonitor.inputs.tables.reader import read_table, table_name
from calmonitor.inputs.tables.request import Request


def saved(folder, content, name="table.csv", encoding="utf-8"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return path


def read(
    source, *, kind="predictions", classes=None, event=None, multiclass=False, resume=None, growing=False, **given
):
    asked = {"kind": kind, "classes": classes and tuple(classes), "event": event and tuple(event)}
    request = Request(name=table_name(source), settings=TableSettings(**given), multiclass=multiclass, **asked)
    chunks = list(read_table(source, request, resume=resume, growing=growing))

    def joined(field):
        pieces = [getattr(chunk, field) for chunk in chunks]
        return [value for piece in pieces if piece is not None for value in np.asarray(piece, object).tolist()]

    fields = ("numbers", "ids", "scores", "labels", "outcomes", "times")
    table = SimpleNamespace(**{field: joined(field) for field in fields}, chunks=chunks, resume=chunks[-1].resume)
    table.notes = [note.text for chunk in chunks for note in chunk.notes]
    table.p = expit(np.array(table.scores, float)).round(9).tolist()
    table.problems = {problem.number: problem.message for chunk in chunks for problem in chunk.problems}
    table.skipped = dict(sum((Counter(chunk.skipped) for chunk in chunks), Counter()))
    table.rewritten = chunks[0].rewritten
    table.content = (table.ids, table.scores, table.outcomes, table.times, table.problems, table.skipped)
    return table


def column(folder, name, cells, **options):
    """Read a table whose one interesting column holds `cells`."""
    other = ("label", "1") if name in ("prob", "logit") else ("prob", "0.5")
    lines = [f"{other[0]}\t{name}", *(f"{other[1]}\t{cell}" for cell in cells)]
    return read(saved(folder, "\n".join(lines) + "\n"), **options)
