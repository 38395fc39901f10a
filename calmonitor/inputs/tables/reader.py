"""Read a table of predictions or labels in chunks, from the top or from where an earlier reading stopped."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

from calmonitor.config.tables import TableSettings
from calmonitor.errors import redact
from calmonitor.inputs.tables.formats.frames import Frame, as_pandas
from calmonitor.inputs.tables.formats.sources import open_source
from calmonitor.inputs.tables.interpreter import Interpreter
from calmonitor.inputs.tables.request import Request, SettingStyle, UnfinishedError
from calmonitor.inputs.tables.resume import Decided, ResumePoint
from calmonitor.inputs.tables.rows import Rows


def read_table(
    source: str | Path | Frame,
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
    late_labels: bool = False,
    uses_times: bool = True,
    novelty: str | None = None,
    name: str | None = None,
) -> Iterator[Rows]:
    """Yield at least one chunk of rows, in file order. Trouble with the whole file raises InputError.

    `resume` is the `.resume` of an earlier chunk. If what was read then has changed, or the settings have, reading
    starts at the top and the first chunk is marked `rewritten`. With `growing`, what a writer may not have finished
    is left for later. `require_labels` refuses predictions with no label column. Unless `joined_by_id`, a row needs
    no id. `style` is how messages name settings. The column `group_by` is always among the extras.
    `late_labels` says that labels also come in tables of their own. `novelty` names a column of numbers.
    `name` is for messages.
    """
    source = str(source) if isinstance(source, str | Path) else as_pandas(source)
    request = Request(
        name=name or table_name(source),
        kind=kind,
        settings=settings,
        classes=tuple(classes) if classes else None,
        event=tuple(event) if event else None,
        multiclass=multiclass,
        require_labels=require_labels,
        joined_by_id=joined_by_id,
        style=style,
        group_by=group_by,
        late_labels=late_labels,
        uses_times=uses_times,
        novelty=novelty,
    )
    digest = settings_digest(settings, classes, event, multiclass)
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
            yield Interpreter.nothing(request, waiting)


def table_name(source: str | Path | Frame) -> str:
    return redact(str(source)) if isinstance(source, str | Path) else "the DataFrame"


def settings_digest(
    settings: TableSettings, classes: Sequence[str] | None, event: Sequence[str] | None, multiclass: bool
) -> str:
    """Rows refused under other settings deserve another reading."""
    table = settings.model_dump(mode="json", exclude_defaults=True, exclude={"extras"})
    meaning = [table, classes or None, event or None, multiclass]
    return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()[:16]
