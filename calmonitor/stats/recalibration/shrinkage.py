"""Drawing a new fit back toward the one in use, where the evidence for a change is weak."""

from typing import NamedTuple

import numpy as np

from calmonitor.stats.log_odds import Floats, to_probabilities
from calmonitor.stats.recalibration.adjustment import fit_adjustment, plain_scores
from calmonitor.stats.recalibration.interface import Fit

# The target is known exactly, so each row counts this many times against the adjustment's prior.
_CERTAINTY = 100.0


class Shrinkage(NamedTuple):
    in_use: Floats
    """The scores that the fit in use gives to the rows of the new fit."""
    trust: float
    """The share of the way to go from those to the new fit's."""

    def applied_to(self, fit: Fit, scores: Floats, weights: Floats | None) -> Fit:
        """`fit` with the shift and scale that bring it nearest to that blend of probabilities, on these `scores`."""
        new, old = plain_scores(fit.apply_scores(scores)), plain_scores(self.in_use)
        blend = self.trust * to_probabilities(new) + (1 - self.trust) * to_probabilities(old)
        weights = np.ones(len(scores)) if weights is None else weights / weights.mean()
        return fit.adjusted(fit_adjustment(new, blend, _CERTAINTY * weights))
