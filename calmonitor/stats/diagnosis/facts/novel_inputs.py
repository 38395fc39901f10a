"""Did the inputs become less familiar with the change, and do the mistakes lie on those?

Each row scores −log(1 − its rank in novelty), less what is usual for its class, so that more of a class that was
always unusual counts for nothing. A mistake counts several times: kinds that a model never saw are both novel and often
wrong. The mean since the change is compared with the mean before it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.recalibration.familiarity import Familiarity, UnfamiliarShare

_MISTAKE_COUNTS = 3.0
_LEAST_ROWS_BEFORE = 200  # With fewer, the comparison is with the reference set.
_ROWS_OF_PRIOR = 5  # A rare class's usual score is drawn toward that of all rows, as if by this many.
# In standard errors: too much to be sure of recalibrating, enough to lean to retraining, and clear.
_POSSIBLE, _LIKELY, _CLEAR = 1.0, 2.0, 3.0
# With very many rows, a rise in the mean score that is smaller than this is clear, yet explains nothing.
_LEAST_RISE = 0.01
# The median row since the change is more novel than this share of those before, when most of them have changed.
_MOST_HAVE_MOVED = 0.62


class Inputs(NamedTuple):
    """A fair sample of rows, each array of shape (n,). `classes` are the outcomes or, with no labels, the answers."""

    novelty: Floats
    classes: Integers
    wrong: Mask


@dataclass(frozen=True)
class NoveltyEvidence(Document):
    """How far the inputs' novelty has risen with the change, in `standard_errors`."""

    unfamiliar: UnfamiliarShare
    standard_errors: float
    most_have_moved: bool

    @property
    def is_possible(self) -> bool:
        """Whether novelty rose by at least one standard error."""
        return self.standard_errors >= _POSSIBLE

    @property
    def is_likely(self) -> bool:
        """Whether novelty rose by at least two standard errors."""
        return self.standard_errors >= _LIKELY

    @property
    def is_clear(self) -> bool:
        """Whether novelty rose by at least three standard errors."""
        return self.standard_errors >= _CLEAR

    def among_dependent_rows(self, design_effect: float) -> "NoveltyEvidence":
        """A copy whose z-score allows for dependence between rows that inflates variance by `design_effect`."""
        return replace(self, standard_errors=self.standard_errors / design_effect**0.5)


def novelty_evidence(familiarity: Familiarity, before: Inputs, since: Inputs) -> NoveltyEvidence:
    """Test whether inputs are more novel `since` the change than `before`, on the reference's scale, `familiarity`."""
    ranks_before, ranks_since = (familiarity.ranks(rows.novelty) for rows in (before, since))
    earlier, later = -np.log1p(-ranks_before), -np.log1p(-ranks_since)
    share = familiarity.beside_reference(since.novelty)
    if len(earlier) < _LEAST_ROWS_BEFORE:
        # Of the reference set, only its ranks are known.
        ranks_before = familiarity.ranks(np.array(familiarity.quantiles))
        earlier, rows_before = -np.log1p(-ranks_before), familiarity.rows
    else:
        classes, rows_before = max(before.classes.max(), since.classes.max()) + 1, len(earlier)
        sums, counts = (np.bincount(before.classes, terms, classes) for terms in (earlier, None))
        usual = (sums + _ROWS_OF_PRIOR * earlier.mean()) / (counts + _ROWS_OF_PRIOR)
        earlier, later = (
            (scores - usual[rows.classes]) * np.where(rows.wrong, _MISTAKE_COUNTS, 1)
            for scores, rows in ((earlier, before), (later, since))
        )
        share = UnfamiliarShare(
            float(familiarity.is_unfamiliar(before.novelty).mean()), rows_before, share.since, share.rows_since
        )
    rise = later.mean() - earlier.mean()
    error = np.sqrt(earlier.var() / rows_before + max(later.var(), earlier.var()) / len(later))
    return NoveltyEvidence(
        share,
        float(rise / max(error, _LEAST_RISE / _CLEAR)),
        bool(np.mean(ranks_before < np.median(ranks_since)) > _MOST_HAVE_MOVED),
    )
