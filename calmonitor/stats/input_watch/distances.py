"""How far apart two sets of rows lie in each measure, and how far apart days ordinarily do."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.input_watch.measures import MEASURES, Tally
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.novelty import SKETCH_WIDTH
from calmonitor.stats.special import chdtri, rel_entr
from calmonitor.stats.stored_arrays import PackedFloats

_RIDGE = 1e-3
_DAYS_REMEMBERED = 60
# The largest gaps are left out, as a change that comes and goes makes two: this many, and this share of the rest.
_LEFT_OUT, _SHARE_LEFT_OUT = 2, 0.05
# A spread that is known from few days, and without its largest, may be too small by a factor of 1 + this / days.
_DOUBT = 12


@dataclass(frozen=True)
class Scatter(Document):
    """The sums and products of sketches, with a leading 1 for each row. Empty until a row has features."""

    products: PackedFloats = field(default_factory=lambda: np.empty((0, 0)))

    def with_rows(self, sketches: Floats) -> Self:
        if not len(sketches):
            return self
        rows = np.column_stack([np.ones(len(sketches)), sketches])
        return type(self)(rows.T @ rows + (self.products if len(self.products) else 0))

    @cached_property
    def precision(self) -> tuple[Floats, float]:
        """The inverse of their covariance, and about its rank. Zeros while the rows are too few."""
        if len(self.products) and (rows := self.products[0, 0]) > 3 * SKETCH_WIDTH:
            mean = self.products[0, 1:] / rows
            covariance = self.products[1:, 1:] / rows - np.outer(mean, mean)
            ridge = _RIDGE * np.trace(covariance) / SKETCH_WIDTH + 1e-9 * (1 + mean @ mean)
            inverse = np.linalg.inv(covariance + ridge * np.eye(SKETCH_WIDTH))
            return inverse, max(float(np.sum(inverse * covariance)), 1.0)
        return np.zeros((SKETCH_WIDTH, SKETCH_WIDTH)), 1.0


class Distance(NamedTuple):
    """Arrays of shape (..., len(MEASURES)). A shift of one standard deviation has a `squared` distance of about 1.

    By chance alone, `squared` is `noise` times a χ² variable. A measure that either set lacks is at 0.
    """

    squared: Floats
    noise: Floats
    degrees: Floats

    @classmethod
    def between(cls, first: Floats, second: Floats, scatter: Scatter) -> Self:
        """From flat tallies: the likelihood ratio test's statistic for the bins, and Hotelling's for the features."""
        one, other = (Tally.of(each) for each in np.broadcast_arrays(first, second))
        rows = [np.concatenate([each.counts.sum(axis=-1), each.sketched[..., None]], axis=-1) for each in (one, other)]
        is_shared, rows = np.minimum(*rows) > 0, [np.maximum(each, 1) for each in rows]
        noise, pooled = 1 / rows[0] + 1 / rows[1], (one.counts + other.counts) / (rows[0] + rows[1])[..., :-1, None]
        statistic = 2 * sum(
            rel_entr(each.counts, pooled * count[..., :-1, None]).sum(axis=-1)
            for each, count in zip((one, other), rows, strict=True)
        )
        (precision, rank), shift = scatter.precision, one.sums / rows[0][..., -1:] - other.sums / rows[1][..., -1:]
        hotelling = np.sum(shift @ precision * shift, axis=-1, keepdims=True)
        squared = np.concatenate([statistic * noise[..., :-1], hotelling], axis=-1)
        degrees = np.concatenate([np.count_nonzero(pooled, axis=-1) - 1, np.full_like(hotelling, rank)], axis=-1)
        return cls(squared * is_shared, noise * is_shared, np.maximum(degrees, 1))

    @property
    def excess(self) -> Floats:
        """Less what chance adds on average."""
        return self.squared - self.noise * self.degrees

    def by_chance(self, alpha: float) -> Floats:
        """The squared distance that sampling alone exceeds with this probability."""
        return self.noise * chdtri(self.degrees, alpha)


@dataclass
class Spread(Document):
    """The latest days' squared distances from something, beyond chance, with the variance that chance gives each."""

    excesses: PackedFloats = field(default_factory=lambda: np.empty((0, len(MEASURES))))
    variances: PackedFloats = field(default_factory=lambda: np.empty((0, len(MEASURES))))

    def add(self, excess: Floats, variance: Floats) -> None:
        self.excesses = np.vstack([self.excesses, excess])[-_DAYS_REMEMBERED:]
        self.variances = np.vstack([self.variances, variance])[-_DAYS_REMEMBERED:]

    @property
    def days(self) -> int:
        """How many count."""
        return max(0, round((len(self.excesses) - _LEFT_OUT) * (1 - _SHARE_LEFT_OUT)))

    @property
    def ordinary(self) -> Floats:
        """The mean excess for each measure, less a standard error: mostly 0 where rows are independent."""
        if not self.days:
            return np.zeros(len(MEASURES))
        mean = np.sort(self.excesses, axis=0)[: self.days].mean(axis=0)
        return np.maximum(mean - np.sqrt(np.median(self.variances, axis=0) / self.days), 0) * (1 + _DOUBT / self.days)
