"""What the rows of an epoch say of the changes in its inputs: what they are, and whether labels show no harm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sqlalchemy as sa

from calmonitor.inputs.batches import TOP
from calmonitor.monitoring.table_rows import logged_path, segments_of
from calmonitor.reports import input_changes as say
from calmonitor.reports.wording import format_time
from calmonitor.state import epochs, input_watches, predictions, recalibrations, sources
from calmonitor.state.documents import Gallery, StoredRecalibration, WatchedInputs
from calmonitor.state.rows import EpochRow, WatchedPrediction
from calmonitor.stats.accuracy import RATES, Accuracy, Rate, rate_of
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.input_watch.description import Difference, value_holding
from calmonitor.stats.input_watch.harm import has_not_fallen, is_still_calibrated
from calmonitor.stats.input_watch.measures import Inputs
from calmonitor.stats.input_watch.stream import Start
from calmonitor.stats.input_watch.watch import InputWatch
from calmonitor.stats.log_odds import Mask
from calmonitor.stats.recalibration.families import accuracy_of

# Bounds on what is read to describe a change, and to judge it.
_ROWS_DESCRIBED, _LABELS_JUDGED, _MOST_SCORES = 2000, 10_000, 2_000_000
_PATHS_NAMED = 3
_DAY = 86_400
Rows = Sequence[WatchedPrediction]


def inputs_of(stored: StoredRecalibration, rows: Rows) -> Inputs:
    scores = stored.apply(predictions.scores_of(rows))
    return Inputs.of(scores, predictions.novelty_of(rows), input_watches.measures_of(rows))


@dataclass
class Changes:
    """Its methods bring `watch` and `seen` up to date. A segment of None is the whole stream."""

    connection: sa.Connection
    epoch: EpochRow
    stored: StoredRecalibration
    watch: InputWatch
    seen: WatchedInputs

    def describe(self) -> None:
        """Tell of the segments that have changed or, if most have or none, of the whole stream."""
        sizes = {name: stream.change.size for name, stream in self.watch.changed.items() if name and stream.change}
        named = sorted(sizes, key=lambda name: -sizes[name])
        if None in self.watch.changed and 2 * len(named) > len(self.watch.by_segment):
            named = []
        segment = named[0] if named else None
        difference, start = self._difference(segment), self._start(segment)
        latest = self._arrived(segment, range(start.row, self.seen.next_id))
        earlier = self._arrived(segment, range(self.seen.first_id, start.row))
        departures = difference.departures(inputs_of(self.stored, latest))
        details = self._details(difference, latest, earlier, departures > 0)
        self.seen.state = "changed"
        plainest = [latest[index] for index in np.argsort(-departures, kind="stable")[:_PATHS_NAMED]]
        paths = [] if self.stored.model else [path for row in plainest if (path := logged_path(row.extras))]
        self.seen.summary = " ".join([self._headline(named), *details, *say.how_to_see(paths), say.UNSETTLED])
        self.seen.gallery = Gallery.beside([row.key for row in latest], departures, [row.key for row in earlier])

    def accept_harmless(self, threshold: float) -> None:
        """Take as normal the changes that the charted labels show to be harmless."""
        drops = self.epoch.design.charts.drops
        for segment, stream in self.watch.changed.items() if self.epoch.charted else ():
            labelled, start = self._in(segment, self._charted), self._start(segment)
            if not (since := [row for row in labelled if row.id >= start.row and row.timestamp >= start.at]):
                continue
            scores, outcomes = self._served.apply(predictions.scores_of(since)), predictions.outcomes_of(since)
            shows_change = self._difference(segment).departures(inputs_of(self.stored, since)) > 0
            if not is_still_calibrated(scores, outcomes, shows_change, self._design_effect):
                continue
            earlier = [row for row in labelled if row.id < start.row]
            rates = {
                rate: (self._rate_before(rate, segment, earlier, threshold), self._rate(rate, since, threshold))
                for rate in RATES
                if rate == "accuracy" or rate in drops
            }
            if all(has_not_fallen(*rates[rate], drops[rate]) for rate in rates if rate in drops):
                headline, (before, now) = self._headline([] if segment is None else [segment]), rates["accuracy"]
                assert now
                self.seen.state, self.seen.gallery = "harmless", None
                self.seen.summary = say.harmless_sentence(headline, now, before)
                stream.accept_change()

    def _rate_before(self, rate: Rate, segment: str | None, earlier: Rows, threshold: float) -> Accuracy | None:
        """The reference's, where it has one for this stream. Otherwise that of the `earlier` labelled rows."""
        if segment is None and self.stored.fit:
            return accuracy_of(self.stored.fit, threshold, rate)
        known = self.stored.accuracy_by_segment(self.epoch.design.segment_by, threshold) if rate == "accuracy" else {}
        return known.get(segment or "") or self._rate(rate, earlier, threshold)

    def _rate(self, rate: Rate, rows: Rows, threshold: float) -> Accuracy | None:
        scores, outcomes = self._served.apply(predictions.scores_of(rows)), predictions.outcomes_of(rows)
        return rate_of(rate, scores, outcomes, threshold, predictions.weights_of(rows)) if rows else None

    def _headline(self, segments: Sequence[str]) -> str:
        segment, noun = segments[0] if segments else None, "images" if self.stored.model else "inputs"
        return say.change_sentence(say.whose(segments, noun), self._difference(segment).movements, self._when(segment))

    def _details(self, difference: Difference, latest: Rows, earlier: Rows, shows_change: Mask) -> Iterator[str]:
        inputs, movements = inputs_of(self.stored, latest), {each.measure: each for each in difference.movements}
        if share := difference.share(inputs_of(self.stored, earlier), inputs):
            yield say.extent_sentence(share, value_holding([row.extras for row in latest], shows_change))
        if "score" in movements:
            yield say.score_sentence(movements["score"], multiclass=self.stored.multiclass)
        if "answer" in movements and (found := difference.commoner_answer(inputs)):
            answer, *shares = found
            names = self.epoch.design.charts.classes or ("no event", " or ".join(self.stored.event or ["the event"]))
            is_own_bin = len(names) <= self.watch.scales.bins
            yield say.mix_sentence(names[answer], (shares[0], shares[1]) if is_own_bin else None)

    def _when(self, segment: str | None) -> str:
        """The day of a dated row. Otherwise its batch, or else when it came."""
        start = self._start(segment)
        first = next(iter(predictions.by_id(self.connection, [start.row]).values()), None)
        if first and first.time is not None:
            return format_time(start.at - start.at % _DAY)
        source = sources.get(self.connection, first.source_id) if first else None
        return (
            f"batch {source.path}"
            if source and source.kind == "batch" and source.path != TOP
            else format_time(start.at)
        )

    def _difference(self, segment: str | None) -> Difference:
        return Difference.of(self.watch.changed[segment], self.watch.scales)

    def _start(self, segment: str | None) -> Start:
        change = self.watch.changed[segment].change
        assert change
        return change.start

    def _arrived(self, segment: str | None, ids: range) -> Rows:
        rows = _ROWS_DESCRIBED if segment is None else _LABELS_JUDGED
        return self._in(segment, input_watches.latest(self.connection, self.epoch.id, ids, self._bounded(rows)))

    def _in(self, segment: str | None, rows: Rows) -> Rows:
        rows = [row for row in rows if not row.backfilled]
        if segment is None:
            return rows
        values = segments_of([row.extras for row in rows], self.epoch.design.segment_by) or []
        return [row for row, is_own in zip(rows, self.watch.segments.members(segment, values), strict=True) if is_own]

    def _bounded(self, rows: int) -> int:
        return min(rows, _MOST_SCORES // self.epoch.design.charts.scores_a_row)

    @cached_property
    def _served(self) -> StoredRecalibration:
        return recalibrations.as_charted(self.connection, self.epoch)

    @cached_property
    def _charted(self) -> Rows:
        return input_watches.latest_charted(self.connection, self.epoch.id, self._bounded(_LABELS_JUDGED))

    @cached_property
    def _design_effect(self) -> float:
        return ChartSet.from_bytes(epochs.chart_state(self.connection, self.epoch.id)).calibration.design_effect
