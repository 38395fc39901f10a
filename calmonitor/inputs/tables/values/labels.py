"""Labels as people write them: 1, 1.0, TRUE, yes, or the name of a class."""

import functools
import re
import unicodedata
import zlib
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from calmonitor.inputs.tables.cells import MISSING, strings
from calmonitor.inputs.tables.request import Request, listed, quoted
from calmonitor.inputs.tables.rows import Sieve
from calmonitor.inputs.tables.values.new_names import is_new_name
from calmonitor.inputs.tables.values.numbers import plain_number
from calmonitor.stats.outside import OTHER_NAME, OUTSIDE, UNSURE, UNSURE_NAME

NO_LABEL, FRACTION, UNKNOWN = -1, -2, -3
_MOST_NEW_NAMES = 50  # In one block. More are likelier the wrong column.
FRACTION_REASON = "outcome between 0 and 1"

# With the words that Excel writes for TRUE and FALSE in its larger languages.
_TRUTH = dict.fromkeys(("1", "true", "yes", "t", "y", "wahr", "vrai", "verdadero", "vero", "waar", "ja", "oui"), 1)
_TRUTH |= dict.fromkeys(("0", "false", "no", "f", "n", "falsch", "faux", "falso", "onwaar", "nein", "non"), 0)
# What training code and labelling tools write for "no label".
PLACEHOLDERS = frozenset(
    {"-1", "-99", "-100", "-999", "-9999", "pending", "tbd", "todo"}
    | {"unlabeled", "unlabelled", "not labeled", "not labelled"}
)
_WHOLE = re.compile(r"(-?\d+)[.,]0+")
_BETWEEN_0_AND_1 = re.compile(r"0?[.,]\d*[1-9]\d*")


def fold(name: str) -> str:
    """Without regard to case, or to spaces and the underscores that stand for them."""
    text = " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
    text = text.replace("−", "-")
    if whole := _WHOLE.fullmatch(text):
        return whole[1]
    # 007 may be a name, and a folder called 01 is seldom the class 1.
    return text if text.isdecimal() else plain_number(text) or text


@functools.lru_cache(maxsize=32)
def _lookup(classes: tuple[str, ...]) -> tuple[dict[str, int], dict[str, int | None]]:
    exact = {name: index for index, name in reversed([*enumerate(classes)])}
    folded: dict[str, int | None] = {}
    for name, index in exact.items():
        folded[fold(name)] = None if fold(name) in folded else index
    return exact, folded


def class_index(text: str, classes: Sequence[str]) -> int | None:
    """The class that `text` names. Case and spaces count only where two classes differ in nothing else."""
    exact, folded = _lookup(tuple(classes))
    return exact[text.strip()] if text.strip() in exact else folded.get(fold(text))


def outside_name(text: str, classes: Sequence[str]) -> str | None:
    """The name to store for a label that is none of the `classes`, or None if it may be a slip or a placeholder."""
    if (folded := fold(text)) in (OTHER_NAME, UNSURE_NAME):
        return folded
    is_word = folded not in MISSING | PLACEHOLDERS and (folded not in _TRUTH or folded.isdecimal())
    return folded if is_word and is_new_name(folded, [fold(name) for name in classes]) else None


class Labels(NamedTuple):
    """As in `Rows`, for all of a block's rows."""

    labels: NDArray[np.int64]
    outcomes: NDArray[np.int64]
    codes: NDArray[np.int64]
    names: Mapping[int, str] = MappingProxyType({})


# Told each text in a label column, with what it was read as and its number of rows.
ColumnCheck = Callable[[dict[str, tuple[int, int]]], None]


class LabelReader:
    """Turns label cells into a class and an outcome each."""

    def __init__(self, request: Request, classes: tuple[str, ...] | None) -> None:
        self.request, self.classes = request, classes
        self.event = request.event or ()
        self.event_indices: list[int] = []
        if classes is None or request.multiclass:
            return
        if not self.event:
            raise request.error(f"say which of {listed(classes)} is the event, with {request.option('event')}.")
        for name in self.event:
            if (index := class_index(name, classes)) is None:
                raise request.error(f"{request.option('event')} names {quoted(name)}, not one of {listed(classes)}.")
            self.event_indices += [place for place, each in enumerate(classes) if each == classes[index]]

    def knows(self, text: str) -> bool:
        """Whether `text` is a label as it stands, and not only for want of a list of classes."""
        if self.classes is None and class_index(text, self.event) is None:
            return fold(text) in ("1", "0", "true", "false", "yes", "no")
        return self._read(text)[1] >= 0

    def read(self, columns: list[pa.Array], name: str, sieve: Sieve, check: ColumnCheck, *, is_proven: bool) -> Labels:
        """From one column or from a 0/1 column for each class. It `is_proven` if it is known to be the right one."""
        if len(columns) > 1:
            return self._read_one_per_class(columns, sieve)
        encoded = columns[0].dictionary_encode()
        texts, codes = strings(encoded.dictionary), encoded.indices.to_numpy()
        meanings = [(*self._read(text), label_code(text)) for text in texts]
        outside = self._outside_names(texts, [each[1] for each in meanings], is_proven=is_proven)
        for index, found in outside.items():
            meanings[index] = NO_LABEL, UNSURE if found == UNSURE_NAME else OUTSIDE, meanings[index][2]
        labels, outcomes, label_codes = np.array(meanings, np.int64).reshape(-1, 3)[codes].T
        counts = np.bincount(codes[sieve.kept], minlength=len(texts)).tolist()
        check({text: (each[1], rows) for text, each, rows in zip(texts, meanings, counts, strict=True) if rows})
        sieve.skip(outcomes == FRACTION, FRACTION_REASON)
        refusal = functools.cache(lambda text: f"{quoted(text)} in column {quoted(name)} {self._remedy(text)}")
        sieve.reject(outcomes == UNKNOWN, lambda row: refusal(texts[codes[row]]))
        names = {meanings[index][2]: found for index, found in outside.items()}
        return Labels(labels, outcomes, label_codes * ((outcomes >= 0) | np.isin(outcomes, [OUTSIDE, UNSURE])), names)

    def _outside_names(self, texts: list[str], outcomes: list[int], *, is_proven: bool) -> dict[int, str]:
        """By index, the `texts` that are `other`, `unsure` or the name of a class that the model doesn't have."""
        if not self.request.takes_outside_answers:
            return {}
        unknown = [index for index, outcome in enumerate(outcomes) if outcome == UNKNOWN]
        found = {index: name for index in unknown if (name := fold(texts[index])) in (OTHER_NAME, UNSURE_NAME)}
        if self.classes is None:  # Any name but the event's is then no event, as `other` well may be.
            return found | {
                i: UNSURE_NAME for i, text in enumerate(texts) if outcomes[i] == 0 and fold(text) == UNSURE_NAME
            }
        if len(unknown) <= _MOST_NEW_NAMES and (is_proven or max(outcomes, default=-1) >= 0):
            found |= {index: new for index in unknown if (new := outside_name(texts[index], self.classes))}
        return found

    def _remedy(self, text: str) -> str:
        if not self.classes:
            return f"is not 1 or 0. If the labels are class names, name the event with {self.request.option('event')}"
        remedy = f"is not one of the classes {listed(self.classes)}"
        if not self.request.takes_outside_answers:
            return remedy
        return f"{remedy}. Correct it, or write `{OTHER_NAME}` for a class of its own or `{UNSURE_NAME}`"

    def outcome(self, text: str) -> int:
        return self._read(text)[1]

    def _read(self, text: str) -> tuple[int, int]:
        folded = fold(text)
        index = class_index(text, self.classes or self.event)
        if index is not None:
            return (index, self._outcome_of(index)) if self.classes else (1, 1)
        if folded in MISSING or (folded in PLACEHOLDERS and not (folded == "-1" and self.may_be_signed)):
            return NO_LABEL, NO_LABEL
        if _BETWEEN_0_AND_1.fullmatch(folded):
            return NO_LABEL, FRACTION
        if self.classes is None:
            outcome = self._outcome_without_classes(folded)
            return max(outcome, NO_LABEL), outcome
        truths = [_TRUTH.get(fold(name)) for name in self.classes] if folded in _TRUTH else []
        if truths in ([0, 1], [1, 0]):
            index = truths.index(_TRUTH[folded])
            return index, self._outcome_of(index)
        if self.request.multiclass:
            is_index = folded.isdecimal() and len(folded) < 9 and int(folded) < len(self.classes)
            return (int(folded),) * 2 if is_index and not self.has_numbers_for_names else (NO_LABEL, UNKNOWN)
        if folded not in _TRUTH or {"0", "1"} & _lookup(self.classes)[1].keys():
            return NO_LABEL, UNKNOWN
        fitting = [index for index in range(len(self.classes)) if self._outcome_of(index) == _TRUTH[folded]]
        return fitting[0] if len(fitting) == 1 else NO_LABEL, _TRUTH[folded]

    def _outcome_of(self, index: int) -> int:
        return index if self.request.multiclass else int(index in self.event_indices)

    def _outcome_without_classes(self, folded: str) -> int:
        if not self.event:
            return _TRUTH.get(folded, UNKNOWN)
        event = [fold(name) for name in self.event]
        if len(event) == 1 and event[0] in _TRUTH and folded in _TRUTH:
            return int(_TRUTH[event[0]] == _TRUTH[folded])
        # Beside an event with a name, 1 and TRUE say that it happened. Any other name says that it didn't.
        return int(folded in ("1", "true", "yes") and not any(name.isdecimal() or name in _TRUTH for name in event))

    @functools.cached_property
    def may_be_signed(self) -> bool:
        """Whether -1 may be the other outcome, as it is beside an event of 1 when no classes are listed."""
        return self.classes is None and any(plain_number(name) or is_truth(name) for name in self.event)

    @functools.cached_property
    def has_numbers_for_names(self) -> bool:
        return any(name.isdecimal() for name in self.classes or ())

    def _read_one_per_class(self, columns: list[pa.Array], sieve: Sieve) -> Labels:
        encoded = pa.concat_arrays(columns).dictionary_encode()
        meanings = [
            NO_LABEL
            if text in MISSING | PLACEHOLDERS
            else FRACTION
            if _BETWEEN_0_AND_1.fullmatch(text)
            else _TRUTH.get(text, UNKNOWN)
            for text in map(fold, strings(encoded.dictionary))
        ]
        marks = np.array(meanings, np.int64)[encoded.indices.to_numpy()].reshape(len(columns), -1).T
        ones = (marks == 1).sum(axis=1)
        sieve.skip((marks == FRACTION).any(axis=1), FRACTION_REASON)
        sieve.reject(
            (ones > 1) | (marks == UNKNOWN).any(axis=1),
            lambda row: (
                f"its label columns should hold one 1 among 0s, not {listed([c[row].as_py() for c in columns])}"
            ),
        )
        labels = np.where(ones == 1, (marks == 1).argmax(axis=1), NO_LABEL)
        outcomes = np.array([self._outcome_of(index) for index in range(len(columns))])[labels]
        return Labels(labels, np.where(ones == 1, outcomes, NO_LABEL), labels + 1)


def truth_of(text: str) -> int | None:
    return _TRUTH.get(fold(text))


def is_truth(text: str) -> bool:
    return fold(text) in _TRUTH


def label_code(text: str) -> int:
    """Stored, so it must not change. It is above 0, and fits 32 bits with a sign."""
    said = str(_TRUTH.get(fold(text), fold(text)))
    return zlib.crc32(said.encode("utf-8", "surrogatepass")) % (2**31 - 1) + 1
