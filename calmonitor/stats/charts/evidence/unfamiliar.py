"""Evidence that the model is overconfident on unfamiliar inputs, where rows were picked by their novelty.

Those rows have a fit and charts of their own. On one chart, the many labels of healthy familiar rows would drown them.
"""

from calmonitor.stats.charts.chart import CalibrationChart, View
from calmonitor.stats.charts.design import UNFAMILIAR_CHART, ChartDesign, ChartSpec
from calmonitor.stats.charts.evidence.calibration import Calibration
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.strata import StratumFits

# Kinds that a model never saw make some of its confident answers wrong: many of them, or a few. These are the charts
# for each case, with their parts of the false alarms.
_PARTS = {ChartSpec(UNFAMILIAR_CHART, 1, 0.5): 1, ChartSpec(f"{UNFAMILIAR_CHART}_mild", 1, 0.7): 5}


class UnfamiliarCalibration(Calibration):
    """Calibration within the stratum of unfamiliar inputs, charted for overconfidence alone."""

    name = "unfamiliar"

    @classmethod
    def parts_of_budget(cls, design: ChartDesign) -> int:
        return sum(_PARTS.values())

    def _take_stratum(self, fits: StratumFits) -> Fit:
        self.stratum = "unfamiliar"
        return fits.unfamiliar

    def _plan(self, design: ChartDesign, one_part: float) -> list[CalibrationChart]:
        """Two charts of overconfidence, strong and mild, whatever the design's specs. `_PARTS` has their budgets."""
        view = View("classes" if len(design.classes or ()) > 2 else "event")
        return [
            CalibrationChart(spec.name, parts * one_part, False, spec, view, where=" on unfamiliar inputs")
            for spec, parts in _PARTS.items()
        ]
