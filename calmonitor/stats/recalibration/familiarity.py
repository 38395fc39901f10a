"""What the reference set says of novelty: how much is usual, and from where on a row is unfamiliar."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.log_odds import Floats, Mask
from calmonitor.stats.recalibration.strata import StratumFits, unfamiliar_above
from calmonitor.stats.weighting import effective_rows

_LEVELS = np.linspace(0, 1, 201)[1:-1]


@dataclass(frozen=True)
class NoveltySource(Document):
    name: str
    """A column, `model`, or an encoder."""
    neighbours: str | None = None
    """For images and embeddings, a digest of the familiar ones' features, which are stored apart."""
    encoder: str | None = None
    """A digest of the encoder's weights."""


@dataclass(frozen=True)
class UnfamiliarShare(Document):
    """The share of unfamiliar rows in an earlier set of rows and in a later one, with the size of each."""

    before: float
    rows_before: float
    since: float
    rows_since: float


@dataclass(frozen=True)
class Familiarity(Document):
    """The reference set's distribution of novelty. Rows above `threshold` are unfamiliar; those with NaN are not."""

    source: NoveltySource
    threshold: float
    share: float
    """Of the reference set, above the threshold."""
    rows: float
    quantiles: list[float]
    fits: StratumFits | None
    """Only where rows are picked by their novelty."""

    @classmethod
    def of(
        cls, source: NoveltySource, novelty: Floats, weights: Floats | None, strata: tuple[float, StratumFits] | None
    ) -> Self:
        """`novelty` has no NaN. `strata` are as `fit_strata` gives them."""
        threshold, fits = strata or (unfamiliar_above(novelty, weights=weights), None)
        return cls(
            source,
            threshold,
            float(np.average(novelty > threshold, weights=weights)),
            float(len(novelty)) if weights is None else effective_rows(weights),
            np.quantile(novelty, _LEVELS, weights=weights, method="inverted_cdf").tolist(),
            fits,
        )

    def is_unfamiliar(self, novelty: Floats) -> Mask:
        return novelty > self.threshold

    def ranks(self, novelty: Floats) -> Floats:
        """The share of the reference set that is less novel, with ties counted as half."""
        known = np.where(np.isnan(novelty), -np.inf, novelty)
        below, up_to = (np.searchsorted(self.quantiles, known, side) for side in ("left", "right"))
        return (below + up_to + 1) / (2 * len(self.quantiles) + 2)

    def beside_reference(self, novelty: Floats) -> UnfamiliarShare:
        return UnfamiliarShare(self.share, self.rows, float(self.is_unfamiliar(novelty).mean()), float(len(novelty)))
