"""What the rows after a signal say. The signal didn't select them, so they can tell a false alarm from a change."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from calmonitor.documents import UNLESS_NONE, Document
from calmonitor.stats.diagnosis.facts.quiet_rows import QuietRows
from calmonitor.stats.diagnosis.facts.refit_trial import RefitTrial, WeightedRows, batch_design_effect
from calmonitor.stats.log_odds import Floats, Mask

# Log likelihood ratios, after allowing for dependence. Acting for nothing is the costlier error: after a wrong
# dismissal the charts signal again.
_TO_ACT, _TO_DISMISS = math.log(100), math.log(20)
# The fewest rows after the signal to act on, and the fewest quiet ones to dismiss on.
_ROWS_TO_ACT, _ROWS_TO_DISMISS = 200, 500
# The least share of the log loss that is worth a refit and a new epoch.
WORTHWHILE_GAIN = 0.01
# A refit waits until its own error is this share of the log loss, but for no more than so many rows.
_PRECISE_FIT, _ROWS_FOR_PRECISION = 0.003, 1000
# A review is decided by then: so many rows, and enough log loss in them that rare events have had their say.
_DEADLINE_ROWS, _DEADLINE_NATS = 3000, 300.0
# Recall and precision rest on few of the rows: the fewest of those to act on, and as many as the deadline waits for.
_COUNTED_TO_ACT, _DEADLINE_COUNTED = 30, 300
# About what a chart's limit takes, and so what the signal's own rows overstate the evidence by; and far more than that.
_SELECTED_NATS, BEYOND_CHANCE_NATS = 10.0, 25.0
_LEAST_TRUST, _FULL_TRUST = 0.2, 0.9

# From this design effect on, a stream wanders: its days differ, and then so do its months. A season passes any test of
# significance and still reverses, so the rules below were set by the log loss served on real streams instead.
_WANDERING = 2.5
_TO_ACT_IF_WANDERING = 10.0
# The smaller a refit's gain, the longer it must last: gain² × independent rows must reach this. So a gain of 30% takes
# 17 such rows, and one of 5% takes 600. The worse half of the rows must show this share of it.
_GAIN_SQUARED_BY_ROWS, _LEAST_STEADINESS = 1.5, 0.1
_LEAST_DAYS = 3
# A refit then goes half way where it has saved this many nats, after allowing for dependence.
_NATS_FOR_HALF_TRUST = 1.2


@dataclass(frozen=True)
class LaterRows(Document):
    """Evidence is in nats, as if rows were independent. The properties allow for `design_effect`."""

    rows: int
    """Of those that the chart sees."""
    for_fault: float
    """The chart's log likelihood ratio on them, or on a subgroup's if that is higher."""
    quiet: QuietRows | None
    design_effect: float
    refit: RefitTrial
    peak: float
    """The most that the chart's ratio reached, counted from the change."""
    known_effect: float = 1.0
    """The design effect that was known without these rows."""
    days: int | None = None
    """How many they fall on, if they have dates."""
    is_last: bool = False
    """No more rows will be taken in."""
    counted: Annotated[int | None, UNLESS_NONE] = None
    """For a signal of recall or precision: how many of them count toward it."""

    @property
    def are_enough(self) -> bool:
        """Whether there are enough to act on."""
        return self.rows >= _ROWS_TO_ACT and (self.counted is None or self.counted >= _COUNTED_TO_ACT)

    @property
    def wanders(self) -> bool:
        return self.design_effect >= _WANDERING

    @property
    def goes_on(self) -> bool:
        """Whether the fault surely went on after the signal."""
        return self.refit_pays or (self.are_enough and max(self.for_fault, self.refit.saved) > self._nats_to_act)

    @property
    def bear_out_the_chart(self) -> bool:
        """Whether they show its fault by themselves, however few they are."""
        return self.for_fault > self.known_effect * _TO_ACT

    @property
    def seems_off(self) -> bool:
        """Whether a refit has done better than it would on all but 1 in 20 calibrated streams."""
        return self.refit.saved > self._nats_to_dismiss

    @property
    def was_real(self) -> bool:
        """Whether there was far more to the fault than a false alarm has, even if it is over now."""
        return self.peak > BEYOND_CHANCE_NATS

    @property
    def seems_over(self) -> bool:
        """Whether the latest rows speak against the fault, and look calibrated.

        They also speak against a chart whose fault is far larger than the true one, as with rare events. So it is not
        put down to chance while a refit is ahead.
        """
        if not self.was_real and self.refit.gain >= WORTHWHILE_GAIN:
            return False
        return self.quiet is not None and self.quiet.end_the_fault(self.known_effect, was_real=self.was_real)

    @property
    def quiet_rows(self) -> int:
        return self.quiet.rows if self.quiet else 0

    @property
    def is_over(self) -> bool:
        return self.seems_over and self.quiet_rows >= _ROWS_TO_DISMISS

    @property
    def chart_has_fallen(self) -> bool:
        """Whether enough of the latest rows speak against the chart's fault, however calibrated they look."""
        return (
            self.quiet is not None and self.quiet.rows >= _ROWS_TO_DISMISS and self.quiet.against_chart > _SELECTED_NATS
        )

    @property
    def refit_pays(self) -> bool:
        """Whether a refit has done better for long enough, and by enough to matter."""
        refit = self.refit
        if not self.are_enough or refit.gain < WORTHWHILE_GAIN:
            return False
        if self.wanders:
            is_steady = self.seems_off and refit.steady_gain > _LEAST_STEADINESS * refit.gain
            return is_steady and self.rows >= self._rows_to_outlast_wandering
        return refit.saved > self._nats_to_act

    @property
    def refit_seems_idle(self) -> bool:
        return self.rows >= _ROWS_TO_DISMISS and self.refit.gain < WORTHWHILE_GAIN

    @property
    def refit_is_idle(self) -> bool:
        """Whether a refit's gain is too small to matter, by over a standard error, and the chart is not climbing."""
        most = self.refit.saved + self.refit.saved_error * self.design_effect**0.5
        is_climbing = self.for_fault > self._nats_to_dismiss
        return self.refit_seems_idle and most < WORTHWHILE_GAIN * self.refit.served and not is_climbing

    @property
    def rows_for_a_precise_fit(self) -> int:
        """How many more it takes. A stream that wanders has no one right fit to wait for."""
        more = (self.refit.fit_error / _PRECISE_FIT - 1) * max(self.rows, _ROWS_TO_ACT)
        return 0 if self.wanders else max(0, min(math.ceil(more), _ROWS_FOR_PRECISION - self.rows))

    @property
    def rows_to_deadline(self) -> int:
        loss_a_row = self.refit.served / self.rows if self.are_enough and self.refit.served else math.inf
        deadline = max(_DEADLINE_ROWS, _DEADLINE_NATS / loss_a_row) * (2 if self.wanders else 1)
        deadline = max(deadline, self._rows_of_enough_days, self._rows_to_count(_DEADLINE_COUNTED))
        return 0 if self.is_last else max(0, math.ceil(deadline) - self.rows)

    def rows_to_be_sure(self, *, of_dismissal: bool) -> float:
        """About how many more rows will settle it, if the evidence goes on growing as it has."""
        if of_dismissal:
            return max(_ROWS_TO_DISMISS - self.quiet_rows, self.rows / 2)
        evidence = max(self.for_fault, self.refit.saved)
        if not self.are_enough or evidence <= 1:
            return max(_ROWS_TO_DISMISS * self.design_effect**0.5, self._rows_to_count(_COUNTED_TO_ACT))
        enough = self._rows_to_outlast_wandering if self.wanders else self.rows * self._nats_to_act / evidence
        return max(enough - self.rows, self.rows_for_a_precise_fit, self.rows / 4)

    @property
    def trust_in_refit(self) -> float:
        """How far to go from the fit in use toward a fit to the new rows: 1 where the change is clear."""
        saved, misfit, effect = self.refit.saved, self.refit.since_change, self.design_effect
        evidence = max(saved, misfit.nats - misfit.parameters / 2 - _SELECTED_NATS * effect, 0) / effect
        trust = evidence / (evidence + _NATS_FOR_HALF_TRUST if self.wanders else _TO_ACT)
        return 1.0 if trust > _FULL_TRUST else max(trust, _LEAST_TRUST)

    @property
    def refit_leaves_out_climb(self) -> bool:
        """Whether to refit on these rows alone. Those up to the signal may be an odd day's, such as a holiday's."""
        return self.are_enough and (self.wanders or self.refit.leaves_out_climb)

    def _rows_to_count(self, wanted: int) -> float:
        """About how many rows it takes for so many to count toward recall or precision. 0 for other signals."""
        return 0 if self.counted is None else wanted * (self.rows + 1) / (self.counted + 1)

    @property
    def _rows_to_outlast_wandering(self) -> float:
        by_gain = _GAIN_SQUARED_BY_ROWS * self.design_effect / max(self.refit.gain, WORTHWHILE_GAIN) ** 2
        return max(by_gain, self._rows_of_enough_days)

    @property
    def _rows_of_enough_days(self) -> float:
        """On a wandering stream, however many rows one odd day has, they can't show that a fault lasts."""
        if not (self.wanders and self.days) or self.is_last:
            return 0
        return self.rows * _LEAST_DAYS / self.days

    @property
    def _nats_to_act(self) -> float:
        return self.design_effect * (_TO_ACT_IF_WANDERING if self.wanders else _TO_ACT)

    @property
    def _nats_to_dismiss(self) -> float:
        return self.design_effect * _TO_DISMISS


def later_rows(
    rows: WeightedRows, evidence: Floats, change: int, signal: int, subgroups: Sequence[Mask], refit: RefitTrial
) -> LaterRows:
    """Of the rows that a chart saw, with their log likelihood ratios on it, `evidence`.

    `change` and `signal` index the first changed row and the row that signalled. `subgroups` mark rows that carry the
    evidence: a fault among a few of the rows goes on if it does among those.
    """
    later = slice(signal + 1, None)
    highest = max((evidence, *(evidence * among for among in subgroups)), key=lambda each: each[later].sum())
    totals = np.cumsum(np.append(0, highest[later]))
    return LaterRows(
        rows=len(totals) - 1,
        for_fault=float(totals[-1]),
        quiet=QuietRows.of(rows, highest, signal, signal + int(totals.argmax()), len(evidence)),
        design_effect=max(refit.design_effect, batch_design_effect(evidence[later])),
        refit=refit,
        peak=float(np.cumsum(evidence[change:]).max()),
    )
