"""Familiar and unfamiliar rows. Healthy but unusual rows are calibrated differently, so each stratum has a fit."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np

from calmonitor.documents import Document
from calmonitor.errors import InputError
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.recalibration.families import StoredFit, fit_recalibration
from calmonitor.stats.weighting import effective_rows

# The unfamiliar rows are the first of these shares of the reference set that is worth enough rows to fit on. Failing
# that, few will do: the allowance is then wide, and narrows as labels come.
SHARES = (0.05, 0.075, 0.1, 0.15, 0.2, 0.3)
ENOUGH_ROWS, LEAST_ROWS = 100, 25
_LEAST_OF_RARER_OUTCOME = 3


@dataclass(frozen=True)
class StratumFits(Document):
    """A second recalibration for each stratum, applied to scores that the main fit has recalibrated."""

    familiar: StoredFit
    unfamiliar: StoredFit

    def apply(self, scores: Floats, unfamiliar: Mask) -> Floats:
        fitted = np.empty_like(scores)
        for fit, rows in (self.familiar, ~unfamiliar), (self.unfamiliar, unfamiliar):
            if rows.any():
                fitted[rows] = fit.apply_scores(scores[rows])
        return fitted


def unfamiliar_above(novelty: Floats, share: float = SHARES[0], weights: Floats | None = None) -> float:
    """The novelty that at most `share` of the rows exceed."""
    return float(np.quantile(novelty, 1 - share, weights=weights, method="inverted_cdf"))


def fit_strata(
    scores: Floats, outcomes: Integers, novelty: Floats, weights: Floats | None = None
) -> tuple[float, StratumFits] | None:
    """The novelty above which a row is unfamiliar, and the fits. None if the rows allow no such pair of fits."""
    for least, share in product((ENOUGH_ROWS, LEAST_ROWS), SHARES):
        threshold = unfamiliar_above(novelty, share, weights)
        strata = [
            (rows, None if weights is None else weights[rows]) for rows in (novelty <= threshold, novelty > threshold)
        ]
        if all(_has_rows_to_fit(outcomes[rows], own, least) for rows, own in strata):
            with suppress(InputError):
                fits = (
                    fit_recalibration(scores[rows], outcomes[rows], family="auto", weights=own) for rows, own in strata
                )
                return threshold, StratumFits(*fits)
    return None


def _has_rows_to_fit(outcomes: Integers, weights: Floats | None, least: int) -> bool:
    if len(outcomes) < least or (weights is not None and effective_rows(weights) < least):
        return False
    return len(outcomes) - np.bincount(outcomes).max() >= _LEAST_OF_RARER_OUTCOME
