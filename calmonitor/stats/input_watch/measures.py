"""What is known of each input without its label, and how rows are added up into a tally of fixed size."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.accuracy import answers
from calmonitor.stats.log_odds import Floats, Integers, Mask, top_log_odds
from calmonitor.stats.novelty import SKETCH_WIDTH, Features
from calmonitor.stats.stored_arrays import PackedFloats

LOOKS = ("brightness", "contrast", "sharpness", "size")
# Each is counted in bins. An `answer` is the predicted class, and a `score` the event's or the answer's log odds.
BINNED = (*LOOKS, "novelty", "answer", "score")
MEASURES = (*BINNED, "features")
# The outer two bins hold what lies beyond all that was seen at first.
_QUANTILES = np.array([0, 0.01, 0.04, *np.arange(1, 10) / 10, 0.96, 0.99, 1])
_LEAST_BINS, _MOST_BINS = len(_QUANTILES) + 1, 50
_LEAST_VALUES = 20
# Another processor's rounding must not move tied values across an edge.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Inputs:
    """Some rows' measures. NaN stands for one that a row lacks."""

    values: Floats
    """Shape (n, len(BINNED))."""
    sketches: Floats
    """Shape (n, SKETCH_WIDTH), or (n, 0) where no row has features."""

    @classmethod
    def of(cls, scores: Floats, novelty: Floats | None = None, measured: Features | None = None) -> Self:
        """From recalibrated scores. `measured` has the columns of `LOOKS`, and then those of any sketch."""
        absent = np.full((len(scores), len(LOOKS)), np.nan)
        images = absent if measured is None else measured.astype(np.float64)
        own = absent[:, 0] if novelty is None else novelty, answers(scores)
        main = scores if scores.ndim == 1 else top_log_odds(scores)
        return cls(np.column_stack([images[:, : len(LOOKS)], *own, main]), images[:, len(LOOKS) :])

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Mask | Integers) -> Self:
        return type(self)(self.values[rows], self.sketches[rows])


class Tally(NamedTuple):
    """The parts of one tally, or of several along the first axes. As one flat array, tallies can be added up."""

    rows: Floats
    counts: Floats
    """Shape (..., len(BINNED), bins)."""
    sketched: Floats
    """How many of the rows have features."""
    sums: Floats
    """Of their sketches, shape (..., SKETCH_WIDTH)."""

    @classmethod
    def of(cls, flat: Floats) -> Self:
        counts = flat[..., 2 + SKETCH_WIDTH :].reshape(*flat.shape[:-1], len(BINNED), -1)
        return cls(flat[..., 0], counts, flat[..., 1], flat[..., 2 : 2 + SKETCH_WIDTH])


@dataclass
class Scales(Document):
    """The edges of each measure's bins, and the range of the sketches. Both come from the first rows that have them."""

    bins: int
    edges: dict[str, list[float]] = field(default_factory=dict)
    sketch_range: PackedFloats | None = None
    """Sketches are clipped to it, so that one freak image can't move a mean."""

    @classmethod
    def start(cls, classes: int) -> Self:
        return cls(min(max(classes, _LEAST_BINS), _MOST_BINS))

    @property
    def no_rows(self) -> Floats:
        return np.zeros(2 + SKETCH_WIDTH + len(BINNED) * self.bins)

    def fill_in(self, inputs: Inputs) -> None:
        """Set those that these rows are the first to give."""
        for name, column in zip(BINNED, inputs.values.T, strict=True):
            if name not in (*self.edges, "answer") and len(values := column[np.isfinite(column)]) >= _LEAST_VALUES:
                points = np.quantile(values, _QUANTILES, method="nearest")
                slack = _ROUNDING * (np.abs(points) + np.ptp(points[1:-1])) + 1e-9
                self.edges[name] = np.unique(np.append(points[0] - slack[0], (points + slack)[1:])).tolist()
        if self.sketch_range is None and len(sketches := _complete(inputs.sketches)) >= _LEAST_VALUES:
            low, high = np.quantile(sketches, [0.01, 0.99], axis=0)
            self.sketch_range = np.array([low - (high - low) / 4, high + (high - low) / 4])

    def binned(self, inputs: Inputs) -> Integers:
        """Each row's bin in each of `BINNED`, or -1. Beyond `_MOST_BINS` classes, several share a bin."""
        places = np.full(inputs.values.shape, -1)
        for index, (name, column) in enumerate(zip(BINNED, inputs.values.T, strict=True)):
            if name == "answer":
                places[:, index] = column % self.bins
            elif name in self.edges:
                places[:, index] = np.where(np.isnan(column), -1, np.searchsorted(self.edges[name], column))
        return places

    def centred(self, sketches: Floats) -> Floats:
        """Clipped, and counted from the middle of the range. It has no rows until that is known."""
        if self.sketch_range is None or not sketches.shape[1]:
            return np.empty((0, SKETCH_WIDTH))
        return sketches.clip(*self.sketch_range) - self.sketch_range.mean(axis=0)

    def tally(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """The rows' flat tally, and the centred sketches of those that have one."""
        places, sketches = self.binned(inputs), self.centred(_complete(inputs.sketches))
        cells = (places + self.bins * np.arange(len(BINNED)))[places >= 0]
        counts = np.bincount(cells, minlength=len(BINNED) * self.bins)
        return np.concatenate([[len(inputs), len(sketches)], sketches.sum(axis=0), counts]), sketches


def _complete(sketches: Floats) -> Floats:
    return sketches[np.isfinite(sketches[:, 0])] if sketches.shape[1] else sketches[:0]
