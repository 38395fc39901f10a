"""The interface between `ChartSet` and the things that its charts watch.

`ChartSet` gives each kind of evidence the stream in blocks. For a block it calls `forecast`, draws the charts, and then
calls `learn` if no chart has signalled yet, or `drop_recent` if one just has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from calmonitor.stats.accuracy import Accuracy, Rate
from calmonitor.stats.charts.chart import Chart
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.segments import Segments
from calmonitor.stats.charts.statistic import Forecast
from calmonitor.stats.charts.stored import StoredEvidence
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.picking import CHECK_REASONS, CheckReason
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.strata import StratumFits

# Gives a chart's chance of a false alarm per prediction.
AlphaOf = Callable[[Chart], float]


class Setup(NamedTuple):
    """What a set of charts starts from. The fields are the arguments of `ChartSet`, and its segments."""

    design: ChartDesign
    reference: Fit | None
    fits: StratumFits | None = None
    per_time_point: bool = False
    segment_accuracy: Mapping[str, Accuracy] | None = None
    segments: Segments | None = None
    checks_changes: bool = False


@dataclass(frozen=True)
class LabelledRows:
    """Predictions with their outcomes, in the order in which they are charted. Arrays have shape (n,) unless noted."""

    scores: Floats
    """Recalibrated log odds or, for K classes, log probabilities of shape (n, K)."""
    outcomes: Integers
    unassigned: Floats
    """1 less the sum of the row's probabilities as they were given, which rounding can leave."""
    unfamiliar: Mask
    """In the stratum of unfamiliar inputs, where rows were picked for labelling by their novelty."""
    fair: Mask
    """Part of a random sample of the stream. All rows are, unless some were picked for other reasons."""
    segment: Integers
    """From `Segments.number`, or −1 for none."""
    check: Integers
    """For a row that was requested to check changed inputs, its index in `CHECK_REASONS`. Otherwise −1."""

    @classmethod
    def of(
        cls,
        scores: Floats,
        outcomes: Integers,
        unassigned: Floats | None = None,
        unfamiliar: Mask | None = None,
        fair: Mask | None = None,
        segment: Integers | None = None,
        check: Integers | None = None,
    ) -> Self:
        """Build rows, by default with no probability lost to rounding, no novelty or segment, all sampled at random."""
        return cls(
            scores,
            outcomes,
            np.zeros(len(scores)) if unassigned is None else unassigned,
            np.zeros(len(scores), bool) if unfamiliar is None else unfamiliar,
            np.ones(len(scores), bool) if fair is None else fair,
            np.full(len(scores), -1) if segment is None else segment,
            np.full(len(scores), -1) if check is None else check,
        )

    @property
    def checks(self) -> Mask:
        """Which rows were requested to check changed inputs."""
        return self.check >= 0

    def picked_as(self, *reasons: CheckReason) -> Mask:
        return np.isin(self.check, [CHECK_REASONS.index(reason) for reason in reasons])

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, rows: slice | Mask | Integers) -> Self:
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        return type(self)(*(column[rows] for column in vars(self).values()))


class Evidence(ABC):
    """One thing that a monitor watches, such as calibration or accuracy: its charts, and its model of health.

    Every method takes the whole stream's rows, and picks out its own.
    """

    name: str
    """The key of its stored state."""
    rate: Rate | None = None
    """Set if it counts mistakes in a fair sample, rather than watching whether probabilities come true."""
    stratum: Literal["familiar", "unfamiliar"] | None = None
    """The inputs that it is confined to, where rows were picked by their novelty."""
    charts: Sequence[Chart]

    @abstractmethod
    def sees(self, rows: LabelledRows) -> Mask:
        """Which rows its charts are drawn from."""

    def runs_on(self, rows: LabelledRows) -> Mask:
        """The rows at which its charts have a point, and may spend false alarms. They include all that it `sees`."""
        return np.ones(len(rows), bool)

    @abstractmethod
    def forecast(self, rows: LabelledRows, *, learning: bool) -> Iterator[tuple[Chart, Forecast]]:
        """Yield each chart with the log likelihood ratios and in-control chances of the next rows' possible outcomes.

        Call it once for each block, as it may update state. `learning` says that no chart has signalled yet, so that it
        may keep sums of these rows for `learn`.
        """

    @abstractmethod
    def weights(self, chart: str, rows: LabelledRows) -> Floats:
        """Each earlier row's log likelihood ratio on the named chart, (n,), using what has been learned so far."""

    @abstractmethod
    def rows_to_window_end(self, ahead: LabelledRows) -> int:
        """How many of the rows `ahead` can be forecast in one block before a learning window ends."""

    @abstractmethod
    def learn(self, rows: LabelledRows, alpha_of: AlphaOf) -> None:
        """Refine the in-control model with the `rows` just forecast, which raised no signal, and update the margins.

        `alpha_of` gives a chart's false-alarm chance per prediction. Recent rows are held back before they are used.
        """

    @abstractmethod
    def set_margins(self, alpha_of: AlphaOf) -> None:
        """Set each chart's margin: how far its in-control chances move toward its alternative, for estimation error.

        `alpha_of` gives a chart's false-alarm chance per prediction.
        """

    @abstractmethod
    def drop_recent(self) -> None:
        """Forget the rows that have not been learned from yet, as they may have led up to a signal."""

    @abstractmethod
    def stored(self) -> StoredEvidence: ...

    @abstractmethod
    def restore(self, stored: StoredEvidence) -> None:
        """Go on from what `stored` returned."""

    @property
    @abstractmethod
    def design_effect(self) -> float:
        """How many of its rows, being dependent, tell as much as one independent row, as measured so far."""

    @property
    def baseline(self) -> Accuracy | None:
        """The value that its `rate` started from, once that is known."""
        return None

    def start_from(self, promised: Accuracy, segment: str | None, alpha_of: AlphaOf) -> None:
        """Where labels have given its `rate` no baseline, take what the probabilities promised before a change."""
        raise NotImplementedError

    def in_segment(self, segment: str | None) -> "Evidence":
        """What forecasts and weighs a segment's rows on its own charts: itself, unless health differs by segment."""
        return self

    def fitted(self, scores: Floats) -> Floats:
        """The scores after any further recalibration for its own rows (familiar or unfamiliar), in the same shape."""
        return scores

    def yes_or_no(self, rows: LabelledRows) -> tuple[Floats, Integers] | None:
        """For diagnosis: the binary outcome that it charts, such as "was the answer wrong?", if it has its own.

        Returns each row's in-control log odds of yes, and 1 where it was yes, each (n,). Calibration returns None.
        """
        return None
