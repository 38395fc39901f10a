"""Read a table of predictions or labels in chunks, from the top or from where an earlier reading stopped."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calmonitor.config.tables import Answers
from calmonitor.errors import redact
from calmonitor.inputs.tables.formats.frames import Frame, as_pandas
from calmonitor.inputs.tables.formats.records import Records
from calmonitor.inputs.tables.formats.sources import open_source
from calmonitor.inputs.tables.interpreter import Interpreter, answers_of, columns_of
from calmonitor.inputs.tables.request import Request, UnfinishedError
from calmonitor.inputs.tables.resume import Decided, ResumePoint
from calmonitor.inputs.tables.rows import Rows
from calmonitor.inputs.tables.unranking import unranked


def read_table(
    source: str | Path | Frame | Records, request: Request, *, resume: ResumePoint | None = None, growing: bool = False
) -> Iterator[Rows]:
    """Yield at least one chunk of rows, in file order. Trouble with the whole file raises InputError.

    `resume` is the `.resume` of an earlier chunk. If what was read then has changed, or the settings have, reading
    starts at the top and the first chunk is marked `rewritten`. With `growing`, what a writer may not have finished
    is left for later.
    """
    if not isinstance(source, Records):
        source = str(source) if isinstance(source, str | Path) else as_pandas(source)
    digest = request.digest
    with open_source(source, request, growing=growing) as (table, may_grow):
        try:
            position, decided = (resume.position, resume.decided) if resume else (None, Decided())
            same_content = position is not None and table.continues(position)
            rewritten = bool(resume and position and not (resume.settings == digest and same_content))
            if rewritten:
                position, decided = None, Decided()
            interpreter = Interpreter(table, request, decided.copy())
            for block in table.blocks(position):
                rows = interpreter.interpret(block)
                resume = ResumePoint(digest, block.position, interpreter.decided.copy(), block.complete)
                yield dataclasses.replace(rows, resume=resume, rewritten=rewritten, same_content=same_content)
                rewritten = False
        except UnfinishedError:
            if not may_grow:
                raise
            waiting = dataclasses.replace(resume, complete=False) if resume else ResumePoint(digest, None, {}, False)
            shape = (0, len(request.classes or ())) if request.multiclass else (0,)
            yield Rows(ids=[], scores=np.empty(shape) if request.kind == "predictions" else None, resume=waiting)


class Outline(NamedTuple):
    """What a table's first rows show, with no look at whether their values are right."""

    columns: dict[str, list[str]]
    """The names of those that are charted, by role."""
    answers: Answers | None


def outline(source: str | Frame | Records, request: Request) -> Outline:
    with open_source(
        source if isinstance(source, str | Records) else as_pandas(source)[:1000], request, growing=False
    ) as (table, _):
        block, request, ranked = unranked(next(table.blocks(None)), request, Decided())
    roles = columns_of(block, request, is_ranked=bool(ranked)).by_role()
    names = {role: [block.names[index] for index in indices] for role, indices in roles.items()}
    return Outline(names | ({"prob": list(ranked)} if ranked else {}), answers_of(request))


def table_name(source: str | Path | Frame) -> str:
    return redact(str(source)) if isinstance(source, str | Path) else "the DataFrame"
