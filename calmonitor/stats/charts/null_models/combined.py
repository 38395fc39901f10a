"""All that a set of charts allows for: the recalibration's error, dependence between rows, and rounding."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from calmonitor.stats.charts.null_models.dependent import Dependence
from calmonitor.stats.charts.null_models.estimated import Allowance
from calmonitor.stats.charts.null_models.estimated_curve import restore_allowance, start_allowance
from calmonitor.stats.charts.null_models.exact import Forecasts, observed
from calmonitor.stats.charts.null_models.rounded import Resolution
from calmonitor.stats.charts.plan import Chart, View
from calmonitor.stats.charts.stored import StoredNull
from calmonitor.stats.dependence import LagSums, describe_dependence
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.rounding import describe_rounding

Views = Mapping[View, Sequence[Chart]]
# With a fitted curve, the rest of the budget is kept for what real models do that no curve or approximation covers.
_BUDGET_WITH_A_CURVE = 0.8


@dataclass
class NullModel:
    """With nothing but `views`, it takes the forecasts as exact."""

    views: Views
    allowances: dict[View, Allowance] = field(default_factory=dict)
    margins: dict[str, float] = field(default_factory=dict)
    dependence: Dependence | None = None
    resolution: Resolution | None = None

    @classmethod
    def start(cls, views: Views, reference: Fit | None, *, papers_chart: bool) -> Self:
        """The paper's chart allows for nothing that its `reference` doesn't bring with it."""
        null = cls(views)
        if reference is not None:
            null.allowances = {view: start_allowance(view, [c.spec for c in views[view]], reference) for view in views}
        if reference and reference.dependence:
            null.dependence = Dependence(reference.dependence)
        elif not papers_chart:
            null.dependence = Dependence(LagSums.empty())
            null.resolution = Resolution() if reference is None else None
        return null

    @classmethod
    def restored(cls, views: Views, stored: StoredNull) -> Self:
        kept = zip(views, stored.allowances, strict=False)
        return cls(
            views,
            {view: restore_allowance(allowance, [chart.spec for chart in views[view]]) for view, allowance in kept},
            stored.margins,
            Dependence.restored(stored.dependence) if stored.dependence else None,
            Resolution.restored(stored.resolution) if stored.resolution else None,
        )

    def stored(self) -> StoredNull:
        return StoredNull(
            [allowance.stored() for allowance in self.allowances.values()],
            self.margins,
            self.dependence.stored() if self.dependence else None,
            self.resolution.stored() if self.resolution else None,
        )

    @property
    def design_effect(self) -> float:
        """What the limits are now multiplied by, for dependence between neighbouring rows."""
        return self.dependence.learned.design_effect if self.dependence else 1.0

    @property
    def rounding_step(self) -> float | None:
        return self.resolution.step if self.resolution else None

    @property
    def share_of_budget(self) -> float:
        return _BUDGET_WITH_A_CURVE if any(each.kind != "line" for each in self.allowances.values()) else 1.0

    @property
    def rows_to_span_end(self) -> float:
        """Nothing that is learned takes effect sooner, so that many rows can be charted at once."""
        for_dependence = self.dependence.rows_to_span_end if self.dependence else math.inf
        return min([for_dependence, *(allowance.rows_to_span_end for allowance in self.allowances.values())])

    def take(
        self, scores: Floats, outcomes: Integers, unassigned: Floats, *, learning: bool
    ) -> Iterator[tuple[Chart, Floats, Floats, Integers]]:
        """For the next rows: each chart, its weights, their chances in a healthy stream, and what happened."""
        rounded = self.resolution and self.resolution.read(scores, unassigned)
        for view, charts in self.views.items():
            selected, happened = view.select(scores, outcomes)
            forecasts = self._forecasts(view, selected)
            all_weights = [forecasts.weights(chart.spec) for chart in charts]
            if learning and self.allowances:
                self.allowances[view].observe(selected, happened, forecasts.chances, all_weights)
            for chart, weights in zip(charts, all_weights, strict=True):
                chances = forecasts.moved(weights, self.margins.get(chart.name, 0.0))
                if rounded:
                    chances = chances.copy()
                    weights[rounded.rows], chances[rounded.rows] = rounded.forecast(view, chart.spec)
                yield chart, weights, chances, happened

    def learn(self, scores: Floats, outcomes: Integers, alpha: Callable[[Chart], float]) -> None:
        """The rows last taken have raised no signal."""
        if self.dependence:
            self.dependence.observe(scores, outcomes)
        if any(allowance.rows_to_span_end <= 0 for allowance in self.allowances.values()):
            for allowance in self.allowances.values():
                allowance.end_span(self.design_effect)
            self.set_margins(alpha)

    def set_margins(self, alpha: Callable[[Chart], float]) -> None:
        """`alpha` gives a chart's chance of a false alarm per prediction."""
        for view, allowance in self.allowances.items():
            margins = allowance.margins([alpha(chart) for chart in self.views[view]])
            self.margins |= {chart.name: margin for chart, margin in zip(self.views[view], margins, strict=True)}

    def drop_recent(self) -> None:
        """Forget the rows that have not been learned from yet."""
        for allowance in self.allowances.values():
            allowance.drop_recent()
        if self.dependence:
            self.dependence.drop_recent()

    def weights(self, chart: Chart, scores: Floats, outcomes: Integers) -> Floats:
        """What each of these earlier rows weighs, by what is known now."""
        selected, happened = chart.view.select(scores, outcomes)
        weights = self._forecasts(chart.view, selected).weights(chart.spec)
        if rounded := self.resolution and self.resolution.reread(scores):
            weights[rounded.rows] = rounded.forecast(chart.view, chart.spec)[0]
        return observed(weights, happened)

    def unrounded(self, scores: Floats) -> Floats:
        """Scores to describe and to fit on: an exact 0 becomes a typical value below the resolution."""
        if rounded := self.resolution and self.resolution.reread(scores):
            scores = scores.copy()
            scores[rounded.rows] = rounded.likeliest_scores(binary=scores.ndim == 1)
        return scores

    def notes(self) -> Iterator[str]:
        if any(allowance.is_off() for allowance in self.allowances.values()):
            yield (
                "The outcomes so far show that the stored recalibration is off, from the start or through a change too "
                "small to signal. The charts allow for that, but the probabilities that you serve don't: recalibrate."
            )
        if self.rounding_step:
            yield describe_rounding(self.rounding_step, "taken to be within half of that")
        if self.design_effect > 1:
            yield describe_dependence(self.design_effect)

    def _forecasts(self, view: View, scores: Floats) -> Forecasts:
        return Forecasts(self.allowances[view].correct(scores) if self.allowances else scores)
