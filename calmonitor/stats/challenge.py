"""Comparing a challenger with the champion on the same held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np

from calmonitor.documents import UNLESS_EMPTY, Document
from calmonitor.stats.hint import accuracy_terms
from calmonitor.stats.log_odds import Floats, Integers, brier_terms, log_loss_terms
from calmonitor.stats.recalibration.families import Recalibration, fit_recalibration
from calmonitor.stats.special import stdtrit
from calmonitor.stats.weighting import effective_rows

# Two fitted curves differ by about this share of the log loss, even for models that rank alike.
_TIE = 0.01
_FOLDS = 5

Contender = Literal["champion", "recalibrated_champion", "challenger"]


@dataclass(frozen=True)
class Performance(Document):
    log_loss: float
    brier: float
    accuracy: float

    @classmethod
    def of(cls, scores: Floats, outcomes: Integers, weights: Floats | None = None) -> "Performance":
        measures = log_loss_terms, brier_terms, accuracy_terms
        return cls(*(float(np.average(terms(scores, outcomes), weights=weights)) for terms in measures))


@dataclass(frozen=True)
class Challenge(Document):
    """The champion as it is served, the champion recalibrated, and a challenger recalibrated in the same way."""

    rows: int
    champion: Performance
    recalibrated_champion: Performance
    challenger: Performance
    gain: float
    """The champion's log loss less the challenger's, with its paired 95% interval."""
    gain_interval: tuple[float, float]
    better: bool
    # Comparisons that earlier releases stored have neither of these.
    gain_over_recalibrated_interval: Annotated[tuple[float, float] | None, UNLESS_EMPTY] = field(
        default=None, kw_only=True
    )
    preferred: Annotated[Contender | None, UNLESS_EMPTY] = field(default=None, kw_only=True)

    @property
    def is_unproven(self) -> bool:
        """The challenger is ahead, but by no more than chance could make it."""
        rival = min(self.champion.log_loss, self.recalibrated_champion.log_loss)
        return self.preferred != "challenger" and self.challenger.log_loss < (1 - _TIE) * rival


def challenge(
    champion: Floats,
    recalibrated_champion: Floats,
    challenger: Floats,
    outcomes: Integers,
    weights: Floats | None = None,
    fits: Sequence[Recalibration] = (),
) -> Challenge:
    """Better means clearly better than the recalibrated champion, and than the served one if that beats it.

    `fits` are the champion's and the challenger's. One that reverses its model's order is never published, so where
    only the champion needs that, a challenger that beats it as served is preferred without being better.
    """
    weights = np.ones(len(outcomes)) if weights is None else weights
    served, recalibrated, new = (
        Performance.of(scores, outcomes, weights) for scores in (champion, recalibrated_champion, challenger)
    )
    over_served, over_recalibrated = (
        _interval(log_loss_terms(scores, outcomes) - log_loss_terms(challenger, outcomes), weights)
        for scores in (champion, recalibrated_champion)
    )

    def beats(rival: Performance, interval: tuple[float, float]) -> bool:
        return interval[0] > 0 and new.log_loss < (1 - _TIE) * rival.log_loss

    preferred: Contender = "challenger"
    if not beats(recalibrated, over_recalibrated):
        preferred = "recalibrated_champion"
    elif served.log_loss < recalibrated.log_loss and not beats(served, over_served):
        preferred = "champion"
    better = preferred == "challenger"
    if fits and fits[0].gamma_interval[1] < 0 < fits[1].gamma_interval[0] and beats(served, over_served):
        preferred = "challenger"
    return Challenge(
        len(outcomes),
        served,
        recalibrated,
        new,
        gain=served.log_loss - new.log_loss,
        gain_interval=over_served,
        better=better,
        gain_over_recalibrated_interval=over_recalibrated,
        preferred=preferred,
    )


def cross_fitted(scores: Floats, outcomes: Integers, weights: Floats | None, family: str) -> Floats:
    """Each row's score, recalibrated by a fit to other rows. The folds depend on the outcomes alone."""
    folds = np.argsort(np.argsort(outcomes, kind="stable")) % _FOLDS
    recalibrated = np.empty_like(scores)
    for fold in range(_FOLDS):
        others = folds != fold
        own_weights = None if weights is None else weights[others]
        fit = fit_recalibration(scores[others], outcomes[others], family=family, weights=own_weights)
        recalibrated[~others] = fit.apply_scores(scores[~others])
    return recalibrated


def _interval(gains: Floats, weights: Floats) -> tuple[float, float]:
    """The 95% interval of their weighted mean."""
    gain, worth = float(np.average(gains, weights=weights)), max(effective_rows(weights), 2)
    error = np.linalg.norm(weights * (gains - gain)) / weights.sum() * np.sqrt(worth / (worth - 1))
    margin = float(stdtrit(worth - 1, 0.975) * error)
    return gain - margin, gain + margin
