"""Where the reading of a table stopped, as it is stored."""

from dataclasses import dataclass
from typing import Literal

from typing_extensions import TypedDict

from calmonitor.config.tables import Answers
from calmonitor.documents import Document


class Position(TypedDict, total=False):
    """Text files have the first group, and then what their format needs. Parquet and workbooks have `rows`."""

    offset: int
    row: int
    encoding: str | None
    digest: str
    """Of all that came before."""

    delimiter: str
    names: list[str]
    keys: list[str]
    rows: int


class Decided(TypedDict, total=False):
    """What earlier rows showed of how the table is spelled, and how many there were."""

    decimal: str | None
    time_decimal: str | None
    times: Literal["dates", "numbers"]
    date_order: str
    first_naive: str
    """The first time that has no zone, and its row, for messages."""
    first_local: str
    labelled_rows: int
    usable_rows: int
    graded: bool
    """Whether any prediction was other than a whole number."""
    has_non_events: bool
    answers: Answers | Literal["never"]
    """Only for a table of ranked classes."""


@dataclass(frozen=True)
class ResumePoint(Document, name="place in a table", format=1):
    settings: str
    """A digest of the settings that the table was read with."""
    position: Position | None
    decided: Decided
    complete: bool
