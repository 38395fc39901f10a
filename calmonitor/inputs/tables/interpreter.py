"""Blocks of text cells in, rows of ids, scores, labels and times out."""

import unicodedata
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from calmonitor.config.tables import Answers
from calmonitor.inputs.class_order import wrong_names
from calmonitor.inputs.tables.cells import Block, LookAhead, Source, as_mask, is_missing, matches, strings, trimmed
from calmonitor.inputs.tables.columns.guesses import Guesses
from calmonitor.inputs.tables.columns.layouts import LABEL_STUDIO, is_from_to_label, superseded
from calmonitor.inputs.tables.columns.roles import Columns, find_columns
from calmonitor.inputs.tables.limits import MAX_CELL_CHARACTERS
from calmonitor.inputs.tables.request import Request, quoted
from calmonitor.inputs.tables.resume import Decided
from calmonitor.inputs.tables.rows import TOP_ANSWER, Note, Rows, Sieve
from calmonitor.inputs.tables.unranking import unranked
from calmonitor.inputs.tables.values.label_checks import LabelCheck
from calmonitor.inputs.tables.values.labels import NO_LABEL, LabelReader, Labels
from calmonitor.inputs.tables.values.lists import holds_lists, read_embeddings, split_lists
from calmonitor.inputs.tables.values.numbers import find_decimal, parse_numbers
from calmonitor.inputs.tables.values.precision import probability_precision
from calmonitor.inputs.tables.values.scores import read_values, to_scores, unassigned
from calmonitor.inputs.tables.values.times import TimeReader
from calmonitor.inputs.tables.values.top_answers import class_name, read_labels

_TOTAL = r"(?i)(?:(?:grand |sub)?totals?|sum|summe|gesamt|average|mean):?"


class Interpreter:
    """`decided` holds the spellings that earlier rows showed. It grows as blocks are read."""

    def __init__(self, source: Source, request: Request, decided: Decided) -> None:
        self.source, self.asked, self.request, self.decided = source, request, request, decided
        self.times = TimeReader(request, decided)
        self._found: tuple[list[str], Columns] | None = None

    def interpret(self, block: Block) -> Rows:
        self._check_cell_lengths(block)
        block, self.request, ranked = unranked(block, self.asked, self.decided)
        if self._found is None or self._found[0] != block.names:
            self._found = block.names, columns_of(block, self.request, is_ranked=bool(ranked))
        columns, answers = self._found[1], answers_of(self.request)
        cells = [trimmed(column) for column in block.columns]
        sieve = Sieve(block.numbers)
        self._drop_empty_rows_and_headers(cells[: len(cells) - block.partitions], block.names, columns, sieve)
        sieve.skip(_is_total(cells, columns), "totals row")
        if columns.id and self.request.joined_by_id:
            sieve.skip(as_mask(pc.equal(cells[columns.id[0]], "")), "missing id")
        values = self._read_values(cells, block, columns, sieve) if columns.scores else None
        if (
            answers
            and values is not None
            and not ranked
            and len(block.numbers)
            and not self._says_if_right(cells, columns)
        ):
            raise self.request.error("it has no column of predicted classes, as this monitor's other tables have.")
        reader = LabelReader(self.request, columns.classes)
        labels = unlabelled = Labels(absent := np.full(len(block.numbers), NO_LABEL), absent, 0 * absent)
        if answers and columns.label:
            said = cells[columns.extras[TOP_ANSWER]] if ranked else None
            labels = read_labels(cells[columns.label[0]], said, block.names[columns.label[0]], self.request, sieve)
            self._check_names(said, labels, sieve)
        elif columns.label:
            name = block.names[columns.label[0]]
            is_proven = columns.layout is not None or self.decided.get("labelled_rows", 0) > 0
            check = LabelCheck(reader, name, self.decided, sieve.notes)
            labels = reader.read([cells[index] for index in columns.label], name, sieve, check, is_proven=is_proven)
        if columns.layout is LABEL_STUDIO:
            earlier = superseded(block, strings(cells[columns.id[0]]), labels.codes > 0)
            sieve.skip(earlier, "an earlier annotation of the same task")
        times = None
        if columns.time:
            later = self._later(block, columns.time[:1])
            times = self.times.read(_joined(cells, columns.time), block.names[columns.time[0]], sieve, later)
        novelty = embeddings = None
        if columns.embedding is not None:
            embeddings = read_embeddings(cells[columns.embedding], block.names[columns.embedding], self.request, sieve)
        if columns.novelty is not None:
            novelty = _novelty(cells[columns.novelty], block.names[columns.novelty], self.request, sieve)

        kept = sieve.kept
        ids = _composed(cells[columns.id[0]].filter(kept)) if columns.id else None
        scores, clipped, lacking, precision = None, 0, None, None
        if values is not None:
            values, event = values[kept], reader.event_indices
            if values.shape[1] == 2 and columns.classes is None:
                event = [int((self.request.event or ("1",))[0])]
            scores, clipped = to_scores(values, event, log_odds=columns.log_odds)
            lacking = unassigned(values, log_odds=columns.log_odds) if scores.ndim == 2 else None
            if self.request.joined_by_id:
                precision = probability_precision(values, log_odds=columns.log_odds)
            guesses = Guesses(
                self.request, reader, columns, block.names, cells, kept, scores, labels.outcomes[kept], sieve.notes
            )
            if columns.label and not answers and guesses.labels_are_answers(values, labels.labels[kept]):
                labels, guesses.outcomes = unlabelled, unlabelled.outcomes[kept]
            guesses.check_scores(values, self.decided)
            guesses.check_order(values, labels.labels[kept])
        self.decided["labelled_rows"] = self.decided.get("labelled_rows", 0) + int((labels.outcomes[kept] >= 0).sum())
        before = self.decided.get("usable_rows", 0)
        self.decided["usable_rows"] = before + int(kept.sum())
        return Rows(
            numbers=block.numbers[kept],
            before=before,
            ids=list(map(columns.layout.read_id, ids)) if ids and columns.layout else ids,
            novelty=None if novelty is None else novelty[kept],
            embeddings=None if embeddings is None else embeddings[kept],
            scores=scores,
            unassigned=lacking,
            precision=precision,
            labels=labels.labels[kept],
            outcomes=labels.outcomes[kept],
            label_codes=labels.codes[kept],
            label_names=dict(labels.names),
            answers=answers,
            is_ranked=bool(ranked),
            are_answers=columns.layout is not None and is_from_to_label(columns.layout, block.names),
            has_addresses=columns.layout is LABEL_STUDIO,
            times=None if times is None else times[kept],
            times_are_dates=times is not None and self.times.reads_dates,
            extras={key: _or_none(cells[index].filter(kept)) for key, index in columns.extras.items()},
            skipped_rows=sieve.skipped,
            problems=sorted(block.problems + sieve.problems, key=lambda problem: problem.number),
            clipped=clipped,
            classes=columns.classes,
            columns={role: [block.names[index] for index in indices] for role, indices in columns.by_role().items()},
            notes=block.notes + sieve.notes,
            unended=block.unended and bool(kept[-1:].any()),
        )

    def _check_names(self, said: pa.Array | None, labels: Labels, sieve: Sieve) -> None:
        rows = np.flatnonzero(sieve.kept & np.isin(labels.codes, list(labels.names)))
        if said is not None and len(rows):
            names, classes = [labels.names[code] for code in labels.codes[rows].tolist()], self.request.classes
            spelled = classes and [class_name(name, None) for name in classes]
            if text := wrong_names(strings(said.take(rows)), names, spelled, self.request.option("classes")):
                sieve.notes.append(Note("class_order", text))

    def _says_if_right(self, cells: list[pa.Array], columns: Columns) -> bool:
        """Whether its labels are all 1 or 0, and so need no answer to compare with."""
        return bool(columns.label) and bool(matches(cells[columns.label[0]], "(?i)[01]|true|false").all())

    def _check_cell_lengths(self, block: Block) -> None:
        for name, column in zip(block.names, block.columns, strict=True):
            if column.nbytes > MAX_CELL_CHARACTERS:
                lengths = pc.utf8_length(column).to_numpy()
                if lengths.max() > MAX_CELL_CHARACTERS:
                    raise self.request.error(
                        f"a cell in column {quoted(name)} has {lengths.max():,} characters, and the limit is "
                        f"{MAX_CELL_CHARACTERS:,}. Save the table without that column.",
                        block.numbers[lengths.argmax()],
                    )

    def _drop_empty_rows_and_headers(
        self, cells: list[pa.Array], names: list[str], columns: Columns, sieve: Sieve
    ) -> None:
        """Files joined end to end repeat their header. Neither kind of row is a record, so neither is counted."""
        used = [index for indices in columns.by_role().values() for index in indices[:2] if index < len(cells)]
        header = np.logical_and.reduce([as_mask(pc.equal(cells[index], names[index])) for index in used])
        empty = np.ones(len(header), dtype=bool)
        for column in cells:
            if empty.any():
                empty &= as_mask(pc.equal(column, ""))
        sieve.kept &= ~(empty | header)

    def _read_values(self, cells: list[pa.Array], block: Block, columns: Columns, sieve: Sieve) -> NDArray[np.float64]:
        names, each = [block.names[index] for index in columns.scores], [cells[index] for index in columns.scores]
        if len(each) == 1 and holds_lists(each[0]):
            each = split_lists(each[0], names[0], self.request, sieve)
            names *= len(each)
        elif len(each) == 1 and self.request.multiclass:
            # A column of lists in which these rows have none.
            names, each = names * len(columns.classes or ()), each * len(columns.classes or ())
        stacked = pa.concat_arrays(each)
        # A probability has no thousands, so either mark is its decimal mark.
        decimal = None
        if columns.log_odds:
            decimal = self.request.settings.decimal or self.decided.get("decimal")
            decimal = decimal or find_decimal(stacked, block.numbers, self._later(block, columns.scores), self.request)
            self.decided["decimal"] = decimal
        return read_values(stacked, names, sieve, self.request, log_odds=columns.log_odds, decimal=decimal)

    def _later(self, block: Block, indices: list[int]) -> LookAhead:
        def look_ahead() -> Iterator[tuple[pa.Array, NDArray[np.int64]]]:
            for later in () if block.complete else self.source.blocks(block.position):
                for index in indices:
                    yield trimmed(later.columns[index]), later.numbers

        return look_ahead


def answers_of(request: Request) -> Answers | None:
    return None if request.answers in ("never", "as found") else request.answers


def columns_of(block: Block, request: Request, *, is_ranked: bool) -> Columns:
    """Of a block that is not ranked any more. Beside top answers, the classes only name numbers."""
    if not answers_of(request):
        return find_columns(block, request)
    found = find_columns(block, replace(request, classes=None))
    return replace(found, extras=found.extras | ({TOP_ANSWER: len(block.names) - 1} if is_ranked else {}))


def _novelty(cells: pa.Array, name: str, request: Request, sieve: Sieve) -> NDArray[np.float64]:
    if holds_lists(cells):
        raise request.error(
            f"column {quoted(name)} holds lists, but {request.option('novelty')} takes one number a row. If they are "
            f"embeddings, name it with {request.option('embedding')} instead."
        )
    values = parse_numbers(cells)
    wrong = ~np.isfinite(values) & ~is_missing(cells)
    sieve.reject(wrong, lambda row: f"{quoted(cells[row].as_py())} in column {quoted(name)} is not a finite number")
    return values


def _joined(cells: list[pa.Array], indices: list[int]) -> pa.Array:
    return trimmed(pc.binary_join_element_wise(*(cells[index] for index in indices), " "))


def _is_total(cells: list[pa.Array], columns: Columns) -> NDArray[np.bool_]:
    """`Total` could be a real value of a spare column, but then the row would have its id and time."""
    total = matches(cells[0], _TOTAL)
    if 0 in columns.label:
        # `average` may well be a class.
        return total & np.any([as_mask(pc.equal(cells[index], "")) for index in columns.id + columns.scores], axis=0)
    if not total.any() or 0 in columns.id + columns.time + columns.scores:
        return total
    gaps = [as_mask(pc.equal(cells[index], "")) for index in columns.id + columns.time]
    return total & np.any(gaps, axis=0)


def _composed(cells: pa.Array) -> list[str]:
    """macOS writes an accent as a character of its own."""
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return strings(cells)
    return [unicodedata.normalize("NFC", text) for text in strings(cells)]


def _or_none(cells: pa.Array) -> list[str | None]:
    """Equal cells share one string, which keeps a million rows of a few values small."""
    encoded = cells.dictionary_encode()
    values = np.array(_composed(pc.replace_substring(encoded.dictionary, "\xa0", " ")), dtype=object)
    values[values == ""] = None
    return values[encoded.indices.to_numpy()].tolist()
