"""Evidence that the model is worse than it says on changed inputs, from the labels that were requested to check them.

They are charted against the recalibration itself, with no strata, since that is what is served on the new inputs.
"""

from dataclasses import replace

import numpy as np

from calmonitor.stats.charts.chart import CalibrationChart, View, shift_subject
from calmonitor.stats.charts.design import CHANGED_CHART, ChartDesign, ChartSpec
from calmonitor.stats.charts.evidence.calibration import Calibration
from calmonitor.stats.charts.evidence.protocol import AlphaOf, LabelledRows
from calmonitor.stats.charts.null_models.exact import Forecasts
from calmonitor.stats.log_odds import Floats, Mask

_WHERE = " on the changed inputs"
_OVERCONFIDENT = ChartSpec(CHANGED_CHART, 1, 0.5)
# More of a familiar class seldom moves the odds half as far as these.
_UP, _DOWN = ChartSpec(f"{CHANGED_CHART}_up", 2.5, 1), ChartSpec(f"{CHANGED_CHART}_down", 0.4, 1)
_OTHER_MISTAKES = 1.35


class ChangedCalibration(Calibration):
    """Overconfidence, and shifts in the odds of the event or of the top prediction."""

    name = CHANGED_CHART

    def runs_on(self, rows: LabelledRows) -> Mask:
        return rows.checks

    def rows_to_window_end(self, ahead: LabelledRows) -> int:
        return len(ahead)

    def learn(self, rows: LabelledRows, alpha_of: AlphaOf) -> None:
        """Nothing is learned, as these rows are all under suspicion."""

    def _plan(self, design: ChartDesign, one_part: float) -> list[CalibrationChart]:
        """The charts divide `one_part` of the false alarms."""
        subject = shift_subject(design.classes[1]) if design.classes else None
        charts = [(spec, View("event"), subject) for spec in (_OVERCONFIDENT, _UP, _DOWN)]
        if len(design.classes or ()) > 2:
            charts = [(_OVERCONFIDENT, View("classes"), None), (_DOWN, View("top"), shift_subject(None))]
        return [CalibrationChart(each[0].name, one_part / len(charts), False, *each, _WHERE) for each in charts]

    def _ratios(self, forecasts: Forecasts, spec: ChartSpec, rows: LabelledRows) -> Floats:
        """On a row that was picked by its features, an event's chart looks for more mistakes, chiefly of one kind.

        Features tell something of the outcome even in a healthy stream. Rows that look like trucks are all vehicles,
        which is a shift but no harm: the mistakes that it adds on one side of ½ it saves on the other.
        """
        weights = forecasts.weights(spec)
        if spec.delta == 1 or View("top") in self._views:
            return weights
        other_side = rows.picked_as("changed") & ((forecasts.scores > 0) == (spec.delta > 1))
        opposite = replace(spec, delta=1 / _OTHER_MISTAKES if spec.delta > 1 else _OTHER_MISTAKES)
        return np.where(other_side[:, None], forecasts.weights(opposite), weights)
