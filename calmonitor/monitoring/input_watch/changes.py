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
from calmonitor.stats.input_watch.harm import has_not_fallen, is_still_calibrated, labels_reach_all
from calmonitor.stats.input_watch.measures import Inputs
from calmonitor.stats.input_watch.stream import Start
from calmonitor.stats.input_watch.watch import InputWatch
from calmonitor.stats.log_odds import Mask
from calmonitor.stats.recalibration.families import accuracy_of

# Bounds on what is read to describe a change, and to judge it.
_ROWS_DESCRIBED, _LABELS_JUDGED, _MOST_SCORES = 2000, 10_000, 2_000_000
_MOST_DESCRIBED, _SHOWN, _PATHS_NAMED = 3, 6, 3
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
        apart, sentences, shown, earlier = self.watch.apart, [], [], []
        for segment in apart[:_MOST_DESCRIBED]:
            difference, start = self._difference(segment), self._start(segment)
            latest = self._arrived(segment, range(start.row, self.seen.next_id))
            before = self._arrived(segment, range(self.seen.first_id, start.row))
            departures = difference.departures(inputs_of(self.stored, latest))
            plainest = [latest[index] for index in np.argsort(-departures, kind="stable")[:_SHOWN]]
            paths = [] if self.stored.model else [path for row in plainest if (path := logged_path(row.extras))]
            sentences += [self._headline(segment), *self._details(segment, latest, before, departures > 0)]
            sentences += say.how_to_see(paths[:_PATHS_NAMED])
            shown += [row.key for row in plainest]
            earlier += [row.key for row in before[:: len(before) // _SHOWN + 1]]
        self.seen.state, self.seen.gallery = "changed", Gallery(shown, earlier)
        self.seen.summary = " ".join([*sentences, *say.others_sentence(apart[_MOST_DESCRIBED:])])

    def accept_harmless(self, threshold: float) -> None:
        """Take as normal the changes that the charted labels show to be harmless: the segments', then the whole's."""
        tried: set[str | None] = set()
        while self.epoch.charted and (untried := [name for name in self.watch.apart if name not in tried]):
            tried.add(segment := untried[0])
            if summary := self._why_harmless(segment, threshold):
                self.seen.state, self.seen.summary, self.seen.gallery = "harmless", summary, None
                self.watch.accept(segment)

    def _why_harmless(self, segment: str | None, threshold: float) -> str | None:
        labelled, start, drops = self._in(segment, self._charted), self._start(segment), self.epoch.design.charts.drops
        if not (since := [row for row in labelled if row.id >= start.row and row.timestamp >= start.at]):
            return None
        shows_change = self._difference(segment).departures(inputs_of(self.stored, since)) > 0
        scores, outcomes = predictions.scores_of(since), predictions.outcomes_of(since)
        as_fitted, as_served = (
            is_still_calibrated(fit.apply(scores), outcomes, shows_change, self._design_effect)
            for fit in (self.stored, self._served)
        )
        earlier = [row for row in labelled if row.id < start.row]
        rates = {
            rate: (self._rate_before(rate, segment, earlier, threshold), self._rate(rate, since, threshold))
            for rate in RATES
        }
        has_kept_rates = all(has_not_fallen(*rates[rate], drops[rate]) for rate in rates if rate in drops)
        if not (as_served and has_kept_rates and self._are_fair(segment, since)):
            return None
        before, now = rates["accuracy"]
        assert now
        return say.harmless_sentence(self._headline(segment), now, before, is_adapted=not as_fitted)

    def _are_fair(self, segment: str | None, labelled: Rows) -> bool:
        """Whether the `labelled` rows speak for all that arrived among them."""
        ids = {row.id for row in labelled}
        rows = self._arrived(segment, range(min(ids), max(ids) + 1), _LABELS_JUDGED)
        bins = self._difference(segment).kinds(inputs_of(self.stored, rows)).tolist()
        kinds = [[*enumerate(own), *(row.extras or {}).items()] for own, row in zip(bins, rows, strict=True)]
        chances = np.array([1.0 if row.pick_chance is None else row.pick_chance for row in rows])
        return labels_reach_all(kinds, np.array([row.outcome is not None for row in rows]), chances)

    def _rate_before(self, rate: Rate, segment: str | None, earlier: Rows, threshold: float) -> Accuracy | None:
        """The reference's, where it has one for this stream. Otherwise that of the `earlier` labelled rows."""
        if segment is None and self.stored.fit:
            return accuracy_of(self.stored.fit, threshold, rate)
        known = self.stored.accuracy_by_segment(self.epoch.design.segment_by, threshold) if rate == "accuracy" else {}
        return known.get(segment or "") or self._rate(rate, earlier, threshold)

    def _rate(self, rate: Rate, rows: Rows, threshold: float) -> Accuracy | None:
        scores, outcomes = self._served.apply(predictions.scores_of(rows)), predictions.outcomes_of(rows)
        return rate_of(rate, scores, outcomes, threshold, predictions.weights_of(rows)) if rows else None

    def _headline(self, segment: str | None) -> str:
        noun = "images" if self.stored.model else "inputs"
        return say.change_sentence(segment, noun, self._difference(segment).movements, self._when(segment))

    def _details(self, segment: str | None, latest: Rows, earlier: Rows, shows_change: Mask) -> Iterator[str]:
        difference, inputs = self._difference(segment), inputs_of(self.stored, latest)
        movements = {each.measure: each for each in difference.movements}
        if share := difference.share(inputs_of(self.stored, earlier), inputs):
            yield say.extent_sentence(share, value_holding([row.extras for row in latest], shows_change), segment)
        found = difference.commoner_answer(inputs) if "answer" in movements else None
        # For an event, the predicted class says which way the scores went.
        if "score" in movements and (self.stored.multiclass or not found):
            yield say.score_sentence(movements["score"], multiclass=self.stored.multiclass)
        if found:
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
        is_named = source and source.kind == "batch" and source.path != TOP
        return f"batch {source.path}" if source and is_named else format_time(start.at)

    def _difference(self, segment: str | None) -> Difference:
        return Difference.of(self.watch.changed[segment], self.watch.scales)

    def _start(self, segment: str | None) -> Start:
        change = self.watch.changed[segment].change
        assert change
        return change.start

    def _arrived(self, segment: str | None, ids: range, rows: int = _ROWS_DESCRIBED) -> Rows:
        """The latest of them. A segment's are sought among as many rows as are ever read."""
        rows = rows if segment is None else _LABELS_JUDGED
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
