"""What a source says of the rows that it hands to `store_table`."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

from calmonitor.state.rows import SourceRow


class Why(Enum):
    """Why a table is being read, which says what its rows may have in common with those read before."""

    APPENDED = auto()  # A file is new or has grown. Only the rows after those read before are given.
    REWRITTEN = auto()  # Any row may have changed or moved. A frame that is given for the first time counts as this.
    NEW_SETTINGS = auto()  # Only the settings changed, so each row still has its number.
    RESENT = auto()  # The very same frame of labels is given again.
    ANONYMOUS = auto()  # A frame has neither ids nor times, so it is new data each time.
    DATABASE_CHANGED = auto()  # Only the rows that the SQL source found to be new or updated are given.


@dataclass(frozen=True)
class Reading:
    """One reading of one table: a file, a frame, or a page of a database's rows."""

    source: SourceRow
    why: Why
    row_names: Mapping[int, str] | None = None  # By row number, where that number means nothing to the user.
    scope: str = ""  # For labels that lie beside images: their folder, under which their ids are looked for first.

    @property
    def is_whole_table(self) -> bool:
        """Whether the table is read from its start, and not just where rows were added or changed."""
        return self.why not in (Why.APPENDED, Why.DATABASE_CHANGED)

    def row_name(self, number: int) -> str:
        """How quarantine names a row, so that the user can find it."""
        return self.row_names[number] if self.row_names else f"{self.source.path}, row {number}"
