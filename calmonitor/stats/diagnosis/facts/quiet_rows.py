"""Is a fault over? Judged on the rows since its chart last peaked."""

import math
from dataclasses import dataclass
from typing import Self

from calmonitor.documents import Document
from calmonitor.stats.diagnosis.facts.refit_trial import Misfit, WeightedRows, batch_design_effect
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.recalibration.adjustment import fit_adjustment, slopes

_LEAST_ROWS = 200
# A real fault takes more to rule out than one that may be chance, as a mild one has quiet spells: a higher level in the
# test of calibration, and a larger log likelihood ratio.
_CALIBRATED_LEVEL, _CALIBRATED_LEVEL_IF_REAL, _ESTABLISHED_LEVEL = 0.02, 0.05, 0.001
_AGAINST_CHANCE, _AGAINST_REAL = math.log(20), math.log(1000)


@dataclass(frozen=True)
class QuietRows(Document):
    """Evidence is in nats, as if rows were independent."""

    rows: int
    against_chart: float
    """How far the chart's log likelihood ratio has fallen on them."""
    misfit: Misfit
    design_effect: float
    """Their own. Over all the later rows, the end of a fault would itself pass for dependence."""
    established: Misfit | None
    """Of the rows from the signal to the peak, if there are any."""
    against_established: float
    """The log likelihood ratio, on the quiet rows, of no fault against the one fitted to those."""

    @classmethod
    def of(cls, rows: WeightedRows, evidence: Floats, signal: int, peak: int, stop: int) -> Self | None:
        """The rows after the index `peak` and before `stop`, if any. `evidence` has the chart's ratio for each row."""
        if peak + 1 >= stop:
            return None
        quiet, established, against = rows.latest(peak + 1, stop), None, 0.0
        if peak > signal:
            earlier = rows.latest(signal + 1, peak + 1)
            established, fault = Misfit.of(earlier), fit_adjustment(*earlier)
            against = slopes(*quiet, fault).loss - slopes(*quiet, 0 * fault).loss
        own = evidence[peak + 1 : stop]
        return cls(len(own), -float(own.sum()), Misfit.of(quiet), batch_design_effect(own), established, float(against))

    def end_the_fault(self, known_effect: float, *, was_real: bool) -> bool:
        """Whether they look calibrated, and speak against the fault. `known_effect` is the stream's design effect."""
        effect = max(known_effect, self.design_effect)
        level, nats = (_CALIBRATED_LEVEL_IF_REAL, _AGAINST_REAL) if was_real else (_CALIBRATED_LEVEL, _AGAINST_CHANCE)
        was_established = self.established and self.established.p_value(effect) < _ESTABLISHED_LEVEL
        return (
            self.rows >= _LEAST_ROWS
            and self.misfit.p_value(effect) > level
            and self.against_chart > nats * effect
            and not (was_established and self.against_established < _AGAINST_REAL * effect)
        )
