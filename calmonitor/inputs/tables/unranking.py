"""A table whose rows name their own classes, turned into one that the interpreter reads like any other.

Where each row has a score for every one of `classes`, or for the `event`, those are used. Otherwise all that is known
is the top answer's probability, and the event is that this answer is right.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from calmonitor.config.tables import Answers
from calmonitor.inputs.tables.cells import MISSING, Block, strings, text_array, trimmed
from calmonitor.inputs.tables.columns.names import squeezed
from calmonitor.inputs.tables.columns.rankings import Ranking, find_ranking
from calmonitor.inputs.tables.request import Request, listed, quoted
from calmonitor.inputs.tables.resume import Decided
from calmonitor.inputs.tables.rows import TOP_ANSWER
from calmonitor.inputs.tables.values.labels import class_index
from calmonitor.inputs.tables.values.numbers import parse_numbers
from calmonitor.inputs.tables.values.ranked_cells import Pairs
from calmonitor.inputs.tables.values.top_answers import class_name, place_in

_WHOLE = 0.995  # Scores that add up to this leave nothing out.


class Unranked(NamedTuple):
    """Every column of the `block` keeps its place. Where `request.answers` has a kind, the last one holds them."""

    block: Block
    request: Request
    used: Sequence[str] = ()
    """The names of the columns that the scores and answers came from."""


def unranked(block: Block, request: Request, decided: Decided) -> Unranked:
    if request.answers == "as found" and (decided.get("usable_rows") or "answers" in decided):
        request = replace(request, answers=decided.get("answers", "never"))
    if not (ranking := find_ranking(block, request)):
        return Unranked(block, request)
    cells, answers = [trimmed(block.columns[index]) for index in ranking.used], None
    if ranking.read is None:
        scores, answers = cells
    else:
        texts = list(zip(*map(strings, cells), strict=True))
        rows = [[] if len(each) < 3 and each[0].lower() in MISSING else ranking.read(*each) for each in texts]
        # A cell that can't be read stays as it is, to be refused as no number.
        unread = [each[0] for each in texts]
        if _gives_every_class(rows, ranking, request):
            scores = text_array(
                [
                    text if pairs is None else _for_the_classes(pairs, request)
                    for pairs, text in zip(rows, unread, strict=True)
                ]
            )
        else:
            best = [("", text) if pairs is None else _top(pairs) for pairs, text in zip(rows, unread, strict=True)]
            answers, scores = map(text_array, zip(*best, strict=True))
    kind: Answers | Literal["never"] = "never"
    if answers is not None:
        encoded = answers.dictionary_encode()
        names = [class_name(text, request.classes) for text in strings(encoded.dictionary)]
        answers = text_array(names).take(encoded.indices)
        kind = (
            "numbers"
            if all(name.isdecimal() or not name or name == names[0] == ranking.name for name in names)
            else "names"
        )
        kind = "two names" if kind == "names" and len(set(names) - {""}) <= 2 else kind
        kind = kind if request.answers == "as found" else request.answers
    decided["answers"] = kind
    role = "log_odds" if request.settings.log_odds else "prob"
    settings = request.settings.model_copy(update={role: (ranking.name,), "decimal": "." if ranking.read else None})
    request = replace(request, settings=settings, answers=kind, multiclass=request.multiclass and answers is None)
    return Unranked(_rebuilt(block, ranking, scores, answers, request), request, [block.names[i] for i in ranking.used])


def _gives_every_class(rows: Sequence[Pairs | None], ranking: Ranking, request: Request) -> bool:
    """Whether most rows have all that `classes` or `event` needs. Refuses them if not, where nothing less will do."""
    given = [pairs for pairs in rows[:1000] if pairs]
    if request.answers not in ("never", "as found") or not (
        request.classes or request.event or request.answers == "never"
    ):
        is_whole = False
    elif request.classes:
        is_whole = 2 * sum(len(pairs) >= len(set(request.classes)) for pairs in given) >= len(given)
    else:
        is_whole = bool(request.event) and all(_knows_the_event(pairs, request.event or ()) for pairs in given)
    if is_whole and request.classes and given:
        strangers = sorted({name for pairs in given for name, _ in pairs if place_in(request.classes, name) is None})
        if len(strangers) > 0 and all(any(name in strangers for name, _ in pairs) for pairs in given):
            raise request.error(
                f"column {quoted(ranking.name)} names {listed(strangers, 5)}, which {request.option('classes')} lacks."
            )
    if is_whole or not (request.event or request.answers == "never" or request.settings.log_odds):
        return is_whole
    remedy = "Log a score for every class, in every table."
    if request.event or request.settings.log_odds:
        remedy += f" Or give probabilities and no {request.option('event')}, to chart whether the top answer is right."
    elif not request.classes:
        remedy = f"Earlier tables had one probability a row, so name its class with {request.option('event')}."
    raise request.error(f"column {quoted(ranking.name)} has the scores of the classes that it names alone. {remedy}")


def _knows_the_event(pairs: Pairs, event: tuple[str, ...]) -> bool:
    named = {class_index(name, event) for name, _ in pairs} - {None}
    return len(named) == len(event) or sum(_number(score) for _, score in pairs) >= _WHOLE


def _for_the_classes(pairs: Pairs, request: Request) -> str:
    """A list in the order of the classes, or with none the event's probability. A class that is left out has none."""
    if not pairs:
        return ""
    if not request.classes:
        return repr(sum(_number(score) for name, score in pairs if class_index(name, request.event or ()) is not None))
    scores = {place_in(request.classes, name): score for name, score in pairs}
    none = "-inf" if request.settings.log_odds else "0"
    return f"[{', '.join(scores.get(index, none) for index in range(len(request.classes)))}]"


def _top(pairs: Pairs) -> tuple[str, str]:
    return max(pairs, key=lambda pair: _number(pair[1]), default=("", ""))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return float(np.nan_to_num(parse_numbers(text_array([text]))[0], nan=np.inf))


def _rebuilt(block: Block, ranking: Ranking, scores: pa.Array, answers: pa.Array | None, request: Request) -> Block:
    """A column with no name is taken for nothing."""
    kept = {squeezed(name) for name in (*(request.settings.extras or ()), request.group_by) if name}
    names = ["" if i in ranking.used and squeezed(name) not in kept else name for i, name in enumerate(block.names)]
    columns = list(block.columns)
    names[ranking.used[0]], columns[ranking.used[0]] = ranking.name, scores
    if answers is None:
        return replace(block, names=names, columns=columns)
    names = ["" if squeezed(name) == squeezed(TOP_ANSWER) else name for name in names]
    return replace(block, names=[*names, TOP_ANSWER], columns=[*columns, answers], partitions=block.partitions + 1)
