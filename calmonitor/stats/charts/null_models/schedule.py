"""When the charts learn from the stream, and which rows they hold back.

The quiet stream, which is the rows that have raised no signal, is cut into learning windows. Each lengthens it by a
quarter. A window is learned from once three later ones have ended, so the newer half of the stream, where a change may
have begun unnoticed, is never taken for normal. Windows go by row count, so how input is cut changes nothing.
"""

import math
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import numpy as np

from calmonitor.stats.log_odds import Mask

_SHORTEST_WINDOW = 50
_GROWTH = 0.25
_WINDOWS_HELD_BACK = 3


class HasRows(Protocol):
    @property
    def rows(self) -> float: ...


Sums = TypeVar("Sums", bound=HasRows)


@dataclass
class LearningSchedule(Generic[Sums]):
    """The windows that have not been learned from yet, each as whatever sums its learner keeps."""

    open: Sums
    held: list[Sums] = field(default_factory=list)
    """Windows that have ended, oldest first."""
    quiet_rows: int = 0
    """Rows in all the windows that have ended, learned from or held."""
    windows_held_back: int = _WINDOWS_HELD_BACK

    @property
    def rows_left(self) -> int:
        """How many more rows the open window takes."""
        return max(_SHORTEST_WINDOW, math.ceil(_GROWTH * self.quiet_rows)) - int(self.open.rows)

    def end_window(self, sums: Sums) -> Sums | None:
        """Hold back the open window's `sums`, and return the oldest held ones if they are now due to be learned from.

        The caller then sets a new `open` window.
        """
        self.quiet_rows += int(self.open.rows)
        self.held.append(sums)
        return self.held.pop(0) if len(self.held) > self.windows_held_back else None

    def drop_recent(self, empty: Sums, learned_rows: int) -> None:
        """Discard the held windows, replace the open one with `empty`, and reset the row count to `learned_rows`."""
        self.open, self.held, self.quiet_rows = empty, [], learned_rows


def rows_until(count: float, counted: Mask) -> int:
    """How many of the next rows it takes to reach `count` of those marked `counted`; all of them if they fall short."""
    return min(int(np.searchsorted(np.cumsum(counted), count)) + 1, len(counted))
