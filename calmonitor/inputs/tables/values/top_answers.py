"""Labels beside a model's top answers, where the event is that the two agree."""

import re

import numpy as np
import pyarrow as pa

from calmonitor.inputs.tables.cells import MISSING, strings
from calmonitor.inputs.tables.request import Request, listed, quoted
from calmonitor.inputs.tables.rows import Sieve
from calmonitor.inputs.tables.values.labels import (
    NO_LABEL,
    PLACEHOLDERS,
    Labels,
    class_index,
    fold,
    label_code,
    truth_of,
)
from calmonitor.stats.outside import UNSURE, UNSURE_NAME

_ROWS_TO_JUDGE = 30
_SAYS_IF_RIGHT = re.compile("correct|right")


def place_in(classes: tuple[str, ...], text: str) -> int | None:
    """By its name, or as a whole number where the classes have none for names."""
    if (index := class_index(text, classes)) is not None:
        return index
    number = fold(text).removeprefix("label ")  # As Hugging Face calls classes that have no names.
    is_place = number.isdecimal() and len(number) < 9 and int(number) < len(classes)
    return int(number) if is_place and not any(name.isdecimal() for name in classes) else None


def class_name(text: str, classes: tuple[str, ...] | None) -> str:
    """One spelling for an answer and for a label that mean the same class. It is stored."""
    index = place_in(classes, text) if classes else None
    return fold(text if classes is None or index is None else classes[index]).removesuffix(".")


def read_labels(cells: pa.Array, answers: pa.Array | None, name: str, request: Request, sieve: Sieve) -> Labels:
    """With no `answers`, as in a table of late labels, a class's name has the outcome 0 until it meets its prediction.

    A column may also say at once whether the answer was right, as 1 and 0 or as TRUE and FALSE.
    """
    encoded = cells.dictionary_encode()
    texts, places = strings(encoded.dictionary), encoded.indices.to_numpy()
    names = np.array([class_name(text, request.classes) for text in texts], object)
    said = np.array(strings(answers), object) if answers is not None else None
    known = {*(class_name(each, None) for each in request.classes or ()), *(() if said is None else said)} - {""}
    is_label = np.array([each in known or each not in MISSING | PLACEHOLDERS for each in names], bool)
    is_unsure = (names == UNSURE_NAME) & (UNSURE_NAME not in known)
    given = sieve.kept & (is_label & ~is_unsure)[places]
    used = [texts[place] for place in np.unique(places[given])]
    codes = np.array([label_code(text) for text in texts], np.int64) * is_label
    if _are_verdicts(used, None if said is None else said[given], name, request):
        outcomes, named = np.array([truth_of(text) or 0 for text in texts], np.int64)[places], is_unsure
    else:
        outcomes, named = np.zeros(len(places), np.int64) if said is None else (names[places] == said) * 1, is_label
        _require_alike(names[places][given], None if said is None else said[given], name, request)
    outcomes = np.where(is_unsure[places], UNSURE, np.where(is_label[places], outcomes, NO_LABEL))
    return Labels(
        np.full(len(places), NO_LABEL),
        outcomes,
        codes[places],
        dict(zip(codes[named].tolist(), names[named], strict=True)),
    )


def _are_verdicts(texts: list[str], answers: np.ndarray | None, column: str, request: Request) -> bool:
    if any(truth_of(text) is None or class_index(text, request.classes or ()) is not None for text in texts):
        return False
    if not any(fold(text).isdecimal() for text in texts) or (request.answers == "names" and not request.classes):
        return True
    if request.answers == "two names" and not request.classes:
        if _SAYS_IF_RIGHT.search(column.lower()) or (answers is not None and len(set(answers)) > 2):
            return True
        raise request.error(
            f"column {quoted(column)} holds 0 and 1, and the model answers with names. If those are the classes' "
            f"numbers, list their names in {request.option('classes')}. If they say whether the answer was right, "
            "write FALSE and TRUE."
        )
    # As classes, 0 and 1 would leave out most of those that the model gives.
    both = [class_name(each, request.classes) for each in "01"]
    return answers is not None and len(answers) >= _ROWS_TO_JUDGE and np.isin(answers, both).mean() < 0.5


def _require_alike(labels: np.ndarray, answers: np.ndarray | None, column: str, request: Request) -> None:
    """Labels and answers that name the classes in different ways would make every answer look wrong."""
    distinct = sorted(set(labels))
    are_unlike = bool(distinct) and all(each.isdecimal() != (request.answers == "numbers") for each in distinct)
    if answers is not None and len(labels) >= _ROWS_TO_JUDGE:
        are_unlike = set(answers).isdisjoint(distinct)
    if are_unlike and not {UNSURE_NAME, "other"}.issuperset(distinct):
        theirs = request.answers if answers is None else listed(sorted(set(answers)), 3)
        raise request.error(
            f"column {quoted(column)} holds {listed(distinct, 3)}, but the model's answers are {theirs}. Name the "
            f"classes alike. Where one side has numbers, list their names in {request.option('classes')}."
        )
