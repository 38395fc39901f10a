"""What the reader gives: a table's usable rows, and an account of the others."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from calmonitor.config.tables import Answers
from calmonitor.inputs.tables.resume import ResumePoint

TOP_ANSWER = "top_answer"  # Among the extras.
# Each of these may mean that the rows aren't what they were read as, and so could explain a signal.
Doubt = Literal["hard_predictions", "predicted_labels", "winning_score", "weights", "dropped_labels", "class_order"]


class Note(NamedTuple):
    """What the reader assumed. Of several of one kind, the last is the fullest."""

    kind: Literal[
        Doubt,
        "encoding",
        "other_labels",
        "event_number",
        "placeholders",
        "placeholder_times",
        "unused_column",
        "unfinished_line",
    ]
    text: str

    @property
    def is_doubt(self) -> bool:
        return self.kind in get_args(Doubt)


@dataclass(frozen=True)
class RowProblem:
    """A row that is wrong rather than incomplete. The message names the column and the value, not the file."""

    number: int
    message: str


@dataclass(frozen=True)
class Rows:
    """A run of a table's rows, in file order. Skipped rows and those with a problem are left out of the arrays."""

    # As a spreadsheet numbers them, header and empty rows included. Parquet and DataFrames count data rows from 1.
    numbers: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    # How many usable rows came before these. Unlike `numbers`, a title or an empty row doesn't change it.
    before: int = 0
    ids: list[str] | None = None
    # Log odds, shape (n,), or log probabilities, shape (n, K).
    scores: NDArray[np.float64] | None = None
    # With a column of probabilities for each class: what each row lacked of 1.
    unassigned: NDArray[np.float64] | None = None
    # How far each row's probabilities may be from the model's own, given the digits written.
    precision: NDArray[np.float64] | None = None
    # An index into the classes, or the outcome where there are none. -1 where no one class is known.
    labels: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    # 0 or 1, or for a multiclass table the label. -1 where there is none yet. It may be `OUTSIDE` or `UNSURE`.
    outcomes: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    # Equal where label cells say the same, whatever the settings make of them. 0 where there is no label.
    label_codes: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    # By its code, the name of each label that is no place in the classes: one of those two, or any beside `answers`.
    label_names: Mapping[int, str] = field(default_factory=dict)
    # Set where the scores are those of each row's top answer, and an outcome says whether that was right.
    answers: Answers | None = None
    # The table named its classes row by row, so the names of its columns say nothing of the scores.
    is_ranked: bool = False
    # The table was made by `to-label`, so its labels answer requests.
    are_answers: bool = False
    # Its ids may be a labelling tool's addresses for the images.
    has_addresses: bool = False
    # UTC epoch seconds if `times_are_dates`, else numbers that only give an order. NaN where the cell is empty.
    times: NDArray[np.float64] | None = None
    times_are_dates: bool = False
    # NaN where the cell is empty.
    novelty: NDArray[np.float64] | None = None
    # Shape (n, width). A row is all NaN where its cell is empty, and the width is 0 where all are.
    embeddings: NDArray[np.float32] | None = None
    # Keyed by `column_key` of the header.
    extras: dict[str, list[str | None]] = field(default_factory=dict)
    # Reason -> the numbers of the rows.
    skipped_rows: dict[str, NDArray[np.int64]] = field(default_factory=dict)
    problems: list[RowProblem] = field(default_factory=list)
    clipped: int = 0
    # As given, or taken from the names of the prediction columns.
    classes: tuple[str, ...] | None = None
    # The headers that were read as each of id, prob, log_odds, label and time.
    columns: dict[str, list[str]] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    resume: ResumePoint | None = None
    rewritten: bool = False
    # It is read from the top for new settings alone: what was read before is as it was.
    same_content: bool = False
    # Its last row has no line end, so its writer may yet make it longer.
    unended: bool = False

    @property
    def skipped(self) -> dict[str, int]:
        return {reason: len(numbers) for reason, numbers in self.skipped_rows.items()}

    def __len__(self) -> int:
        return len(self.numbers)


class Sieve:
    """Drops a block's rows, each for the first reason found."""

    def __init__(self, numbers: NDArray[np.int64]) -> None:
        self.numbers = numbers
        self.kept = np.ones(len(numbers), dtype=bool)
        self.skipped: dict[str, NDArray[np.int64]] = {}
        self.problems: list[RowProblem] = []
        self.notes: list[Note] = []

    def skip(self, rows: NDArray[np.bool_], reason: str) -> None:
        if len(numbers := self.numbers[rows & self.kept]):
            self.skipped[reason] = numbers
        self.kept &= ~rows

    def reject(self, rows: NDArray[np.bool_], describe: Callable[[int], str]) -> None:
        for index in np.flatnonzero(rows & self.kept).tolist():
            self.problems.append(RowProblem(int(self.numbers[index]), describe(index)))
        self.kept &= ~rows
