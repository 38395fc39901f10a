"""Is a fault over? Judged on the rows since its chart last peaked."""

import math
from dataclasses import dataclass
from typing import Self

from calmonitor.documents import Document
from calmonitor.stats.diagnosis.facts.refit_trial import Misfit, WeightedRows
from calmonitor.stats.recalibration.adjustment import fit_adjustment, slopes

_LEAST_ROWS = 200
_CALIBRATED_LEVEL, _ESTABLISHED_LEVEL = 0.02, 0.001
# Log likelihood ratios. A fault that later rows had borne out takes more to rule out, as a mild one has quiet spells.
_AGAINST_CHART, _AGAINST_ESTABLISHED = math.log(20), math.log(1000)


@dataclass(frozen=True)
class QuietRows(Document):
    """Evidence is in nats, as if rows were independent."""

    rows: int
    against_chart: float
    """How far the chart's log likelihood ratio has fallen on them."""
    misfit: Misfit
    established: Misfit | None
    """Of the rows from the signal to the peak, if there are any."""
    against_established: float
    """The log likelihood ratio, on the quiet rows, of no fault against the one fitted to those."""

    @classmethod
    def of(cls, rows: WeightedRows, signal: int, peak: int, stop: int, fall: float) -> Self | None:
        """The rows after the index `peak` and before `stop`, on which the chart fell by `fall`. None if none are."""
        if peak + 1 >= stop:
            return None
        quiet, established, against = rows.latest(peak + 1, stop), None, 0.0
        if peak > signal:
            earlier = rows.latest(signal + 1, peak + 1)
            established, fault = Misfit.of(earlier), fit_adjustment(*earlier)
            against = slopes(*quiet, fault).loss - slopes(*quiet, 0 * fault).loss
        return cls(stop - peak - 1, fall, Misfit.of(quiet), established, float(against))

    def end_the_fault(self, design_effect: float) -> bool:
        """Whether they look calibrated, and speak against the fault."""
        was_established = self.established and self.established.p_value(design_effect) < _ESTABLISHED_LEVEL
        return (
            self.rows >= _LEAST_ROWS
            and self.misfit.p_value(design_effect) > _CALIBRATED_LEVEL
            and self.against_chart > _AGAINST_CHART * design_effect
            and not (was_established and self.against_established < _AGAINST_ESTABLISHED * design_effect)
        )
