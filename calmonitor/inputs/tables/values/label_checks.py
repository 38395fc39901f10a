"""Checks of a whole label column, whose every row may look right by itself."""

from collections.abc import Container

from calmonitor.errors import InputError
from calmonitor.inputs.tables.cells import MISSING
from calmonitor.inputs.tables.request import listed, quoted
from calmonitor.inputs.tables.resume import Decided
from calmonitor.inputs.tables.rows import Note
from calmonitor.inputs.tables.values.labels import (
    FRACTION,
    NO_LABEL,
    PLACEHOLDERS,
    UNKNOWN,
    LabelReader,
    class_index,
    fold,
    is_truth,
)
from calmonitor.inputs.tables.values.numbers import plain_number

# Fewer rows than these are slips, and too few to move a chart.
_LEAST_DROPPED, _LEAST_SHARE_DROPPED = 5, 0.02
_MOST_CODES = 3
_DASHES = ("-", "--", "–", "—")


class LabelCheck:
    """Refuses a column, or adds to `notes`. `decided` holds what earlier rows showed."""

    def __init__(self, reader: LabelReader, name: str, decided: Decided, notes: list[Note]) -> None:
        self.reader, self.request, self.decided, self.notes = reader, reader.request, decided, notes
        self.column, self.list_classes = f"column {quoted(name)}", self.request.option("classes")

    def __call__(self, found: dict[str, tuple[int, int]]) -> None:
        self.found, self.folded = found, {fold(text) for text in found}
        self.decided["has_non_events"] = self.decided.get("has_non_events", False) or bool(self._texts({0}))
        if self.reader.classes is None:
            self._check_names()
        elif not self.reader.has_numbers_for_names:
            self._check_numbering(self.reader.classes)
        self._check_placeholders()
        self._check_dropped()

    def _texts(self, outcomes: Container[int]) -> list[str]:
        return [text for text, (outcome, _) in self.found.items() if outcome in outcomes]

    def _rows(self, texts: list[str]) -> int:
        return sum(self.found[text][1] for text in texts)

    def _labelled_rows(self) -> int:
        """With earlier ones, so that one bad row appended to a file doesn't look like a whole bad column."""
        return sum(rows for outcome, rows in self.found.values() if outcome >= 0) + self.decided.get("labelled_rows", 0)

    def _are_many(self, rows: int) -> bool:
        return rows >= max(_LEAST_DROPPED, _LEAST_SHARE_DROPPED * self._labelled_rows())

    def _class_or_missing(self, text: str) -> str:
        return (
            f"{quoted(text)} in {self.column} could be a class or a missing label. "
            f"List the classes in {self.list_classes}"
        )

    def _check_names(self) -> None:
        event, unknown = self.reader.event, self._texts({UNKNOWN})
        if not event:
            if self._rows(unknown) > self._labelled_rows() or any(self._are_many(self._rows([t])) for t in unknown):
                raise self.request.error(
                    f"{self.column} holds {listed(list(self.found), 5)}. "
                    f"Say which is the event with {self.request.option('event')}."
                )
            return
        named = any(fold(text) not in MISSING | PLACEHOLDERS and not is_truth(text) for text in self.found)
        alone = not self.decided["has_non_events"]
        for text in self._texts({NO_LABEL}):
            is_minus = text in _DASHES and ((alone and named) or any("+" in name for name in event))
            if is_minus or (named and (text in ("NA", "none") or (alone and fold(text) == "none"))):
                raise self.request.error(f"{self._class_or_missing(text)}.")
        for text in self.found:
            if named and fold(text) in ("none", "unknown") and class_index(text, event) is None:
                taken = "no label" if self.found[text][0] == NO_LABEL else "not the event"
                self._note_unclear(text, taken)
        others = self._texts({0})
        for text in self._codes(others):
            self._note_unclear(text, "not the event")
        self._check_spellings(self._texts({1}))
        if len(set(map(fold, others))) > 1:
            text = f"These labels were all read as not the event: {listed(sorted(others))}."
            self.notes.append(Note("other_labels", f"{text} With {self.list_classes}, a misspelt one is refused."))

    def _note_unclear(self, text: str, taken: str) -> None:
        said = f"{self._class_or_missing(text)}. It was read as {taken}."
        self.notes.append(Note("dropped_labels" if self._are_many(self._rows([text])) else "placeholders", said))

    def _codes(self, others: list[str]) -> list[str]:
        """A few odd values among 0s and 1s, such as 99 or "open". 2 may just be the next class."""
        odd = [text for text in others if not is_truth(text)]
        if len(odd) == len(others) or len(odd) > _MOST_CODES or not all(map(is_truth, self.reader.event)):
            return []
        return [text for text in odd if fold(text) not in map(str, range(-1, len(self.folded) + 1))]

    def _check_spellings(self, events: list[str]) -> None:
        """1.1 and 1.10 are one number, but as sections or versions they are two classes."""
        fractions = [text for text in events if "." in (plain_number(text) or "")]
        if len(fractions) > 1:
            raise self.request.error(
                f"{listed(fractions)} in {self.column} could be one class or several. List them in {self.list_classes}."
            )

    def _check_numbering(self, classes: tuple[str, ...]) -> None:
        numbers = {int(text) for text in self.folded if text.isdecimal() and len(text) < 9}
        if self.request.multiclass:
            if len(classes) in numbers and 0 not in numbers:
                raise self.request.error(
                    f"{self.column} seems to number the classes from 1. Write their names, or number from 0."
                )
        elif numbers & set(range(2, len(classes))):
            raise self.request.error(
                f"{self.column} seems to number the classes. Write their names, or 1 for the event and 0."
            )
        elif numbers and len(classes) == 2 and self.reader.event_indices == [0]:
            text = f"A label of 1 was read as the event, {quoted(classes[0])}, not as the second class."
            self.notes.append(Note("event_number", text))

    def _check_placeholders(self) -> None:
        reader = self.reader
        if "-1" in self.folded and class_index("-1", reader.classes or reader.event) is None:
            if reader.may_be_signed and self.folded & {"0", "false", "no"}:
                raise self._minus_one()
            is_listed = reader.classes is not None and reader.has_numbers_for_names
            if not (reader.may_be_signed or is_listed or self.decided["has_non_events"]) and "1" in self.folded:
                raise self._minus_one()
        if placeholders := [text for text in self._texts({NO_LABEL}) if fold(text) in PLACEHOLDERS]:
            self.notes.append(Note("placeholders", f"In {self.column}, {listed(placeholders)} was read as no label."))

    def _minus_one(self) -> InputError:
        return self.request.error(
            f"{self._class_or_missing('-1')}: with -1 if it is a class, or as 0 and 1 if it means no label."
        )

    def _check_dropped(self) -> None:
        dropped = self._texts({UNKNOWN, FRACTION})
        if self._are_many(self._rows(dropped)):
            self.notes.append(
                Note(
                    "dropped_labels",
                    f"{self._rows(dropped):,} rows were left out for their label in {self.column} "
                    f"({listed(dropped, 3)}), so the rest may not be a fair sample. Give them one of "
                    f"{self.list_classes}, or add theirs to it.",
                )
            )
