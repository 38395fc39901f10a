"""Evidence that accuracy has fallen in the whole stream, or in one segment against that segment's own."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

from calmonitor.stats.accuracy import Accuracy
from calmonitor.stats.charts.evidence.error_rate import FIRST_SCARCE_ROWS, ErrorRate
from calmonitor.stats.charts.evidence.protocol import AlphaOf, LabelledRows, Setup
from calmonitor.stats.charts.null_models.healthy_rate import HealthyRate
from calmonitor.stats.charts.segments import OVERFLOW
from calmonitor.stats.charts.stored import StoredErrorRate, StoredEvidence
from calmonitor.stats.log_odds import Integers

_FIRST_WINDOW = 2 * FIRST_SCARCE_ROWS  # As it may end half full.


class SegmentAccuracy(ErrorRate):
    """Each segment has a healthy rate of its own. Dependence is measured on the whole stream, as for calibration."""

    def __init__(self, setup: Setup, one_part: float) -> None:
        super().__init__(setup, one_part, "accuracy")
        assert setup.segments and setup.segment_accuracy is not None
        self.charts, self._segments = [replace(self.charts[0], is_segmented=True)], setup.segments
        self._rates = {name: self._new_rate(known, _FIRST_WINDOW) for name, known in setup.segment_accuracy.items()}
        for rate in self._rates.values():
            if rate.is_half_full:
                rate.end_window()

    def in_segment(self, segment: str | None) -> ErrorRate:
        if segment is None:
            return self
        own = copy(self)
        own.healthy, own._is_of_a_segment = self._rate_of(segment), True
        # Values keep joining the overflow, so it has no accuracy of its own to fall from.
        own.charts = [] if segment == OVERFLOW else self.charts
        return own

    def rows_to_window_end(self, ahead: LabelledRows) -> int:
        length = super().rows_to_window_end(ahead)
        for name, own in self._counted_by_segment(ahead[:length]):
            if len(own) >= (left := self._rate_of(name).rows_left):
                length = min(length, int(own[left - 1]) + 1)
        return length

    def learn(self, rows: LabelledRows, alpha_of: AlphaOf) -> None:
        super().learn(rows, alpha_of)
        wrong = self._wrong(rows)
        for name, own in self._counted_by_segment(rows):
            self._rates.setdefault(name, self._rate_of(name)).count(wrong[own])
        # A window's end cuts the block for every chart, which is slow. So those that are half full end with it.
        if any(rate.rows_left <= 0 for rate in self._rates.values()):
            for rate in self._rates.values():
                if rate.is_half_full:
                    rate.end_window(self.design_effect)
                    rate.set_margin(alpha_of(self.charts[0]))

    def set_margins(self, alpha_of: AlphaOf) -> None:
        for rate in self.healthy, *self._rates.values():
            rate.set_margin(alpha_of(self.charts[0]))

    def start_from(self, promised: Accuracy, segment: str | None, alpha_of: AlphaOf) -> None:
        if segment is None:
            super().start_from(promised, None, alpha_of)
        elif (rate := self._rates.setdefault(segment, self._rate_of(segment))).start_from(promised):
            rate.set_margin(alpha_of(self.charts[0]))

    def drop_recent(self) -> None:
        super().drop_recent()
        for rate in self._rates.values():
            rate.drop_recent()

    def stored(self) -> StoredErrorRate:
        rates = {name: rate.stored() for name, rate in sorted(self._rates.items())}
        return replace(super().stored(), segments=rates)

    def restore(self, stored: StoredEvidence) -> None:
        super().restore(stored)
        assert isinstance(stored, StoredErrorRate) and stored.segments is not None
        for name, state in stored.segments.items():
            self._rates.setdefault(name, self._rate_of(name)).restore(state)

    def _rate_of(self, segment: str) -> HealthyRate:
        return self._rates.get(segment) or self._new_rate(None, _FIRST_WINDOW)

    def _counted_by_segment(self, rows: LabelledRows) -> Iterator[tuple[str, Integers]]:
        """Each segment that has a chart, with the indices of its rows that count."""
        counted = self._taught(rows)
        for name, own in self._segments.split(rows.segment):
            if name != OVERFLOW:
                yield name, own[counted[own]]
