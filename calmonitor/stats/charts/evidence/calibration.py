"""Evidence that probabilities no longer come true: the paper's charts, and all that their limits allow for."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from calmonitor.stats.charts.chart import CalibrationChart, Chart, View, shift_subject
from calmonitor.stats.charts.design import MOST_CLASSES_WATCHED, ChartDesign, ChartSpec
from calmonitor.stats.charts.evidence.protocol import AlphaOf, Evidence, LabelledRows, Setup
from calmonitor.stats.charts.null_models.dependent import Dependence
from calmonitor.stats.charts.null_models.estimated import Allowance
from calmonitor.stats.charts.null_models.estimated_curve import restore_allowance, start_allowance
from calmonitor.stats.charts.null_models.exact import Forecasts, observed
from calmonitor.stats.charts.null_models.rounded import Resolution
from calmonitor.stats.charts.null_models.schedule import rows_until
from calmonitor.stats.charts.statistic import Forecast
from calmonitor.stats.charts.stored import StoredEvidence, StoredNull
from calmonitor.stats.dependence import LagSums, describe_dependence
from calmonitor.stats.log_odds import Floats, Mask
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.strata import StratumFits
from calmonitor.stats.rounding import describe_rounding

# With a fitted curve, the rest of the budget is kept for what real models do that no curve or approximation covers.
_BUDGET_WITH_A_CURVE = 0.8


class Calibration(Evidence):
    """The calibration of all rows or, where rows were picked by their novelty, of the familiar ones.

    The limits allow for the recalibration's estimation error, for dependence between rows and for rounded
    probabilities. Plain limits allow for none, and the paper's chart only for what its reference fit brings with it.
    """

    name = "calibration"
    charts: Sequence[CalibrationChart]

    def __init__(self, setup: Setup, one_part: float) -> None:
        self.charts = self._plan(setup.design, one_part)
        self._views: dict[View, list[CalibrationChart]] = defaultdict(list)
        for chart in self.charts:
            self._views[chart.view].append(chart)
        self._stratum_fit = self._take_stratum(setup.fits) if setup.fits else None
        self.allowances: dict[View, Allowance] = {}
        self._margins: dict[str, float] = {}
        self._dependence: Dependence | None = None
        self._resolution: Resolution | None = None
        if setup.design.limits != "allow_for_error":
            return
        if fit := self._stratum_fit or setup.reference:
            self.allowances = {
                view: start_allowance(view, [chart.spec for chart in charts], fit)
                for view, charts in self._views.items()
            }
        if fit and fit.dependence:
            self._dependence = Dependence.start(fit.dependence)
        elif not setup.per_time_point:
            self._dependence = Dependence.start(LagSums.empty())
            self._resolution = None if fit else Resolution()

    @classmethod
    def parts_of_budget(cls, design: ChartDesign) -> int:
        return len(design.specs)

    def _take_stratum(self, fits: StratumFits) -> Fit:
        """Set `stratum`, the inputs (familiar or unfamiliar) that these charts see, and return their recalibration."""
        self.stratum = "familiar"
        return fits.familiar

    def _plan(self, design: ChartDesign, one_part: float) -> list[CalibrationChart]:
        """The charts for the design's specs. Each spec's charts split the fraction `one_part` of the false alarms."""
        classes, segmented = design.classes or (), bool(design.max_segments)
        if len(classes) <= 2:
            subject = shift_subject(classes[1]) if classes else None
            return [
                CalibrationChart(spec.name, one_part, segmented, spec, View("event"), subject) for spec in design.specs
            ]
        watched = [(name, View("class", classes.index(name)), shift_subject(name)) for name in design.watch_classes]
        if len(classes) > MOST_CLASSES_WATCHED:
            watched.append((".top" if "top" in classes else "top", View("top"), shift_subject(None)))
        charts = []
        for spec in design.specs:
            if spec.delta == 1:
                charts.append(CalibrationChart(spec.name, one_part, segmented, spec, View("classes")))
                continue
            for name, view, subject in watched:
                share = one_part / len(watched)
                charts.append(CalibrationChart(f"{spec.name}.{name}", share, segmented, spec, view, subject))
        return charts

    def sees(self, rows: LabelledRows) -> Mask:
        own = self.runs_on(rows)
        return own & (rows.unfamiliar == (self.stratum == "unfamiliar")) if self.stratum else own

    def runs_on(self, rows: LabelledRows) -> Mask:
        return ~rows.checks

    def fitted(self, scores: Floats) -> Floats:
        return self._stratum_fit.apply_scores(scores) if self._stratum_fit and len(scores) else scores

    def forecast(self, rows: LabelledRows, *, learning: bool) -> Iterator[tuple[Chart, Forecast]]:
        own = rows[seen := self.sees(rows)]
        scores = self.fitted(own.scores)
        rounded = self._resolution and self._resolution.read(scores, own.unassigned)
        for view, charts in self._views.items():
            selected, happened = view.select(scores, own.outcomes)
            forecasts = self._corrected(view, selected)
            all_weights = [self._ratios(forecasts, chart.spec, own) for chart in charts]
            if learning and self.allowances:
                self.allowances[view].observe(selected, happened, forecasts.chances, all_weights)
            for chart, weights in zip(charts, all_weights, strict=True):
                chances = forecasts.moved(weights, self._margins.get(chart.name, 0.0))
                if rounded:
                    chances = chances.copy()
                    weights[rounded.rows], chances[rounded.rows] = rounded.forecast(view, chart.spec)
                yield chart, _padded(Forecast(weights, chances, happened), seen)

    def weights(self, chart: str, rows: LabelledRows) -> Floats:
        view, spec = next((each.view, each.spec) for each in self.charts if each.name == chart)
        scores = self.fitted(rows.scores)
        selected, happened = view.select(scores, rows.outcomes)
        weights = self._ratios(self._corrected(view, selected), spec, rows)
        if rounded := self._resolution and self._resolution.reread(scores):
            weights[rounded.rows] = rounded.forecast(view, spec)[0]
        return observed(weights, happened) * self.sees(rows)

    def rows_to_window_end(self, ahead: LabelledRows) -> int:
        """How many rows of `ahead` it takes to fill the nearest learning window: of a correction, or of dependence."""
        left = self._dependence.schedule.rows_left if self._dependence else math.inf
        return rows_until(
            min([left, *(each.schedule.rows_left for each in self.allowances.values())]), self.sees(ahead)
        )

    def learn(self, rows: LabelledRows, alpha_of: AlphaOf) -> None:
        """Add quiet `rows` to the estimate of dependence. If a window is full, update the corrections and margins."""
        own = rows[self.sees(rows)]
        if self._dependence and len(own):
            self._dependence.observe(self.fitted(own.scores), own.outcomes)
        if any(allowance.schedule.rows_left <= 0 for allowance in self.allowances.values()):
            for allowance in self.allowances.values():
                allowance.end_window(self.design_effect)
            self.set_margins(alpha_of)

    def set_margins(self, alpha_of: AlphaOf) -> None:
        for view, allowance in self.allowances.items():
            margins = allowance.margins([alpha_of(chart) for chart in self._views[view]])
            self._margins |= {chart.name: margin for chart, margin in zip(self._views[view], margins, strict=True)}

    def drop_recent(self) -> None:
        for allowance in self.allowances.values():
            allowance.drop_recent()
        if self._dependence:
            self._dependence.drop_recent()

    def take_dependence_from(self, earlier: "Calibration") -> None:
        """Start from what earlier charts of the same stream had learned, if they found its rows more dependent."""
        if self._dependence and earlier._dependence and earlier.design_effect > self.design_effect:
            self._dependence = Dependence.start(earlier._dependence.learned)

    def stored(self) -> StoredNull:
        allowances = [allowance.stored() for allowance in self.allowances.values()]
        dependence = self._dependence.stored() if self._dependence else None
        return StoredNull(allowances, self._margins, dependence, self._resolution)

    def restore(self, stored: StoredEvidence) -> None:
        assert isinstance(stored, StoredNull)
        self.allowances = {
            view: restore_allowance(allowance, [chart.spec for chart in charts])
            for (view, charts), allowance in zip(self._views.items(), stored.allowances, strict=False)
        }
        self._margins, self._resolution = stored.margins, stored.resolution
        self._dependence = Dependence.restored(stored.dependence) if stored.dependence else None

    @property
    def design_effect(self) -> float:
        return self._dependence.learned.design_effect if self._dependence else 1.0

    @property
    def rounding_step(self) -> float | None:
        """The step, such as 0.01, that unrecalibrated probabilities are rounded to. None with no recent 0s or 1s."""
        return self._resolution.step if self._resolution else None

    @property
    def usable_budget(self) -> float:
        """The share of the promised false alarms that charts may spend: 1, or less to cover a fitted curve's error."""
        return _BUDGET_WITH_A_CURVE if any(each.kind != "line" for each in self.allowances.values()) else 1.0

    def unrounded(self, scores: Floats) -> Floats:
        """The scores, (n,) or (n, K), with probabilities that were rounded to 0 or 1 moved to a plausible value."""
        if rounded := self._resolution and self._resolution.reread(scores):
            scores = scores.copy()
            scores[rounded.rows] = rounded.likeliest_scores(binary=scores.ndim == 1)
        return scores

    def notes(self, *, is_adapted: bool = False) -> Iterator[str]:
        """Warnings about what the limits are allowing for. A fit that `is_adapted` to the labels needs no refit."""
        if not is_adapted and any(allowance.is_off() for allowance in self.allowances.values()):
            yield (
                "The outcomes so far show that the stored recalibration is off, from the start or through a change too "
                "small to signal. The charts allow for that, but the probabilities that you serve don't: recalibrate."
            )
        if self.rounding_step:
            yield describe_rounding(self.rounding_step, "taken to be within half of that")
        if self.design_effect > 1:
            yield describe_dependence(self.design_effect)

    def _ratios(self, forecasts: Forecasts, spec: ChartSpec, rows: LabelledRows) -> Floats:
        """Each outcome's log likelihood ratio on the chart of `spec`, for the `rows` that `forecasts` are of."""
        return forecasts.weights(spec)

    def _corrected(self, view: View, scores: Floats) -> Forecasts:
        """Outcome probabilities from the `scores` that `view` selected, with any correction learned from the stream."""
        return Forecasts(self.allowances[view].correct(scores) if self.allowances else scores)


def _padded(forecast: Forecast, seen: Mask) -> Forecast:
    """Expand a forecast of the rows marked in `seen`, (n,), to all n rows. The other rows add 0 to the statistic."""
    if seen.all():
        return forecast
    weights, chances = np.zeros((2, len(seen), forecast.weights.shape[1]))
    happened = np.zeros(len(seen), np.int64)
    chances[:, 0] = 1
    weights[seen], chances[seen], happened[seen] = forecast
    return Forecast(weights, chances, happened)
