"""A monitor's passes with no state, to see how soon it finds a change. `design` and the benchmarks use it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calmonitor.stats.accuracy import Accuracy
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.diagnosis.signals import first_crossings
from calmonitor.stats.input_watch.check import MOST_ROWS, Check
from calmonitor.stats.input_watch.description import Difference
from calmonitor.stats.input_watch.harm import Cleared, Labelled
from calmonitor.stats.input_watch.measures import Inputs
from calmonitor.stats.input_watch.picks import Target, draw_for_check
from calmonitor.stats.input_watch.watch import Arrived, InputWatch
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.picking import CHECK_REASONS, MIX, MIX_BESIDE_CHECKS, Mix, Picker, knows_uncertain_rows, mix_for
from calmonitor.stats.recalibration.families import accuracy_of
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.strata import StratumFits

_DAY = 86_400.0


class Pool(NamedTuple):
    """The rows that streams are drawn from, as a monitor has measured them."""

    inputs: Inputs
    scores: Floats
    """Recalibrated."""
    unfamiliar: Mask
    segments: Integers | None = None


class Setup(NamedTuple):
    design: ChartDesign
    fit: Fit | None
    share: float | None = None
    """Of the rows that are labelled as a routine. None where all are, with no budget."""
    on_change: int | None = None
    strata: StratumFits | None = None
    mix: Mix | None = None
    """In place of the usual one."""

    @property
    def reference_accuracy(self) -> Accuracy | None:
        return accuracy_of(self.fit, 0.5) if self.fit else None

    @property
    def routine_mix(self) -> Mix:
        usual = MIX_BESIDE_CHECKS if self.on_change else MIX
        return mix_for(self.reference_accuracy, bool(self.strata), self.mix or usual)


@dataclass
class Found:
    """How many rows had come when each thing first happened."""

    change: int | None = None
    signal: int | None = None
    harmless: int | None = None


class SimulatedMonitor:
    """A pass a day. Routine labels come at once, and those that a check requests by the next pass."""

    def __init__(self, pool: Pool, setup: Setup, reference: Integers) -> None:
        self.pool, self.setup, self.found, self.check = pool, setup, Found(), Check()
        self._watch = InputWatch.start(setup.design, None if pool.segments is None else "segment")
        self._watch.take_as_quiet(pool.inputs[reference], self._segments(reference))
        design = (
            replace(setup.design, limits="plain", draws=None) if setup.design.limits == "monte_carlo" else setup.design
        )
        self._charts = ChartSet(design, setup.fit, fits=setup.strata, checks_changes=bool(setup.on_change))
        self._picker, self._days = Picker.start(len(reference)), 0
        # For each row so far: its place in the pool, its outcome, and why it was labelled, if it was.
        self._rows, self._outcomes, self._reasons = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, object)
        self._requested = np.empty(0, np.int64)

    def begin_counting(self) -> None:
        """Forget what was found so far, as if any false alarm had been dismissed."""
        if self.found.signal is not None:
            self._charts.restart()
        self.found = Found()

    def run(self, rows: Integers, outcomes: Integers, random: np.random.Generator) -> None:
        """Take the next `rows` of the pool."""
        new, self._days = len(self._rows) + np.arange(len(rows)), self._days + 1
        self._rows, self._outcomes = np.append(self._rows, rows), np.append(self._outcomes, outcomes)
        self._reasons = np.append(self._reasons, np.array(self._routine_reasons(rows), object))
        self._chart(np.append(self._requested, new[self._reasons[new].astype(bool)]), first_new=new[0])
        self._requested, self.check.waiting = self._requested[:0], 0
        if self.found.change is None or self.setup.on_change:
            days = np.full(len(rows), self._days)
            arrived = Arrived(self.pool.inputs[rows], new, days * _DAY, days, self._segments(rows))
            self._watch.add(arrived, self.setup.design, len(rows))
            self.check = Check() if self._watch.take_news() else self.check
        if self._watch.changed:
            self.found.change = self.found.change or len(self._rows)
            if self.setup.on_change and self.found.signal is None:
                self._check_change(self._watch.apart[0], self.setup.on_change, random)

    def _routine_reasons(self, rows: Integers) -> list[str | None]:
        setup = self.setup
        if not setup.share:
            return ["random" if setup.share is None else None] * len(rows)
        unfamiliar = self.pool.unfamiliar[rows] if setup.strata else None
        return [*self._picker.draw(self.pool.scores[rows], unfamiliar, setup.share, mix=setup.routine_mix).reasons]

    def _chart(self, labelled: Integers, first_new: int) -> None:
        if self.found.signal is not None or not len(labelled):
            return
        rows, reasons = self._rows[labelled], self._reasons[labelled].tolist()
        traces = self._charts.update(
            self.pool.scores[rows],
            self._outcomes[labelled],
            segments=self._segments(rows),
            unfamiliar=self.pool.unfamiliar[rows],
            fair=np.isin(reasons, ["random", "changed/random"]),
            check=np.array([CHECK_REASONS.index(each) if each in CHECK_REASONS else -1 for each in reasons]),
        )
        if crossings := first_crossings(traces, 0, ()):
            at = int(labelled[crossings[0].step - 1])
            self.found.signal = at + 1 if at >= first_new else len(self._rows)

    def _check_change(self, segment: str | None, budget: int, random: np.random.Generator) -> None:
        stream = self._watch.changed[segment]
        assert stream.change
        since = np.arange(max(stream.change.start.row, len(self._rows) - MOST_ROWS), len(self._rows))
        difference, rows, reasons = Difference.of(stream, self._watch.scales), self._rows[since], self._reasons[since]
        own = np.ones(len(rows), bool) if segment is None else np.array(self._segments(rows)) == segment
        cleared, labelled = Cleared(on_new_rows=False, overall=False), own & reasons.astype(bool)
        if labelled.any():
            shows, outcomes = difference.shows(self.pool.inputs[rows[labelled]]), self._outcomes[since[labelled]]
            by_features = np.isin(reasons[labelled], ["changed", "novel"])
            cleared = Labelled(self.pool.scores[rows[labelled]], outcomes, shows).rule_out_gross_faults(by_features)
        if cleared.is_harmless:
            self.found.harmless = self.found.harmless or len(self._rows)
            self._watch.accept(segment)
        elif stream.change.is_sure and (allowed := self.check.allowed(budget, len(self._rows), self._days * _DAY)):
            excess, is_by_score = difference.excess(self.pool.inputs[rows]) * own, difference.is_led_by_scores
            target = Target(excess, None if segment is None else own, is_by_score and not segment, cleared.on_new_rows)
            by_doubt = knows_uncertain_rows(self.setup.reference_accuracy)
            draw = draw_for_check(
                self.pool.scores[rows], [target], ~reasons.astype(bool), allowed, random, by_doubt=by_doubt
            )
            drawn = np.array(draw.reasons, object)
            if self.check.is_worth_asking(len(picked := np.flatnonzero(drawn)), allowed):
                self._requested, self._reasons[since[picked]] = since[picked], drawn[picked]
                self.check.record(len(picked), budget, len(self._rows), self._days * _DAY)

    def _segments(self, rows: Integers) -> list[str | None] | None:
        return None if self.pool.segments is None else [*map(str, self.pool.segments[rows].tolist())]
