"""Labels as people write them: 1, 1.0, TRUE, yes, or the name of a class."""

import functools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from calmonitor.inputs.tables.cells import MISSING, strings
from calmonitor.inputs.tables.request import Request, listed, quoted
from calmonitor.inputs.tables.rows import Note, Sieve

NO_LABEL, _FRACTION, _UNKNOWN = -1, -2, -3
FRACTION_REASON = "outcome between 0 and 1"

# With the words that Excel writes for TRUE and FALSE in its larger languages.
_TRUTH = dict.fromkeys(("1", "true", "yes", "t", "y", "wahr", "vrai", "verdadero", "vero", "waar", "ja", "oui"), 1)
_TRUTH |= dict.fromkeys(("0", "false", "no", "f", "n", "falsch", "faux", "falso", "onwaar", "nein", "non"), 0)
_WHOLE = re.compile(r"(-?\d+)[.,]0+")
_BETWEEN_0_AND_1 = re.compile(r"0?[.,]\d*[1-9]\d*")


def _folded(name: str) -> str:
    """Without regard to case, or to spaces and the underscores that stand for them."""
    text = " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


@functools.lru_cache(maxsize=32)
def _lookup(classes: tuple[str, ...]) -> tuple[dict[str, int], dict[str, int | None]]:
    folded: dict[str, int | None] = {}
    for index, name in enumerate(classes):
        folded[_folded(name)] = None if _folded(name) in folded else index
    return {name: index for index, name in enumerate(classes)}, folded


def class_index(text: str, classes: Sequence[str]) -> int | None:
    """The class that `text` names. Case and spaces count only where two classes differ in nothing else."""
    exact, folded = _lookup(tuple(classes))
    return exact[text.strip()] if text.strip() in exact else folded.get(_folded(text))


class LabelReader:
    """Turns label cells into a class and an outcome each."""

    def __init__(self, request: Request, classes: tuple[str, ...] | None, earlier_labels: int = 0) -> None:
        self.request, self.classes = request, classes
        # Good labels read before, so that one bad row appended to a file doesn't look like a whole bad column.
        self.earlier_labels = earlier_labels
        self.event = request.event or ()
        self.event_indices: list[int] = []
        if classes is None or request.multiclass:
            return
        if not self.event:
            raise request.error(f"say which of {listed(classes)} is the event, with {request.option('event')}.")
        for name in self.event:
            if (index := class_index(name, classes)) is None:
                raise request.error(f"{request.option('event')} names {quoted(name)}, not one of {listed(classes)}.")
            self.event_indices.append(index)

    def knows(self, text: str) -> bool:
        """Whether `text` is a label as it stands, and not only for want of a list of classes."""
        if self.classes is None and class_index(text, self.event) is None:
            return _folded(text) in ("1", "0", "true", "false", "yes", "no")
        return self._read(text)[1] >= 0

    def read(self, columns: list[pa.Array], name: str, sieve: Sieve) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Labels and outcomes, from one column or from a 0/1 column for each class."""
        if len(columns) > 1:
            return self._read_one_per_class(columns, sieve)
        encoded = columns[0].dictionary_encode()
        texts, codes = strings(encoded.dictionary), encoded.indices.to_numpy()
        labels, outcomes = np.array([self._read(text) for text in texts], np.int64).reshape(-1, 2)[codes].T
        self._check_column([texts[code] for code in np.unique(codes[sieve.kept])], outcomes[sieve.kept], name, sieve)
        if self.classes:
            remedy = f"is not one of the classes {listed(self.classes)}"
        else:
            remedy = f"is not 1 or 0. If the labels are class names, name the event with {self.request.option('event')}"
        sieve.skip(outcomes == _FRACTION, FRACTION_REASON)
        sieve.reject(outcomes == _UNKNOWN, lambda row: f"{quoted(texts[codes[row]])} in column {quoted(name)} {remedy}")
        return labels, outcomes

    def _read(self, text: str) -> tuple[int, int]:
        folded = _folded(text)
        index = class_index(text, self.classes or self.event)
        if index is not None:
            return (index, self._outcome_of(index)) if self.classes else (1, 1)
        if folded in MISSING:
            return NO_LABEL, NO_LABEL
        if _BETWEEN_0_AND_1.fullmatch(folded):
            return NO_LABEL, _FRACTION
        if self.classes is None:
            outcome = self._outcome_without_classes(folded)
            return max(outcome, NO_LABEL), outcome
        truths = [_TRUTH.get(_folded(name)) for name in self.classes] if folded in _TRUTH else []
        if truths in ([0, 1], [1, 0]):
            index = truths.index(_TRUTH[folded])
            return index, self._outcome_of(index)
        if self.request.multiclass:
            is_index = folded.isdecimal() and len(folded) < 9 and int(folded) < len(self.classes)
            return (int(folded),) * 2 if is_index and not self._has_numbers_for_names else (NO_LABEL, _UNKNOWN)
        if folded not in _TRUTH or {"0", "1"} & _lookup(self.classes)[1].keys():
            return NO_LABEL, _UNKNOWN
        fitting = [index for index in range(len(self.classes)) if self._outcome_of(index) == _TRUTH[folded]]
        return fitting[0] if len(fitting) == 1 else NO_LABEL, _TRUTH[folded]

    def _outcome_of(self, index: int) -> int:
        return index if self.request.multiclass else int(index in self.event_indices)

    def _outcome_without_classes(self, folded: str) -> int:
        if not self.event:
            return _TRUTH.get(folded, _UNKNOWN)
        event = [_folded(name) for name in self.event]
        if len(event) == 1 and event[0] in _TRUTH and folded in _TRUTH:
            return int(_TRUTH[event[0]] == _TRUTH[folded])
        # Beside an event with a name, 1 and TRUE say that it happened. Any other name says that it didn't.
        return int(folded in ("1", "true", "yes") and not any(name.isdecimal() or name in _TRUTH for name in event))

    @functools.cached_property
    def _has_numbers_for_names(self) -> bool:
        return any(name.isdecimal() for name in self.classes or ())

    def _check_column(self, texts: list[str], outcomes: NDArray[np.int64], name: str, sieve: Sieve) -> None:
        """Refuse a column whose every row would be in doubt, though each looks right by itself."""
        request, column = self.request, f"column {quoted(name)}"
        if self.classes is None:
            if not self.event and (outcomes == _UNKNOWN).sum() > (outcomes >= 0).sum() + self.earlier_labels:
                raise request.error(
                    f"{column} holds {listed(texts, 5)}. Say which is the event with {request.option('event')}."
                )
            named = any(_folded(text) not in MISSING | _TRUTH.keys() for text in texts)
            if self.event and named and "NA" in texts and class_index("NA", self.event) is None:
                raise request.error(
                    f"'NA' in {column} could be a class or a missing label. "
                    f"List the classes in {request.option('classes')}."
                )
            others = [text for text in texts if self._read(text)[1] == 0]
            if self.event and len(set(map(_folded, others))) > 1:
                sieve.notes.append(
                    Note(
                        "other_labels",
                        f"These labels were all read as not the event: {listed(sorted(others))}. "
                        f"With {request.option('classes')}, a misspelt one is refused.",
                    )
                )
            return
        if self._has_numbers_for_names:
            return
        numbers = {int(text) for text in map(_folded, texts) if text.isdecimal() and len(text) < 9}
        if request.multiclass:
            if len(self.classes) in numbers and 0 not in numbers:
                raise request.error(
                    f"{column} seems to number the classes from 1. Write their names, or number from 0."
                )
        elif numbers & set(range(2, len(self.classes))):
            raise request.error(f"{column} seems to number the classes. Write their names, or 1 for the event and 0.")
        elif numbers and len(self.classes) == 2 and self.event_indices == [0]:
            sieve.notes.append(
                Note(
                    "event_number",
                    f"A label of 1 was read as the event, {quoted(self.classes[0])}, not as the second class.",
                )
            )

    def _read_one_per_class(self, columns: list[pa.Array], sieve: Sieve) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        encoded = pa.concat_arrays(columns).dictionary_encode()
        meanings = [
            NO_LABEL
            if text in MISSING
            else _FRACTION
            if _BETWEEN_0_AND_1.fullmatch(text)
            else _TRUTH.get(text, _UNKNOWN)
            for text in map(_folded, strings(encoded.dictionary))
        ]
        marks = np.array(meanings, np.int64)[encoded.indices.to_numpy()].reshape(len(columns), -1).T
        ones = (marks == 1).sum(axis=1)
        sieve.skip((marks == _FRACTION).any(axis=1), FRACTION_REASON)
        sieve.reject(
            (ones > 1) | (marks == _UNKNOWN).any(axis=1),
            lambda row: (
                f"its label columns should hold one 1 among 0s, not {listed([c[row].as_py() for c in columns])}"
            ),
        )
        labels = np.where(ones == 1, (marks == 1).argmax(axis=1), NO_LABEL)
        outcomes = np.array([self._outcome_of(index) for index in range(len(columns))])[labels]
        return labels, np.where(ones == 1, outcomes, NO_LABEL)
