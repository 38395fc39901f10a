"""Read a table of predictions or labels in chunks, from the top or from where an earlier reading stopped."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from calmonitor.config.tables import TableSettings
from calmonitor.errors import InputError, redact
from calmonitor.inputs.tables.interpreter import Interpreter
from calmonitor.inputs.tables.request import Request, SettingStyle, UnfinishedError
from calmonitor.inputs.tables.resume import Decided, ResumePoint
from calmonitor.inputs.tables.rows import Rows
from calmonitor.inputs.tables.sources import open_source

TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".pq", ".jsonl", ".ndjson", ".xlsx")


def read_table(
    source: str | Path | pd.DataFrame,
    *,
    kind: Literal["predictions", "labels"],
    settings: TableSettings,
    classes: Sequence[str] | None,
    event: Sequence[str] | None,
    multiclass: bool,
    resume: ResumePoint | None = None,
    growing: bool = False,
    require_labels: bool = False,
    joined_by_id: bool = True,
    style: SettingStyle = "keyword",
    group_by: str | None = None,
) -> Iterator[Rows]:
    """Yield at least one chunk of rows, in file order. Trouble with the whole file raises InputError.

    `resume` is the `.resume` of an earlier chunk. If what was read then has changed, or the settings have, reading
    starts at the top and the first chunk is marked `rewritten`. With `growing`, what a writer may not have finished
    is left for later. `require_labels` refuses predictions with no label column. Unless `joined_by_id`, a row needs
    no id. `style` is how messages name settings. The column `group_by` is always among the extras.
    """
    if not isinstance(source, str | Path | pd.DataFrame):
        raise InputError(f"A table is a path, a URL or a pandas DataFrame, not a {type(source).__name__}.")
    source = source if isinstance(source, pd.DataFrame) else str(source)
    request = Request(
        name=table_name(source),
        kind=kind,
        settings=settings,
        classes=tuple(classes) if classes else None,
        event=tuple(event) if event else None,
        multiclass=multiclass,
        require_labels=require_labels,
        joined_by_id=joined_by_id,
        style=style,
        group_by=group_by,
    )
    digest = _settings_digest(request)
    with open_source(source, request, growing=growing) as (table, may_grow):
        try:
            position, decided = (resume.position, resume.decided) if resume else (None, Decided())
            rewritten = bool(resume and position and not (resume.settings == digest and table.continues(position)))
            if rewritten:
                position, decided = None, Decided()
            interpreter = Interpreter(table, request, decided.copy())
            for block in table.blocks(position):
                rows = interpreter.interpret(block)
                resume = ResumePoint(digest, block.position, interpreter.decided.copy(), block.complete)
                yield dataclasses.replace(rows, resume=resume, rewritten=rewritten)
                rewritten = False
        except UnfinishedError:
            if not may_grow:
                raise
            waiting = dataclasses.replace(resume, complete=False) if resume else ResumePoint(digest, None, {}, False)
            yield Interpreter.nothing(request, waiting)


def table_name(source: str | Path | pd.DataFrame) -> str:
    return "the DataFrame" if isinstance(source, pd.DataFrame) else redact(str(source))


def _settings_digest(request: Request) -> str:
    """Rows refused under other settings deserve another reading."""
    settings = request.settings.model_dump(mode="json", exclude_defaults=True, exclude={"extras"})
    meaning = [settings, request.classes, request.event, request.multiclass]
    return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()[:16]
