"""`on_change`: how many labels a change in the inputs may be asked for, and when."""

import math
from dataclasses import dataclass

from calmonitor.documents import Document

PARTS = 3
MOST_ROWS = 10_000  # A request picks from so many of the latest.
# After the parts: one label for so many new rows, in lots of at least so many.
ROWS_FOR_A_LABEL, LEAST_LOT = 100, 10
# More is asked for once no more than this share of the last request is still to be charted.
_STRAGGLERS = 0.2
_DAY = 86_400


@dataclass
class Check(Document):
    """What has been requested for one change."""

    first_step: int | None = None
    """None of its labels is charted before this one."""
    asked: int = 0
    parts: int = 0
    asked_slowly: int = 0
    """After the parts, on the day (UTC) of the last request."""
    # Of the last request: when it was, the epoch's count of predictions then, its size, and how much is still to come.
    at: float = 0.0
    scored: int = 0
    size: int = 0
    waiting: int = 0

    def has_parts_left(self, budget: int) -> bool:
        return self.parts < PARTS and self.asked < budget

    def allowed(self, budget: int, scored: int, now: float) -> int:
        """How many labels may be requested now, for a `budget` of that many a change."""
        if self.waiting > _STRAGGLERS * self.size:
            return 0
        if self.has_parts_left(budget):
            return math.ceil((budget - self.asked) / (PARTS - self.parts))
        a_part = math.ceil(budget / PARTS)
        earned = min((scored - self.scored) // ROWS_FOR_A_LABEL, a_part, budget - self._asked_today(now))
        return earned if earned >= min(LEAST_LOT, a_part) else 0

    def is_worth_asking(self, found: int, allowed: int) -> bool:
        """The last part waits for rows enough to fill half of it. What an earlier one can't spend is kept."""
        return found > 0 and (self.parts != PARTS - 1 or 2 * found >= allowed)

    def record(self, labels: int, budget: int, scored: int, now: float) -> None:
        self.asked_slowly = 0 if self.has_parts_left(budget) else self._asked_today(now) + labels
        self.asked, self.parts = self.asked + labels, self.parts + 1
        self.at, self.scored, self.size, self.waiting = now, scored, labels, labels

    def _asked_today(self, now: float) -> int:
        return self.asked_slowly if now // _DAY == self.at // _DAY else 0
