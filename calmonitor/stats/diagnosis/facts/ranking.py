"""How well scores rank the outcomes: the part of a model's quality that no recalibration can change."""

from dataclasses import dataclass

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.ranks import mid_ranks
from calmonitor.stats.recalibration.interface import Z_95
from calmonitor.stats.special import ndtri

# Separation is infinite at an AUC of 1, and differences beyond this don't matter to anyone's decision.
_BEST_AUC = 0.999
_MOST_MULTICLASS_ROWS = 1000  # Every pair of them is compared.


@dataclass(frozen=True)
class Ranking(Document):
    """The AUC with its 95% interval.

    With several classes it is the share of pairs of rows, of different classes i and j, that log(p_i / p_j) puts in
    the right order. That is the AUC for two classes, and no scale or shift of the log probabilities moves it.
    """

    auc: float
    low: float
    high: float

    def share_kept(self, before: "Ranking") -> float:
        """This separation (d′) as a share of an earlier one, which must be better than chance."""
        return _separation(self.auc) / _separation(before.auc)

    def surely_below(self, share: float, before: "Ranking") -> bool:
        """Whether the separation is under `share` of the earlier one, beyond both estimates' error."""
        gap = share * _separation(before.auc) - _separation(self.auc)
        return gap > np.hypot(self._reach(self.high), share * before._reach(before.low))

    def surely_above(self, share: float, before: "Ranking") -> bool:
        """Whether the separation is over `share` of the earlier one, beyond both estimates' error."""
        gap = _separation(self.auc) - share * _separation(before.auc)
        return gap > np.hypot(self._reach(self.low), share * before._reach(before.high))

    def _reach(self, end: float) -> float:
        """The distance from the AUC to `end`, one end of its interval, on the scale of separation (d′)."""
        return abs(_separation(end) - _separation(self.auc))


def ranking(scores: Floats, outcomes: Integers) -> Ranking | None:
    """The AUC of scores of shape (n,) or (n, K). None unless at least two different outcomes occur."""
    if len(outcomes) == 0 or np.ptp(outcomes) == 0:
        return None
    return _binary_auc(scores, outcomes == 1) if scores.ndim == 1 else _multiclass_auc(scores, outcomes)


def _separation(auc: float) -> float:
    """d′: how many standard deviations apart two normal distributions with this AUC are."""
    return float(np.sqrt(2) * ndtri(np.clip(auc, 1 - _BEST_AUC, _BEST_AUC)))


def _binary_auc(scores: Floats, events: Mask) -> Ranking:
    """The AUC of `scores` for `events`, each of shape (n,), with an interval from DeLong's variance."""
    ranks = mid_ranks(scores)
    n_events, n_others = int(events.sum()), int((~events).sum())
    events_right = (ranks[events] - mid_ranks(scores[events])) / n_others
    others_right = 1 - (ranks[~events] - mid_ranks(scores[~events])) / n_events
    delong_variance = events_right.var() / n_events + others_right.var() / n_others
    return _with_interval(float(events_right.mean()), delong_variance, min(n_events, n_others))


def _multiclass_auc(scores: Floats, outcomes: Integers) -> Ranking:
    """The share of pairs of rows, of different classes, whose `scores`, (n, K), favour their classes over a swap."""
    # Evenly spaced in order of class, so that the sample has the classes' own shares and never just one class.
    picks = np.linspace(0, len(outcomes) - 1, min(len(outcomes), _MOST_MULTICLASS_ROWS)).astype(int)
    rows = np.argsort(outcomes, kind="stable")[picks]
    classes = outcomes[rows]
    given = scores[np.ix_(rows, classes)]
    margins = given.diagonal()[:, None] - given
    partners = (classes[:, None] != classes).sum(axis=1)
    # Pairs of one class have a margin of 0, so they drop out of the sum of signs.
    right = (np.sign(margins + margins.T).sum(axis=1) + partners) / 2
    auc = right.sum() / partners.sum()
    variance = 4 * np.sum((right - auc * partners) ** 2) / partners.sum() ** 2
    return _with_interval(float(auc), variance, min(int(partners.min()), len(rows) // 2))


def _with_interval(auc: float, variance: float, scarcer_rows: int) -> Ranking:
    """Wilson's interval, at the number of trials that has this variance.

    A few rows ranked perfectly show no variance at all, so the number is drawn towards its least possible value, the
    rows of the scarcer outcome, with the weight of half a misplaced row.
    """
    doubt = 0.5 / scarcer_rows
    trials = (auc * (1 - auc) + doubt) / (variance + doubt / scarcer_rows)
    centre = (auc + Z_95**2 / (2 * trials)) / (1 + Z_95**2 / trials)
    half = Z_95 * np.sqrt(auc * (1 - auc) / trials + Z_95**2 / (4 * trials**2)) / (1 + Z_95**2 / trials)
    return Ranking(auc, float(max(0.0, centre - half)), float(min(1.0, centre + half)))
