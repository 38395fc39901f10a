"""The null for rows that were picked by their novelty. Each stratum has its own fit, allowance and charts.

On one chart, the many labels of a stratum that is well would drown the evidence of the other. A chart still has a value
at every step: the other stratum's rows weigh nothing on it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from calmonitor.stats.charts.null_models.combined import NullModel, Views
from calmonitor.stats.charts.plan import Chart, View
from calmonitor.stats.charts.stored import StoredCharts
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.strata import StratumFits


class Block(NamedTuple):
    """Rows to chart, with scores as `StratifiedNull.fitted` gives them."""

    scores: Floats
    outcomes: Integers
    unassigned: Floats
    unfamiliar: Mask


@dataclass
class StratifiedNull:
    """Without `fits` there is one stratum, which has all rows."""

    fits: StratumFits | None
    parts: list[NullModel]

    @classmethod
    def exact(cls, charts: Iterable[Chart], fits: StratumFits | None) -> Self:
        return cls(fits, [NullModel(views) for views in _views(charts)])

    @classmethod
    def start(
        cls, charts: Iterable[Chart], reference: Fit | None, fits: StratumFits | None, *, papers_chart: bool
    ) -> Self:
        pairs = zip(_views(charts), (fits.familiar, fits.unfamiliar) if fits else (reference,), strict=True)
        return cls(fits, [NullModel.start(views, fit, papers_chart=papers_chart) for views, fit in pairs])

    @classmethod
    def restored(cls, charts: Iterable[Chart], stored: StoredCharts) -> Self:
        kept = [stored.first_null, *([stored.unfamiliar_null] if stored.unfamiliar_null else [])]
        return cls(stored.fits, [NullModel.restored(*pair) for pair in zip(_views(charts), kept, strict=True)])

    @property
    def design_effect(self) -> float:
        return max(part.design_effect for part in self.parts)

    def fitted(self, scores: Floats, unfamiliar: Mask) -> Floats:
        """From recalibrated scores to those that come true in each row's stratum."""
        return self.fits.apply(scores, unfamiliar) if self.fits else scores

    def rows_to_span_end(self, unfamiliar: Mask) -> int:
        """How many of the next rows can be charted before either stratum learns anything."""
        if not self.fits:
            return int(min(len(unfamiliar), self.parts[0].rows_to_span_end))
        return 1 + min(
            int(np.searchsorted(np.cumsum(rows), part.rows_to_span_end)) for part, rows in self._strata(unfamiliar)
        )

    def take(self, block: Block, *, learning: bool) -> Iterator[tuple[Chart, Floats, Floats, Integers]]:
        """As `NullModel.take`."""
        if not self.fits:
            yield from self.parts[0].take(block.scores, block.outcomes, block.unassigned, learning=learning)
            return
        for part, rows in self._strata(block.unfamiliar):
            for chart, *own in part.take(
                block.scores[rows], block.outcomes[rows], block.unassigned[rows], learning=learning
            ):
                weights, chances, happened = (np.zeros((len(rows), *each.shape[1:]), each.dtype) for each in own)
                chances[:, 0] = 1
                weights[rows], chances[rows], happened[rows] = own
                yield chart, weights, chances, happened

    def learn(self, block: Block, alpha: Callable[[Chart], float]) -> None:
        for part, rows in self._strata(block.unfamiliar):
            if rows.any():
                part.learn(block.scores[rows], block.outcomes[rows], alpha)

    def weights(self, chart: Chart, scores: Floats, outcomes: Integers, unfamiliar: Mask) -> Floats:
        weights = self.parts[chart.kind == "unfamiliar"].weights(chart, self.fitted(scores, unfamiliar), outcomes)
        return weights * is_on(chart, unfamiliar)

    def drop_recent(self) -> None:
        for part in self.parts:
            part.drop_recent()

    def _strata(self, unfamiliar: Mask) -> Iterator[tuple[NullModel, Mask]]:
        return zip(self.parts, (~unfamiliar, unfamiliar), strict=False)


def is_on(chart: Chart, unfamiliar: Mask) -> Mask:
    return unfamiliar == (chart.kind == "unfamiliar")


def _views(charts: Iterable[Chart]) -> list[Views]:
    """Of each stratum that has charts."""
    strata: dict[str, dict[View, list[Chart]]] = {"calibration": defaultdict(list), "unfamiliar": defaultdict(list)}
    for chart in charts:
        if chart.kind in strata:
            strata[chart.kind][chart.view].append(chart)
    return [views for views in strata.values() if views]
