"""Do labels come sooner for one outcome? Charted as they arrive, such labels make a healthy model signal."""

import numpy as np
from scipy.special import expit, ndtr
from scipy.stats import poisson, rankdata

# The question is asked on every pass, so chance alone must almost never answer yes.
_FALSE_WARNING_RATE = 1e-6
# Labels that come in bulk tie delay to age, and so, if the event rate drifts, loosely to the outcome.
_LEAST_SHARE_SOONER = 0.7
_LEAST_DELAY_RATIO = 1.5
_LEAST_DELAY_GAP = 60.0
# Drift makes an outcome scarcer than predicted; only waiting for its labels makes it all but vanish.
_MOST_SHARE_OF_EXPECTED = 0.05
_CURE = "Charting labels as they arrive can then make a healthy model signal. Set label_wait to the longest delay."


def delay_depends_on_outcome(
    delays: np.ndarray, outcomes: np.ndarray, scores: np.ndarray, waiting_scores: np.ndarray, waiting_ages: np.ndarray
) -> str | None:
    """A warning in plain words, or None.

    The first three describe recent labelled rows, in any order; the last two, rows that still have no label. Delays
    and ages are in seconds, and scores are recalibrated.
    """
    known = np.isfinite(delays)
    if not known.any():
        return None
    delays, outcomes, scores = np.maximum(delays[known], 0), outcomes[known], scores[known]
    overdue = waiting_ages > _LEAST_DELAY_RATIO * np.median(delays) + _LEAST_DELAY_GAP
    finding = _unequal_delays(delays, outcomes, scores) or _missing_outcomes(outcomes, scores, waiting_scores[overdue])
    return finding and f"{finding} {_CURE}"


def _unequal_delays(delays: np.ndarray, outcomes: np.ndarray, scores: np.ndarray) -> str | None:
    """A rank-sum test of each outcome's delays against the rest."""
    rows = len(delays)
    values, groups, counts = np.unique(outcomes, return_inverse=True, return_counts=True)
    if len(values) < 2 or np.ptp(delays) == 0:
        return None
    ranks = rankdata(delays)
    excess = np.abs(np.bincount(groups, ranks - ranks.mean()))
    pairs = counts * (rows - counts)
    # The variance of untied ranks: with ties it is too large, which keeps a few late labels from looking like proof.
    p_values = 2 * ndtr(-excess / np.sqrt(pairs * (rows + 1) / 12))
    clear = (p_values < _FALSE_WARNING_RATE / len(values)) & (0.5 + excess / pairs >= _LEAST_SHARE_SOONER)
    for outcome in values[clear][::-1]:
        own, rest = np.median(delays[outcomes == outcome]), np.median(delays[outcomes != outcome])
        if max(own, rest) >= max(_LEAST_DELAY_RATIO * min(own, rest), min(own, rest) + _LEAST_DELAY_GAP):
            name, others = _names(outcome, scores)
            return f"Labels take about {_duration(own)} for {name} but {_duration(rest)} for {others}."
    return None


def _missing_outcomes(outcomes: np.ndarray, scores: np.ndarray, overdue_scores: np.ndarray) -> str | None:
    """Before the slow labels start to come there are no delays to compare, only one outcome and a backlog."""
    if len(overdue_scores) == 0:
        return None
    commonest = int(np.bincount(outcomes).argmax())
    others = int(np.sum(outcomes != commonest))
    everything = np.concatenate([scores, overdue_scores])
    if scores.ndim == 1:
        chance_of_other = expit(-everything if commonest else everything)
    else:
        chance_of_other = -np.expm1(everything[:, commonest])
    # Were the labelled rows a fair sample, they would hold this many; and the backlog must be able to hide them.
    expected = min(len(outcomes) * chance_of_other.mean(), len(overdue_scores))
    if others > _MOST_SHARE_OF_EXPECTED * expected or poisson.cdf(others, expected) > _FALSE_WARNING_RATE:
        return None
    name, _ = _names(commonest, scores)
    return (
        f"Labels seem to come sooner for {name}: they are {len(outcomes) - others:,} of the last {len(outcomes):,} "
        f"labels, though only about {1 - chance_of_other.mean():.1%} of the predictions should be, "
        f"and {len(overdue_scores):,} older predictions still have none."
    )


def _names(outcome: int, scores: np.ndarray) -> tuple[str, str]:
    if scores.ndim == 2:
        return f"rows of class number {outcome + 1}", "the other classes"
    return ("events", "non-events") if outcome else ("non-events", "events")


def _duration(seconds: float) -> str:
    units = (("day", 86_400), ("hour", 3_600), ("minute", 60))
    unit, size = next(((unit, size) for unit, size in units if seconds >= size), ("second", 1))
    count = round(seconds / size)
    return f"{count} {unit}{'' if count == 1 else 's'}"
