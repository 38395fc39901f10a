"""One change in an epoch's inputs, as its stored rows show it: what it is, and whether labels show no harm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sqlalchemy as sa

from calmonitor.inputs.batches import TOP
from calmonitor.monitoring.step_names import Moment
from calmonitor.monitoring.table_rows import logged_path, segments_of
from calmonitor.reports import input_changes as say
from calmonitor.state import epochs, input_watches, predictions, recalibrations, sources
from calmonitor.state.documents import IMAGES_SHOWN, Gallery, StoredRecalibration, WatchedInputs
from calmonitor.state.rows import EpochRow, WatchedPrediction
from calmonitor.stats.accuracy import RATES, Accuracy, Rate, promised_rate, rate_of
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.input_watch.check import MOST_ROWS
from calmonitor.stats.input_watch.description import Difference, value_holding
from calmonitor.stats.input_watch.harm import Cleared, Labelled, has_not_fallen, labels_reach_all
from calmonitor.stats.input_watch.measures import Inputs
from calmonitor.stats.input_watch.stream import InputChange
from calmonitor.stats.input_watch.watch import InputWatch
from calmonitor.stats.log_odds import Mask
from calmonitor.stats.recalibration.families import accuracy_of

_ROWS_DESCRIBED, _MOST_SCORES = 2000, 2_000_000
_PATHS_NAMED = 3
_LEAST_ROWS_BEFORE = 50
_DAY = 86_400
Rows = Sequence[WatchedPrediction]


def inputs_of(stored: StoredRecalibration, rows: Rows) -> Inputs:
    scores = stored.apply(predictions.scores_of(rows))
    return Inputs.of(scores, predictions.novelty_of(rows), input_watches.measures_of(rows))


@dataclass
class WatchedEpoch:
    """What all of an epoch's changes are read from, within one read of the state."""

    connection: sa.Connection
    epoch: EpochRow
    stored: StoredRecalibration
    watch: InputWatch
    seen: WatchedInputs
    threshold: float

    def arrived(self, ids: range, rows: int) -> Rows:
        """The latest of them, newest first. A backfill is of another time."""
        found = input_watches.latest(self.connection, self.epoch.id, ids, self._bounded(rows))
        return [row for row in found if not row.backfilled]

    @cached_property
    def charted(self) -> Rows:
        found = input_watches.latest_charted(self.connection, self.epoch.id, self._bounded(MOST_ROWS))
        return [row for row in found if not row.backfilled]

    @cached_property
    def served(self) -> StoredRecalibration:
        return recalibrations.as_charted(self.connection, self.epoch)

    @cached_property
    def charts(self) -> ChartSet:
        return ChartSet.from_bytes(epochs.chart_state(self.connection, self.epoch.id))

    def _bounded(self, rows: int) -> int:
        return min(rows, _MOST_SCORES // self.epoch.design.charts.scores_a_row)


class Change:
    """The present change of a `segment`, or with None of the whole stream."""

    def __init__(self, of: WatchedEpoch, segment: str | None) -> None:
        stream = of.watch.changed[segment]
        assert stream.change
        self.of, self.segment, self.difference = of, segment, Difference.of(stream, of.watch.scales)
        self.found: InputChange = stream.change

    def members(self, rows: Rows) -> Mask:
        """Which rows are of its stream."""
        if self.segment is None:
            return np.ones(len(rows), bool)
        values = segments_of([row.extras for row in rows], self.of.epoch.design.segment_by) or []
        return self.of.watch.segments.members(self.segment, values)

    def description(self) -> tuple[list[str], Gallery]:
        """Its sentences, and the rows that show it best beside some from before."""
        departures = self.difference.departures(inputs_of(self.of.stored, self._latest))
        plainest = [self._latest[index] for index in np.argsort(-departures, kind="stable")[:IMAGES_SHOWN]]
        paths = [] if self.of.stored.model else [path for row in plainest if (path := logged_path(row.extras))]
        earlier = self._earlier[:: len(self._earlier) // IMAGES_SHOWN + 1]
        sentences = [self._headline(), *self._details(departures > 0), *say.how_to_see(paths[:_PATHS_NAMED])]
        return sentences, Gallery([row.key for row in plainest], [row.key for row in earlier])

    def why_harmless(self) -> str | None:
        """The sentences that say so, if the charted labels show it."""
        if (outside := self.of.epoch.progress.outside) and outside.is_climbing:
            return None
        if not (self.cleared.is_harmless and self._has_kept_rates() and self._labels_are_fair()):
            return None
        is_adapted = self.of.served.adjustment is not None and not self._rule_out(self.of.stored).is_harmless
        found = say.Harmless(self._is_checked, is_adapted, self.cleared.is_underconfident)
        before, since = self._rate_before("accuracy"), self._rate_since("accuracy")
        assert since
        accuracy = since.right, before.right if before else None
        return say.harmless_sentence(self._headline(), len(self.labelled), accuracy, found)

    @property
    def span(self) -> tuple[float, float]:
        """The times of its first row and of its latest."""
        began = self.found.start.at
        return began, max([began, *(row.timestamp for row in self._latest)])

    @cached_property
    def labelled(self) -> Rows:
        """Its stream's charted rows since it began."""
        start = self.found.start
        return self._own([row for row in self.of.charted if row.id >= start.row and row.timestamp >= start.at])

    @cached_property
    def cleared(self) -> Cleared:
        return self._rule_out(self.of.served) if self.labelled else Cleared(on_new_rows=False, overall=False)

    @cached_property
    def promised_falls(self) -> dict[Rate, float]:
        """For each rate that has a drop set: how many of those it has fallen by, if the probabilities are true."""
        drops, falls = self.of.epoch.design.charts.drops, dict[Rate, float]()
        for rate in filter(drops.get, RATES):
            before, since = self._rate_before(rate), self._promised(rate, self._latest)
            falls[rate] = (before.right - since.right) / drops[rate] if before and since else 0.0
        return falls

    def promised_before(self, rate: Rate) -> Accuracy | None:
        return self._promised(rate, self._earlier) if len(self._earlier) >= _LEAST_ROWS_BEFORE else None

    @property
    def _is_checked(self) -> bool:
        return self.of.epoch.design.checks_changes

    def _rule_out(self, fit: StoredRecalibration) -> Cleared:
        rows, design_effect = self.labelled, self.of.charts.calibration.design_effect
        shows = self.difference.shows(inputs_of(self.of.stored, rows))
        found = Labelled(fit.apply(predictions.scores_of(rows)), predictions.outcomes_of(rows), shows, design_effect)
        if self._is_checked:
            return found.rule_out_gross_faults(np.array([row.pick_reason in ("changed", "novel") for row in rows]))
        return found.rule_out_faults()

    def _has_kept_rates(self) -> bool:
        """A check's labels are too few to measure them. They have borne the model out, so it is taken at its word."""
        if self._is_checked:
            return all(fall < 1 for fall in self.promised_falls.values())
        drops = self.of.epoch.design.charts.drops
        return all(has_not_fallen(self._rate_before(r), self._rate_since(r), drops[r]) for r in RATES if r in drops)

    def _labels_are_fair(self) -> bool:
        """Whether the labelled rows speak for all that arrived among them."""
        ids = {row.id for row in self.labelled}
        rows = self._own(self.of.arrived(range(min(ids), max(ids) + 1), MOST_ROWS))
        inputs = inputs_of(self.of.stored, rows)
        bins = np.column_stack([self.difference.kinds(inputs), self.difference.shows(inputs)]).tolist()
        kinds = [[*enumerate(own), *(row.extras or {}).items()] for own, row in zip(bins, rows, strict=True)]
        chances = np.array([1.0 if row.pick_chance is None else row.pick_chance for row in rows])
        return labels_reach_all(kinds, np.array([row.id in ids for row in rows]), chances)

    def _rate_before(self, rate: Rate) -> Accuracy | None:
        """The reference's, where it has one for this stream. Otherwise that of the earlier rows."""
        stored, threshold = self.of.stored, self.of.threshold
        if self.segment is None and stored.fit:
            return accuracy_of(stored.fit, threshold, rate)
        known = stored.accuracy_by_segment(self.of.epoch.design.segment_by, threshold) if rate == "accuracy" else {}
        if self.segment in known:
            return known[self.segment]
        if self._is_checked:
            return self.promised_before(rate)
        return self._measured(rate, self._own([row for row in self.of.charted if row.id < self.found.start.row]))

    def _rate_since(self, rate: Rate) -> Accuracy | None:
        return self._promised(rate, self._latest) if self._is_checked else self._measured(rate, self.labelled)

    def _measured(self, rate: Rate, rows: Rows) -> Accuracy | None:
        scores, outcomes = self.of.served.apply(predictions.scores_of(rows)), predictions.outcomes_of(rows)
        return rate_of(rate, scores, outcomes, self.of.threshold, predictions.weights_of(rows)) if rows else None

    def _promised(self, rate: Rate, rows: Rows) -> Accuracy | None:
        return promised_rate(rate, self.of.served.apply(predictions.scores_of(rows)), self.of.threshold)

    def _headline(self) -> str:
        noun = "images" if self.of.stored.model else "inputs"
        return say.change_sentence(self.segment, noun, self.difference.movements, str(self._began()))

    def _details(self, shows_change: Mask) -> Iterator[str]:
        stored, difference, latest = self.of.stored, self.difference, self._latest
        inputs, movements = inputs_of(stored, latest), {each.measure: each for each in difference.movements}
        if share := difference.share(inputs_of(stored, self._earlier), inputs):
            yield say.extent_sentence(share, value_holding([row.extras for row in latest], shows_change), self.segment)
        found = difference.commoner_answer(inputs) if "answer" in movements else None
        # For an event, the predicted class says which way the scores went.
        if "score" in movements and (stored.multiclass or not found):
            yield say.score_sentence(movements["score"], multiclass=stored.multiclass)
        if found:
            answer, *shares = found
            names = self.of.epoch.design.charts.classes or ("no event", " or ".join(stored.event or ["the event"]))
            is_own_bin = len(names) <= self.of.watch.scales.bins
            yield say.mix_sentence(names[answer], (shares[0], shares[1]) if is_own_bin else None)

    def _began(self) -> Moment:
        """The day of a dated row. Otherwise its batch, or else when it came."""
        start, connection = self.found.start, self.of.connection
        first = predictions.by_id(connection, [start.row]).get(start.row)
        if first and first.time is not None:
            return Moment(start.at - start.at % _DAY, None)
        source = sources.get(connection, first.source_id) if first else None
        return Moment(start.at, source if source and source.kind == "batch" and source.path != TOP else None)

    @cached_property
    def _latest(self) -> Rows:
        return self._described(range(self.found.start.row, self.of.seen.next_id))

    @cached_property
    def _earlier(self) -> Rows:
        return self._described(range(self.of.seen.first_id, self.found.start.row))

    def _described(self, ids: range) -> Rows:
        """A segment's rows are sought among as many as are ever read."""
        return self._own(self.of.arrived(ids, _ROWS_DESCRIBED if self.segment is None else MOST_ROWS))

    def _own(self, rows: Rows) -> Rows:
        return [row for row, is_own in zip(rows, self.members(rows), strict=True) if is_own]
